"""Images on their own grids, and how they are sampled on another. All is collective."""

import zlib
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from mpi4py import MPI

from claire_mpi.io.geometry import Geometry, corners, placed, transformed
from claire_mpi.kernels.library import Array
from claire_mpi.operators.filters import gaussian
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.operators.resampling import Resampler, blurring
from claire_mpi.operators.statistics import checksum, profiles
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.images.levels import antialiasing

FOREGROUND = 0.05
SLICE = 0.45
"""The blur of a thick slice, including that of interpolating between slices, in slices."""
COARSER = 1.4
"""An image is blurred for voxels that are at least this many times as large as its own."""
IDENTITY = np.eye(4)


@dataclass(frozen=True)
class Volume:
    """This rank's block of an image, and where the image lies in the world."""

    grid: Grid
    geometry: Geometry
    values: Array
    noise: float = 0.0
    """The variance of the noise in one voxel."""

    def fingerprint(self) -> str:
        place = zlib.crc32(self.geometry.to_world.tobytes())
        return f"{self.grid.shape} {place:x} {checksum(self.grid, self.values):x}"

    def foreground(self) -> Array:
        """Return the world corners of the box that holds all that is above the background."""
        maxima = profiles(self.grid, self.values, MPI.MAX)
        found = [np.flatnonzero(profile >= FOREGROUND * profile.max()) for profile in maxima]
        return corners(self.geometry, [(nodes[0], nodes[-1]) for nodes in found])

    def center_of_mass(self) -> Array:
        """Return it in the world. Mass is the difference from the background, even a bright one."""
        sums = profiles(self.grid, self.values)
        rim = np.mean([(s[0] + s[-1]) * len(s) / (2 * self.grid.size) for s in sums])
        if rim > max(0.5, sums[0].sum() / self.grid.size):
            sums = [self.grid.size / len(s) - s for s in sums]
        center = [np.average(np.arange(len(s)), weights=s + 1e-30) for s in sums]
        return transformed(self.geometry.to_world, np.array(center)[:, None])[:, 0]

    def points(self, grid: Grid, geometry: Geometry, affine: Array = IDENTITY) -> Array:
        """Return our indices of another grid's nodes, which `affine` takes into our world."""
        return grid.affine((self.geometry.to_index @ affine @ geometry.to_world)[:-1])

    def sampled(self, grid: Grid, geometry: Geometry, affine: Array = IDENTITY) -> Array:
        """Resample on that grid without aliasing. Beyond the image, its edge is repeated."""
        return self.blurred_for(geometry, affine).at_nodes(grid, geometry, affine)

    def at_nodes(self, grid: Grid, geometry: Geometry, affine: Array = IDENTITY) -> Array:
        return Interpolator(self.grid, self.points(grid, geometry, affine), 3, "edge")(self.values)

    def coverage(self, grid: Grid, geometry: Geometry, affine: Array = IDENTITY) -> Array:
        """Return the fraction of each cell of that grid that lies within the image."""
        points, steps = self.points(grid, geometry, affine), self._steps(geometry, affine)
        fraction = np.ones(points.shape[1:], points.dtype)
        for index, n, step in zip(points, self.grid.shape, steps.tolist(), strict=True):
            fraction *= np.clip((n / 2 - np.abs(index - (n - 1) / 2)) / max(step, 1) + 0.5, 0, 1)
        return fraction

    def blurred_for(self, geometry: Geometry, affine: Array = IDENTITY) -> "Volume":
        """Antialias for that grid, and stay up to twice as fine so as to interpolate well."""
        steps = self.averaged_for(geometry, affine)
        if steps.max() == 1:
            return self
        old = np.array(self.grid.shape)
        shape = [
            min(n, max(ceil(2 * n / step - 1e-3), 4)) for n, step in zip(old, steps, strict=True)
        ]
        strides = old / shape
        offsets = (strides - 1) / 2
        sigmas = [min(antialiasing(step), n) for step, n in zip(steps, old, strict=True)]
        axes = [blurring(*axis) for axis in zip(strides, offsets, sigmas, strict=True)]
        grid = self.grid.resized(shape)
        to_old = np.vstack([np.column_stack([np.diag(strides), offsets]), [0] * len(shape) + [1]])
        values = Resampler(self.grid, grid, axes, "edge")(self.values)
        noise = self.noise / steps.prod()
        return Volume(grid, placed(shape, self.geometry.to_world @ to_old), values, noise)

    def blurred_like(self, other: Geometry, affine: Array = IDENTITY) -> "Volume":
        """Blur like an image with those voxels, along each axis on which they are larger."""
        steps = self.averaged_like(other, affine)
        if steps.max() == 1:
            return self
        values = gaussian(self.grid, self.values, SLICE * np.sqrt(steps**2 - 1), "edge")
        return replace(self, values=values, noise=self.noise / steps.prod())

    def averaged_for(self, geometry: Geometry, affine: Array) -> Array:
        """Return the number of voxels that `blurred_for` averages along each axis."""
        steps = self._steps(geometry, affine)
        return np.maximum(steps, 1) if steps.max() >= COARSER else np.ones_like(steps)

    def averaged_like(self, other: Geometry, affine: Array) -> Array:
        """Return the number of voxels that `blurred_like` averages along each axis."""
        steps = self._steps(other, affine)
        return np.where(steps < COARSER, 1, np.minimum(steps, self.grid.shape))

    def _steps(self, geometry: Geometry, affine: Array) -> Array:
        """Return the other grid's spacing along each of our axes, in our voxels."""
        ours = (self.geometry.to_index @ affine @ geometry.to_world)[:-1, :-1]
        return np.asarray(np.linalg.norm(ours, axis=1))
