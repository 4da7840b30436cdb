"""Differences and filters on one ghost-padded block. Lengths are in voxels."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod

import numpy as np

from claire_mpi.kernels.library import Array, Library, as_3d, integers, require, require_dimension

_library = Library("stencil")

GHOST = 4
"""The ghost width of the eighth-order differences."""


def add_gradient(out: Array, scale: float, weight: Array, padded: Array) -> None:
    """out += scale · weight · ∇f, with the weight padded like f."""
    require(padded.size, weight)
    require((out.ndim - 1) * out[0].size, out)
    _run("add_gradient", out.shape[1:], padded, 1, GHOST, float(scale), weight, padded, out)


def add_interior(out: Array, scale: float, padded: Array) -> None:
    """out += scale · f."""
    require(out.size, out)
    _run("add_interior", out.shape, padded, 1, 0, float(scale), padded, out)


def derivative_along(vectors: Array, padded: Array, scale: float) -> Array:
    """scale · v·∇f."""
    out = np.empty_like(vectors[0])
    require(out.ndim * out.size, vectors)
    _run("derivative_along", out.shape, padded, 1, GHOST, float(scale), vectors, padded, out)
    return out


def divergence(shape: tuple[int, ...], padded: Array, scale: float) -> Array:
    """scale · div v."""
    out = np.empty(shape, padded.dtype)
    _run("divergence", shape, padded, len(shape), GHOST, float(scale), padded, out)
    return out


def determinant(shape: tuple[int, ...], padded: Array, order: int = 2) -> Array:
    """det(I + ∇u), by differences of order 2 or 4."""
    out = np.empty(shape, padded.dtype)
    _run("determinant", shape, padded, len(shape), order // 2, order, padded, out)
    return out


def convolve(padded: Array, filters: Sequence[Array], out: Array) -> None:
    """Apply one symmetric filter per axis, whose radius is the ghost width along that axis.

    Leading axes go along.
    """
    lead, shape = out.shape[: -len(filters)], out.shape[-len(filters) :]
    taps = np.concatenate([[1] * (3 - len(shape)), *filters], dtype=padded.dtype, casting="unsafe")
    work = np.empty(2 * prod(padded.shape[-2:]), padded.dtype)
    if out.size:
        reached = (n + len(taps) - 1 for n, taps in zip(shape, filters, strict=True))
        if tuple(reached) != padded.shape[-len(shape) :] or out.dtype != padded.dtype:
            raise ValueError(f"the filters do not lead from {padded.shape} to {out.shape}")
    _run("convolve", shape, padded, prod(lead), 0, prod(lead), taps, padded, work, out)


def _run(
    name: str, shape: tuple[int, ...], padded: Array, fields: int, least: int, *arguments: object
) -> None:
    """Call a kernel that reads so many padded `fields`, and needs the `least` ghost width."""
    if prod(shape):
        _library(name, padded.dtype, _struct(tuple(shape), padded.shape, fields, least), *arguments)


@lru_cache
def _struct(shape: tuple[int, ...], padded: tuple[int, ...], fields: int, least: int) -> Array:
    ndim = require_dimension(len(shape))
    ghost, odd = np.divmod(np.subtract(padded[-ndim:], shape), 2)
    if odd.any() or prod(padded[:-ndim]) != fields:
        raise ValueError(f"{padded} is no padding of {fields} fields of {shape}")
    if min(ghost) < least:
        raise ValueError(f"the stencil needs {least} ghost layers, not {ghost}")
    return np.concatenate([integers([ndim]), as_3d(shape), as_3d(ghost, 0)])
