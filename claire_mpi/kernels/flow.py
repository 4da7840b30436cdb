"""The time steps of optical flow. Arrays called padded, and the links, have one ghost layer."""

from math import prod

import numpy as np

from claire_mpi.kernels.library import Array, Library, as_3d

_library = Library("flow")
VOTERS = 5  # on either side of a node, in `weighted_median`


def gradient(padded: Array, slope: Array, offset: Array | None, links: Array) -> Array:
    """g (g·u + c) − div(links ∇u), for the slope g and the offset c, which is 0 if None.

    links[b] at a node weighs the difference between it and the next node along axis b.
    """
    out = np.empty_like(slope)
    _library(
        "gradient", out.dtype, len(out), as_3d(out.shape[1:]), padded, slope, offset, links, out
    )
    return out


def wave_step(
    padded: Array,
    slope: Array,
    offset: Array,
    links: Array,
    rate: Array,
    momentum: float,
    increment: Array,
) -> Array:
    """increment ← momentum · increment − rate · gradient. Returns u + increment."""
    out = np.empty_like(slope)
    arguments = (padded, slope, offset, links, rate, float(momentum), increment, out)
    _library("wave_step", out.dtype, len(out), as_3d(out.shape[1:]), *arguments)
    return out


def weighted_median(padded: Array, axis: int, stride: int) -> Array:
    """Of the vectors at every `stride`-th node along an axis, the nearest to the others in L¹.

    `padded` stacks the vector field, a guide g and a trust t, with VOTERS · stride ghost layers on
    that axis alone. At the node x, the vector at y has the weight t(y) / (1 + (g(y) − g(x))²).
    """
    *shape, ndim = *padded.shape[1:], len(padded) - 2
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
    """The stack of velocity v, ψ − x and density ρ, one step later.

    v ← keep · (v + viscosity Δv − dt (inertia + force / ρ)), with Δ in cells. The inertia is
    (Dv)v, or with constant density (Dv)v + (∇v)v + v div v. ψ is carried by the new velocity
    unless `lagging`, and ρ by the old.
    """
    shape = force.shape[1:]
    out = np.empty((len(padded), *shape), force.dtype)
    arguments = (padded, force, float(dt), float(keep), float(viscosity), constant_density, lagging)
    sizes = len(force), as_3d(shape), spacing.astype(out.dtype)
    _library("fluid_step", out.dtype, *sizes, *arguments, out)
    return out
