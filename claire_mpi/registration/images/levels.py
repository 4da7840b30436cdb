"""The images of one stage, all on one periodic grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import sqrt
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.kernels.library import Array
from claire_mpi.operators.fourier import fourier
from claire_mpi.operators.resampling import Resampler, blurring
from claire_mpi.parallel.exchange import replicated
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.images.domain import coarser
from claire_mpi.registration.images.guides import BoxGuides

BLUR = 0.4
"""The standard deviation, in its own voxels, that an image is taken to be blurred by."""
FAINT = 4e-5
"""The variance of detail too faint to match, even without noise."""


def antialiasing(step: float) -> float:
    """Return the sigma that brings an image to the blur of a grid `step` times as coarse."""
    return BLUR * sqrt(max(step**2 - 1, 0))


@dataclass(frozen=True)
class Level:
    """The images `fixed` and `moving`, each (channels, ...), on one grid. Methods are collective.

    `weight` and `moving_weight` say where each has data to compare. `channel_weights` are the
    channels' weights in the distance.
    """

    grid: Grid
    fixed: Array
    moving: Array
    channel_weights: Sequence[float]
    weight: Array
    moving_weight: Array | None = None
    noise: Array | float = 0.0
    """The variance of the noise, as (channel, moving or fixed)."""
    guides: BoxGuides = BoxGuides()

    @property
    def images(self) -> int:
        """How many of the channels are images, and not label maps."""
        return len(self.channel_weights) - self.guides.label_channels

    @property
    def main(self) -> int:
        """The index of the image channel with the largest weight."""
        return int(np.argmax(self.channel_weights[: self.images]))

    @property
    def epsilons(self) -> list[tuple[float, float]]:
        """For each channel, the variances (moving, fixed) below which detail counts as noise."""
        both = np.broadcast_to(self.noise + FAINT, (len(self.channel_weights), 2))
        return [(moving, fixed) for moving, fixed in both.tolist()]

    @property
    def shared_weight(self) -> Array:
        return self.weight if self.moving_weight is None else self.weight * self.moving_weight

    def resized(self, shape: Sequence[int], sharp: bool = False) -> "Level":
        """Return the images on a coarser grid. `sharp` skips antialiasing, for smooth images."""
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
        return Level(
            grid, fixed, moving, self.channel_weights, weight, moving_weight, noise, self.guides
        )

    def shrunk(self, nodes: float) -> "Level":
        """Coarsen to about `nodes` cubic cells along a mean axis. No axis gets finer."""
        grid = self.grid
        size = grid.volume ** (1 / grid.ndim) / nodes / grid.spacing.min()
        return self.resized(coarser(grid.shape, grid.cells.tolist(), size))

    def whole(self) -> "Level":
        """Return a copy that each rank holds whole. The grid must be small."""
        grid = self.grid
        arrays: dict[str, Any] = {
            name: replicated(grid, values)
            for name in ("fixed", "moving", "weight", "moving_weight")
            if (values := getattr(self, name)) is not None
        }
        return replace(
            self, grid=Grid(MPI.COMM_SELF, grid.shape, grid.dtype, grid.lengths), **arrays
        )

    def smoothed(self, sigma: float) -> "Level":
        """Return the level with both images smoothed by a Gaussian of `sigma` voxels."""
        if not sigma:
            return self
        with fourier(self.grid) as transform:
            fixed, moving = (
                transform.smooth(images, sigma) for images in (self.fixed, self.moving)
            )
        return replace(self, fixed=fixed, moving=moving)
