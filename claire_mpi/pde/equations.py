"""The advection and the continuity equation, each of which is the other's adjoint.

Both are solved by one semi-Lagrangian RK2 scheme, with X the departure points and f a source:

    q(x, t + Δt) = growth(x) · [q + (Δt/2) f](X, t) + (Δt/2) f(x, t + Δt)

States come with ghost layers, which serve the next interpolation and every later derivative.
Everything here is collective.
"""

from collections.abc import Iterable, Iterator
from itertools import repeat

import numpy as np

from claire_mpi.kernels import pointwise, stencil
from claire_mpi.kernels.library import Array
from claire_mpi.operators.differences import divergence
from claire_mpi.pde.characteristics import Characteristics


class Equation:
    """A linear transport equation along given characteristics, for one field or a stack."""

    def __init__(self, characteristics: Characteristics) -> None:
        self.characteristics, self.grid = characteristics, characteristics.grid

    def growth(self) -> Array | None:
        return None

    def perturbation(self, state: Array, direction: Array) -> Array:
        """Return the source of the incremental equation, for a change ṽ of the velocity."""
        raise NotImplementedError

    def add_force(self, force: Array, weight: float, state: Array, adjoint: Array) -> None:
        """force += weight · b, where ⟨b, ṽ⟩ = -⟨adjoint, perturbation(state, ṽ)⟩."""
        raise NotImplementedError

    def adjoint(self) -> "Equation":
        """Return the equation of the adjoint variable, with time running backwards."""
        raise NotImplementedError

    def solve(self, initial: Array, sources: Iterable[Array] | None = None) -> Iterator[Array]:
        """Yield the padded state at t = 0, Δt, ..., 1. `sources` are f at the same times."""
        padded = self.grid.pad(initial, stencil.GHOST)
        yield padded
        forcing = repeat(None) if sources is None else iter(sources)
        state, source = initial, next(forcing)
        for _ in range(self.characteristics.steps):
            if source is not None:
                state = state.copy() if state is initial else state
                padded = self.grid.pad(self._add(state, source), stencil.GHOST)
            source = next(forcing)
            state = self._add(self._step(padded), source)
            padded = self.grid.pad(state, stencil.GHOST)
            yield padded

    def final(self, initial: Array, sources: Iterable[Array] | None = None) -> Array:
        """Return the state at t = 1 alone, without ghost layers."""
        forcing = repeat(None) if sources is None else iter(sources)
        state = self._add(initial if sources is None else initial.copy(), next(forcing))
        for left in reversed(range(self.characteristics.steps)):
            # The second half of this step's source and the first of the next one go in together.
            state = self._step(self.grid.pad(state, stencil.GHOST))
            state = self._add(state, next(forcing), 1.0 if left else 0.5)
        return state

    def _step(self, padded: Array) -> Array:
        state = self.characteristics.interpolate.of_padded(padded)
        for index in np.ndindex(state.shape[: -self.grid.ndim]):
            pointwise.update(state[index], factor=self.growth())
        return state

    def _add(self, state: Array, source: Array | None, weight: float = 0.5) -> Array:
        return pointwise.update(state, weight * self.characteristics.dt, source)


class Advection(Equation):
    """∂q/∂t + v·∇q = f."""

    def perturbation(self, state: Array, direction: Array) -> Array:
        """-ṽ·∇q."""
        return stencil.derivative_along(direction, state, -self.characteristics.sign)

    def add_force(self, force: Array, weight: float, state: Array, adjoint: Array) -> None:
        """b = λ ∇q."""
        stencil.add_gradient(force, weight, adjoint, state)

    def adjoint(self) -> Equation:
        return Continuity(self.characteristics.reversed())


class Continuity(Equation):
    """∂q/∂t + div(q v) = f."""

    def growth(self) -> Array:
        return self.characteristics.compression

    def perturbation(self, state: Array, direction: Array) -> Array:
        """-div(q ṽ)."""
        flux = self.grid.interior(state) * direction
        return divergence(self.grid, flux, -self.characteristics.sign)

    def add_force(self, force: Array, weight: float, state: Array, adjoint: Array) -> None:
        """b = -q ∇λ."""
        stencil.add_gradient(force, -weight, state, adjoint)

    def adjoint(self) -> Equation:
        return Advection(self.characteristics.reversed())


EQUATIONS: dict[str, type[Equation]] = {"advection": Advection, "continuity": Continuity}
