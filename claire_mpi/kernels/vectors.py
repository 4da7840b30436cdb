"""Algebra on many long vectors, each of which comes from memory once."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from claire_mpi.kernels.library import Array, Library, integers

_library = Library("vectors")


def inner_products(rows: Sequence[Array], columns: Sequence[Array]) -> Array:
    """Return the matrix of Σ rows[i] · columns[j], accumulated in double precision."""
    single = all(vector.dtype == np.float32 for vector in (*rows, *columns))
    dtype = np.float32 if single else np.float64
    vectors, addresses = _readable([*rows, *columns], dtype)
    out = np.zeros((len(rows), len(columns)))
    sides = len(rows), addresses, len(columns), addresses[len(rows) :]
    _library("inner_products", dtype, vectors[0].size, *sides, out.view(np.uint8))
    return out


def combine(weights: Sequence[float] | Array, vectors: Sequence[Array]) -> Array:
    """Σ weights[i] · vectors[i], in the precision of the first vector."""
    out = np.empty(vectors[0].shape, vectors[0].dtype)
    vectors, addresses = _readable(vectors, out.dtype)
    factors = np.array(weights, out.dtype).reshape(len(vectors))
    _library("combine", out.dtype, out.size, len(vectors), factors, addresses, out)
    return out


def _readable(vectors: Sequence[Array], dtype: DTypeLike) -> tuple[list[Array], Array]:
    """Return the vectors as a kernel can read them, which the caller keeps
    alive, and their addresses.
    """
    if len(shapes := {vector.shape for vector in vectors}) > 1:
        raise ValueError(f"vectors of the shapes {sorted(shapes)} do not fit one another")
    readable = [np.ascontiguousarray(vector, dtype) for vector in vectors]
    return readable, integers(vector.ctypes.data for vector in readable)
