"""Differences and filters on one ghost-padded block. Lengths are in voxels."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod

import numpy as np

from claire_mpi.kernels.library import Array, Library, as_3d, integers

_library = Library("stencil")

GHOST = 4
"""The ghost width of the eighth-order differences."""


def add_gradient(out: Array, scale: float, weight: Array, padded: Array) -> None:
    """out += scale · weight · ∇f, with the weight padded like f."""
    _run("add_gradient", out.shape[1:], padded, GHOST, float(scale), weight, padded, out)


def add_interior(out: Array, scale: float, padded: Array) -> None:
    """out += scale · f."""
    _run("add_interior", out.shape, padded, 0, float(scale), padded, out)


def derivative_along(vectors: Array, padded: Array, scale: float) -> Array:
    """scale · v·∇f."""
    out = np.empty_like(vectors[0])
    _run("derivative_along", out.shape, padded, GHOST, float(scale), vectors, padded, out)
    return out


def divergence(shape: tuple[int, ...], padded: Array, scale: float) -> Array:
    """scale · div v."""
    out = np.empty(shape, padded.dtype)
    _run("divergence", shape, padded, GHOST, float(scale), padded, out)
    return out


def determinant(shape: tuple[int, ...], padded: Array, order: int = 2) -> Array:
    """det(I + ∇u), by differences of order 2 or 4."""
    out = np.empty(shape, padded.dtype)
    _run("determinant", shape, padded, order // 2, order, padded, out)
    return out


def convolve(padded: Array, filters: Sequence[Array], out: Array) -> None:
    """Apply one symmetric filter per axis, whose radius is the ghost width along that axis.

    Leading axes go along.
    """
    lead, shape = out.shape[: -len(filters)], out.shape[-len(filters) :]
    taps = np.concatenate([[1] * (3 - len(shape)), *filters], dtype=padded.dtype, casting="unsafe")
    work = np.empty(2 * prod(padded.shape[-2:]), padded.dtype)
    _run("convolve", shape, padded, 0, prod(lead), taps, padded, work, out)


def _run(name: str, shape: tuple[int, ...], padded: Array, least: int, *arguments: object) -> None:
    if prod(shape):
        _library(name, padded.dtype, _struct(tuple(shape), padded.shape, least), *arguments)


@lru_cache
def _struct(shape: tuple[int, ...], padded: tuple[int, ...], least: int) -> Array:
    ghost = [(m - n) // 2 for m, n in zip(padded[-len(shape) :], shape, strict=True)]
    if min(ghost) < least:
        raise ValueError(f"the stencil needs {least} ghost layers, not {ghost}")
    return np.concatenate([integers([len(shape)]), as_3d(shape), as_3d(ghost, 0)])
