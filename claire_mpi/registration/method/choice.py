"""The choice of method: a pure function of the options and of the pair's statistics."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod, sqrt
from typing import Any

from claire_mpi import options
from claire_mpi.errors import InputError
from claire_mpi.optimize.settings import check_installed
from claire_mpi.registration.method.options import STARTS, Settings
from claire_mpi.registration.method.presets import PRESETS
from claire_mpi.registration.method.statistics import PairStatistics
from claire_mpi.text import flag

NODES_PER_STEP = 22
"""A time step is added for so many nodes of the velocity along an axis."""
SHAPE_STEPS, SHAPE_INTERVALS = 8, 4
"""Black-and-white shapes bend far more than tissue does, and need so many of each."""
UNLIKE_SHAPES = 0.25
"""Shapes need the intervals only if a smooth map leaves this fraction of their variance."""
NOISY = 0.02
"""Noise of this standard deviation, in the intensities' range, begins to matter."""
PLANAR_NOISE = 8
"""In 2D fewer neighbours average the noise, and it moves the map this much more."""
USUAL_MOTION, FAR = 0.7, 3.0
"""In voxels: the motion that β suits at such noise, and that at which a window loses its edge."""
EVEN_NOISE = 0.55
"""After this Gaussian, in voxels, noise is about as strong between the nodes as on them."""
MOST_PENALTY = 30.0
"""The largest factor by which noise raises β."""
FEWEST_SAMPLES = 3000
"""A joint histogram of fewer voxels is too rough to steer by."""

DISTANCE_WEIGHTS: dict[str, dict[str, float]] = {
    "auto": {"lncc": 1.0},
    "mind": {"mind": 0.1},
    "lncc+mi": {"lncc": 1.0, "mi": 10.0},
    "mind+mi": {"mind": 0.01, "mi": 1.5},
}
# One beta cannot suit every order of derivative: these give the detail of the presets' h1-div.
_BETA_SCALES = {"l2": 1e2, "h2": 1e-2, "h2-norm": 1e-2, "helmholtz": 1e-2}
_BETA_SCALES |= {"h3": 1e-4, "h3-norm": 1e-4}


@dataclass(frozen=True)
class Method(Settings):
    """The settings by which a run solves, with all that was left open filled in."""

    blend: Mapping[str, float] | None = None
    """The weight of each distance, if the pair lies between two of the named choices."""
    shapes: bool = False
    """Whether the images were found to be black-and-white shapes."""
    given: frozenset[str] = frozenset()
    """The options that the user set."""

    @property
    def distance_weights(self) -> Mapping[str, float]:
        return self.blend or DISTANCE_WEIGHTS.get(self.distance, {self.distance: 1.0})

    @property
    def needs_statistics(self) -> bool:
        """Whether `choose` would take anything from the images."""
        return self.distance == "auto" or "noise" in self.adapt

    @property
    def searches(self) -> bool:
        """Whether several starts compete, or the solver begins at the first alignment."""
        guided = self.landmarks is not None or bool(self.axes)
        return "search" in self.adapt and self.max_iterations > 0 and not guided

    def with_choices(self, choices: Mapping[str, Any]) -> "Method":
        """Return the method with what `choose` returned, now or before a checkpoint."""
        values: dict[str, Any] = {n: tuple(v) if type(v) is list else v for n, v in choices.items()}
        return replace(self, **{name: v for name, v in values.items() if name in vars(self)})


