"""A space's operators as matrices on one rank, for P1, P2 and the radial basis functions.

Importing this module starts PETSc, as `blocks` does.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from claire_mpi.optimal_transport.blocks import Array, Block
from claire_mpi.optimal_transport.plan import factors_pay
from claire_mpi.optimal_transport.space import Step


class Matrices(ABC):
    """A space's matrices. All come from two operators on each axis, a ∂u and
    ∂(a u), each minus the other's adjoint.
    """

    # Whether the adjoint operators are the transposes, and so share their factors.
    symmetric: bool
    # Dᵢ, one derivative an axis.
    derivatives: list[Block]
    # Dₜ.
    averaging: Block
    # The identity, with room for every entry of the matrices of a time step.
    identity: Block

    @abstractmethod
    def product_derivative(self, axis: int, factor: Array) -> Block:
        """Return the matrix of u ↦ ∂(factor · u) along `axis`."""

    @abstractmethod
    def weighted_product(self, left: Sequence[Block], right: Sequence[Block]) -> Block | Array:
        """Return Σᵢ Jᵢ W⁻¹ Jᵢ*, or a cheap approximation. A vector stands for a diagonal matrix."""

    def coupling(self, state: Array, inside: bool, tau: float) -> Block | Array:
        """Return J(y) W⁻¹ J(y)*, approximated as in `weighted_product`."""
        field, axes = tau * state, range(len(self.derivatives))
        if inside:
            adjoints = [self._outside(axis, -field) for axis in axes]
            return self.weighted_product(
                [self.product_derivative(a, field) for a in axes], adjoints
            )
        slopes = [self.identity.scaled(d @ field) for d in self.derivatives]
        return self.weighted_product(slopes, slopes)

    def step(
        self, velocity: Array, inside: bool, tau: float, shift: Block | Array | None = None
    ) -> Step:
        """Return the solver for L(m) + shift, where the shift is self-adjoint."""

        @cache
        def block(adjoint: bool) -> Block:
            flux = self.product_derivative if inside != adjoint else self._outside
            terms = (flux(axis, component) for axis, component in enumerate(velocity))
            plain = self.identity.plus(terms, -tau if adjoint else tau)
            return plain if shift is None else plain.plus([shift])

        def solve(rhs: Array, previous: Array, adjoint: bool) -> Array:
            transposed = adjoint and self.symmetric
            return block(adjoint != transposed).solve(rhs + self.averaging @ previous, transposed)

        return solve

    def _outside(self, axis: int, factor: Array) -> Block:
        return self.derivatives[axis].scaled(rows=factor)


class GridMatrices(Matrices):
    """The matrices of `FiniteDifferences`. `averaging` weighs the second differences in Dₜ."""

    symmetric = True

    def __init__(self, shape: tuple[int, ...], spacing: Array, h1: bool, averaging: Array) -> None:
        self._shape, self._size = shape, math.prod(shape)
        self._direct = factors_pay(shape)
        self._diagonal = 1 + float(np.sum(2 / spacing**2)) if h1 else None
        self.derivatives = [
            Block.of(self._stencil(axis, -0.5 / h, 0, 0.5 / h), self._direct)
            for axis, h in enumerate(spacing)
        ]
        self.averaging = self._diffusion(averaging)
        # Cancelling the stencil, rather than leaving it out, keeps room for its entries.
        stencil = self._diffusion(-np.ones(len(shape)))
        self.identity = stencil.scaled(np.zeros(self._size)).plus([np.ones(self._size)])

    def product_derivative(self, axis: int, factor: Array) -> Block:
        return self.derivatives[axis].scaled(columns=factor)

    def weighted_product(self, left: Sequence[Block], right: Sequence[Block]) -> Block | Array:
        first, *others = (j.times(a) for j, a in zip(left, right, strict=True))
        if self._diagonal is None:
            return first.plus(others)
        # The derivatives in J and J* cancel the Laplacian in W, which leaves a multiplication.
        # The diagonal of J diag(W)⁻¹ J* is a quarter of it.
        return np.asarray(4 * sum(block.diagonal() for block in (first, *others)) / self._diagonal)

    def _diffusion(self, weights: Array) -> Block:
        """I plus the weighted second differences along the axes."""
        parts = [self._stencil(axis, w, -2 * w, w) for axis, w in enumerate(weights)]
        return Block.of(sum(parts, sparse.identity(self._size)), self._direct)

    def _stencil(self, axis: int, before: float, centre: float, after: float) -> Any:
        """Return the periodic three-point stencil along `axis`, as a SciPy matrix."""
        nodes = np.arange(self._size).reshape(self._shape)
        taps = [(before, 1), (after, -1)] + ([(centre, 0)] if centre else [])
        values = np.repeat([weight for weight, _ in taps], self._size)
        columns = np.ravel([np.roll(nodes, shift, axis) for _, shift in taps])
        rows = np.tile(nodes.ravel(), len(taps))
        return sparse.csr_matrix((values, (rows, columns)), shape=(self._size, self._size))
