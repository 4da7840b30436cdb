"""The objective (1), and its state, adjoint and gradient at one velocity.

    E = ½ Σₖ wₖ |yₖ − ȳₖ|² + ½ βτ Σₖ mₖ·W mₖ    subject to    A(m) y = d.

The weight wₖ is 1/γ at the last step, plus δ times the interval between frames where a frame is
given. Norms are means over the nodes; matrices and gradients leave out that common factor.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.optimal_transport.equations import Equation
from claire_mpi.optimal_transport.evolution import Evolution
from claire_mpi.optimal_transport.space import Space

# The parts of a vector that belong to y, m and p.
Parts = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Problem:
    """One discretised problem. `source` and `frames` hold nodal values. All is collective.

    `weights` maps each observed step to wₖ, and `frames` maps it to ȳₖ.
    """

    steps: int
    equation: Equation
    source: Array
    frames: Mapping[int, Array]
    weights: Mapping[int, float]
    beta: float

    @property
    def space(self) -> Space:
        return self.equation.space

    @cached_property
    def observed(self) -> Array:
        """The diagonal of the state's Hessian H = γ⁻¹ M_Nt + δτ M̄, as (steps, 1)."""
        return np.array([[self.weights.get(k, 0.0)] for k in range(self.steps)])

    @cached_property
    def start(self) -> Array:
        """d, which carries the source into the first step."""
        result = np.zeros((self.steps, self.space.size))
        result[:1] = self.space.average(self.source[None])
        return result

    def rest(self) -> Array:
        """Return the zero velocity, (steps, ndim, nodes)."""
        return np.zeros((self.steps, self.space.ndim, self.space.size))

    def regularize(self, velocity: Array) -> Array:
        """R m, with R = βτ M."""
        return self.beta * self.equation.tau * self.space.regularize(velocity)

    def smooth(self, force: Array) -> Array:
        """R⁻¹ force."""
        return self.space.smooth(force) / (self.beta * self.equation.tau)

    def dot(self, first: Array, second: Array) -> float:
        """Return the inner product of two fields over space and time."""
        return self.space.dot(first, second)


class Iterate:
    """A velocity m, a state y and an adjoint p. Those not given solve (4c) and (4a).

    Construction and every member are collective. `objective` is NaN if a step is singular.
    """

    def __init__(
        self,
        problem: Problem,
        velocity: Array,
        state: Array | None = None,
        adjoint: Array | None = None,
    ) -> None:
        self.problem, self.velocity, self._adjoint = problem, velocity, adjoint
        self.evolution = Evolution(problem.equation, velocity)
        self.state = self.evolution.solve(problem.start) if state is None else state
        self.residual = np.zeros_like(self.state)
        for k, frame in problem.frames.items():
            self.residual[k] = self.state[k] - frame
        self.misfit = problem.dot(problem.observed * self.residual, self.residual) / 2
        self.objective = self.misfit + problem.dot(velocity, problem.regularize(velocity)) / 2

    @property
    def is_exact(self) -> bool:
        """Whether only rounding is left of the objective, which no step can lower."""
        size = self.problem.dot(self.problem.observed * self.state, self.state)
        return self.objective <= self.problem.space.rounding**2 * size

    @property
    def adjoint(self) -> Array:
        if self._adjoint is None:
            self._adjoint = self.evolution.solve(-self.problem.observed * self.residual, True)
        return self._adjoint

    @cached_property
    def gradient(self) -> Array:
        """R m + J* p. Where y and p solve their equations, it is the gradient of E in m."""
        problem = self.problem
        return problem.regularize(self.velocity) + problem.equation.force(self.state, self.adjoint)

    def conditions(self) -> Parts:
        """Return the left sides of (4a), (4b) and (4c)."""
        first = self.problem.observed * self.residual + self.evolution.apply(self.adjoint, True)
        return first, self.gradient, self.evolution.apply(self.state) - self.problem.start

    def jacobian(self, velocity: Array) -> Array:
        """J(y) · velocity."""
        return self.problem.equation.flux(velocity, self.state)
