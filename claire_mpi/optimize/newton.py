"""Inexact Newton and Gauss-Newton: TAO's line-search method around a matrix-free Krylov solve.

An iteration depends on nothing but x and the reference norm, so a run can be resumed from those.
"""

from __future__ import annotations

import math
from typing import Any

from claire_mpi.optimize.petsc import PetscSession, petsc_session
from claire_mpi.optimize.problem import Operator, Vector
from claire_mpi.optimize.run import Point, Run
from claire_mpi.optimize.settings import Settings
from claire_mpi.optimize.tao import ARMIJO, Adapter
from claire_mpi.optimize.vectors import dot

# TAO would carry a shift of the Hessian from one iteration to the next.
_NO_SHIFT = {"tao_nls_imin": 0, "tao_nls_imax": 0, "tao_nls_pmax": 0}


def newton(run: Run) -> None:
    """Solve H s = -g to the forcing term, then backtrack from x + s."""
    with petsc_session(run.comm, run.current.x) as session:
        _Newton(run, session).solve()


def forcing_term(settings: Settings, relative_norm: float) -> float:
    """Return the relative residual η at which the Krylov solve stops, named by
    the rate it gives.
    """
    if settings.forcing == "linear":
        return settings.krylov_tolerance
    return min(0.5, relative_norm if settings.forcing == "quadratic" else math.sqrt(relative_norm))


class _Newton(Adapter):
    def __init__(self, run: Run, session: PetscSession) -> None:
        super().__init__(run, session, "nls", ARMIJO | _NO_SHIFT)
        self._inverse: Operator | None = None
        self.tao.setHessian(session.callback(self._linearise), session.matrix(self._product))
        self.ksp = session.own(self.tao.getKSP())
        self.ksp.setOptionsPrefix(None)
        self.ksp.setTolerances(max_it=run.settings.max_krylov_iterations)
        self._preconditioned = hasattr(run.current.evaluation, "preconditioner")
        inverse = self._precondition if self._preconditioned else None
        session.configure(self.ksp, run.settings.krylov, self._product, inverse)
        self._max_iterations = self.ksp.getTolerances()[3]

    def search_begins(self) -> None:
        self._inverse = None

    def accept(self, point: Point, step: float) -> None:
        self.solution.array[...] = point.x  # drop the digits that a restart would not have
        self.run.accept(point, step, self.ksp.getIterationNumber())

    def _linearise(self, *_: Any) -> None:
        tolerance = forcing_term(self.run.settings, self.run.relative_norm)
        self.ksp.setTolerances(rtol=tolerance, max_it=self._max_iterations)
        if self._preconditioned:
            self._inverse = self.run.current.evaluation.preconditioner(tolerance)

    def _precondition(self, residual: Vector) -> Vector:
        return residual if self._inverse is None else self._inverse(residual)

    def _product(self, direction: Vector) -> Vector:
        """H · direction. Curvature that is not positive makes this Krylov step the last.

        That step is then taken with the Gauss-Newton Hessian, or failing that the identity, so
        the result is still a descent direction.
        """
        run = self.run
        for exact in (True, False) if run.settings.solver == "newton" else (False,):
            run.counters.hessian_products += 1
            product = run.current.evaluation.hessian_product(direction, exact)
            if dot(run.comm, direction, product) > 0:
                return product
            self.ksp.setTolerances(max_it=self.ksp.getIterationNumber() + 1)
        return direction
