"""The options of optimal transport."""

from dataclasses import dataclass
from typing import Any

from claire_mpi.errors import InputError
from claire_mpi.options import option


@dataclass(frozen=True)
class Settings:
    """The options. Weights refer to densities scaled to a peak of 1, on a box
    whose longest side is 1.
    """

    model: str = option(
        "continuity",
        "continuity conserves mass; advection carries values unchanged",
        choices=("continuity", "advection"),
    )
    regularizer: str = option(
        "h1", "penalise the velocity (l2), or its gradient too (h1)", choices=("h1", "l2")
    )
    beta: float = option(1e-3, "weight of the regularizer", minimum=1e-12, maximum=1e12)
    unit_weights: bool = option(
        False, "weigh the velocity at a grid's node by 1, not by the cell's volume (W = I)"
    )
    gamma: float = option(
        1.0, "the mismatch with the target has weight 1/gamma", minimum=1e-12, maximum=1e12
    )
    delta: float | None = option(
        None,
        "weight of the mismatch with the frames (default: each counts as much as the target)",
        minimum=1e-12,
        maximum=1e12,
    )
    time_steps: int = option(
        16, "time steps; rounded up so that each frame falls on one", minimum=1, maximum=10_000
    )
    diffusion: float = option(
        0.1,
        "the fraction of a pixel that each step spreads to its neighbours; 1 is Lax-Friedrichs",
        minimum=0,
        maximum=1,
    )
    resolution: int | None = option(
        None,
        "the most points along a side of the velocity's grid (default: 64, and 24 in 3D)",
        minimum=4,
    )
    centres: int | None = option(
        None,
        "use radial basis functions at about this many superpixels, in place of a grid",
        minimum=4,
    )
    continuation: bool = option(True, "solve on coarser grids first")
    solver: str = option("gauss-newton", "the outer iteration", choices=("gauss-newton", "newton"))
    all_at_once: bool = option(
        False, "take whole steps in density, velocity and adjoint together, as the paper does"
    )
    preconditioner: str = option(
        "reduced",
        "the preconditioner of the saddle-point systems",
        choices=("reduced", "p1", "p1-triangular", "p2"),
    )
    krylov: str | None = option(
        None,
        "solver of the saddle-point systems (default: cg where it applies, else gmres)",
        choices=("cg", "gmres", "cgs"),
    )
    tolerance: float = option(
        0.1, "stop when a step would gain less than its square times the objective", above=0
    )
    max_iterations: int = option(30, "most outer iterations on each grid", minimum=1)
    krylov_tolerance: float | None = option(
        None,
        "relative residual of the saddle-point systems (default: 0.1 with cg, else 1e-4)",
        above=0,
        maximum=0.9,
    )
    max_krylov_iterations: int = option(
        200, "most iterations for each saddle-point system", minimum=1, maximum=1_000_000
    )

    def __post_init__(self) -> None:
        if self.krylov == "cg" and self.assembled:
            raise InputError("krylov cg needs the preconditioner reduced, and no centres")

    @property
    def krylov_method(self) -> str:
        return self.krylov or ("gmres" if self.assembled else "cg")

    @property
    def krylov_limits(self) -> tuple[float, int]:
        """The relative residual and the most iterations."""
        default = 0.1 if self.krylov_method == "cg" else 1e-4
        return self.krylov_tolerance or default, self.max_krylov_iterations

    def is_solved(self, krylov_iterations: int) -> bool:
        """Return whether a Krylov solve counts.

        CG may stop early; the others then give a useless step.
        """
        return self.krylov_method == "cg" or krylov_iterations < self.max_krylov_iterations

    @property
    def step_accuracy(self) -> float:
        """The residual of a time step: rounding, unless nothing else is solved closely."""
        return 1e-6 if min(self.tolerance, self.krylov_limits[0]) >= 0.01 else 1e-15

    @property
    def assembled(self) -> bool:
        """Whether the solve needs matrices. Without them the system is fit for CG."""
        return self.preconditioner != "reduced" or self.centres is not None


PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    # The first experiment of the paper's section 6.1.
    "paper": {
        "regularizer": "l2",
        "beta": 1e-2,
        "unit_weights": True,
        "diffusion": 1.0,
        "all_at_once": True,
        "continuation": False,
        "preconditioner": "p2",
        "krylov": "cgs",
        "krylov_tolerance": 1e-6,
        "tolerance": 1e-4,
    },
}
