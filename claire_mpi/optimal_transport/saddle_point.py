"""The all-at-once system of a Gauss-Newton step (5) or Newton step (8), and its Krylov solve.

    ⎡ H   G   A* ⎤ ⎡ s_y ⎤     ⎡ 0 ⎤
    ⎢ G*  R   J* ⎥ ⎢ s_m ⎥ = − ⎢ g ⎥
    ⎣ A   J   0  ⎦ ⎣ s_p ⎦     ⎣ 0 ⎦

Two parts of the right side vanish because an `Iterate` solves its state and adjoint equations.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from claire_mpi.optimal_transport.blocks import EPSILON, Array
from claire_mpi.optimal_transport.plan import RESTART
from claire_mpi.optimal_transport.problem import Iterate
from claire_mpi.optimize.petsc import bridge

# The parts of a vector that belong to y, m and p.
Parts = tuple[Array, Array, Array]
Operator = Callable[[Array, Array, Array], Parts]

_RESIDUAL_FLOOR = 10 * EPSILON
_OPTIONS: dict[str, dict[str, object]] = {
    "cg": {"ksp_norm_type": "natural"},
    "cgs": {},
    # The preconditioned matrices are far from normal, and one pass of Gram-Schmidt stalls.
    "gmres": {"ksp_gmres_restart": RESTART, "ksp_gmres_cgs_refinement_type": "refine_ifneeded"},
}


@dataclass(frozen=True)
class SaddlePoint:
    """The matrix at `iterate`: with G if `newton`, and with R enlarged by 1 + `damping`."""

    iterate: Iterate
    newton: bool = False
    damping: float = 0.0

    def __call__(self, y: Array, m: Array, p: Array) -> Parts:
        """The product with a vector. Collective."""
        iterate, problem = self.iterate, self.iterate.problem
        first = problem.observed * y + iterate.evolution.apply(p, adjoint=True)
        second = (1 + self.damping) * problem.regularize(m) + iterate.jacobian.adjoint(p)
        if self.newton:
            first += iterate.curvature(m)
            second += iterate.curvature.adjoint(y)
        return first, second, iterate.evolution.apply(y) + iterate.jacobian(m)

    def smooth(self, force: Array) -> Array:
        """The inverse of the middle block."""
        return self.iterate.problem.smooth(force) / (1 + self.damping)

    def solve(
        self, preconditioner: Operator, method: str, tolerance: float, max_iterations: int
    ) -> tuple[Array, int]:
        """s_m and the iterations taken, from zero to a relative residual `tolerance`. Collective.

        GMRES and CGS are preconditioned from the right, and measure the true residual in the
        Euclidean norm. CG measures it in that of R⁻¹. PETSc options with the prefix
        `transport_` apply.
        """
        gradient = self.iterate.gradient
        steps, ndim, nodes = gradient.shape
        rhs = np.zeros((steps, ndim + 2, nodes))
        rhs[:, 1:-1] = -gradient
        with bridge(self.iterate.problem.timeline.comm, rhs.ravel()) as link:
            ksp = link.own(link.petsc.KSP().create(link.comm))
            ksp.setOptionsPrefix("transport_")
            ksp.setOperators(link.matrix(_flat(self, rhs.shape)))
            # The residual of CGS may rise by many orders before it falls.
            ksp.setTolerances(max(tolerance, _RESIDUAL_FLOOR), 0.0, 1e30, max_iterations)
            link.configure(ksp, method, _flat(preconditioner, rhs.shape))
            link.read_options(ksp, _OPTIONS[method])
            solution = link.vector()
            ksp.solve(link.vector(rhs.ravel()), solution)
            step = solution.array_r.reshape(rhs.shape)[:, 1:-1].astype(np.float64)
            return step, ksp.getIterationNumber()


def _flat(operator: Operator, shape: tuple[int, ...]) -> Callable[[Array], Array]:
    """The operator on this rank's part of a PETSc vector, which is ordered by time step."""

    def apply(vector: Array) -> Array:
        x, result = vector.reshape(shape), np.empty(shape)
        result[:, 0], result[:, 1:-1], result[:, -1] = operator(x[:, 0], x[:, 1:-1], x[:, -1])
        return result.ravel()

    return apply
