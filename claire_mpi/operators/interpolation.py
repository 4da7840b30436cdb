"""Interpolation of distributed fields at points that may lie on any rank."""

from math import ceil, prod

import numpy as np
from mpi4py import MPI

from claire_mpi.kernels.interpolate import GHOST, Block
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.grid import Boundary, Grid, fold_index
from claire_mpi.parallel.scatter import Scatter
from claire_mpi.timing import timed

BATCH = 2**18
"""Points that a rank sends at a time. Each takes some 100 bytes while it is on its way."""


class Interpolator:
    """Lagrange interpolation (order 3, 1, or 0 for the nearest node) at fixed points.

    `points` (ndim, ...) are in the grid's global index units, and are kept, not copied. Those
    whose cell belongs to another rank go there once, unless they are `unwanted`: the values of
    such points are arbitrary. Construction and calls are collective.
    """

    @timed("interpolation")
    def __init__(
        self,
        grid: Grid,
        points: Array,
        order: int = 3,
        boundary: Boundary = "periodic",
        unwanted: Array | None = None,
    ) -> None:
        self.grid, self.order, self.boundary = grid, order, boundary
        self.points = np.ascontiguousarray(points, grid.dtype)
        self._flat = self.points.reshape(grid.ndim, prod(points.shape[1:]))
        self._block = Block(grid.shape, grid.start, grid.local_shape, boundary == "periodic")
        foreign = self._block.foreign(self._flat)
        if unwanted is not None:
            foreign = foreign[~unwanted.reshape(-1)[foreign]]
        batches = ceil(grid.total(len(foreign), MPI.MAX) / BATCH)
        parts = np.array_split(foreign, batches) if batches else []
        self._routes = [self._route(part) for part in parts]

    def _route(self, foreign: Array) -> tuple[Scatter, Array]:
        """Send some of the points to their ranks, and tell where the replies belong."""
        grid, leaving = self.grid, self._flat.take(foreign, axis=1)
        cells = np.zeros(leaving.shape, np.int32)
        for axis in np.flatnonzero(np.array(grid.mesh) > 1):
            whole = np.floor(np.fmin(np.fmax(leaving[axis], -1e6), 1e6)).astype(np.int32)
            cells[axis] = fold_index(whole, grid.shape[axis], self.boundary)
        scatter = Scatter(grid.comm, leaving, grid.owners(cells))
        return scatter, foreign[scatter.order]

    def __call__(self, fields: Array) -> Array:
        """Values (..., *points.shape[1:]) of one field or of several stacked."""
        return self.of_padded(self.grid.pad(fields, GHOST, self.boundary))

    @timed("interpolation")
    def of_padded(self, padded: Array, slopes: bool = False) -> Array:
        """The same for fields that already have three ghost layers or more.

        With `slopes`, each field gives 1 + ndim: the interpolant and its exact gradient per voxel.
        """
        lead = padded.shape[: -self.grid.ndim]
        stack = padded.reshape(prod(lead), *padded.shape[len(lead) :])
        values = self._block.interpolate(stack, self._flat, self.order, slopes)
        for scatter, places in self._routes:
            replies = self._block.interpolate(stack, scatter.guests, self.order, slopes)
            for field, reply in zip(values, scatter.reply(replies), strict=True):
                field[places] = reply
        return values.reshape(lead + (1 + self.grid.ndim,) * slopes + self.points.shape[1:])
