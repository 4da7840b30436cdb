"""What the transport equations need from a discretisation of space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from claire_mpi.optimal_transport.blocks import Array, Block


class Space(Protocol):
    """Functions on a periodic box, given by their values at `size` nodes. Nothing is collective.

    Pictures are arrays over the same box, with cell-centred pixels.
    """

    size: int
    # Whether the discretised adjoint operators are the transposes of the forward ones.
    symmetric: bool
    # The nodes' quadrature weights, which average 1.
    weights: Array
    # Dᵢ, one derivative an axis.
    derivatives: list[Block]
    # Dₜ, which carries a state into the next time step.
    averaging: Block
    # The identity, with room for every entry of the matrices of a time step.
    identity: Block

    @property
    def regularizer(self) -> Block:
        """W, the discrete Q*Q on one component of the velocity."""

    def product_derivative(self, axis: int, factor: Array) -> Block:
        """The matrix of u ↦ ∂(factor · u) along `axis`."""

    def smooth(self, fields: Array) -> Array:
        """W⁻¹ applied along the last axis."""

    def coupling(self, jacobians: Sequence[Block], adjoints: Sequence[Block]) -> Block | Array:
        """Σᵢ Jᵢ W⁻¹ Jᵢ*, or a cheap likeness of it. A vector stands for a diagonal matrix."""

    def sample(self, picture: Array) -> Array:
        """The values of a picture at the nodes."""

    def evaluate(self, values: Array, shape: tuple[int, ...]) -> Array:
        """The picture of the given shape that nodal values stand for."""