def resolve(shape: tuple[int, ...] = (), /, **given: Any) -> Method:
    """Return the method that a preset, a config file and keywords imply, before any image is read.

    `shape` is the fixed image's, once it is known.
    """
    chosen = options.explicit(Settings, PRESETS, **given)
    if hasattr(chosen.get("initial"), "tolist"):
        chosen["initial"] = chosen["initial"].tolist()  # which can be compared with a word
    if isinstance(chosen.get("initial"), os.PathLike):
        chosen["initial"] = os.fspath(chosen["initial"])
    if isinstance(chosen.get("initial"), str) and chosen["initial"].lower() in STARTS:
        chosen["initial"] = chosen["initial"].lower()
    method = Method(**vars(options.build(Settings, PRESETS, **chosen)), given=frozenset(chosen))
    if prod(shape) > 1e8 and method.preset == "default" and "max_coarsening" not in chosen:
        # This saves a third of the memory and time, where both begin to count.
        method = replace(method, max_coarsening=2.25)
    implied = _implied(method, shape)
    implied["adapt"] = _adaptations(method)
    method = replace(method, **{name: v for name, v in implied.items() if name not in chosen})
    _check(method)
    return method


def choose(method: Method, pair: PairStatistics, ndim: int) -> dict[str, Any]:
    """Return the values that suit a pair, for `Method.with_choices`.

    They change continuously with the measurements, so that no close call can tip the result.
    """
    chosen: dict[str, Any] = {"distance": method.distance}
    if pair.shapes and method.distance == "auto":
        chosen |= {"distance": "ssd", "shapes": True}
        chosen["time_steps"] = max(method.time_steps, SHAPE_STEPS)
        if pair.linear_residual > UNLIKE_SHAPES:
            chosen["time_intervals"] = method.time_intervals or SHAPE_INTERVALS
            # Where the map stretches, a sharp outline falls between the nodes and no longer pulls.
            if method.continuation == ("grid", "beta") and "continuation" not in method.given:
                chosen["continuation"] = ("beta", "scale")
            if "objective_tolerance" not in method.given:  # A long way is gone in small steps.
                chosen["objective_tolerance"] = method.objective_tolerance / 10
    elif method.distance == "auto":
        chosen |= _distance(pair) if method.rescale else {"distance": "lncc"}
    if "noise" in method.adapt and not pair.shapes:
        chosen |= _for_noise(method, pair, ndim)
    return chosen


def _distance(pair: PairStatistics) -> dict[str, Any]:
    """Blend local correlation, mutual information and self-similarity."""
    unlike = max(_unlike_contrasts(pair), _misled(pair))
    # Intensities reach further than a window does.
    far = _ramp(pair.motion, FAR, 0.5) * _ramp(pair.samples, FEWEST_SAMPLES, FEWEST_SAMPLES / 3)
    parts = {"lncc": (1 - unlike) * (1 - far), "lncc+mi": (1 - unlike) * far, "mind+mi": unlike}
    name = max(parts, key=parts.__getitem__)
    if parts[name] == 1:
        return {"distance": name}
    for part in "lncc", "lncc+mi":  # These pull far harder than the third does.
        parts[part] *= 1 - unlike
    blend = {"lncc": 0.0, "mi": 0.0, "mind": 0.0}
    for part, fraction in parts.items():
        for term, weight in DISTANCE_WEIGHTS.get(part, {part: 1.0}).items():
            blend[term] += fraction * weight
    return {"distance": name, "blend": {term: round(w, 4) for term, w in blend.items() if w > 1e-4}}


def _unlike_contrasts(pair: PairStatistics) -> float:
    """Return, from 0 to 1, how clearly a curve relates the intensities better than a line."""
    linear, curve = pair.linear_residual, pair.curve_residual
    # One anatomy in two contrasts agrees in each window better than it does as a whole.
    patchy = _ramp(pair.local_correlation, max(0.65, 1.1 - linear), 0.05)
    return _ramp(0.7 + 0.22 * patchy, curve / max(linear, 1e-9), 0.05) * _ramp(linear, 0.15, 0.03)


def _misled(pair: PairStatistics) -> float:
    """Return, from 0 to 1, how clearly local correlation made the fine detail agree less."""
    return _ramp(pair.descent_ratio, 1.02, 0.02)


