"""The all-at-once system of a Gauss-Newton step (5) or Newton step (8), and its Krylov solve.

⎡ H   G   A* ⎤ ⎡ s_y ⎤     ⎡ (4a) ⎤
⎢ G*  R   J* ⎥ ⎢ s_m ⎥ = − ⎢ (4b) ⎥
⎣ A   J   0  ⎦ ⎣ s_p ⎦     ⎣ (4c) ⎦
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.kernels.pointwise import update
from claire_mpi.optimal_transport.plan import RESTART
from claire_mpi.optimal_transport.problem import Iterate, Parts
from claire_mpi.optimize.petsc import petsc_session

Operator = Callable[[Array, Array, Array], Parts]

_OPTIONS: dict[str, dict[str, object]] = {
    "cgs": {},
    # The preconditioned matrices are far from normal, and one pass of Gram-Schmidt stalls.
    "gmres": {"ksp_gmres_restart": RESTART, "ksp_gmres_cgs_refinement_type": "refine_ifneeded"},
}


@dataclass(frozen=True)
class SaddlePoint:
    """The matrix at `iterate`: with G if `newton`, and with R enlarged by 1 + `damping`.

    Every method is collective.
    """

    iterate: Iterate
    newton: bool = False
    damping: float = 0.0

    def __call__(self, y: Array, m: Array, p: Array) -> Parts:
        """Return the product with a vector."""
        evolution = self.iterate.evolution
        first = self._pull(y, m) + evolution.apply(p, adjoint=True)
        return first, self.middle_row(y, m, p), evolution.apply(y) + self.iterate.jacobian(m)

    def middle_row(self, y: Array, m: Array, p: Array) -> Array:
        iterate, problem = self.iterate, self.iterate.problem
        result = problem.equation.force(iterate.state, p)
        update(result, 1 + self.damping, np.ascontiguousarray(problem.regularize(m)))
        if self.newton:
            result += problem.equation.force(y, iterate.adjoint)
        return result

    def completed(self, m: Array, first: Array | float = 0, third: Array | float = 0) -> Parts:
        """m, with the y and p that give the outer rows these right sides."""
        evolution = self.iterate.evolution
        y = evolution.solve(third - self.iterate.jacobian(m))
        return y, m, evolution.solve(first - self._pull(y, m), adjoint=True)

    def smooth(self, force: Array) -> Array:
        """Return the inverse of the middle block."""
        result = self.iterate.problem.smooth(force)
        result /= 1 + self.damping
        return result

    def solve_reduced(self, rhs: Array, tolerance: float, max_iterations: int) -> tuple[Array, int]:
        """s_m for the right side (0, rhs, 0), and the iterations taken.

        These are conjugate gradients with the preconditioner `reduced`, which need to store the
        velocity's part alone. The residual is measured in the norm of R⁻¹. Curvature that is not
        positive ends them, and `rhs` is overwritten.
        """
        dot, step = self.iterate.problem.dot, np.zeros_like(rhs)
        direction = self.smooth(rhs)
        size = dot(rhs, direction)
        goal, count = tolerance**2 * size, 0
        while size > goal and count < max_iterations:
            product = self.middle_row(*self.completed(direction))
            count += 1
            if not (curvature := dot(direction, product)) > 0:
                # A step of NaN is refused, where one of zero would pass for convergence.
                return step if count > 1 else np.full_like(step, np.nan), count
            update(step, size / curvature, direction)
            update(rhs, -size / curvature, product)
            product, before = self.smooth(rhs), size
            size = dot(rhs, product)
            direction = update(product, size / before, direction)
        return step if np.isfinite(size) else np.full_like(step, np.nan), count

    def solve(
        self, preconditioner: Operator, method: str, tolerance: float, max_iterations: int
    ) -> tuple[Parts, int]:
        """Return the step and the iterations taken, from zero to a relative residual `tolerance`.

        GMRES and CGS are preconditioned from the right, and measure the true residual in the
        Euclidean norm. PETSc options with the prefix `transport_` apply.
        """
        rhs = -_joined(self.iterate.conditions())
        with petsc_session(self.iterate.problem.space.comm, rhs.ravel()) as session:
            ksp = session.own(session.petsc.KSP().create(session.comm))
            ksp.setOptionsPrefix("transport_")
            ksp.setOperators(session.matrix(operator := _flat(self, rhs.shape)))
            floor = 10 * float(np.finfo(session.petsc.RealType).eps)
            # The residual of CGS may rise by many orders before it falls.
            ksp.setTolerances(max(tolerance, floor), 0.0, 1e30, max_iterations)
            session.configure(ksp, method, operator, _flat(preconditioner, rhs.shape))
            session.read_options(ksp, _OPTIONS[method])
            solution = session.vector()
            ksp.solve(session.vector(rhs.ravel()), solution)
            step = _parted(solution.array_r.reshape(rhs.shape).astype(np.float64))
            return step, ksp.getIterationNumber()

    def _pull(self, y: Array, m: Array) -> Array:
        """H y + G m."""
        problem = self.iterate.problem
        result = problem.observed * y
        if self.newton:
            result += problem.equation.flux(m, self.iterate.adjoint, adjoint=True)
        return np.asarray(result)


def _joined(parts: Parts) -> Array:
    y, m, p = parts
    return np.concatenate([y[:, None], m, p[:, None]], axis=1)


def _parted(vector: Array) -> Parts:
    return vector[:, 0], vector[:, 1:-1], vector[:, -1]


def _flat(operator: Operator, shape: tuple[int, ...]) -> Callable[[Array], Array]:
    """Return the operator on this rank's part of a PETSc vector."""
    return lambda vector: _joined(operator(*_parted(vector.reshape(shape)))).ravel()
