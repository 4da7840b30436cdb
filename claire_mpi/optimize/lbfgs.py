"""Limited-memory BFGS, in the compact form that takes one reduction for a direction."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from claire_mpi.optimize.problem import Vector
from claire_mpi.optimize.run import Run
from claire_mpi.optimize.search import backtrack, first_step, learn_step
from claire_mpi.optimize.vectors import combine, inner_products

if TYPE_CHECKING:
    from mpi4py import MPI

_LEAST_COSINE = 1e-8  # between a step and its change of gradient, for the pair to be kept


def lbfgs(run: Run) -> None:
    """Backtrack from x - H g. If that fails, clear the history and try the gradient, once."""
    inverse = InverseHessian(run.comm, run.settings.history, first_step(run))
    direction = -inverse.scale * run.current.gradient
    retried = False
    while run.active:
        found = backtrack(run, direction, 1.0)
        retried = found is None and len(inverse) > 0 and not retried
        if retried:
            run.stop_reason = ""
            inverse = InverseHessian(run.comm, run.settings.history, inverse.scale)
            found = backtrack(run, -inverse.scale * run.current.gradient, 1.0)
        if found is None:
            return
        point, length = found
        if run.counters.iterations == 0:
            learn_step(run, run.current.value, run.current.norm, point, length * inverse.scale)
        step, before = np.subtract(point.x, run.current.x, out=direction), run.current.gradient
        run.accept(point, length)
        if run.active:
            direction = inverse.direction(point.gradient, step, point.gradient - before)
        del step, before


class InverseHessian:
    """H, from `scale` times the identity and the last `size` steps s and changes of gradient y."""

    def __init__(self, comm: MPI.Comm, size: int, scale: float) -> None:
        self._comm, self._size, self.scale = comm, size, float(scale)
        self._steps: list[Vector] = []
        self._changes: list[Vector] = []
        self._sy = self._yy = np.zeros((0, 0))  # the upper triangles of SᵀY and YᵀY

    def __len__(self) -> int:
        return len(self._steps)

    def direction(self, gradient: Vector, step: Vector, change: Vector) -> Vector:
        """Store a pair of a step and its change of gradient, and return -H g. Collective.

        Armijo's search does not ensure sᵀy > 0. Without it the pair is left out, and as the
        objective is then concave along the step, the scale is doubled.
        """
        steps, changes = [*self._steps, step], [*self._changes, change]
        products = inner_products(self._comm, [*steps, *changes], [gradient, change, step])
        (sg, sy, ss), (yg, yy, _) = (half.T for half in np.split(products, 2))
        if sy[-1] > _LEAST_COSINE * np.sqrt(ss[-1]) * np.sqrt(yy[-1]):
            kept = slice(-self._size, None)
            self.scale = float(sy[-1] / yy[-1])
        else:
            kept = slice(-1)
            self.scale *= 2
        self._steps, self._changes = steps[kept], changes[kept]
        self._sy, self._yy = (
            _bordered(self._sy, sy)[kept, kept],
            _bordered(self._yy, yy)[kept, kept],
        )
        of_steps, of_changes = self._weights(sg[kept], yg[kept])
        return combine(
            -self.scale * gradient, [*of_steps, *of_changes], [*self._steps, *self._changes]
        )

    def _weights(self, sg: Vector, yg: Vector) -> tuple[Vector, Vector]:
        """Run the two-loop recursion on the coefficients of the pairs, in place of the vectors."""
        sy, yy = self._sy, self._yy + np.triu(self._yy, 1).T
        first, second = np.zeros((2, len(self)))
        for i in reversed(range(len(self))):
            first[i] = (sg[i] - sy[i] @ first) / sy[i, i]
        for i in range(len(self)):
            along = self.scale * (yg[i] - yy[i] @ first) + sy[:, i] @ second
            second[i] = first[i] - along / sy[i, i]
        return -second, self.scale * first


def _bordered(triangle: Vector, column: Vector) -> Vector:
    larger = np.pad(triangle, (0, 1))
    larger[:, -1] = column
    return larger
