"""Self-similarity (MIND; Heinrich et al., 2012), which looks alike in any contrast. Collective."""

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.operators.filters import gaussian
from claire_mpi.parallel.grid import Grid

PATCH = 0.8
"""The patches' standard deviation, in the finest voxels."""


def self_similarity(grid: Grid, image: Array, epsilon: float) -> Array:
    """Return each patch's similarity to its neighbours, as (2 · ndim, ...) in [0, 1].

    Squared differences count against their local mean plus `epsilon`, so that noise looks flat.
    """
    padded, cells = grid.pad(image, 1), grid.cells
    gaps = grid.zeros(2 * grid.ndim)
    for index, gap in enumerate(gaps if image.size else []):
        axis, start = divmod(index, 2)
        box = [slice(1, -1)] * grid.ndim
        box[axis] = slice(2 * start, 2 * start + image.shape[axis])
        np.square(padded[tuple(box)] - image, out=gap)
        gap /= cells[axis]
    gaps = gaussian(grid, gaps, PATCH / cells)
    scale = gaps.mean(axis=0) + 2 * epsilon
    gaps -= gaps.min(axis=0)
    gaps /= -scale
    return np.asarray(np.exp(gaps, out=gaps))
