"""Block matching by the directions of edges, on thumbnails. Each rank works alone here."""

from dataclasses import dataclass

import numpy as np

from claire_mpi.kernels import matching
from claire_mpi.kernels.library import Array
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.matching.descriptors import edge_directions

CELL = {2: 8, 3: 4}
"""The voxels between the blocks' centres. A block is a cell and the cells round it."""
APART = 2.5
"""Displacements that differ by more voxels than this are different matches."""
DISTINCT = 1.08
"""A match is distinct if it beats all others by this factor. An outline fits further along too."""
BLANK = 0.03
"""A block whose descriptor is weaker than this has no texture."""


@dataclass(frozen=True)
class Matches:
    """The best match of each block of the fixed image. Vectors are (ndim, *lattice), in voxels.

    Scores are 1 for copies, and 0 by chance. `rival` is the best score away from the best
    displacement, and `central` the best one near no displacement at all.
    """

    centers: Array
    displacements: Array
    best: Array
    rival: Array
    central: Array
    texture: Array
    moving_texture: Array
    seen: Array
    """The fraction of the block's texture at which the moving image has data."""
    outline: Array
    """From 0 to 1: how nearly all edges of the block run one way, in either image."""

    @property
    def textured(self) -> Array:
        return self.texture > BLANK

    @property
    def distinct(self) -> Array:
        return np.asarray((self.best > DISTINCT * np.maximum(self.rival, 0)) & self.textured)

    @property
    def in_place(self) -> Array:
        return self.central >= self.best


def match_blocks(level: Level, reach: Array | int) -> Matches:
    """Match each block within `reach` voxels along each axis."""
    grid, cell = level.grid, CELL[level.grid.ndim]
    radii, counts = np.broadcast_to(reach, grid.ndim), -(-np.array(grid.shape) // cell)
    before = (counts * cell - grid.shape) // 2
    widths = np.transpose([before, counts * cell - grid.shape - before])
    fixed, moving = (
        np.pad(edge_directions(grid, images[level.main], weight), [(0, 0), *widths])
        for images, weight in ((level.fixed, level.weight), (level.moving, level.moving_weight))
    )
    sizes = [np.abs(side).sum(axis=0) for side in (fixed, moving)]
    data = 1 if level.moving_weight is None else np.pad(level.moving_weight, widths)
    textures = [_cell_means(values, cell) for values in (*sizes, sizes[0] * data)]
    lattice, shown = np.indices(counts.tolist()), textures[0] > BLANK / 3
    own, other = (
        np.pad(side, [(0, 0), *zip(radii, radii, strict=True)]) for side in (fixed, moving)
    )
    costs = np.zeros((*counts, *(2 * radii + 1)), np.float32)
    corners = lattice[:, shown] * cell + radii[:, None]
    costs[shown] = matching.correlations(own, other, corners, cell, radii.tolist())
    costs = _pooled(costs, grid.ndim).reshape(shown.size, *costs.shape[grid.ndim :])
    peaks = matching.peaks(costs, APART)
    texture, moving_texture, seen = (_pooled(values, grid.ndim) for values in textures)
    best, rival, central = (
        -cost.reshape(texture.shape) / np.maximum(texture, 1e-6) for cost in peaks[1:]
    )
    centers = lattice * cell + ((cell - 1) / 2 - before).reshape(-1, *[1] * grid.ndim)
    displacements = peaks.displacement.reshape(lattice.shape)
    seen = seen / np.maximum(texture, 1e-6)
    outline = np.maximum(_coherence(fixed, texture, cell), _coherence(moving, moving_texture, cell))
    return Matches(
        centers, displacements, best, rival, central, texture, moving_texture, seen, outline
    )


def _coherence(features: Array, texture: Array, cell: int) -> Array:
    means = (_pooled(_cell_means(channel, cell), texture.ndim) for channel in features)
    return np.asarray(sum(np.abs(mean) for mean in means) / np.maximum(texture, 1e-6))


def _cell_means(values: Array, cell: int) -> Array:
    cells = values.reshape([size for n in values.shape for size in (n // cell, cell)])
    return np.asarray(cells.mean(axis=tuple(range(1, cells.ndim, 2))))


def _pooled(values: Array, ndim: int) -> Array:
    """Average each cell with its neighbours, as one cell alone resembles too many others."""
    for axis in range(ndim):
        own = np.moveaxis(values, axis, 0)
        total = own * np.float32(1.3)
        total[1:] += own[:-1]
        total[:-1] += own[1:]
        values = np.moveaxis(total, 0, axis)
    values /= 3.3**ndim
    return np.ascontiguousarray(values)
