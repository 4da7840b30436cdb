"""The time steps of optical flow. Arrays called padded, and the links, have one ghost layer."""

import numpy as np

from claire_mpi.kernels.library import Array, Library, as_3d

_library = Library("flow")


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


def fluid_step(
    padded: Array,
    force: Array,
    spacing: Array,
    dt: float,
    keep: float,
    viscosity: float,
    constant_density: bool,
) -> Array:
    """The stack of velocity v, ψ − x and density ρ, one step later.

    v ← keep · (v + viscosity Δv − dt (inertia + force / ρ)), with Δ in cells. The inertia is
    (Dv)v, or with constant density (Dv)v + (∇v)v + v div v. ψ is carried by the new velocity,
    and ρ by the old.
    """
    shape = force.shape[1:]
    out = np.empty((len(padded), *shape), force.dtype)
    arguments = (padded, force, float(dt), float(keep), float(viscosity), constant_density, out)
    _library(
        "fluid_step", out.dtype, len(force), as_3d(shape), spacing.astype(out.dtype), *arguments
    )
    return out
