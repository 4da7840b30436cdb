"""Finds outlines that belong to the instrument and not to the subject. All is collective.

A camera's aperture, a cone beam's cylinder or an ultrasound fan is often the strongest edge in both
images, and stays where it is while the subject moves. Matching it would hold the map back.
"""

from collections.abc import Sequence
from functools import partial
from math import ceil

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import Exchange, replicated
from claire_mpi.registration.images.volumes import Volume

LATTICE = 3e5
"""The outlines are examined on a lattice of at most so many nodes."""
BLACK = 0.06
"""How far the surroundings of a round aperture may stray from their value, as in a JPEG file."""
ROUND, WIDE = 0.985, 0.55
"""A round aperture fills this fraction of its convex hull, and this fraction of the image."""
RIM = 0.012
"""The fraction of a round aperture's width over which its edge is blurred."""


def apertures(volumes: Sequence[Volume]) -> list[Volume | None]:
    """Return for each of two images a mask of its field of view, or None if it has no aperture.

    An outline is an aperture if it is the same in both images, or if it is convex and wide. The
    outline of a brain whose skull was removed is neither. Unless both images have a convex one,
    its surroundings must be exactly constant.
    """
    lattices = [_lattice(volume) for volume in volumes]
    contrasts = [np.abs(values - np.median(_corners(values))) for values in lattices]
    views = _still(contrasts) or [_round(contrast, BLACK) for contrast in contrasts]
    if any(view is None for view in views):
        views = [_round(contrast, 0.0) for contrast in contrasts]
    # The outline of a blank shape is all that there is to match.
    return [
        None if view is None or values[view].std() < 0.01 else _mask(volume, view)
        for volume, values, view in zip(volumes, lattices, views, strict=True)
    ]


def _still(contrasts: Sequence[Array]) -> list[Array | None] | None:
    if any(np.median(_corners(contrast)) for contrast in contrasts):
        return None
    one, two = (contrast == 0 for contrast in contrasts)
    both = np.count_nonzero(one & two) if one.shape == two.shape else 0
    if not 0.02 * one.size < both < 0.7 * one.size or np.count_nonzero(one != two) > 0.2 * both:
        return None
    from scipy import ndimage

    one, two = (ndimage.binary_fill_holes(~blank) for blank in (one, two))
    outline = one & ~ndimage.binary_erosion(one, border_value=1)
    if not np.count_nonzero(one != two) < 0.1 * np.count_nonzero(outline):
        return None
    view = ndimage.binary_erosion(one & two, border_value=1)
    return [view, view] if view.any() else None


def _round(contrast: Array, black: float) -> Array | None:
    """Return what lies within a wide and convex outline, if the image has one."""
    dark_corners = np.median(_corners(contrast)) <= black / 4
    if not (dark_corners and WIDE < np.mean(contrast > black) < 0.97 and min(contrast.shape) >= 4):
        return None
    from scipy import ndimage, spatial

    parts, _ = ndimage.label(ndimage.binary_fill_holes(contrast > black))
    view = parts == 1 + np.bincount(parts.ravel())[1:].argmax()
    if not WIDE < view.mean() < 0.97:
        return None
    outline = view & ~ndimage.binary_erosion(view)
    if np.mean(contrast[outline] > BLACK) < 0.1:
        return None  # The subject fades out there, whereas an aperture cuts through it.
    hull = spatial.ConvexHull(np.argwhere(outline), qhull_options="QJ")
    if black:  # The hull of the nodes' centres lacks the outer half of the outline's voxels.
        convex = view.sum() - outline.sum() / 2 >= ROUND * hull.volume
    else:  # An outline that a program drew leaves no node of the surroundings within its hull.
        beside = np.argwhere(ndimage.binary_dilation(view) & ~view)
        beside = beside[:: len(beside) // 1000 + 1]
        heights = beside @ hull.equations[:, :-1].T + hull.equations[:, -1]
        convex = np.mean(heights.max(axis=1) < -1e-3) < 1 - ROUND
    if not convex:
        return None
    rim = 1 + ceil(RIM * view.sum() ** (1 / view.ndim)) if black else 1
    view = ndimage.binary_erosion(view, iterations=rim, border_value=1)
    return np.asarray(view) if view.any() else None


def _corners(values: Array) -> Array:
    return values[np.ix_(*[[0, -1]] * values.ndim)]


def _strides(volume: Volume) -> Array:
    grid = volume.grid
    stride = ceil((grid.size / LATTICE) ** (1 / grid.ndim))
    return np.minimum(stride, np.maximum(np.array(grid.shape) // 16, 1))


def _lattice(volume: Volume) -> Array:
    strides = _strides(volume)
    lattice = volume.grid.resized((-(-np.array(volume.grid.shape) // strides)).tolist())
    picks = [partial(np.multiply, stride) for stride in strides]
    return replicated(lattice, Exchange(volume.grid, lattice, picks)(volume.values))


def _mask(volume: Volume, view: Array) -> Volume:
    """Return the mask on the image's own grid, from the nearest node of the lattice."""
    axes = zip(volume.grid.slices, _strides(volume), view.shape, strict=True)
    nearest = [np.minimum((np.arange(s.start, s.stop) + k // 2) // k, n - 1) for s, k, n in axes]
    return Volume(volume.grid, volume.geometry, view[np.ix_(*nearest)].astype(volume.grid.dtype))
