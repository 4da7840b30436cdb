"""A penalty where the determinant nears its bounds, so that the map gives way only there."""

import numpy as np

from claire_mpi.kernels import stencil
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.grid import Grid

STIFFNESS = 2.0
LOWEST, HEADROOM = 0.3, 1.35
"""The penalty starts at this determinant, or this far within the bound if that is higher."""


class Barrier:
    """P = κ ∫ (low - J)₊² + (1/high - 1/J)₊², with J = det(I + ∇u). Making one is collective.

    Few nodes are penalised, so the derivative is a sparse list. Each rank also looks at one layer
    of its neighbours' nodes, whose differences reach into its own block.
    """

    def __init__(self, grid: Grid, displacement: Array, bound: float) -> None:
        self._grid = grid
        padded = grid.pad(displacement, 2)
        near = min(HEADROOM * bound, (1 + bound) / 2)
        low, high = max(near, LOWEST), 1 / near
        wider = tuple(n + 2 if padded.size else 0 for n in grid.local_shape)
        determinant = stencil.determinant(wider, padded)
        found = np.flatnonzero((determinant < low) | (determinant > high))
        values = determinant.ravel()[found].astype(float)
        nodes = np.array(np.unravel_index(found, np.maximum(wider, 1))) - 1

        large = np.maximum(values, high)
        gaps = np.where(values < low, values - low, 1 / high - 1 / large)
        slopes = 2 * STIFFNESS * gaps * np.where(values < low, 1, 1 / large**2)
        self.value = STIFFNESS * grid.cell_volume * grid.sum(gaps[self._owned(nodes)] ** 2)
        self._nodes, self._pulls = nodes, slopes * _cofactors(_jacobians(padded, nodes)) / 2

    def add_derivative(self, out: Array) -> None:
        """out += ∂P/∂u, in L²."""
        for axis, step in enumerate(np.eye(self._grid.ndim, dtype=int)[:, :, None]):
            for sign in (1, -1):
                nodes = self._nodes + sign * step
                own = self._owned(nodes)
                out[(slice(None), *nodes[:, own])] += sign * self._pulls[:, axis, own]

    def _owned(self, nodes: Array) -> Array:
        sizes = np.array(self._grid.local_shape)[:, None]
        return np.asarray(((nodes >= 0) & (nodes < sizes)).all(axis=0))


def _jacobians(padded: Array, nodes: Array) -> Array:
    """I + ∇u at local nodes, as (component, axis, node)."""
    steps = np.eye(len(nodes), dtype=int)[:, :, None]
    ahead, behind = (
        np.stack([padded[(slice(None), *(nodes + 2 + sign * step))] for step in steps], 1)
        for sign in (1, -1)
    )
    return np.asarray(steps + (ahead - behind) / 2)


def _cofactors(f: Array) -> Array:
    """∂ det F / ∂F."""
    if len(f) == 2:
        return np.array([[f[1, 1], -f[1, 0]], [-f[0, 1], f[0, 0]]])
    return np.array([np.cross(f[row - 2], f[row - 1], axis=0) for row in range(3)])
