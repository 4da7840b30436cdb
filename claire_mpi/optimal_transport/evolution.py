"""The matrix A(m) that couples the time steps, and substitution through them.

A field is an array (steps, ..., this rank's nodes), and step k holds time (k + 1) τ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.optimal_transport.equations import Equation
from claire_mpi.optimal_transport.space import Step


@dataclass(frozen=True)
class Evolution:
    """The block bidiagonal A, with (A y)ₖ = L(mₖ) yₖ − Dₜ yₖ₋₁, and A*, which runs backward.

    Both methods are collective.
    """

    equation: Equation
    velocity: Array

    def apply(self, field: Array, adjoint: bool = False) -> Array:
        """Return a · field, or A* · field."""
        result: Array = field + self.equation.flux(self.velocity, field, adjoint)
        earlier, later = slice(None, -1), slice(1, None)
        giving, taking = (later, earlier) if adjoint else (earlier, later)
        result[taking] -= self.equation.space.average(field[giving])
        return result

    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        """A⁻¹ rhs, or A*⁻¹ rhs."""
        return sweep(self._steps, rhs, adjoint)

    @cached_property
    def _steps(self) -> list[Step]:
        return [self.equation.step(velocity) for velocity in self.velocity]


def sweep(steps: Sequence[Step], rhs: Array, adjoint: bool = False) -> Array:
    """Solve with the block bidiagonal matrix that has `steps` on its diagonal. Collective."""
    result, previous = np.empty(rhs.shape), np.zeros(rhs.shape[1])
    for k in range(len(steps))[:: -1 if adjoint else 1]:
        result[k] = previous = steps[k](rhs[k], previous, adjoint)
    return result
