"""The densities of a run: opened, checked and brought to one mass."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.images import Image, open_image
from claire_mpi.io.sources import Source
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.layout import Layout
from claire_mpi.progress import Progress
from claire_mpi.text import flag, sides

# Differences below this share, of the peak or of the mass, are rounding.
_ROUNDING = 1e-6


def open_sequence(
    comm: MPI.Comm, source: Source, frames: Sequence[Source], target: Source, progress: Progress
) -> list[Image]:
    """Return the headers, in the order of time. Only frames may be series. Collective."""
    first = open_image(source, comm, "the source")
    between = [open_image(frame, comm, f"frame {n}") for n, frame in enumerate(frames, 1)]
    last = open_image(target, comm, "the target")
    for image in (first, last):
        if image.frames > 1:
            raise InputError(
                f"{image.name}: holds a series of {image.frames} images, where one is needed;"
                f" only {flag('--frames')} takes a series"
            )
    if first.geometry.ndim < 2 or min(first.geometry.shape) < 3:
        raise InputError(
            f"{first.name}: has {_sides(first)} voxels; transport needs two or three axes"
            " with at least 3 each"
        )
    for image in (*between, last):
        if image.geometry.shape != first.geometry.shape:
            raise InputError(
                f"{image.name}: has {_sides(image)} voxels, but {first.name} has {_sides(first)};"
                " transport needs all images on one grid"
            )
        if not image.geometry.same_grid(first.geometry):
            progress.warn(
                f"{image.name}: lies elsewhere in the world than {first.name};"
                " they are compared voxel by voxel"
            )
    return [first, *between, last]


def read_densities(
    grid: Layout, images: Sequence[Image], same_mass: bool, progress: Progress
) -> list[Array]:
    """Return this rank's block of every frame of every image. Collective.

    With `same_mass` each is scaled to the mass of the first.
    """
    densities: list[Array] = []
    for image in images:
        for frame in range(image.frames):
            name = image.name if image.frames == 1 else f"{image.name}, frame {frame + 1}"
            density = _checked(grid, image.read(grid, np.float64, frame), name)
            for notice in image.notices:
                progress.warn(notice)
            if same_mass and densities:
                ratio = grid.sum(density) / grid.sum(densities[0])
                density /= ratio
                if abs(ratio - 1) > _ROUNDING:
                    progress.warn(
                        f"{name}: has {ratio:.7g} times the mass of {images[0].name},"
                        " and was normalised to match"
                    )
            densities.append(density)
    return densities


def _checked(grid: Layout, density: Array, name: str) -> Array:
    low, high = grid.min(density), grid.max(density)
    if low < -_ROUNDING * max(high, 0):
        raise InputError(
            f"{name}: has negative values, down to {low:.4g}, so it is not a density;"
            " clip or shift them"
        )
    if high == 0:
        raise InputError(f"{name}: is zero everywhere, so it has no mass")
    if not 1e-30 < high < 1e30:
        raise InputError(f"{name}: its peak of {high:.4g} is outside 1e-30 to 1e30; rescale it")
    return np.maximum(density, 0)


def _sides(image: Image) -> str:
    return sides(image.geometry.file_shape)
