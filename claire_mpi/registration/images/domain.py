"""The periodic box in which the solver works, and its place in the world. Imports without MPI."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from math import ceil, prod, tau

import numpy as np

from claire_mpi.io.geometry import Geometry, placed, transformed
from claire_mpi.kernels.library import Array
from claire_mpi.registration.settings import Settings

MARGIN, MARGIN_VOXELS = 0.06, 4
"""What lies between the content and each side of the box: a share of its size, and voxels."""


@dataclass(frozen=True)
class Domain:
    """The finest grid of the solver, and the box's side `lengths` in the regularizer's unit."""

    geometry: Geometry
    lengths: tuple[float, ...]

    def resized(self, shape: Sequence[int]) -> Geometry:
        """A grid of the same box. Node 0 stays where it is."""
        steps = np.divide(self.geometry.shape, shape)
        return placed(shape, self.geometry.to_world * [*steps, 1])


def choose_domain(fixed: Geometry, settings: Settings, content: Array | None = None) -> Domain:
    """A box round `content`, given as world points (3, n), or else round the fixed image.

    Its axes are the fixed image's, in an order and direction that do not depend on the file's.
    """
    if settings.domain == "periodic":
        return Domain(placed(fixed.shape, fixed.to_world), (tau,) * fixed.ndim)
    upright = _upright(fixed)
    low, high = np.zeros(fixed.ndim), np.subtract(upright.shape, 1.0)
    if content is not None:
        inside = transformed(upright.to_index, content)
        low, high = (np.clip(end.round(2), low, high) for end in (inside.min(1), inside.max(1)))
    spacing = np.array(upright.spacing)
    size = (high - low + 1) * spacing
    extent = size + 2 * MARGIN * prod(size) ** (1 / fixed.ndim)
    steps = _finest_steps(extent, spacing, settings)
    shape = [fast_size(n + 2 * MARGIN_VOXELS) for n in extent / spacing / steps]
    # Where no coarsening is needed, whole offsets spare the fixed image an interpolation.
    first = np.floor((low + high - steps * shape + steps) / 2 + 1e-3)
    to_upright = np.vstack([np.column_stack([np.diag(steps), first]), [0] * fixed.ndim + [1]])
    sides = steps * spacing * shape
    lengths = sides * tau / prod(sides) ** (1 / fixed.ndim)
    return Domain(placed(shape, upright.to_world @ to_upright), tuple(lengths.tolist()))


def fast_size(least: float) -> int:
    """The first even size, from `least` on, whose prime factors are all small."""
    return next(n for n in count(2 * ceil(least / 2 - 1e-3), 2) if pow(210, 64, n) == 0)


def _upright(geometry: Geometry) -> Geometry:
    """The same voxels, with the axes as near as can be to +z, +y and +x in turn."""
    ndim, directions, nearest = geometry.ndim, geometry.directions, geometry.world_axes
    order = np.argsort(nearest)[::-1]
    turn = np.zeros((ndim + 1, ndim + 1))
    turn[-1, -1] = 1
    for new, old in enumerate(order):
        forward = directions[nearest[old], old] > 0
        turn[old, new], turn[old, -1] = (1, 0) if forward else (-1, geometry.shape[old] - 1)
    return placed([geometry.shape[old] for old in order], geometry.to_world @ turn)


def _finest_steps(extent: Array, spacing: Array, settings: Settings) -> Array:
    """Voxels per solver voxel on each axis. The finest axes are coarsened first."""
    for factor in [*np.arange(1, settings.max_coarsening, 1 / 16), settings.max_coarsening]:
        steps = np.maximum(1, factor * spacing.min() / spacing)
        steps[steps < 1.05] = 1
        if prod(extent / spacing / steps) <= settings.max_voxels:
            break
    return np.asarray(steps)
