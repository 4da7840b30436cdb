"""The time steps of optical flow. Arrays called padded, and the diffusivities,
have one ghost layer.
"""

from math import prod

import numpy as np

from claire_mpi.kernels.library import (
    Array,
    Library,
    as_3d,
    padded_size,
    require,
    require_dimension,
)

_library = Library("flow")
VOTERS = 5  # on either side of a node, in `weighted_median`


def gradient(padded: Array, slope: Array, offset: Array | None, diffusivities: Array) -> Array:
    """g (g·u + c) − div(diffusivities ∇u), for the slope g and the offset c, which is 0 if None.

    diffusivities[b] at a node weighs the difference between it and the next node along axis b.
    """
    out = np.empty_like(slope)
    require(out[0].size, offset)
    _library(
        "gradient",
        out.dtype,
        *_block(out, padded, diffusivities),
        padded,
        slope,
        offset,
        diffusivities,
        out,
    )
    return out


def wave_step(
    padded: Array,
    slope: Array,
    offset: Array,
    diffusivities: Array,
    rate: Array,
    momentum: float,
    increment: Array,
) -> Array:
    """increment ← momentum · increment − rate · gradient. Returns u + increment."""
    out = np.empty_like(slope)
    arguments = (padded, slope, offset, diffusivities, rate, float(momentum), increment, out)
    require(out[0].size, offset, rate)
    require(out.size, increment)
    _library("wave_step", out.dtype, *_block(out, padded, diffusivities), *arguments)
    return out


def weighted_median(padded: Array, axis: int, stride: int) -> Array:
    """Return the weighted L¹ median of the vectors at every `stride`-th node along an axis.

    `padded` stacks the vector field, a guide g and a trust t, with VOTERS · stride ghost layers on
    that axis alone. At the node x, the vector at y has the weight t(y) / (1 + (g(y) − g(x))²).
    """
    *shape, ndim = *padded.shape[1:], require_dimension(len(padded) - 2)
    if stride < 1 or not 0 <= axis < len(shape):
        raise ValueError(f"{padded.shape} has no axis {axis} with a stride of {stride}")
    shape[axis] = max(shape[axis] - 2 * VOTERS * stride, 0)
    out = np.empty((ndim, *shape), padded.dtype)
    sizes = prod(shape[:axis]), prod(shape[axis:]), stride * prod(shape[axis + 1 :])
    _library("weighted_median", out.dtype, ndim, *sizes, padded, padded[-2], padded[-1], out)
    return out


def fluid_step(
    padded: Array,
    force: Array,
    spacing: Array,
    dt: float,
    keep: float,
    viscosity: float,
    constant_density: bool,
    lagging: bool = False,
) -> Array:
    """Return the stack of velocity v, ψ − x and density ρ, one step later.

    v ← keep · (v + viscosity Δv − dt (inertia + force / ρ)), with Δ in cells. The inertia is
    (Dv)v, or with constant density (Dv)v + (∇v)v + v div v. ψ is carried by the new velocity
    unless `lagging`, and ρ by the old.
    """
    shape = force.shape[1:]
    out = np.empty((len(padded), *shape), force.dtype)
    arguments = (padded, force, float(dt), float(keep), float(viscosity), constant_density, lagging)
    sizes = *_block(force), spacing.astype(out.dtype)
    require(len(shape), sizes[-1])
    if out.size:
        require((2 * len(shape) + 1) * padded_size(shape, 1), padded)
    _library("fluid_step", out.dtype, *sizes, *arguments, out)
    return out


def _block(vectors: Array, *padded: Array) -> tuple[int, Array]:
    """Return the dimension and the shape of a vector field, which the `padded` ones must fit."""
    ndim, *shape = vectors.shape
    require(len(shape) * prod(shape), vectors)
    if vectors.size:
        require(ndim * padded_size(shape, 1), *padded)
    return ndim, as_3d(shape)
