"""The periodic box in which the solver works, and its place in the world. Imports without MPI."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count, permutations
from math import ceil, prod, sqrt, tau

import numpy as np

from claire_mpi.io.geometry import Geometry, corners, placed, transformed
from claire_mpi.kernels.library import Array
from claire_mpi.registration.method import Settings

MARGIN, MARGIN_VOXELS = 0.06, 4
"""The margin between the content and the box: a fraction of its size, plus some voxels."""
CUT_PIXELS = 32
"""The wider margin where tissue meets the border of a 2D image.

Without it the periodic velocity would hold the tissue back. In 3D it would triple the cost.
"""
BEYOND = 0.1
"""How far a box reaches beyond one image into the other, as a fraction of their joint size."""
THICK, THICKEST = 2.0, 6.5
"""A slice counts as thick beyond the first number of pixels, and is capped at the second."""


@dataclass(frozen=True)
class Domain:
    """The finest grid of the solver, and the box's side `lengths` in the regularizer's unit."""

    geometry: Geometry
    lengths: tuple[float, ...]

    def resized(self, shape: Sequence[int]) -> Geometry:
        """Return another grid of the same box. Node 0 stays where it is."""
        steps = np.divide(self.geometry.shape, shape)
        return placed(shape, self.geometry.to_world * [*steps, 1])


def choose_domain(
    fixed: Geometry, settings: Settings, content: Array | None = None, affine: Array | None = None
) -> Domain:
    """Return a box around the world points `content` (3, n), or else around the fixed image.

    Its axes are the fixed image's, in an order and direction that do not depend on the file's.
    With an `affine`, lengths are the geometric mean of those before it and after.
    """
    if settings.domain == "periodic":
        return Domain(placed(fixed.shape, fixed.to_world), (tau,) * fixed.ndim)
    upright = _upright(fixed)
    low, high = np.zeros(fixed.ndim), np.subtract(upright.shape, 1.0)
    if content is not None:
        inside = transformed(upright.to_index, content)
        low, high = (np.clip(end.round(2), low, high) for end in (inside.min(1), inside.max(1)))
    spacing = np.array(upright.spacing)
    if affine is not None:
        spacing = np.sqrt(spacing * np.linalg.norm((affine @ upright.to_world)[:3, :-1], axis=0))
    size = (high - low + 1) * spacing
    extent = size + 2 * MARGIN * prod(size) ** (1 / fixed.ndim)
    steps = _finest_steps(extent, spacing, settings)
    cells = spacing * steps
    margins = np.maximum(MARGIN_VOXELS * cells.min() / cells, MARGIN_VOXELS / 2)
    cut = (low < 1) | (high > np.subtract(upright.shape, 2))
    margins = np.where(cut & (fixed.ndim == 2), CUT_PIXELS, margins)
    shape = [fast_size(n) for n in extent / cells + 2 * margins]
    # Where no coarsening is needed, whole offsets spare the fixed image an interpolation.
    first = np.floor((low + high - steps * shape + steps) / 2 + 1e-3)
    to_upright = np.vstack([np.column_stack([np.diag(steps), first]), [0] * fixed.ndim + [1]])
    sides = steps * spacing * shape
    lengths = sides * tau / prod(sides) ** (1 / fixed.ndim)
    return Domain(placed(shape, upright.to_world @ to_upright), tuple(lengths.tolist()))


def between(fixed: Geometry, moving: Geometry, affine: Array) -> Geometry:
    """Return a grid over both images, whose voxels are the geometric mean of theirs.

    The moving voxels are pulled back by `affine`. Swapping the images gives the same nodes.
    """
    ndim, upright = fixed.ndim, _upright(fixed)
    relative = upright.to_index @ np.linalg.inv(affine) @ moving.to_world
    axes = np.diag(upright.spacing) @ relative[:-1, :-1]
    axes /= np.linalg.norm(axes, axis=0)
    order = list(max(permutations(range(ndim)), key=lambda p: np.abs(axes[range(ndim), p]).sum()))
    linear = relative[:-1, order] * np.sign(axes[range(ndim), order])
    half = np.eye(ndim)
    for _ in range(8):  # Newton's iteration for the square root
        half = (half + np.linalg.solve(half, linear)) / 2
    # Each image has a node near the middle of both, and ours lies between these two.
    boxes = [transformed(upright.to_index, corners(upright))]
    boxes.append(transformed(upright.to_index @ np.linalg.inv(affine), corners(moving)))
    middle = np.hstack(boxes).mean(axis=1) + 1e-2
    ours = np.round(middle)
    theirs = relative[:-1] @ np.round(np.linalg.solve(relative, [*middle, 1]))
    origin = ours + np.linalg.solve(half + np.eye(ndim), theirs - ours)
    own = np.linalg.solve(half, np.array(boxes) - origin[:, None])
    lows, highs = np.sort(own.min(axis=2), axis=0), np.sort(own.max(axis=2), axis=0)
    reach = BEYOND * (highs - lows[::-1])[1]
    first = np.floor(np.maximum(lows[0], lows[1] - reach) + 1e-3)
    last = np.maximum(np.ceil(np.minimum(highs[1], highs[0] + reach) - 1e-3), first + 1)
    to_upright = np.vstack([np.column_stack([half, origin + half @ first]), [0] * ndim + [1]])
    return placed((last - first + 1).astype(int).tolist(), upright.to_world @ to_upright)


def fast_size(least: float) -> int:
    """Return the first even size, from `least` on, whose prime factors are all small."""
    return next(n for n in count(2 * ceil(least / 2 - 1e-3), 2) if pow(210, 64, n) == 0)


def coarser(shape: tuple[int, ...], cells: Sequence[float], size: float) -> tuple[int, ...]:
    """Return the shape whose cells have that `size`, on each axis where they are smaller now."""
    return tuple(
        n if cell * 1.1 >= size else min(n, fast_size(max(n * max(cell, 1) / size, 8)))
        for n, cell in zip(shape, cells, strict=True)
    )


def detail(cells: Sequence[float], settings: Settings) -> float:
    """Return the unit of windows and of the velocity's spacing, in the finest of the `cells`.

    Thick slices cannot support a map as fine as their pixels, so it is then the geometric mean of
    both.
    """
    ratio = max(cells) / min(cells)
    return sqrt(min(ratio, THICKEST)) if ratio > THICK and "slices" in settings.adapt else 1.0


def _upright(geometry: Geometry) -> Geometry:
    """Reorder and flip the axes to lie as near as possible to +z, +y and +x."""
    ndim, directions, nearest = geometry.ndim, geometry.directions, geometry.world_axes
    order = np.argsort(nearest)[::-1]
    reorder = np.zeros((ndim + 1, ndim + 1))
    reorder[-1, -1] = 1
    for new, old in enumerate(order):
        forward = directions[nearest[old], old] > 0
        reorder[old, new], reorder[old, -1] = (1, 0) if forward else (-1, geometry.shape[old] - 1)
    return placed([geometry.shape[old] for old in order], geometry.to_world @ reorder)


def _finest_steps(extent: Array, spacing: Array, settings: Settings) -> Array:
    """Return the voxels per solver voxel on each axis. The finest axes are coarsened first."""
    for factor in [*np.arange(1, settings.max_coarsening, 1 / 16), settings.max_coarsening]:
        steps = np.maximum(1, factor * spacing.min() / spacing)
        steps[steps < 1.05] = 1
        if prod(extent / spacing / steps) <= settings.max_voxels:
            break
    return np.asarray(steps)
