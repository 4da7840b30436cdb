"""Grids of halving resolution, and what moves between them."""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.operators.resampling import Axis, Resampler, blurring
from claire_mpi.parallel.grid import Boundary, Grid

_SHORTEST_HALVED = 24


@dataclass(frozen=True)
class Level:
    """A grid on which lengths, displacements included, count in its finest spacing."""

    grid: Grid
    boundary: Boundary

    @cached_property
    def unit(self) -> float:
        """That spacing, in the units of the grid."""
        return float(self.grid.spacing[np.greater(self.grid.shape, 1)].min())

    @cached_property
    def spacing(self) -> Array:
        """The spacing along each axis, in that unit."""
        return np.maximum(self.grid.spacing / self.unit, 1)

    def per_axis(self, values: Array) -> Array:
        """One number per axis, shaped to multiply a vector field."""
        return values.astype(self.grid.dtype).reshape(-1, *[1] * self.grid.ndim)

    def pad(self, field: Array, width: int = 1) -> Array:
        """Return a copy with ghost layers. Collective."""
        return self.grid.pad(field, width, self.boundary)

    def shifted(self, padded: Array, axis: int, by: int) -> Array:
        """Return the view of a padded field at each node's neighbour `by` steps along an axis."""
        window = []
        for a, n in enumerate(self.grid.local_shape):
            start = (padded.shape[a - self.grid.ndim] - n) // 2 + by * (a == axis)
            window.append(slice(start, start + n))
        return padded[(..., *window)]

    def slopes(self, padded: Array) -> Array:
        """Return the central differences of a padded field, stacked by axis."""
        axes = range(self.grid.ndim)
        pairs = [(self.shifted(padded, a, -1), self.shifted(padded, a, 1)) for a in axes]
        spacing = zip(pairs, self.spacing.tolist(), strict=True)
        return np.stack([(after - before) / (2 * h) for (before, after), h in spacing])

    def sampler(self, displacement: Array, order: int = 1) -> Interpolator:
        """Return the function that takes a field f to f(x + displacement). Collective."""
        grid = self.grid
        points = grid.affine(
            np.eye(grid.ndim, grid.ndim + 1), displacement, np.diag(1 / self.spacing)
        )
        return Interpolator(grid, points, order, self.boundary)

    def coarser(self) -> "Level":
        """Return the next level. Thick slices keep their number until the other
        axes have caught up.
        """
        sizes = zip(self.grid.shape, self.spacing, strict=True)
        shape = [(n + 1) // 2 if h < 1.5 else n for n, h in sizes]
        return Level(self.grid.resized(shape), self.boundary)


def pyramid(finest: Level, most: int | None) -> list[Level]:
    """Levels from fine to coarse."""
    levels = [finest]
    while max(levels[-1].grid.shape) >= _SHORTEST_HALVED and len(levels) != most:
        levels.append(levels[-1].coarser())
    return levels


def restrict(images: Array, fine: Level, coarse: Level) -> Array:
    """Return images on the coarser level, smoothed against aliasing. Collective."""
    axes = [
        blurring(step, offset, 0.54 * sqrt(step**2 - 1)) for step, offset in _steps(fine, coarse)
    ]
    return Resampler(fine.grid, coarse.grid, axes, fine.boundary)(images)


def prolong(flow: Array, coarse: Level, fine: Level) -> Array:
    """Return a flow on the finer level, in its unit.

    Linear, as cubics overshoot at jumps. Collective.
    """
    axes = [Axis(step, offset, 1.0, _hat) for step, offset in _steps(coarse, fine)]
    return Resampler(coarse.grid, fine.grid, axes, fine.boundary)(flow) * (coarse.unit / fine.unit)


def _steps(source: Level, target: Level) -> list[tuple[float, float]]:
    """Return (step, offset) for each axis, such that target node i is source
    node step · i + offset.
    """
    steps = np.divide(source.grid.shape, target.grid.shape).tolist()
    return [(step, (step - 1) / 2) for step in steps]


def _hat(distance: Array) -> Array:
    return np.asarray(np.maximum(1 - np.abs(distance), 0))
