"""In what voxels a pair is read, so that memory follows the solver's grid. Imports without MPI."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from claire_mpi.io.geometry import Geometry, corners
from claire_mpi.registration.images.domain import choose_domain
from claire_mpi.registration.plan import LOADED, Plan
from claire_mpi.registration.settings import Settings, resolve
from claire_mpi.text import sides

LARGE = 2**26
"""An image of more voxels is averaged down to the solver's while it is read."""
COARSENINGS = (2.5, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64, 128, 256)
"""Few and far apart, so that a run that is resumed with a little less memory makes the same."""


@dataclass(frozen=True)
class Sizing:
    """The `plan` of a run on the images in voxels of `spacings` mm; 0 keeps an image's own."""

    plan: Plan
    spacings: tuple[float, float]
    notice: str | None = None


def size_run(
    fixed: Geometry,
    moving: Geometry,
    options: dict[str, Any],
    ranks: int = 1,
    room: int | None = None,
) -> Sizing:
    """`options` are those that the user chose, and `room` the bytes that each rank has left.

    If the grid would not fit and the user has set no limit to its coarsening, the limit gives way.
    """
    settings = resolve(fixed.shape, **options)
    if settings.domain == "periodic":
        return Sizing(Plan(fixed, moving, settings), (0, 0))
    usual = _sized(fixed, moving, options, settings, LARGE)
    free = "max_coarsening" not in options and settings.max_coarsening > 1
    if room is None or not free or _fits(usual.plan, ranks, room):
        return usual
    for factor in (factor for factor in COARSENINGS if factor > settings.max_coarsening):
        sizing = _sized(fixed, moving, options, replace(settings, max_coarsening=factor), 0)
        if _fits(sizing.plan, ranks, room):
            notice = (
                f"to fit the memory, the images are coarsened by up to {factor:g}, not"
                f" {settings.max_coarsening:g}, to {sides(sizing.plan.fixed.shape[::-1])} voxels;"
                " more nodes would resolve more"
            )
            return replace(sizing, notice=notice)
    return usual


def _sized(
    fixed: Geometry, moving: Geometry, options: dict[str, Any], settings: Settings, large: int
) -> Sizing:
    finest, extent = min(fixed.spacing), np.multiply(fixed.shape, fixed.spacing)
    limit = settings.max_coarsening * finest
    sizes = np.geomspace(finest, limit, 64)
    counts = np.prod(extent / np.maximum(sizes[:, None], fixed.spacing), axis=1)
    spacing = float(min(sizes[counts <= settings.max_voxels], default=limit))
    # A smaller moving image may show the same thing, before the affine part enlarges it.
    scale = (np.prod(np.multiply(moving.shape, moving.spacing)) / extent.prod()) ** (1 / fixed.ndim)
    spacings = (
        spacing * (prod(fixed.shape) > large),
        spacing * (float(scale) if scale < 0.75 else 1) * (prod(moving.shape) > large),
    )
    small = fixed.coarsened(spacings[0])
    if small is not fixed or not large:
        rest = max(1.0, round(limit / min(small.spacing), 1))
        settings = resolve(small.shape, **options | {"max_coarsening": rest})
    return Sizing(Plan(small, moving.coarsened(spacings[1]), settings), spacings)


def _fits(plan: Plan, ranks: int, room: int) -> bool:
    """Even if the foreground fills the image."""
    shape = choose_domain(plan.fixed, plan.settings, corners(plan.fixed)).geometry.shape
    return replace(plan, shape=shape).memory(ranks) <= room + LOADED
