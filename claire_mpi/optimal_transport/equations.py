"""The two transport equations, and their derivatives, as matrices of one implicit time step.

With the flux F(y, m) = ∇·(m y) of the continuity equation (3), or m·∇y of the advection
equation (9), a step is  L(m) yₖ = yₖ + τ F(yₖ, mₖ) = Dₜ yₖ₋₁.  Adjoints are derived first and then
discretised (section 3.2). With centred differences that gives exactly the transposes (section 3.1).

All matrices come from two operators an axis, each minus the other's adjoint: u ↦ a ∂u and
u ↦ ∂(a u). Changing the model exchanges them.
"""

from __future__ import annotations

from dataclasses import dataclass

from claire_mpi.optimal_transport.blocks import Array, Block
from claire_mpi.optimal_transport.space import Space

# The derivatives of a term with respect to each component of the velocity, and their adjoints.
Pair = tuple[list[Block], list[Block]]


@dataclass(frozen=True)
class Equation:
    """The continuity equation if `conservative`, else the advection equation."""

    space: Space
    tau: float
    conservative: bool

    def step(self, velocity: Array, adjoint: bool = False) -> Block:
        """L(m), or its adjoint, for a velocity (ndim, nodes)."""
        flux = self._inside if self.conservative != adjoint else self._outside
        terms = (flux(axis, component) for axis, component in enumerate(velocity))
        return self.space.identity.plus(terms, -self.tau if adjoint else self.tau)

    def jacobian(self, state: Array) -> Pair:
        """J(y) = ∂(L(m) y)/∂m."""
        return self._derivatives(self.tau * state, self.conservative)

    def curvature(self, adjoint: Array) -> Pair:
        """G(p) = ∂(L(m)* p)/∂m, which Newton's method has and Gauss-Newton drops."""
        return self._derivatives(-self.tau * adjoint, not self.conservative)

    def _derivatives(self, field: Array, inside: bool) -> Pair:
        """The derivatives of ∇·(m field), or else of m·∇field, with respect to m."""
        axes = range(len(self.space.derivatives))
        if inside:
            return [self._inside(a, field) for a in axes], [self._outside(a, -field) for a in axes]
        slopes = [self.space.identity.scaled(d @ field) for d in self.space.derivatives]
        return slopes, slopes

    def _inside(self, axis: int, factor: Array) -> Block:
        return self.space.product_derivative(axis, factor)

    def _outside(self, axis: int, factor: Array) -> Block:
        return self.space.derivatives[axis].scaled(rows=factor)
