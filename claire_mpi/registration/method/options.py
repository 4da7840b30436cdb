"""The options of `register`. Imports without NumPy or MPI."""

from dataclasses import dataclass
from typing import Any

from claire_mpi import options
from claire_mpi.optimize.settings import NEEDS, Needs
from claire_mpi.optimize.settings import Settings as Driver
from claire_mpi.options import PRECISIONS, borrowed, option

STARTS = ("none", "center", "rigid", "similarity", "affine")
TRANSFORMS = ("rigid", "similarity", "affine", "deformable")
IMAGES = ("fixed_mask", "moving_mask", "channel", "warm_start", "landmarks", "match_labels")
"""The options that hold images or maps."""
OF_THE_JOB: tuple[str, ...] = (
    *IMAGES,
    "channel_weights",
    "fixed_spacing",
    "moving_spacing",
    "space",
    "axes",
)
OF_THE_JOB += ("preset", "process_grid")
"""The options that describe the inputs or the ranks, and so belong to no preset."""
COMMON = (
    "fixed_mask",
    "moving_mask",
    "channel",
    "initial",
    "landmarks",
    "match_labels",
    "axes",
    "transform",
    "distance",
    "beta",
)
"""The options that --help lists. The others are under --help-all."""
DISTANCES = ("auto", "ssd", "ncc", "lncc", "mi", "mind", "lncc+mi", "mind+mi")
ADAPTATIONS = ("apertures", "blur", "shading", "lesions", "noise", "search", "slices")
REGULARIZERS: tuple[str, ...] = ("h1-div", "h1", "h2", "h3", "helmholtz", "incompressible")
REGULARIZERS += ("l2", "h1-norm", "h2-norm", "h3-norm")


