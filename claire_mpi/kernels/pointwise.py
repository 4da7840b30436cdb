"""Node-by-node algebra in one pass over memory."""

from collections.abc import Sequence
from math import prod

import numpy as np

from claire_mpi.kernels.library import Array, Library, as_3d, integers, require, require_dimension

_library = Library("pointwise")


def affine_field(out: Array, affine: Array, mix: Array, field: Array | None) -> Array:
    """out[:, x] = affine · (x, 1) + mix · field[:, x] at each index x of a block."""
    rows = np.zeros((len(out), 4), out.dtype)
    rows[:, -affine.shape[1] :] = affine
    columns = 0 if field is None else len(field)
    mix = np.ascontiguousarray(mix, out.dtype)
    shape = as_3d(out.shape[1:])
    if field is not None:
        require(columns * prod(out.shape[1:]), field)
        require(columns * len(out), mix)
    _library("affine_field", out.dtype, shape, len(out), rows, columns, mix, field, out)
    return out


def apply_symbol(
    waves: Sequence[Array], a: Array, b: Array, vectors: Array, before: Array, after: Array
) -> Array:
    """diag(after) (a I + b k kᵀ) diag(before) applied to complex vectors; `waves` span the k."""
    out = np.empty_like(vectors)
    axes = [k.astype(a.dtype).ravel() for k in [np.zeros(1), *waves][-3:]]
    scales = before.astype(a.dtype), after.astype(a.dtype)
    ndim = require_dimension(len(waves))
    require(prod(map(len, axes)), a, b)
    require(ndim, *scales)
    require(2 * ndim * a.size, vectors.view(a.dtype))
    arguments = (*axes, a, b, *scales, vectors.view(a.dtype), out)
    _library("apply_symbol", a.dtype, ndim, integers(map(len, axes)), *arguments)
    return out


def apply_tensor(tensor: Array, vectors: Array) -> Array:
    """vectors ← T vectors, for a symmetric T given as its upper triangle by rows."""
    ndim, size = require_dimension(len(vectors)), vectors[0].size
    require(ndim * (ndim + 1) // 2 * size, tensor)
    _library("apply_tensor", vectors.dtype, ndim, size, tensor, vectors)
    return vectors


def heun_factor(here: Array, there: Array) -> Array:
    """Return the growth over one RK2 step of q' = r q, from r Δt at both ends.
    Overwrites `there`.
    """
    require(here.size, there)
    _library("heun_factor", here.dtype, here.size, here, there)
    return there


def update(y: Array, a: float = 1.0, x: Array | None = None, factor: Array | None = None) -> Array:
    """y ← (y + a x) · factor."""
    if x is not None or factor is not None:
        require(y.size, x, factor)
        _library("update", y.dtype, y.size, y, float(a), x, factor)
    return y


def outside(points: Array, shape: Sequence[int]) -> Array:
    """Return whether each point (ndim, ...) lies beyond the faces of a grid's outer voxels."""
    out = np.empty(points.shape[1:], bool)
    require(require_dimension(len(shape)) * out.size, points)
    _library("outside", points.dtype, len(shape), integers(shape), out.size, points, out)
    return out


def count_bits(values: Array, prefix: int | None) -> Array:
    """Return a histogram of float32 values by the upper half of their bits, ordered as the values
    are.

    With a `prefix`, it is that of the lower half among the values whose upper half it is.
    """
    counts = np.zeros(2**16, np.int64)
    shift = 16 if prefix is None else 0
    require(values.size, values)
    _library("count_bits", np.float32, values.size, values, shift, prefix or 0, counts)
    return counts


def find_beyond(values: Array, low: float, high: float) -> Array:
    """Return the flat indices of the values outside [low, high]."""
    places = np.empty(values.size, np.int64)
    found = _library(
        "find_beyond", values.dtype, values.size, values, float(low), float(high), places
    )
    return places[:found].copy()


def dot(x: Array, y: Array | None) -> float:
    """Σ x y, or Σ x without y, accumulated in double precision."""
    result = np.zeros(8, np.uint8)
    require(x.size, y)
    _library("dot", x.dtype, x.size, x, y, result)
    return float(result.view(np.float64)[0])
