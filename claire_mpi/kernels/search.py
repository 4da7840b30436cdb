"""The costs of a cube of displacements at control points, and the choice among them."""

import numpy as np

from claire_mpi.kernels.library import Array, Library

_library = Library("search")

CELL = 4
"""The voxels that a control point compares along the last axis."""


def packed(descriptor: Array, weight: Array) -> Array:
    """Up to seven channels and a weight, all in [0, 1], as one 8-byte value for each voxel."""
    out = np.zeros((*weight.shape, 8), np.uint8)
    for place, values in [*enumerate(descriptor), (7, weight)]:
        out[..., place] = np.clip(values, 0, 1) * 255 + 0.5
    return out.view(np.int64)[..., 0]


def costs(fixed: Array, moving: Array, corners: Array, cell: Array, shifts: Array) -> Array:
    """(shift, point): how unlike the cells of two `packed` blocks are, less the mean over shifts.

    `corners` are the cells' first voxels. Each block is read half a shift to its side of them.
    """
    strides = np.array(fixed.strides) // fixed.itemsize
    rows = strides[:-1] @ np.indices(cell[:-1].tolist()).reshape(len(cell) - 1, -1)
    halves = np.stack([strides @ -(shifts // 2), strides @ (shifts - shifts // 2)], axis=1)
    out, work = (
        np.empty(shape, np.float32) for shape in ((len(halves), corners.shape[1]), (2, len(halves)))
    )
    places = out.shape[1], strides @ corners, len(rows), rows, len(halves), halves
    _library("costs", out.dtype, *places, fixed, moving, *work, out)
    return out


def choose(costs: Array, shifts: Array, tie: float, aims: Array) -> Array:
    """At each point, the shift (ndim, ...) of least cost + tie · |shift - aim|²."""
    best, least = np.zeros(aims.shape[1:], np.int64), np.empty_like(aims[0])
    sizes = best.size, *shifts.shape
    _library("choose", aims.dtype, *sizes, shifts, costs, float(tie), aims, least, best)
    return np.ascontiguousarray(shifts[:, best])
