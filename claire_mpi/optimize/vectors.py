"""Inner products of distributed vectors, accumulated in double precision."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from claire_mpi.kernels import vectors as kernels
from claire_mpi.optimize.problem import Vector
from claire_mpi.parallel.reductions import total

if TYPE_CHECKING:
    from mpi4py import MPI

_BLOCK = 8192  # entries compared first: vectors that differ seldom need more


def inner_products(comm: MPI.Comm, rows: Sequence[Vector], columns: Sequence[Vector]) -> Vector:
    """Return the matrix of ⟨rows[i], columns[j]⟩, in one reduction. Collective."""
    return total(comm, kernels.inner_products(rows, columns))


def dot(comm: MPI.Comm, a: Vector, b: Vector) -> float:
    """⟨a, b⟩. Collective."""
    return float(inner_products(comm, [a], [b])[0, 0])


def same(comm: MPI.Comm, a: Vector, b: Vector) -> bool:
    """Return whether two vectors are equal in every entry. Collective."""
    differs = not (np.array_equal(a[:_BLOCK], b[:_BLOCK]) and np.array_equal(a, b))
    return not total(comm, differs)


def combine(base: Vector, weights: Sequence[float] | Vector, vectors: Sequence[Vector]) -> Vector:
    """Return a new array holding base + Σ weights[i] vectors[i], in the precision of `base`."""
    return kernels.combine([1.0, *weights], [base, *vectors])
