"""Interpolation of distributed fields at points that may lie on any rank."""

from math import ceil, prod

import numpy as np

from claire_mpi.kernels.interpolate import GHOST, Block, reach
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.grid import Boundary, Grid, fold_index
from claire_mpi.parallel.load_balancing import LoadBalancer
from claire_mpi.parallel.scatter import Census, Scatter
from claire_mpi.timing import timed

BATCH = 2**18
"""Points that a rank sends at a time. Each takes some 100 bytes while it is on its way."""
CROWDED = 1.5
"""Load balancing begins where a rank would receive this many times the nodes of a block, and this
many times the points that any rank sends.
"""

_Routes = list[tuple[Scatter, Array]]


class Interpolator:
    """Lagrange interpolation (order 3, 1, or 0 for the nearest node) at fixed points.

    `points` (ndim, ...) are in the grid's global index units, and are kept, not copied. Fields
    will have at least `ghost` ghost layers, from which the points near a rank's block are served.
    The others go to their owners once, unless they are `unwanted`: the values of such points are
    arbitrary. Wherever the points lie, what a rank receives is bounded: see `CROWDED`. Construction
    and calls are collective.
    """

    @timed("interpolation")
    def __init__(
        self,
        grid: Grid,
        points: Array,
        order: int = 3,
        boundary: Boundary = "periodic",
        unwanted: Array | None = None,
        ghost: int = GHOST,
    ) -> None:
        self.grid, self.order, self.boundary = grid, order, boundary
        self.points = np.ascontiguousarray(points, grid.dtype)
        self._flat = self.points.reshape(grid.ndim, prod(points.shape[1:]))
        self._ghost = ghost
        self._block = self._block_of(grid.comm.rank, ghost - reach(order))
        foreign = self._block.foreign(self._flat)
        if unwanted is not None:
            foreign = foreign[~unwanted.reshape(-1)[foreign]]
        parts = np.array_split(foreign, len(foreign) // BATCH + 1)
        owners = np.concatenate([self._owners(part) for part in parts])
        census = Census(grid.comm, owners)
        nodes = prod(int(edges[1]) for edges in grid.edges)
        limit = ceil(CROWDED * max(nodes, census.leaving.max()))
        self._balancer: LoadBalancer | None = None
        if census.arriving.max() > limit:
            self._balancer = LoadBalancer(grid.comm, census, limit)
            helpers = self._balancer.helpers(owners)
            self._detours = self._route(foreign[helpers >= 0], helpers[helpers >= 0])
            self._routes = self._route(foreign[helpers < 0], owners[helpers < 0])
        else:
            self._routes = self._route(foreign, owners, census)

    def _block_of(self, rank: int | None, margin: int = 0) -> Block:
        slices = self.grid.slices_of(self.grid.comm.size if rank is None else rank)
        start, count = zip(*((part.start, part.stop - part.start) for part in slices), strict=True)
        return Block(self.grid.shape, start, count, self.boundary == "periodic", margin)

    def _owners(self, foreign: Array) -> Array:
        grid = self.grid
        cells = np.zeros((grid.ndim, len(foreign)), np.int32)
        for axis in np.flatnonzero(np.array(grid.mesh) > 1):
            along = self._flat[axis].take(foreign)
            whole = np.floor(np.fmin(np.fmax(along, -1e6), 1e6)).astype(np.int32)
            cells[axis] = fold_index(whole, grid.shape[axis], self.boundary)
        return grid.owners(cells)

    def _route(self, foreign: Array, ranks: Array, census: Census | None = None) -> _Routes:
        """Send points to these ranks in batches, and tell where the replies belong."""
        comm, routes = self.grid.comm, []
        census = census or Census(comm, ranks)
        batches = ceil(census.leaving.max() / BATCH)
        for batch in range(batches):
            part = slice(len(ranks) * batch // batches, len(ranks) * (batch + 1) // batches)
            leaving = self._flat.take(foreign[part], axis=1)
            scatter = Scatter(comm, leaving, ranks[part], census if batches == 1 else None)
            routes.append((scatter, foreign[part][scatter.order]))
        return routes

    def __call__(self, fields: Array) -> Array:
        """Return the values (..., *points.shape[1:]) of one field or of several stacked."""
        return self.of_padded(self.grid.pad(fields, self._ghost, self.boundary))

    @timed("interpolation")
    def of_padded(self, padded: Array, slopes: bool = False) -> Array:
        """Interpolate fields that already have the promised ghost layers, or more.

        With `slopes`, each field gives 1 + ndim: the interpolant and its exact gradient per voxel.
        """
        lead = padded.shape[: -self.grid.ndim]
        stack = padded.reshape(prod(lead), *padded.shape[len(lead) :])
        values = self._block.interpolate(stack, self._flat, self.order, slopes)

        def serve(routes: _Routes, block: Block, fields: Array) -> None:
            for scatter, places in routes:
                replies = block.interpolate(fields, scatter.guests, self.order, slopes)
                for field, reply in zip(values, scatter.reply(replies), strict=True):
                    field[places] = reply

        serve(self._routes, self._block, stack)
        if self._balancer is not None:
            # A helper without a block of its own cannot know a ghost width other than the least.
            sizes = zip(stack.shape[1:], self._block.count, strict=True)
            own = stack[:, *(slice((m - n) // 2 - GHOST, (m + n) // 2 + GHOST) for m, n in sizes)]
            other = self._block_of(self._balancer.helped)
            shape = (len(stack), *(n + 2 * GHOST for n in other.count))
            serve(self._detours, other, self._balancer.borrow(own, shape))
        return values.reshape(lead + (1 + self.grid.ndim,) * slopes + self.points.shape[1:])
