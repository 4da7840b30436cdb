"""Separable smoothing, which needs ghost layers only."""

from collections.abc import Sequence
from functools import lru_cache
from math import ceil

import numpy as np

from claire_mpi.kernels import stencil
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.grid import Boundary, Grid


def convolve(
    grid: Grid, fields: Array, filters: Sequence[Array], boundary: Boundary = "periodic"
) -> Array:
    """Apply one symmetric filter of odd length per axis to each field. Collective."""
    padded = grid.pad(fields, [len(taps) // 2 for taps in filters], boundary)
    out = np.empty(fields.shape, fields.dtype)
    stencil.convolve(padded, filters, out)
    return out


def gaussian(
    grid: Grid,
    fields: Array,
    sigma: float | Sequence[float] | Array,
    boundary: Boundary = "periodic",
) -> Array:
    """Smooth by a Gaussian whose standard deviation is `sigma` voxels, cut at 3 σ. Collective."""
    filters = [_gaussian_taps(float(s)) for s in np.full(grid.ndim, sigma)]
    return convolve(grid, fields, filters, boundary)


@lru_cache
def _gaussian_taps(sigma: float) -> Array:
    if sigma < 0.2:
        return np.ones(1)
    radius = ceil(3 * sigma - 1e-3)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return np.asarray(taps / taps.sum())
