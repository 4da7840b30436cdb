"""Time segments: each image's path under a velocity that is constant on each of N intervals.

The moving image goes forwards in time. In the symmetric problem it stops at t = ½, and the fixed
image comes back from t = 1 to meet it. All is collective.
"""

from collections.abc import Sequence
from functools import cache
from math import ceil
from typing import NamedTuple

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.grid import Grid
from claire_mpi.pde import maps
from claire_mpi.pde.characteristics import Characteristics


class Segment(NamedTuple):
    """The part of a path within one interval. The `duration` is negative backwards in time."""

    interval: int
    duration: float
    characteristics: Characteristics

    def of(self, velocity: Array) -> Array:
        """Pick this interval of a velocity (N, ndim, ...), and scale it to unit time."""
        return _scaled(velocity[self.interval], abs(self.duration))


def times(count: int, halfway: bool) -> list[list[tuple[int, float]]]:
    """Return each segment's interval and duration, for each image that moves."""
    if not halfway:
        return [[(interval, 1 / count) for interval in range(count)]]
    there = [(i, min(count / 2 - i, 1) / count) for i in range(ceil(count / 2))]
    return [there, [(count - 1 - interval, -duration) for interval, duration in there]]


def steps_of(duration: float, steps: int) -> int:
    return ceil(steps * abs(duration) - 1e-6)


def paths(
    grid: Grid, velocity: Array, steps: int, order: int, halfway: bool
) -> list[list[Segment]]:
    """Return the segments of the moving image and, if they meet `halfway`, of the fixed one."""

    @cache
    def forwards(interval: int, time: float) -> Characteristics:
        own = _scaled(velocity[interval], time)
        return Characteristics(grid, own, steps_of(time, steps), 1, order)

    return [
        [Segment(i, t, forwards(i, t) if t > 0 else forwards(i, -t).reversed()) for i, t in side]
        for side in times(len(velocity), halfway)
    ]


def displacement(segments: Sequence[Segment]) -> Array:
    """Return u at the end of the segments, in voxels."""
    padded = None
    for segment in segments:
        *_, padded = maps.displacements(segment.characteristics, padded)
    assert padded is not None
    return np.ascontiguousarray(segment.characteristics.grid.interior(padded))


def _scaled(velocity: Array, time: float) -> Array:
    return velocity if time == 1 else velocity * time
