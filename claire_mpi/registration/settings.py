"""The options of `register`, and the presets. Imports without NumPy or MPI."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

from claire_mpi import options
from claire_mpi.errors import InputError
from claire_mpi.optimize.settings import NEEDS, Needs, check_installed
from claire_mpi.optimize.settings import Settings as Driver
from claire_mpi.options import PRECISIONS, borrowed, option

STARTS = ("none", "center", "rigid", "similarity", "affine")
TRANSFORMS = ("rigid", "similarity", "affine", "deformable")
IMAGES = ("fixed_mask", "moving_mask", "channel", "warm_start", "landmarks", "match_labels")
"""The options that hold images or maps."""
DISTANCES = ("auto", "ssd", "ncc", "lncc", "mi", "mind", "lncc+mi", "mind+mi")
ADAPTATIONS = ("blur", "shading", "lesions", "noise", "search", "slices")
REGULARIZERS: tuple[str, ...] = ("h1-div", "h1", "h2", "h3", "helmholtz", "incompressible")
REGULARIZERS += ("l2", "h1-norm", "h2-norm", "h3-norm")


@dataclass(frozen=True)
class Settings:
    """Everything that decides the map. The defaults are the preset "default"."""

    preset: str = option("default", "the preset that the other values started from")

    fixed_mask: Any = option(
        None, "compare only where this image is not zero", metavar="FILE", heading="inputs"
    )
    moving_mask: Any = option(None, "the same in the moving image's space", metavar="FILE")
    channel: tuple[tuple[Any, Any], ...] = option(
        (), "a further pair of images to match; repeatable", metavar=("FIXED", "MOVING")
    )
    channel_weights: tuple[float, ...] = option(
        (), "one weight per pair, the main pair first", minimum=0, metavar="W"
    )
    fixed_spacing: tuple[float, ...] = option(
        (),
        "the fixed image's voxel sizes, if its file has none or wrong ones",
        above=0,
        metavar="MM",
    )
    moving_spacing: tuple[float, ...] = option(
        (), "the same for the moving image", above=0, metavar="MM"
    )
    initial: Any = option(
        "affine",
        "the first alignment: a search, or a transform, a field or a result",
        metavar="none|center|rigid|similarity|affine|PATH",
    )
    warm_start: Any = option(None, "start from the result in this folder", metavar="DIR")

    landmarks: tuple[Any, Any] | None = option(
        None,
        "two tables of points whose rows correspond",
        metavar=("FIXED", "MOVING"),
        heading="guidance",
    )
    space: str = option("ras", "the frame of those points", choices=("ras", "lps"))
    match_labels: tuple[Any, Any] | None = option(
        None, "two label maps to match beside the images", metavar=("FIXED", "MOVING")
    )
    axes: tuple[str, ...] = option(
        (), "move only along the fixed file's first, second or third axis", choices=("x", "y", "z")
    )

    transform: str = option("deformable", "what is sought", choices=TRANSFORMS, heading="model")
    distance: str = option("auto", "what is matched", choices=DISTANCES)
    window_radius: int = option(2, "radius of lncc's window, in voxels", minimum=1, maximum=16)
    symmetric: bool = option(False, "let both images count alike, and meet halfway")
    time_intervals: int = option(
        0,
        "intervals of time, each with its own velocity; 0 lets the run choose",
        minimum=0,
        maximum=32,
    )
    adapt: tuple[str, ...] = option(
        ADAPTATIONS,
        "what is found out from the images and allowed for",
        choices=("none", *ADAPTATIONS),
    )
    regularizer: str = option("h1-div", "what keeps the velocity smooth", choices=REGULARIZERS)
    beta: float = option(5e-4, "weight of the regularizer", above=0)
    beta_div: float = option(1.5e-5, "weight of h1-div's penalty on the divergence", minimum=0)
    gamma: float = option(1.0, "zeroth-order term of helmholtz and the norms", above=0)
    model: str = option("advection", "how intensities move", choices=("advection", "continuity"))
    det_bound: float = option(
        0.01, "keep the determinant above this and below its inverse", minimum=0, maximum=0.99
    )

    domain: str = option(
        "padded",
        "a box round the foreground, or the fixed grid as the paper's (0, 2 pi) box",
        choices=("padded", "periodic"),
        heading="discretisation",
    )
    clip: float = option(
        1e-3, "share of the darkest and brightest voxels that is clipped", minimum=0, maximum=0.2
    )
    rescale: bool = option(True, "map each image's intensities to [0, 1]")
    smoothing: float = option(0.0, "Gaussian applied to the images, in voxels", minimum=0)
    max_voxels: float = option(3e6, "coarsen larger images down to this many voxels", minimum=1e3)
    max_coarsening: float = option(2.0, "the largest factor of that coarsening", minimum=1)
    velocity_spacing: float = option(2.0, "the velocity's resolution, in voxels", minimum=1)
    transported: str = option("map", "what the velocity carries along", choices=("map", "image"))
    time_steps: int = option(
        3, "semi-Lagrangian steps; more for large images", minimum=1, maximum=1000
    )
    interpolation: str = option(
        "cubic", "of the images within the solver", choices=("cubic", "linear")
    )
    precision: str = option("single", "of all fields", choices=PRECISIONS)

    continuation: tuple[str, ...] = option(
        ("grid", "beta"), "what is refined in stages", choices=("none", "grid", "beta", "scale")
    )
    search_beta: str = option(
        "none", "find the least beta that keeps det-bound", choices=("none", "reduce", "binary")
    )

    solver: str = borrowed(Driver, "solver", heading="solver")
    tolerance: float = borrowed(Driver, "tolerance", 1e-2)
    absolute_tolerance: float = borrowed(Driver, "absolute_tolerance", 1e-9)
    objective_tolerance: float = option(
        1e-3, "stop when iterations add less than this share to the gain so far", minimum=0
    )
    max_iterations: int = borrowed(Driver, "max_iterations")
    gradient_norm: str = option(
        "dual", "in the tolerances: the optimiser's, or the paper's", choices=("dual", "paper")
    )

    window: int = borrowed(Driver, "window", heading="acceleration (ga-ngmres and anderson)")
    accelerated_steps: int = borrowed(Driver, "accelerated_steps")
    plain_steps: int | None = borrowed(Driver, "plain_steps")

    krylov: str = borrowed(Driver, "krylov", heading="Newton solvers")
    forcing: str = borrowed(Driver, "forcing")
    krylov_tolerance: float = borrowed(Driver, "krylov_tolerance")
    max_krylov_iterations: int = borrowed(Driver, "max_krylov_iterations", 4)
    preconditioner: str = option(
        "spectral", "of the Newton system", choices=("spectral", "two-level", "h0")
    )
    spectral_shift: float = option(
        0.4, "spectral is flat below this share of the top wave number", minimum=0
    )
    inner_solver: str = option("cg", "of two-level and h0", choices=("cg", "chebyshev"))
    inner_tolerance: float = option(0.5, "inner cg's tolerance over the outer one", above=0)
    chebyshev_steps: int = option(10, "steps of the inner chebyshev", minimum=1)

    process_grid: tuple[int, ...] = option(
        (),
        "ranks along the two slowest axes (default: chosen)",
        minimum=1,
        metavar="N",
        heading="ranks",
    )

    @property
    def sources(self) -> list[Any]:
        """The inputs beside the main pair."""
        pairs = (*self.channel, self.landmarks or (), self.match_labels or ())
        return [self.fixed_mask, self.moving_mask, *sum(pairs, ())]

    @property
    def needs(self) -> Needs:
        return NEEDS[self.solver]

    @property
    def driver(self) -> dict[str, Any]:
        """The options that go to `minimize`."""
        return options.lent_by(Driver, self)

    @property
    def flow_steps(self) -> int:
        """`time_steps`, made even where each image takes half of them."""
        return self.time_steps + self.time_steps % 2 * self.symmetric

    @property
    def order(self) -> int:
        return 3 if self.interpolation == "cubic" else 1

    @property
    def dtype(self) -> str:
        return PRECISIONS[self.precision]


PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "fast": {
        "max_voxels": 1e6,
        "max_coarsening": 3.0,
        "tolerance": 5e-2,
        "objective_tolerance": 3e-3,
    },
    "accurate": {"max_voxels": 8e6, "beta": 3e-4, "beta_div": 6e-6, "objective_tolerance": 7e-4},
    "claire": {
        "initial": "none",
        "distance": "ssd",
        "time_intervals": 1,
        "adapt": ("none",),
        "beta": 1e-2,
        "beta_div": 1e-4,
        "det_bound": 0.0,
        "domain": "periodic",
        "clip": 0.0,
        "smoothing": 1.0,
        "max_coarsening": 1.0,
        "velocity_spacing": 1.0,
        "transported": "image",
        "time_steps": 4,
        "interpolation": "cubic",
        "continuation": ("none",),
        "solver": "gauss-newton",
        "tolerance": 5e-2,
        "absolute_tolerance": 1e-6,
        "objective_tolerance": 0.0,
        "max_iterations": 50,
        "gradient_norm": "paper",
        "max_krylov_iterations": 100,
        "preconditioner": "two-level",
        "spectral_shift": 0.0,
    },
}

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
        raise InputError(f"--channel-weights must be {pairs} numbers, one per pair, not all zero")
    if settings.transported == "map" and settings.model == "continuity":
        raise InputError("the continuity model needs --transported image")
    if settings.transported == "map" and settings.solver == "newton":
        raise InputError("the full Newton solver needs --transported image")
    if settings.solver == "newton" and (settings.symmetric or settings.time_intervals != 1):
        raise InputError("the full Newton solver needs one time interval, and is not symmetric")
    if settings.search_beta != "none" and not settings.det_bound:
        raise InputError("--search-beta needs a --det-bound above 0")
    check_installed(settings.solver)
    if "mi" in settings.distance.split("+") and not settings.rescale:
        raise InputError("the distance mi needs rescaled intensities")
    if settings.match_labels is not None and settings.model == "continuity":
        raise InputError("the continuity model moves densities, so it cannot match labels")
    if len(settings.process_grid) > 2:
        raise InputError("--process-grid must be one or two numbers")
