"""The images of one stage, all on one periodic grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.operators.fourier import fourier
from claire_mpi.operators.resampling import Resampler, blurring
from claire_mpi.parallel.grid import Grid

BLUR = 0.4
"""The standard deviation, in its own voxels, that an image is taken to be blurred by."""


def antialiasing(step: float) -> float:
    """The Gaussian that brings an image to the blur of a grid `step` times as coarse."""
    return BLUR * sqrt(max(step**2 - 1, 0))


@dataclass(frozen=True)
class Level:
    """`fixed` and `moving` are (channels, ...). The weights say where each has data to compare.

    `shares` are the channels' parts of the distance. Methods are collective.
    """

    grid: Grid
    fixed: Array
    moving: Array
    shares: Sequence[float]
    weight: Array
    moving_weight: Array | None = None
    noise: Array | float = 0.0
    """The variance of the noise, as (channel, moving or fixed)."""

    def resized(self, shape: Sequence[int], sharp: bool = False) -> "Level":
        """The same images on a coarser grid; `sharp` is for those that are smooth already."""
        if tuple(shape) == self.grid.shape:
            return self
        grid = self.grid.resized(shape)
        steps = np.divide(self.grid.shape, shape)
        axes = [blurring(step, 0.0, 0.0 if sharp else antialiasing(step)) for step in steps]
        shrink = Resampler(self.grid, grid, axes)
        weight = shrink(self.weight).clip(0)
        moving_weight = None if self.moving_weight is None else shrink(self.moving_weight).clip(0)
        fixed, moving = shrink(self.fixed), shrink(self.moving)
        noise = self.noise / steps.prod()
        return Level(grid, fixed, moving, self.shares, weight, moving_weight, noise)

    def smoothed(self, sigma: float) -> "Level":
        """With both images convolved by a Gaussian of `sigma` voxels."""
        if not sigma:
            return self
        with fourier(self.grid) as transform:
            fixed, moving = (
                transform.smooth(images, sigma) for images in (self.fixed, self.moving)
            )
        return replace(self, fixed=fixed, moving=moving)
