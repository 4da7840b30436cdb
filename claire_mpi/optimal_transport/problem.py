"""The objective (1), and its state, adjoint and gradient at one velocity.

    E = ½ Σₖ wₖ |yₖ − ȳₖ|² + ½ βτ Σₖ mₖ·W mₖ    subject to    A(m) y = d.

The weight wₖ is 1/γ at the last step, plus δ times the interval between frames where a frame is
given. Norms are means over the nodes; matrices and gradients leave out that common factor.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from claire_mpi.optimal_transport.blocks import Array
from claire_mpi.optimal_transport.equations import Equation, Pair
from claire_mpi.optimal_transport.space import Space
from claire_mpi.optimal_transport.timeline import Evolution, Timeline


@dataclass(frozen=True)
class Problem:
    """One discretised problem. `source` and `frames` hold nodal values.

    `weights` maps each observed step to wₖ, and `frames` maps it to ȳₖ.
    """

    timeline: Timeline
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
        """The diagonal of the state's Hessian H = γ⁻¹ M_Nt + δτ M̄, as (owned steps, 1)."""
        return np.array([self.weights.get(k, 0.0) for k in self.timeline.owned]).reshape(-1, 1)

    def rest(self) -> Array:
        """The zero velocity, (owned steps, ndim, nodes)."""
        return np.zeros((len(self.timeline.owned), len(self.space.derivatives), self.space.size))

    def regularize(self, velocity: Array) -> Array:
        """R m, with R = βτ M."""
        rows = [self.space.regularizer @ row for row in velocity.reshape(-1, self.space.size)]
        return self.beta * self.timeline.tau * np.reshape(rows, velocity.shape)

    def smooth(self, force: Array) -> Array:
        """R⁻¹ force."""
        return self.space.smooth(force) / (self.beta * self.timeline.tau)

    def dot(self, first: Array, second: Array) -> float:
        """The inner product of two fields over space and time. Collective."""
        return self.timeline.sum(np.vdot(first * self.space.weights, second)) / self.space.size


class Iterate:
    """A velocity m, with the state y and the adjoint p that solve (4c) and (4a) for it.

    Construction and every property are collective. `objective` is NaN if a step is singular.
    """

    def __init__(self, problem: Problem, velocity: Array) -> None:
        self.problem = problem
        self.velocity = velocity
        timeline, space, equation = problem.timeline, problem.space, problem.equation
        self.evolution = Evolution(
            timeline,
            space.averaging,
            [equation.step(m) for m in velocity],
            [equation.step(m, adjoint=True) for m in velocity],
            space.symmetric,
        )
        start = np.zeros((len(velocity), space.size))
        if 0 in timeline.owned:
            start[0] = space.averaging @ problem.source
        self.state = self.evolution.solve(start)
        self.residual = np.zeros_like(start)
        for index, k in enumerate(timeline.owned):
            if k in problem.weights:
                self.residual[index] = self.state[index] - problem.frames[k]
        self.misfit = problem.dot(problem.observed * self.residual, self.residual) / 2
        self.objective = self.misfit + problem.dot(velocity, problem.regularize(velocity)) / 2

    @cached_property
    def adjoint(self) -> Array:
        return self.evolution.solve(-self.problem.observed * self.residual, adjoint=True)

    @cached_property
    def jacobian(self) -> VelocityDerivative:
        """J(y)."""
        steps = [self.problem.equation.jacobian(y) for y in self.state]
        return VelocityDerivative(self.problem.space, steps)

    @cached_property
    def curvature(self) -> VelocityDerivative:
        """G(p)."""
        steps = [self.problem.equation.curvature(p) for p in self.adjoint]
        return VelocityDerivative(self.problem.space, steps)

    @cached_property
    def gradient(self) -> Array:
        """R m + J* p, the left side of (4b) and the gradient of E with y eliminated."""
        return self.problem.regularize(self.velocity) + self.jacobian.adjoint(self.adjoint)


@dataclass(frozen=True)
class VelocityDerivative:
    """A block diagonal matrix from velocities to states, with its adjoint."""

    space: Space
    steps: Sequence[Pair]

    def __call__(self, velocity: Array) -> Array:
        result = np.zeros((len(velocity), self.space.size))
        for k, (blocks, _) in enumerate(self.steps):
            for axis, block in enumerate(blocks):
                result[k] += block @ velocity[k, axis]
        return result

    def adjoint(self, field: Array) -> Array:
        result = np.empty((len(field), len(self.space.derivatives), self.space.size))
        for k, (_, adjoints) in enumerate(self.steps):
            for axis, block in enumerate(adjoints):
                result[k, axis] = block @ field[k]
        return result
