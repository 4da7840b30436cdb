"""Finite differences per voxel. They need ghost layers only, where FFTs need all-to-alls."""

import numpy as np

from claire_mpi.kernels import stencil
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.grid import Boundary, Grid


def gradient(grid: Grid, field: Array) -> Array:
    """∇f of a periodic field, to eighth order. Collective, like all here."""
    out, padded = grid.zeros(grid.ndim), grid.pad(field, stencil.GHOST)
    stencil.add_gradient(out, 1.0, np.ones_like(padded), padded)
    return out


def divergence(grid: Grid, vectors: Array, scale: float = 1.0) -> Array:
    """scale · div v of a periodic field, to eighth order."""
    return stencil.divergence(grid.local_shape, grid.pad(vectors, stencil.GHOST), scale)


def determinant(grid: Grid, displacement: Array, boundary: Boundary = "periodic") -> Array:
    """det(I + ∇u) for a displacement in voxels, by the differences of `numpy.gradient`."""
    return stencil.determinant(grid.local_shape, _continued(grid, displacement, boundary))


def jacobian(grid: Grid, displacement: Array, boundary: Boundary = "periodic") -> Array:
    """Return the tensor I + ∇u of `determinant`, as (component, axis, ...)."""
    padded = _continued(grid, displacement, boundary)
    out = grid.zeros(grid.ndim, grid.ndim)
    for axis in range(grid.ndim if padded.size else 0):
        out[:, axis] = grid.interior(np.gradient(padded, axis=1 + axis))
        out[axis, axis] += 1
    return out


def _continued(grid: Grid, vectors: Array, boundary: Boundary) -> Array:
    """Add one ghost layer. At an edge it continues linearly, which makes the
    difference one-sided.
    """
    padded = grid.pad(vectors, 1, boundary)
    for axis in range(grid.ndim if boundary == "edge" and padded.size else 0):
        layers = np.moveaxis(padded, 1 + axis, 0)
        if grid.slices[axis].start == 0:
            layers[0] = 2 * layers[1] - layers[2]
        if grid.slices[axis].stop == grid.shape[axis]:
            layers[-1] = 2 * layers[-2] - layers[-3]
    return padded
