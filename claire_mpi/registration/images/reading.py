"""Chooses the resolution at which large images are read. Imports without MPI."""

from math import prod

from claire_mpi.io.geometry import Geometry
from claire_mpi.registration.images.domain import choose_domain
from claire_mpi.registration.method import Settings

LARGE = 2**25
"""An image with no more voxels is read as it is."""
FEWEST = LARGE // 8
"""A larger image keeps at least this many voxels."""


def coarsest_spacing(fixed: Geometry, settings: Settings) -> float:
    """Return the solver's voxel size in mm if the foreground fills the image; 0 keeps all."""
    if settings.domain == "periodic":
        return 0.0
    return float(min(choose_domain(fixed, settings).geometry.spacing))


def own_spacing(image: Geometry, fixed: Geometry, spacing: float) -> float:
    """Return the voxel size at which to read `image`, or 0 for its own.

    It keeps as many voxels as the fixed image does, as the alignment may enlarge it.
    """
    if prod(image.shape) <= LARGE:
        return 0.0
    least = min(max(prod(fixed.coarsened(spacing).shape), FEWEST), prod(image.shape))
    while prod(image.coarsened(spacing).shape) < 0.9 * least:
        spacing /= 1.1
    return 0.0 if image.coarsened(spacing) is image else spacing


def held_voxels(image: Geometry, fixed: Geometry, spacing: float) -> int:
    return prod(image.coarsened(own_spacing(image, fixed, spacing)).shape)
