"""Warped images with their coverage, and how alike two images are. All is collective."""

import io
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np

from claire_mpi.io.images import open_image
from claire_mpi.io.sources import Source
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.result import Result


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
