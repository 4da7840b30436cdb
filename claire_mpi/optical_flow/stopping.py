"""The test of whether the flow on a level has converged."""

from math import isfinite

import numpy as np

from claire_mpi.errors import ClaireError
from claire_mpi.kernels.library import Array
from claire_mpi.optical_flow.energy import Energy
from claire_mpi.optical_flow.lagrangian import ROUND


class StoppingRule:
    """Judges the last fifth of the steps, a window that grows longer than a slow oscillation's
    pauses.

    The way gone on this level must have stopped growing, or a slow and steady descent would
    pass. Then either the flow has moved by at most `tolerance` pixels on average, or, where
    parts without a match never stop wandering, the energy has stayed within a fraction of
    `tolerance` over two windows.
    """

    def __init__(self, energy: Energy, flow: Array, tolerance: float) -> None:
        self.energy, self.tolerance = energy, tolerance
        self._start = self._mark = flow
        self._due, self._way = ROUND, 0.0
        self._values: list[float] = []

    def is_met(self, flow: Array, steps: int) -> bool:
        """Return whether the flow has converged. Collective."""
        if steps < self._due:
            return False
        moved, way = self._distance(flow, self._mark), self._distance(flow, self._start)
        if not isfinite(moved):
            raise ClaireError("the flow has diverged: raise alpha, or use the default solver")
        settled = way - self._way <= way / 10
        self._mark, self._way, self._due = flow, way, max(steps + ROUND, steps * 5 // 4)
        return settled and (moved <= self.tolerance or self._has_stalled(flow))

    def _has_stalled(self, flow: Array) -> bool:
        self._values = values = [*self._values[-2:], self.energy.value(flow)]
        return len(values) == 3 and max(values) <= (1 + self.tolerance) * min(values)

    def _distance(self, a: Array, b: Array) -> float:
        grid = self.energy.level.grid
        return grid.sum(np.sqrt(np.square(a - b).sum(axis=0))) / grid.size
