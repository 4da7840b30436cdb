"""PETSc's Krylov methods for a symmetric positive definite operator on flat NumPy arrays.

They serve the inner solves of preconditioners. All are collective and keep nothing between calls.
An operator returns its result and neither changes nor keeps its argument. `prefix` goes before
PETSc's options, as in `-inner_ksp_monitor`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from claire_mpi.optimize.petsc import PetscSession, petsc_session, set_from_options
from claire_mpi.optimize.problem import Operator, Vector

if TYPE_CHECKING:
    from mpi4py import MPI


def solve(
    comm: MPI.Comm,
    operator: Operator,
    rhs: Vector,
    *,
    tolerance: float,
    max_iterations: int = 1000,
    method: str = "cg",
    preconditioner: Operator | None = None,
    prefix: str = "inner_",
) -> Vector:
    """Solve A x = rhs from x = 0, until |rhs - A x| ≤ tolerance · |rhs| or the iterations run out.

    `method` is "cg", "fcg", "gmres" or "fgmres".
    """
    with petsc_session(comm, rhs) as session:
        ksp = _solver(session, operator, prefix)
        ksp.setTolerances(rtol=tolerance, max_it=max_iterations)
        session.configure(ksp, method, operator, preconditioner)
        return _apply(session, ksp, rhs)


def chebyshev(
    comm: MPI.Comm,
    operator: Operator,
    rhs: Vector,
    *,
    steps: int,
    bounds: tuple[float, float],
    prefix: str = "inner_",
) -> Vector:
    """Take so many Chebyshev steps on A x = rhs from x = 0, for a spectrum within `bounds`.

    The result is linear in `rhs`, and needs no inner product.
    """
    with petsc_session(comm, rhs) as session:
        ksp = _solver(session, operator, prefix)
        ksp.setType("chebyshev")
        session.own(ksp.getPC()).setType("none")
        ksp.setNormType(session.petsc.KSP.NormType.NONE)
        ksp.setTolerances(max_it=steps)
        session.read_options(ksp, {"ksp_chebyshev_eigenvalues": "{:.17g},{:.17g}".format(*bounds)})
        return _apply(session, ksp, rhs)


def spectrum(
    comm: MPI.Comm,
    operator: Operator,
    probe: Vector,
    *,
    steps: int = 10,
    lower: float | None = None,
    prefix: str = "spectrum_",
) -> tuple[float, float]:
    """Return bounds for `chebyshev`, from so many Lanczos steps that start at a nonzero `probe`.

    Lanczos approaches the spectrum from within, and Chebyshev diverges beyond the upper bound, so
    that one is raised by a tenth. A known `lower` bound replaces the estimate.
    """
    with petsc_session(comm, probe) as session:
        ksp = _solver(session, operator, prefix)
        ksp.setTolerances(rtol=1e-6, max_it=steps)
        ksp.setComputeSingularValues(True)
        ksp.setType("cg")
        session.own(ksp.getPC()).setType("none")
        set_from_options(ksp)
        _apply(session, ksp, probe)
        largest, smallest = ksp.computeExtremeSingularValues()
    lower = smallest if lower is None else lower
    return lower, 1.1 * max(largest, lower)


def _solver(session: PetscSession, operator: Operator, prefix: str) -> Any:
    ksp = session.own(session.petsc.KSP().create(session.comm))
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(session.matrix(operator))
    return ksp


def _apply(session: PetscSession, ksp: Any, rhs: Vector) -> Vector:
    solution = session.vector()
    ksp.solve(session.vector(rhs), solution)
    return solution.array_r.astype(session.dtype)
