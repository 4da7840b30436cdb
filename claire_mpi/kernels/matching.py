"""The costs of a cube of displacements at control points, their coupling, and their peaks."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from claire_mpi.kernels.library import Array, Library, as_3d

_library = Library("matching", "matching")

CHANNELS, RUN = 8, 4
"""A descriptor has up to so many channels, and a cell's rows are a multiple of so many voxels."""


def packed(descriptor: Array) -> Array:
    """Pack channels with values in [0, 1] into one 8-byte value for each voxel."""
    if len(descriptor) > CHANNELS:
        raise ValueError(f"a descriptor has at most {CHANNELS} channels, not {len(descriptor)}")
    out = np.zeros((*descriptor.shape[1:], CHANNELS), np.uint8)
    for place, values in enumerate(descriptor):
        out[..., place] = np.clip(values, 0, 1) * 255 + 0.5
    return out.view(np.int64)[..., 0]


def costs(
    images: Sequence[Array],
    weights: Sequence[Array],
    corners: Array,
    cell: int,
    radii: Sequence[int],
    neutral: float,
) -> Array:
    """Return (point, *displacement): how unlike each cell of one image is to those of the other.

    The two `images` are `packed`. `corners` (ndim, n) are the first voxels of the cells, whose
    `weights` stand at those same voxels. A cell without weight costs 0, and so does one that is
    `neutral` of the way from the point's best match to its mean one.
    """
    if any(weight.shape != images[0].shape for weight in weights):
        raise ValueError("each image needs weights of its own shape")
    out, places = _differences(images[0], images[1], corners, cell, radii)
    scales = weights[0] / np.float32(255 * cell ** len(radii)), weights[1]
    _library("weigh", out.dtype, *places, *scales, float(neutral), out)
    return out


def correlations(
    own: Array, other: Array, corners: Array, cell: int, radii: Sequence[int]
) -> Array:
    """Return the same for two fields of signed features in [-1, 1], as a negated correlation.

    The correlation is the mean over a cell of Σ sign(a b) min(|a|, |b|), which is 0 by chance.
    It is half of |a + b| - |a - b|, so two sums of absolute differences give it.
    """
    same, opposite, theirs = (packed((128 + 127 * f) / 255) for f in (own, -own, other))
    out = _differences(same, theirs, corners, cell, radii)[0]
    out -= _differences(opposite, theirs, corners, cell, radii)[0]
    out /= 2 * 127 * cell ** len(radii)
    return out


def _differences(
    own: Array, other: Array, corners: Array, cell: int, radii: Sequence[int]
) -> tuple[Array, tuple[int, Array, int, Array]]:
    """Return the sums of absolute differences, and the offsets of the cells and displacements."""
    ndim, shape, reach = len(radii), np.reshape(own.shape, (-1, 1)), np.reshape(radii, (-1, 1))
    if own.shape != other.shape or not own.dtype == other.dtype == np.int64:
        raise ValueError("matching needs two packed images of one shape")
    if cell % RUN or cell < RUN or not ndim == own.ndim == len(corners):
        raise ValueError(f"cells of {cell} voxels do not fit an image of {own.shape}")
    if (reach < 0).any() or (corners < reach).any() or (corners + cell + reach > shape).any():
        raise ValueError(f"a displaced cell leaves the image of {own.shape}")
    strides = np.cumprod([1, *own.shape[:0:-1]])[::-1]
    runs = strides @ np.reshape(np.mgrid[*[slice(cell)] * (ndim - 1), :cell:RUN], (ndim, -1))
    sizes = [2 * int(radius) + 1 for radius in radii]
    shifts = strides @ (np.indices(sizes).reshape(ndim, -1) - reach)
    out = np.empty((corners.shape[1], *sizes), np.float32)
    points, labels = (len(out), strides @ corners.astype(np.int64)), (len(shifts), shifts)
    _library("costs", out.dtype, *points, len(runs), runs, *labels, own, other, out)
    return out, (*points, *labels)


def spanning_tree(count: int, edges: Array, root: int) -> tuple[Array, Array]:
    """Return the order and the parents of the minimum spanning tree, for edges sorted by length."""
    edges = np.ascontiguousarray(edges, np.int64).reshape(-1, 2)
    if not 0 <= root < count or not ((edges >= 0) & (edges < count)).all():
        raise ValueError(f"the root or an edge is not among the {count} points")
    order, parents, work = (np.empty(n * count, np.int64) for n in (1, 1, 6))
    graph = count, len(edges), edges, root
    if _library("spanning_tree", np.float32, *graph, work, order, parents) < count:
        raise ValueError("the edges do not join all the points")
    return order, parents


def couple(
    costs: Array, order: Array, parents: Array, prior: Array, weight: float, softness: float
) -> Array:
    """Return the displacements d (ndim, n) that minimise the costs and a penalty along a tree.

    The penalty of an edge is weight · |Δ(d + prior)|². `order` has the root first and parents
    before their children. Choices whose costs differ by about `softness` are averaged, so that the
    result changes continuously with the costs. The `costs` are used up.
    """
    count, sizes = len(costs), costs.shape[1:]
    order, parents = order.astype(np.int64), parents.astype(np.int64)
    if not len(order) == len(parents) == count or prior.shape != (len(sizes), count):
        raise ValueError(f"the tree does not fit {count} points")
    linked = np.concatenate([order, parents[order[1:]]])
    if count and (linked.min() < 0 or linked.max() >= count or not prod(sizes) or softness <= 0):
        raise ValueError(f"the tree does not fit {count} points")
    offsets, out = np.zeros((2, count, 3), costs.dtype)
    offsets[:, -len(sizes) :] = prior.T
    work = np.empty((3, prod(sizes)), costs.dtype)
    tree = count, order, parents, as_3d(sizes), offsets
    _library("couple", costs.dtype, *tree, float(weight), float(softness), costs, work, out)
    return np.asarray((out[:, -len(sizes) :] - np.floor_divide(sizes, 2).astype(out.dtype)).T)


class Peaks(NamedTuple):
    """Each point's best `displacement` (ndim, n) and its `cost`.

    `rival` is the least cost away from that displacement, and `central` the least near zero.
    """

    displacement: Array
    cost: Array
    rival: Array
    central: Array


def peaks(costs: Array, apart: float) -> Peaks:
    """Find the best displacements. Those more than `apart` voxels apart are different matches."""
    sizes = costs.shape[1:]
    if not prod(sizes):
        raise ValueError("there are no displacements to choose from")
    out = np.empty((len(costs), 6), costs.dtype)
    _library("peaks", costs.dtype, len(costs), as_3d(sizes), float(apart), costs, out)
    return Peaks((out[:, 3 - len(sizes) : 3] - np.floor_divide(sizes, 2)).T, *out[:, 3:].T)
