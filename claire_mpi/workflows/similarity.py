"""Warped images with their coverage, and how alike two images are. All is collective."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import open_image
from claire_mpi.io.sources import Source
from claire_mpi.kernels.library import Array
from claire_mpi.maps.grids import extent
from claire_mpi.operators.filters import gaussian
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.result import Result
from claire_mpi.workflows.farm import quietly

NEIGHBOURHOOD = 4.0
"""The standard deviation, in the finest voxels, of the window in which contrast is measured."""
FLAT = 0.1
"""Local contrast below this fraction of the image's standard deviation is taken for noise."""


def write_covered(result: Result, image: Source, path: Path, inverse: bool = False) -> None:
    """Write an image on the fixed grid, with NaN where it does not reach."""
    with quietly():  # The registration has told of this image already.
        result.apply(image, path, inverse=inverse, interpolation="cubic", fill=np.nan)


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


def similarity(result: Result, fixed: Path, moving: Path, warped: Path) -> float:
    """Return how well a map aligns two images, from 0 to 1, whatever distance it minimised.

    It is the root mean square of the local correlation, over that of either image with itself. The
    warped image is left in the file `warped`.
    """
    grid = grid_of(result._comm, result._fixed)
    try:
        write_covered(result, moving, warped)
    except InputError:  # The map leads past the image.
        return 0.0
    values, inside = read_covered(warped, grid)
    first = local_contrast(grid, open_image(fixed, grid.comm).read(grid), grid.zeros() + 1)
    second = local_contrast(grid, values, inside)
    pairs = (first, second), (first, first), (second, second)
    local = (gaussian(grid, a * b, NEIGHBOURHOOD / grid.cells, "edge") for a, b in pairs)
    shared, *own = (grid.dot(field, field) for field in local)
    return float(np.sqrt(shared / (max(own) or 1)))
