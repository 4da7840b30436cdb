"""Means over overlapping windows, centred on every second node. All is collective."""

from functools import partial, reduce
from math import ceil

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.operators.resampling import Axis, Resampler
from claire_mpi.parallel.grid import Grid

THINNEST = 0.75
"""Half a window's width across thick slices, in slices."""


class Windows:
    """Boxes with soft edges, 2 · radius + 1 of the finest voxels wide, on the grid of `centers`.

    Neighbouring windows hold nearly the same voxels, so every second one says as much as all.
    """

    def __init__(self, grid: Grid, radius: float) -> None:
        halves = np.maximum((radius + 0.5) / grid.cells, THINNEST)
        sizes = zip(grid.shape, halves, strict=True)
        self.centers = grid.resized([ceil(n / 2) if half > 1.4 else n for n, half in sizes])
        down, up = [], []
        for half, step in zip(halves, np.divide(grid.shape, self.centers.shape), strict=True):
            reach = half + step / 2
            down.append(Axis(step, 0.0, reach, partial(_box, half / step, step, 1 / (2 * half))))
            up.append(
                Axis(1 / step, 0.0, reach / step, partial(_box, half / step, 1, step / (2 * half)))
            )
        self.mean = Resampler(grid, self.centers, down)
        self.spread = Resampler(self.centers, grid, up)
        """The adjoint of `mean`, in the L² inner products of the two grids."""


def _box(half: float, unit: float, height: float, distance: Array) -> Array:
    return np.asarray(height * np.clip(half + 0.5 - np.abs(distance) / unit, 0, 1))


def largest(grid: Grid, values: Array, radii: Array) -> Array:
    """Return the maximum over a box round each node."""
    out = grid.pad(values, radii.tolist())
    for axis, n in enumerate(grid.local_shape if values.size else ()):
        starts = range(2 * radii[axis] + 1)
        out = reduce(np.maximum, (out[(slice(None),) * axis + (slice(k, k + n),)] for k in starts))
    return out if values.size else values
