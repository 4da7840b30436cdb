"""A local penalty that keeps the Jacobian determinant within its bounds."""

import numpy as np

from claire_mpi.kernels import pointwise, stencil
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.grid import Grid

PENALTY_WEIGHT = 2.0
HALF_LOWEST = 0.5
"""The penalty starts here for each half of a map whose images meet halfway."""
LOWEST, HEADROOM = 0.3, 1.35
"""The penalty starts at this determinant, or this far within the bound if that is higher."""

# Second order would miss a third of the finest modes' slope, and the optimiser would use that.
REACH, _DIFFERENCE = 2, {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}


def limits(bound: float, halfway: bool) -> tuple[float, float]:
    """Return the determinants at which the penalty starts, for a whole map or for each half."""
    near = min(HEADROOM * bound, (1 + bound) / 2)
    low, high = max(near, LOWEST), 1 / near
    return (max(near**0.5, HALF_LOWEST), high**0.5) if halfway else (low, high)


class Barrier:
    """P = κ ∫ (low - J)₊² + (1/high - 1/J)₊², with J = det(I + ∇u). Making one is collective.

    Few nodes are penalised, so the derivative is a sparse list. Each rank also looks at those
    of its neighbours' nodes whose differences reach into its own block.
    """

    def __init__(self, grid: Grid, padded: Array, low: float, high: float) -> None:
        """`padded` is u with 2 · REACH ghost layers."""
        self._grid = grid
        wider = tuple(n + 2 * REACH if padded.size else 0 for n in grid.local_shape)
        determinant = stencil.determinant(wider, padded, 2 * REACH)
        found = pointwise.find_beyond(determinant, low, high)
        values = determinant.ravel()[found].astype(float)
        nodes = np.array(np.unravel_index(found, np.maximum(wider, 1))) - REACH

        large = np.maximum(values, high)
        gaps = np.where(values < low, values - low, 1 / high - 1 / large)
        rates = np.where(values < low, 1, 1 / large**2)
        self.value = PENALTY_WEIGHT * grid.cell_volume * grid.sum(gaps[self._owned(nodes)] ** 2)
        self._nodes, self._gaps = nodes, gaps
        self._slopes = rates * _cofactors(np.eye(grid.ndim)[:, :, None] + _gradients(padded, nodes))
        """∂ gap / ∂∇u at each penalised node."""

    def add_derivative(self, out: Array) -> None:
        """out += ∂P/∂u, in L²."""
        self._add(out, self._gaps)

    def add_curvature(self, out: Array, change: Array) -> None:
        """out += the Gauss-Newton part of ∂²P/∂u², applied to a change of u. Collective."""
        gradients = _gradients(self._grid.pad(change, 2 * REACH), self._nodes)
        self._add(out, (self._slopes * gradients).sum(axis=(0, 1)))

    def _add(self, out: Array, gaps: Array) -> None:
        pulls = 2 * PENALTY_WEIGHT * gaps * self._slopes
        for axis, step in enumerate(np.eye(self._grid.ndim, dtype=int)[:, :, None]):
            for offset, weight in _DIFFERENCE.items():
                nodes = self._nodes + offset * step
                own = self._owned(nodes)
                out[(slice(None), *nodes[:, own])] += weight * pulls[:, axis, own]

    def _owned(self, nodes: Array) -> Array:
        sizes = np.array(self._grid.local_shape)[:, None]
        return np.asarray(((nodes >= 0) & (nodes < sizes)).all(axis=0))


def _gradients(padded: Array, nodes: Array) -> Array:
    """Return ∇u at local nodes, as (component, axis, node)."""
    steps = np.eye(len(nodes), dtype=int)[:, :, None]
    total = np.zeros(steps.shape)
    for offset, weight in _DIFFERENCE.items():
        values = [padded[(slice(None), *(nodes + 2 * REACH + offset * step))] for step in steps]
        total = total + weight * np.stack(values, 1)
    return total


def _cofactors(f: Array) -> Array:
    """Return ∂ det F / ∂F."""
    if len(f) == 2:
        return np.array([[f[1, 1], -f[1, 0]], [-f[0, 1], f[0, 0]]])
    return np.array([np.cross(f[row - 2], f[row - 1], axis=0) for row in range(3)])
