"""The options of `minimize`."""

from dataclasses import dataclass

from claire_mpi.options import option
from claire_mpi.parallel import stack


@dataclass(frozen=True)
class Needs:
    """What a driver asks of a problem, and of the memory."""

    methods: tuple[str, ...] = ()
    """The optional methods of an evaluation that it calls. With `terms`, it relies on the
    regularizer being ½|x|²."""
    vectors: int = 5
    """The copies of the unknown that it holds, apart from those for its past and PETSc's."""
    petsc_vectors: int = 0
    keeps: str = ""
    """The option that counts the pairs of past vectors that it keeps."""


NEEDS = {
    "gauss-newton": Needs(("hessian_product",), 5, 7),
    "newton": Needs(("hessian_product",), 5, 7),
    "lbfgs": Needs(keeps="history"),
    "nonlinear-cg": Needs(petsc_vectors=14),
    "ga-ngmres": Needs(vectors=8, keeps="window"),
    "anderson": Needs(vectors=6, keeps="window"),
    "gradient-descent": Needs(),
    "gogn": Needs(("terms",)),
    "gogn-hybrid": Needs(("terms", "hessian_product"), 5, 7),
}
SOLVERS = tuple(NEEDS)
KRYLOV_METHODS = ("cg", "fcg", "gmres", "fgmres")
FORCING_TERMS = ("linear", "superlinear", "quadratic")


def check_installed(solver: str) -> None:
    """Refuse a solver that needs PETSc where there is none, before any work is done."""
    if NEEDS[solver].petsc_vectors:
        stack.need_petsc(f"the solver {solver}")


@dataclass(frozen=True)
class Settings:
    solver: str = option("lbfgs", "the optimiser", choices=SOLVERS)

    tolerance: float = option(1e-3, "stop at this relative gradient norm", minimum=0)
    reference_norm: float | None = option(None, "by default the first gradient's norm", minimum=0)
    absolute_tolerance: float = option(0.0, "stop at this gradient norm", minimum=0)
    objective_tolerance: float = option(0.0, "stop at this relative fall per iteration", minimum=0)
    min_iterations: int = option(0, "iterations before a relative tolerance may stop", minimum=0)
    max_iterations: int = option(100, "stop after this many iterations", minimum=0)

    initial_step: float | None = option(None, "first step along the negative gradient", above=0)
    max_trials: int = option(6, "evaluations before a line search gives up", minimum=1)

    krylov: str = option("cg", "solver of the Newton system", choices=KRYLOV_METHODS)
    forcing: str = option(
        "superlinear", "the forcing term, which sets the Krylov tolerance", choices=FORCING_TERMS
    )
    krylov_tolerance: float = option(0.1, "the linear rule's tolerance", above=0, maximum=0.99)
    max_krylov_iterations: int = option(50, "Krylov iterations per Newton step", minimum=1)

    history: int = option(5, "pairs of vectors that L-BFGS keeps", minimum=1)

    window: int = option(10, "past iterates that acceleration combines (w)", minimum=1)
    accelerated_steps: int = option(1, "accelerated iterations in a period (sigma)", minimum=1)
    plain_steps: int | None = option(
        None, "plain iterations in a period (tau); by default the solver chooses", minimum=0
    )
    safeguard: bool = option(True, "if false, keep the first step and accept every point")

    gogn_iterations: int = option(10, "GOGN iterations before the hybrid switches", minimum=0)
