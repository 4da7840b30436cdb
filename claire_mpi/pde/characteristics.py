"""Where the fluid at each node was one time step ago."""

import weakref
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from claire_mpi.kernels import pointwise, stencil
from claire_mpi.kernels.library import Array
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.parallel.grid import Grid


class Characteristics:
    """The RK2 departure points X = x - (Δt/2) (v(x) + v(x - Δt v(x))) of a stationary velocity.

    The velocity is in voxels per unit time, and time runs from 0 to 1 in `steps` steps. With
    `sign` = -1 it is -v, as adjoint equations and inverse maps need. All here is collective.
    """

    def __init__(
        self, grid: Grid, velocity: Array, steps: int, sign: int = 1, order: int = 3
    ) -> None:
        self.grid, self.velocity, self.steps = grid, velocity, steps
        self.sign, self.order = sign, order
        self.dt = 1 / steps
        at = partial(Interpolator, grid, order=order, ghost=stencil.GHOST)
        euler = at(grid.displaced(velocity, -sign * self.dt))
        slopes = pointwise.update(euler(velocity), 1.0, velocity)
        del euler
        self.interpolate = at(grid.displaced(slopes, -sign * self.dt / 2))
        """Fields at the departure points, with the scatter plan made once."""
        self._reverse: Callable[[], Characteristics | None] = lambda: None

    def step(self) -> Array:
        """X - x."""
        return self.grid.affine(
            -np.eye(self.grid.ndim, self.grid.ndim + 1), self.interpolate.points
        )

    def reversed(self) -> "Characteristics":
        """Return the characteristics of -v, made once.

        They refer back weakly, so both are freed at once.
        """
        other = self._reverse()
        if other is None:
            other = Characteristics(self.grid, self.velocity, self.steps, -self.sign, self.order)
            self._reverse, other._reverse = lambda: other, weakref.ref(self)
        return other

    @cached_property
    def compression(self) -> Array:
        """The factor by which a density grows in one step: RK2 for dq/dt = -q div v."""
        padded = self.grid.pad(self.velocity, stencil.GHOST)
        rate = stencil.divergence(self.grid.local_shape, padded, -self.sign * self.dt)
        return pointwise.heun_factor(rate, self.interpolate(rate))