def _for_noise(method: Method, pair: PairStatistics, ndim: int) -> dict[str, float]:
    """Weigh the penalty as a Wiener filter would: by the noise's power over the motion's."""
    noise = pair.noise / NOISY**2
    power = 0.5 + noise * (PLANAR_NOISE if ndim == 2 else 1)
    # Between two scans of one subject, the motion is known to be small.
    motion = USUAL_MOTION if method.preset == "longitudinal" else pair.motion
    factor = min(max(power * (USUAL_MOTION / motion) ** 2, 1.0), MOST_PENALTY)
    # Unless unlike contrasts explain why descent failed, the images support little deformation.
    unsupported = _misled(pair) * (1 - _unlike_contrasts(pair))
    factor = round(max(factor, MOST_PENALTY**unsupported), 1)
    chosen = {"beta": factor * method.beta, "beta_div": factor * method.beta_div}
    # Interpolation calms noise between the nodes, which would draw a nearly still map there.
    sigma = min(0.5 * sqrt(noise), 1.0) * _ramp(noise, 1.0, 0.2)
    if method.symmetric:  # Both images gain by that, so far less noise is enough.
        sigma = max(sigma, EVEN_NOISE * _ramp(noise, 0.03, 0.02))
    sigma = round(sigma * _ramp(FAR, motion, 0.5), 2)
    if sigma > method.smoothing:
        chosen["smoothing"] = sigma
    return chosen


def _ramp(value: float, middle: float, width: float) -> float:
    """Rise from 0 to 1 as the value goes from `width` below the `middle` to as much above it."""
    return min(max(0.5 + (value - middle) / (2 * width), 0.0), 1.0)


def _implied(method: Method, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return the values that follow from other options. They give way to the user's own."""
    paper = method.preset == "claire"
    own = PRESETS[method.preset].get("regularizer", Settings.regularizer)
    scale = _BETA_SCALES.get(method.regularizer, 1) / _BETA_SCALES.get(own, 1)
    implied: dict[str, Any] = {"beta": method.beta * scale}
    if shape and not paper:
        implied["time_steps"] = _time_steps(shape, method)
    if len(shape) == 2 and not paper:
        implied["window_radius"] = 3  # A window in a plane holds few pixels.
    if method.model == "continuity":
        implied["distance"] = "ssd"
    if method.model == "continuity" or method.solver == "newton":
        implied["transported"] = "image"
    if method.solver == "newton":
        implied["time_intervals"] = 1
    if method.regularizer == "incompressible" and method.initial == "affine":
        implied["initial"] = "rigid"
    if method.regularizer == "incompressible" and not paper:
        # A rougher flow keeps volumes too, but its samples on a grid no longer show it.
        implied["beta"] = 2e-2
    if method.det_bound and method.continuation == ("none",):
        # Coming down to the bound is far cheaper than solving beyond it and going back.
        implied["continuation"] = ("beta",)
    if "preconditioner" in method.given and method.solver == "lbfgs":
        implied["solver"] = "gauss-newton"
    if method.warm_start is not None:
        implied["continuation"] = ("none",)
    if method.search_beta != "none":
        implied |= {"beta": 1.0, "det_bound": 0.25}
    if method.transform != "deformable":
        # The solver's grid then serves only to judge the result.
        implied |= {"max_voxels": 1e6, "max_coarsening": 64.0}
    return implied


def _adaptations(method: Method) -> tuple[str, ...]:
    """Return the preset's adaptations, without those that would overrule another option."""
    unwanted = set()
    if method.given & {"beta", "beta_div", "smoothing"} or method.search_beta != "none":
        unwanted.add("noise")
    if method.warm_start is not None or method.search_beta != "none":
        unwanted.add("search")
    if method.given & {"window_radius", "velocity_spacing"} or method.domain == "periodic":
        unwanted.add("slices")
    if method.model == "continuity" or not method.rescale:
        unwanted |= {"apertures", "shading", "lesions", "noise", "search"}
    return tuple(name for name in method.adapt if name not in unwanted) or ("none",)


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