@dataclass(frozen=True)
class Settings:
    """Everything that decides the map. The defaults are the preset "default"."""

    preset: str = option("default", "the preset that the other values started from")

    fixed_mask: Any = option(
        None, "compare only where this mask is not zero", metavar="FILE", heading="inputs"
    )
    moving_mask: Any = option(None, "the same for the moving image", metavar="FILE")
    channel: tuple[tuple[Any, Any], ...] = option(
        (), "another pair of images to match; may be repeated", metavar=("FIXED", "MOVING")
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
        "the initial alignment: the kind to search for, or a transform, field or result",
        metavar="none|center|rigid|similarity|affine|PATH",
    )
    warm_start: Any = option(None, "start from the result in this folder", metavar="DIR")

    landmarks: tuple[Any, Any] | None = option(
        None,
        "two tables of points whose rows correspond",
        metavar=("FIXED", "MOVING"),
        heading="guidance",
    )
    space: str = option("ras", "the coordinate system of the landmarks", choices=("ras", "lps"))
    match_labels: tuple[Any, Any] | None = option(
        None, "two label maps to match along with the images", metavar=("FIXED", "MOVING")
    )
    axes: tuple[str, ...] = option(
        (), "move only along these axes of the fixed file", choices=("x", "y", "z")
    )

    transform: str = option(
        "deformable", "the kind of transform to find", choices=TRANSFORMS, heading="model"
    )
    distance: str = option("auto", "the similarity measure", choices=DISTANCES)
    window_radius: int = option(2, "radius of lncc's window, in voxels", minimum=1, maximum=16)
    symmetric: bool = option(False, "deform both images, so that they meet halfway")
    time_intervals: int = option(
        0,
        "time intervals, each with its own velocity; 0 lets the run choose",
        minimum=0,
        maximum=32,
    )
    adapt: tuple[str, ...] = option(
        ADAPTATIONS,
        "the automatic adaptations to the images",
        choices=("none", *ADAPTATIONS),
    )
    regularizer: str = option(
        "h1-div", "the smoothness penalty on the velocity", choices=REGULARIZERS
    )
    beta: float = option(
        5e-4, "weight of the regularizer; a larger one gives a smoother map", above=0
    )
    beta_div: float = option(1.5e-5, "weight of h1-div's penalty on the divergence", minimum=0)
    gamma: float = option(1.0, "zeroth-order term of helmholtz and the norms", above=0)
    model: str = option(
        "advection",
        "advection keeps intensities, and continuity keeps mass",
        choices=("advection", "continuity"),
    )
    det_bound: float = option(
        0.01,
        "keep the Jacobian determinant above this and below its inverse",
        minimum=0,
        maximum=0.99,
    )

    domain: str = option(
        "padded",
        "a padded box around the foreground, or the fixed grid as the paper's periodic box",
        choices=("padded", "periodic"),
        heading="discretisation",
    )
    clip: float = option(
        1e-3, "fraction of the darkest and brightest voxels that is clipped", minimum=0, maximum=0.2
    )
    rescale: bool = option(True, "map each image's intensities to [0, 1]")
    smoothing: float = option(
        0.0, "sigma of a Gaussian that smooths the images, in voxels", minimum=0
    )
    max_voxels: float = option(3e6, "coarsen larger images down to this many voxels", minimum=1e3)
    max_coarsening: float = option(2.0, "the largest factor of that coarsening", minimum=1)
    velocity_spacing: float = option(2.0, "the velocity's resolution, in voxels", minimum=1)
    transported: str = option("map", "what the state equation transports", choices=("map", "image"))
    time_steps: int = option(
        3, "semi-Lagrangian time steps; large images get more", minimum=1, maximum=1000
    )
    interpolation: str = option(
        "cubic", "how the solver interpolates the images", choices=("cubic", "linear")
    )
    precision: str = option("single", "the floating-point precision", choices=PRECISIONS)

    continuation: tuple[str, ...] = option(
        ("grid", "beta"), "what is refined in stages", choices=("none", "grid", "beta", "scale")
    )
    search_beta: str = option(
        "none",
        "search for the smallest beta that keeps the determinant within its bound",
        choices=("none", "reduce", "binary"),
    )

    solver: str = borrowed(Driver, "solver", heading="solver")
    tolerance: float = borrowed(Driver, "tolerance", 1e-2)
    absolute_tolerance: float = borrowed(Driver, "absolute_tolerance", 1e-9)
    objective_tolerance: float = option(
        1e-3,
        "stop when an iteration adds less than this fraction to the objective's decrease",
        minimum=0,
    )
    max_iterations: int = borrowed(Driver, "max_iterations")
    gradient_norm: str = option(
        "dual",
        "the norm in the tolerances: the optimiser's, or the paper's",
        choices=("dual", "paper"),
    )

    window: int = borrowed(Driver, "window", heading="acceleration (ga-ngmres and anderson)")
    accelerated_steps: int = borrowed(Driver, "accelerated_steps")
    plain_steps: int | None = borrowed(Driver, "plain_steps")

    krylov: str = borrowed(Driver, "krylov", heading="Newton solvers")
    forcing: str = borrowed(Driver, "forcing")
    krylov_tolerance: float = borrowed(Driver, "krylov_tolerance")
    max_krylov_iterations: int = borrowed(Driver, "max_krylov_iterations", 4)
    preconditioner: str = option(
        "spectral",
        "the preconditioner of the Newton system",
        choices=("spectral", "two-level", "h0"),
    )
    spectral_shift: float = option(
        0.4,
        "the spectral preconditioner is flat below this fraction of the highest wave number",
        minimum=0,
    )
    inner_solver: str = option(
        "cg",
        "the inner solver of the preconditioners two-level and h0",
        choices=("cg", "chebyshev"),
    )
    inner_tolerance: float = option(
        0.5, "the inner CG's tolerance, relative to the outer one", above=0
    )
    chebyshev_steps: int = option(10, "steps of the inner Chebyshev solver", minimum=1)

    process_grid: tuple[int, ...] = option(
        (),
        "ranks along the two slowest axes (default: automatic)",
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
