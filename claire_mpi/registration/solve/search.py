"""A discrete search for large displacements, as in ConvexAdam (Siebert et al., 2021). Collective.

Each control point knows the cost of a cube of displacements. It picks the cheapest, under a tie to
its smoothed neighbours that grows with each round. Both images go half the way, so the result is a
velocity to second order, and its flow cannot fold.
"""

from functools import partial
from math import ceil

import numpy as np

from claire_mpi.kernels import search
from claire_mpi.kernels.library import Array
from claire_mpi.operators.filters import gaussian
from claire_mpi.parallel.exchange import Exchange
from claire_mpi.parallel.grid import Grid, fold_index
from claire_mpi.registration.images.descriptors import self_similarity
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.model.velocities import FourierVelocity

NODES = {2: 128, 3: 48}
"""The mean number of voxels along an axis of the grid that is searched."""
REACH = 0.125
"""The largest displacement along an axis, as a share of the mean side."""
STEP = 4
"""The voxels between control points."""
POOL, SMOOTH = 0.2, 0.7
"""A neighbour's share in a point's costs, and the smoothing of its choice, in control points."""
TIES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)
"""The price of a squared voxel of disagreement in each round."""


def searched(finest: Level) -> FourierVelocity:
    """The velocity that the search finds."""
    ndim = finest.grid.ndim
    level = finest.shrunk(NODES[ndim])
    grid, side = level.grid, finest.grid.volume ** (1 / ndim)
    voxel = grid.spacing.min()
    control, shifts, costs = cost_volume(
        level, np.ceil(REACH * side / grid.spacing - 0.3).astype(int)
    )
    lengths = (shifts * grid.cells[:, None]).astype(np.float32)
    for part in np.array_split(costs, ceil(len(costs) / 128)):  # in parts, to stay in the cache
        part[...] = _pooled(control, part)
    aims = control.zeros(ndim).astype(np.float32)
    for tie in (TIES[0] / 10, *TIES):
        aims = gaussian(control, search.choose(costs, lengths, tie, aims), SMOOTH)
    return FourierVelocity.of(control, (-voxel * aims).astype(grid.dtype))


def cost_volume(level: Level, radii: Array) -> tuple[Grid, Array, Array]:
    """The control grid, the shifts (ndim, n) within `radii` voxels, and their costs (n, ...)."""
    grid = level.grid
    cell = np.clip(np.round(search.CELL / grid.cells), 2, search.CELL).astype(int)
    cell[-1] = search.CELL
    strides = np.maximum(STEP / grid.cells, 1)
    shape = [max(ceil(n / stride), 2) for n, stride in zip(grid.shape, strides, strict=True)]
    control = grid.resized(shape)
    reach = (radii + 1) // 2

    def firsts(axis: int, nodes: Array) -> Array:
        return np.asarray(nodes * grid.shape[axis] // shape[axis] - (cell[axis] - 1) // 2)

    def window(axis: int, nodes: Array) -> Array:
        ends = firsts(axis, nodes[[0, -1]]) + [-reach[axis], reach[axis] + cell[axis]]
        return fold_index(np.arange(*ends), grid.shape[axis], "periodic")

    fetch = Exchange(grid, control, [partial(window, a) for a in range(grid.ndim)], purpose="ghost")
    main = level.main
    everywhere = np.ones_like(level.weight)
    weights = everywhere if level.moving_weight is None else level.moving_weight, level.weight
    sides = zip((level.moving, level.fixed), level.epsilons[main], weights, strict=True)
    moving, fixed = (
        fetch(search.packed(self_similarity(grid, images[main], epsilon), weight))
        for images, epsilon, weight in sides
    )
    starts = [firsts(a, np.arange(s.start, s.stop)) for a, s in enumerate(control.slices)]
    local = [start - start[:1] + margin for start, margin in zip(starts, reach, strict=True)]
    corners = np.reshape(np.meshgrid(*local, indexing="ij"), (grid.ndim, -1))
    shifts = np.indices((2 * radii + 1).tolist()).reshape(grid.ndim, -1) - radii[:, None]
    costs = search.costs(fixed, moving, corners, cell, shifts)
    return control, shifts, costs.reshape(len(costs), *control.local_shape)


def _pooled(control: Grid, costs: Array) -> Array:
    """With a share of each neighbour's costs, as one cell alone looks like too many others."""
    costs = control.pad(costs, 1)
    for axis in range(1, costs.ndim if costs.size else 0):
        before, own, after = (
            costs[(slice(None),) * axis + (slice(k, costs.shape[axis] - 2 + k),)] for k in range(3)
        )
        costs = before + after
        costs *= POOL / (1 - 2 * POOL)
        costs += own
    return costs * np.float32(1 - 2 * POOL) ** control.ndim
