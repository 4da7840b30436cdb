"""Inner products of distributed vectors, accumulated in double precision."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from claire_mpi.optimize.problem import Vector
from claire_mpi.parallel.reductions import total

if TYPE_CHECKING:
    from mpi4py import MPI

_BLOCK = 8192  # entries widened at a time, so that the copies stay in cache


def inner_products(comm: MPI.Comm, rows: Sequence[Vector], columns: Sequence[Vector]) -> Vector:
    """The matrix of ⟨rows[i], columns[j]⟩, in one reduction. Collective."""
    local = np.zeros((len(rows), len(columns)))
    for start in range(0, columns[0].size, _BLOCK):
        left, right = (
            np.array([vector[start : start + _BLOCK] for vector in side], dtype=np.float64)
            for side in (rows, columns)
        )
        local += left @ right.T
    return total(comm, local)


def dot(comm: MPI.Comm, a: Vector, b: Vector) -> float:
    """⟨a, b⟩. Collective."""
    return float(inner_products(comm, [a], [b])[0, 0])


def same(comm: MPI.Comm, a: Vector, b: Vector) -> bool:
    """Whether two vectors are equal in every entry. Collective."""
    differs = not (np.array_equal(a[:_BLOCK], b[:_BLOCK]) and np.array_equal(a, b))
    return not total(comm, differs)


def combine(base: Vector, weights: Sequence[float] | Vector, vectors: Sequence[Vector]) -> Vector:
    """A new array holding base + Σ weights[i] vectors[i], in the precision of `base`."""
    result = base.copy()
    for start in range(0, result.size, 8 * _BLOCK):
        block = slice(start, start + 8 * _BLOCK)
        for weight, vector in zip(weights, vectors, strict=True):
            result[block] += float(weight) * vector[block]
    return result
