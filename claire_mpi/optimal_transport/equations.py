"""The two transport equations, and their derivatives, in one implicit time step.

With the flux F(y, m) = ∇·(m y) of the continuity equation (3), or m·∇y of the advection
equation (9), a step is  L(m) yₖ = yₖ + τ F(yₖ, mₖ) = Dₜ yₖ₋₁.  Adjoints are derived first and then
discretised (section 3.2). With centred differences that gives exactly the transposes (section 3.1).

Each flux is minus the other's adjoint, so changing the model exchanges them.
"""

from __future__ import annotations

from dataclasses import dataclass

from claire_mpi.kernels.library import Array
from claire_mpi.optimal_transport.space import Space, Step


@dataclass(frozen=True)
class Equation:
    """The continuity equation if `conservative`, else the advection equation. All is collective."""

    space: Space
    tau: float
    conservative: bool

    def flux(self, velocity: Array, field: Array, adjoint: bool = False) -> Array:
        """τ F(y, m) = J(y) m. Its adjoint in y is G(p) m, which Gauss-Newton drops."""
        inside = self.conservative != adjoint
        return self.space.flux(velocity, field, inside, -self.tau if adjoint else self.tau)

    def force(self, state: Array, adjoint: Array) -> Array:
        """J(y)* p = G(p)* y, the gradient of p · τ F(y, m) in m."""
        if self.conservative:
            return self.space.gradient(adjoint, state, -self.tau)
        return self.space.gradient(state, adjoint, self.tau)

    def step(self, velocity: Array) -> Step:
        """Return the solver for L(m), given a velocity (ndim, nodes)."""
        return self.space.step(velocity, self.conservative, self.tau)
