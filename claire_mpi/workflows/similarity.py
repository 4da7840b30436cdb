"""Warped images with their coverage, and how alike two images are. All is collective."""

import io
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np
from mpi4py import MPI

from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import open_image
from claire_mpi.io.sources import Source
from claire_mpi.kernels.library import Array
from claire_mpi.maps.grids import extent
from claire_mpi.operators.filters import gaussian
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.result import Result

NEIGHBOURHOOD = 4.0
"""The standard deviation, in the finest voxels, of the window in which contrast is measured."""
FLAT = 0.1
"""Local contrast below this fraction of the image's standard deviation is taken for noise."""


def write_covered(result: Result, image: Source, path: Path) -> None:
    """Write an image on the fixed grid, with NaN where it does not reach."""
    with redirect_stderr(io.StringIO()):  # The registration has told of this image already.
        result.apply(image, path, interpolation="cubic", fill=np.nan)


def read_covered(path: Path, grid: Grid) -> tuple[Array, Array]:
    """Return such an image in grey, with 0 where it does not reach, and 1 or 0 for its coverage."""
    image = open_image(path, grid.comm)
    frames = (image.read(grid, frame=frame, missing=np.nan) for frame in range(image.frames))
    values = sum(frames, grid.zeros()) / image.frames
    inside = np.isfinite(values)
    return np.where(inside, values, 0), inside.astype(grid.dtype)


def local_contrast(grid: Grid, values: Array, inside: Array) -> Array:
    """Return an image less its local mean, over its local standard deviation.

    Only the voxels `inside` count, and the others get 0. Flat regions stay near 0.
    """
    support = gaussian(grid, inside, NEIGHBOURHOOD / grid.cells, "edge") + 1e-6

    def local_mean(field: Array) -> Array:
        return gaussian(grid, field * inside, NEIGHBOURHOOD / grid.cells, "edge") / support

    count = max(grid.sum(inside), 1)
    values = (values - grid.sum(values * inside) / count) * inside
    values /= np.sqrt(grid.dot(values, values) / count) or 1
    values = (values - local_mean(values)) * inside
    return np.asarray(values / np.sqrt(local_mean(values**2) + FLAT**2), grid.dtype)


def grid_of(comm: MPI.Comm, geometry: Geometry) -> Grid:
    """Return a grid that knows the voxel sizes."""
    return Grid(comm, geometry.shape, lengths=extent(geometry).tolist())
