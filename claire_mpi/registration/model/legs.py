"""The way that each image travels, under a velocity that is constant on each of N intervals.

The moving image goes forwards in time. In the symmetric problem it stops at t = ½, and the fixed
image comes back from t = 1 to meet it. All is collective.
"""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.grid import Grid
from claire_mpi.pde import maps
from claire_mpi.pde.characteristics import Characteristics


class Leg(NamedTuple):
    """Time spent in one interval. The `duration` is negative on the way back."""

    interval: int
    duration: float
    characteristics: Characteristics

    def of(self, velocity: Array) -> Array:
        """What the characteristics take of a velocity (N, ndim, ...): they run for unit time."""
        return _scaled(velocity[self.interval], abs(self.duration))


def ways(grid: Grid, velocity: Array, steps: int, order: int, halfway: bool) -> list[list[Leg]]:
    """The legs of the moving image and, if they meet `halfway`, those of the fixed one."""
    count = len(velocity)

    def leg(interval: int, duration: float) -> Leg:
        time, sign = abs(duration), 1 if duration > 0 else -1
        own = _scaled(velocity[interval], time), ceil(steps * time - 1e-6)
        return Leg(interval, duration, Characteristics(grid, *own, sign, order))

    if not halfway:
        return [[leg(interval, 1 / count) for interval in range(count)]]
    there = [leg(interval, 1 / count) for interval in range(count // 2)]
    back = [leg(count - 1 - interval, -1 / count) for interval in range(count // 2)]
    if count % 2:
        there.append(leg(count // 2, 0.5 / count))
        back.append(Leg(count // 2, -0.5 / count, there[-1].characteristics.reversed()))
    return [there, back]


def displacement(legs: Sequence[Leg]) -> Array:
    """u at the end of the legs, in voxels."""
    padded = None
    for leg in legs:
        *_, padded = maps.displacements(leg.characteristics, padded)
    assert padded is not None
    return np.ascontiguousarray(leg.characteristics.grid.interior(padded))


def _scaled(velocity: Array, time: float) -> Array:
    return velocity if time == 1 else velocity * time
