"""The choice of method."""

import os
from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any

from claire_mpi import options
from claire_mpi.errors import InputError
from claire_mpi.optimize.settings import check_installed
from claire_mpi.registration.method.options import STARTS, Settings
from claire_mpi.registration.method.presets import PRESETS
from claire_mpi.text import flag

NODES_PER_STEP = 22
# One beta cannot suit every order of derivative: these give the detail of the presets' h1-div.
_BETA_SCALES = {"l2": 1e2, "h2": 1e-2, "h2-norm": 1e-2, "helmholtz": 1e-2}
_BETA_SCALES |= {"h3": 1e-4, "h3-norm": 1e-4}


def resolve(shape: tuple[int, ...] = (), /, **given: Any) -> Settings:
    """Settings from a preset, a config file and keywords, with what each choice implies.

    `shape` is the fixed image's, once it is known.
    """
    chosen = options.explicit(Settings, PRESETS, **given)
    if hasattr(chosen.get("initial"), "tolist"):
        chosen["initial"] = chosen["initial"].tolist()  # which can be compared with a word
    settings = options.build(Settings, PRESETS, **chosen)
    implied: dict[str, Any] = {"beta": settings.beta * _BETA_SCALES.get(settings.regularizer, 1)}
    if prod(shape) > 1e8 and settings.preset == "default" and "max_coarsening" not in chosen:
        # This saves a third of the memory and time, where both begin to count.
        settings = replace(settings, max_coarsening=2.25)
    if shape and settings.preset != "claire":
        implied["time_steps"] = _time_steps(shape, settings)
    if len(shape) == 2 and settings.preset != "claire":
        implied["window_radius"] = 3  # A window in a plane holds few pixels.
    if settings.model == "continuity":
        implied["distance"] = "ssd"
    if settings.model == "continuity" or settings.solver == "newton":
        implied["transported"] = "image"
    if settings.solver == "newton":
        implied["time_intervals"] = 1
    if settings.regularizer == "incompressible" and settings.initial == "affine":
        implied["initial"] = "rigid"
    if settings.regularizer == "incompressible" and settings.preset != "claire":
        # A rougher flow keeps volumes too, but its samples on a grid no longer show it.
        implied["beta"] = 2e-2
    if settings.det_bound and settings.continuation == ("none",):
        # Coming down to the bound is far cheaper than solving beyond it and going back.
        implied["continuation"] = ("beta",)
    if "preconditioner" in chosen and settings.solver == "lbfgs":
        implied["solver"] = "gauss-newton"
    if settings.warm_start is not None:
        implied["continuation"] = ("none",)
    if settings.search_beta != "none":
        implied |= {"beta": 1.0, "det_bound": 0.25}
    if settings.transform != "deformable":
        # The solver's grid then serves only to judge the result.
        implied |= {"max_voxels": 1e6, "max_coarsening": 64.0}
    weighted = chosen.keys() & {"beta", "beta_div", "smoothing"} or settings.search_beta != "none"
    unwanted = {"noise"} if weighted else set()
    if settings.warm_start is not None or settings.search_beta != "none":
        unwanted.add("search")
    if chosen.keys() & {"window_radius", "velocity_spacing"} or settings.domain == "periodic":
        unwanted.add("slices")
    if settings.model == "continuity" or not settings.rescale:
        unwanted |= {"shading", "lesions", "noise", "search"}
    implied["adapt"] = tuple(name for name in settings.adapt if name not in unwanted) or ("none",)
    settings = replace(settings, **{k: v for k, v in implied.items() if k not in chosen})
    if isinstance(settings.initial, os.PathLike):
        settings = replace(settings, initial=os.fspath(settings.initial))
    if isinstance(settings.initial, str) and settings.initial.lower() in STARTS:
        settings = replace(settings, initial=settings.initial.lower())
    _check(settings)
    return settings


def with_choices(settings: Settings, choices: Mapping[str, Any]) -> Settings:
    """With what a run has chosen from the images."""
    return replace(settings, **{name: v for name, v in choices.items() if name in vars(settings)})


def _time_steps(shape: tuple[int, ...], settings: Settings) -> int:
    """Deformations grow with the image, and a step should cross few cells of the velocity."""
    least = prod(shape) / settings.max_coarsening ** len(shape)
    nodes = min(prod(shape), max(settings.max_voxels, least)) ** (1 / len(shape))
    return int(min(max(round(nodes / settings.velocity_spacing / NODES_PER_STEP), 3), 16))


def _check(settings: Settings) -> None:
    pairs, weights = 1 + len(settings.channel), settings.channel_weights
    if weights and (len(weights) != pairs or not any(weights)):
        raise InputError(
            f"{flag('--channel-weights')} must be {pairs} numbers, one per pair, not all zero"
        )
    if settings.transported == "map" and settings.model == "continuity":
        raise InputError(f"the continuity model needs {flag('--transported', 'image')}")
    if settings.transported == "map" and settings.solver == "newton":
        raise InputError(f"the full Newton solver needs {flag('--transported', 'image')}")
    if settings.solver == "newton" and (settings.symmetric or settings.time_intervals != 1):
        raise InputError("the full Newton solver needs one time interval, and is not symmetric")
    if settings.search_beta != "none" and not settings.det_bound:
        raise InputError(f"{flag('--search-beta')} needs a {flag('--det-bound')} above 0")
    check_installed(settings.solver)
    if "mi" in settings.distance.split("+") and not settings.rescale:
        raise InputError("the distance mi needs rescaled intensities")
    if settings.match_labels is not None and settings.model == "continuity":
        raise InputError("the continuity model moves densities, so it cannot match labels")
    if len(settings.process_grid) > 2:
        raise InputError(f"{flag('--process-grid')} must be one or two numbers")
