"""The recent iterates of an accelerated method, and their small least-squares problem."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from claire_mpi.optimize.problem import Vector
from claire_mpi.optimize.vectors import combine, inner_products

if TYPE_CHECKING:
    from mpi4py import MPI


class Window:
    """The newest point, and up to `size` differences of successive points and of their gradients.

    Differences span the same affine space as the points and are far better conditioned. Their
    Gram matrix is kept up to date in double precision, at one reduction for each call of `weights`.
    """

    def __init__(self, comm: MPI.Comm, size: int, x: Vector, gradient: Vector) -> None:
        self._comm, self._size = comm, size
        self._x, self._gradient = x, gradient
        self._steps: list[Vector] = []
        self._changes: list[Vector] = []
        self._gram = np.zeros((0, 0))  # of the oldest changes; the newer ones are still to add

    def __len__(self) -> int:
        return len(self._steps)

    def append(self, x: Vector, gradient: Vector) -> None:
        """Add a point, forgetting the oldest if the window is full."""
        if len(self) == self._size:
            del self._steps[0], self._changes[0]
            self._gram = self._gram[1:, 1:]
        self._steps.append(x - self._x)
        self._changes.append(gradient - self._gradient)
        self._x, self._gradient = x, gradient

    def replace(self, x: Vector, gradient: Vector) -> None:
        """Put another point in the place of the newest."""
        self._steps[-1] += x - self._x
        self._changes[-1] += gradient - self._gradient
        self._gram = self._gram[: len(self) - 1, : len(self) - 1]
        self._x, self._gradient = x, gradient

    def weights(self) -> Vector:
        """Return the c that minimises |g + Σ cᵢ Δgᵢ|. Collective.

        The columns are scaled to unit length, and directions in which they are dependent to
        within their rounding error are left out. The normal equations square the condition number:
        where that costs digits, one step of refinement, and a second reduction, wins them back.
        """
        known = len(self._gram)
        products = inner_products(
            self._comm, self._changes, [*self._changes[known:], self._gradient]
        )
        gram = np.empty((len(self), len(self)))
        gram[:known, :known] = self._gram
        gram[:, known:] = products[:, :-1]
        gram[known:, :] = products[:, :-1].T
        self._gram = gram
        lengths = np.sqrt(np.diag(gram))
        lengths[lengths == 0] = 1
        cutoff = max(1e-14, (100 * float(np.finfo(self._gradient.dtype).eps)) ** 2)
        scaled = gram / np.outer(lengths, lengths)
        inverse = np.linalg.pinv(scaled, cutoff, hermitian=True) / np.outer(lengths, lengths)
        weights = -inverse @ products[:, -1]
        if self._gradient.dtype == np.float64 and np.linalg.cond(scaled) > 1e6:
            left = inner_products(self._comm, self._changes, [self.gradient(weights)])
            weights -= inverse @ left[:, 0]
        return weights

    def point(self, weights: Vector) -> Vector:
        """x + Σ cᵢ Δxᵢ."""
        return combine(self._x, weights, self._steps)

    def gradient(self, weights: Vector) -> Vector:
        """g + Σ cᵢ Δgᵢ, the gradient at `point(weights)` if the objective is quadratic."""
        return combine(self._gradient, weights, self._changes)
