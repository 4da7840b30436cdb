"""From pictures to a velocity, through grids of growing size, and from the velocity to frames."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from claire_mpi.errors import ClaireError
from claire_mpi.optimal_transport import newton
from claire_mpi.optimal_transport.blocks import Array
from claire_mpi.optimal_transport.equations import Equation
from claire_mpi.optimal_transport.finite_differences import FiniteDifferences
from claire_mpi.optimal_transport.meshless import Collocation
from claire_mpi.optimal_transport.plan import Plan
from claire_mpi.optimal_transport.problem import Iterate, Problem
from claire_mpi.optimal_transport.space import Space
from claire_mpi.optimal_transport.timeline import Timeline
from claire_mpi.progress import Progress


@dataclass(frozen=True)
class Solution:
    """The velocity at the nodes of `problem`, and how the steps on all grids found it."""

    problem: Problem
    velocity: Array
    objective: float
    stop_reason: str
    steps: list[newton.Step]


def spaces(plan: Plan, source: Array) -> Iterator[Space]:
    """The discretisations of a run, coarsest first."""
    settings = plan.settings
    if settings.centres:
        yield Collocation(source, plan.lengths, settings.regularizer, settings.centres)
        return
    for grid in plan.grids():
        yield FiniteDifferences(
            grid, plan.lengths, settings.regularizer, settings.diffusion, plan.shape
        )


def discretize(comm: MPI.Comm, plan: Plan, space: Space, pictures: Sequence[Array]) -> Problem:
    """The problem of passing through `pictures`, which are evenly spaced in time."""
    settings, timeline = plan.settings, Timeline(comm, plan.steps)
    values = np.array([space.sample(picture) for picture in pictures])
    # Scaling after sampling keeps the weights' meaning where a coarse grid flattens the peaks.
    source, *frames = values / values.max()
    stride = plan.steps // len(frames)
    observed = range(stride - 1, plan.steps, stride)
    if settings.delta is None:
        weights = dict.fromkeys(observed, 1 / settings.gamma)
    else:
        weights = dict.fromkeys(observed, settings.delta / len(frames))
        weights[observed[-1]] += 1 / settings.gamma
    equation = Equation(space, timeline.tau, settings.model == "continuity")
    desired = dict(zip(observed, frames, strict=True))
    return Problem(timeline, equation, source, desired, weights, settings.beta)


def solve(comm: MPI.Comm, plan: Plan, pictures: Sequence[Array], progress: Progress) -> Solution:
    """Minimise from zero velocity. Every rank gives the same pictures. Collective."""
    steps: list[newton.Step] = []

    def report(step: newton.Step) -> None:
        steps.append(step)
        progress.step(
            f"  step {len(steps):3d}  objective {step.objective:.4e}"
            f"  Krylov iterations {step.krylov_iterations:3d}  length {step.length:g}"
        )

    solution = None
    for space in spaces(plan, pictures[0]):
        progress.stage(f"{space}, {plan.steps} time steps")
        problem = discretize(comm, plan, space, pictures)
        iterate, reason = newton.minimize(_start(problem, solution), plan.settings, report)
        solution = Solution(problem, iterate.velocity, iterate.objective, reason, steps)
        del iterate
    assert solution is not None
    return solution


def _start(problem: Problem, coarse: Solution | None) -> Iterate:
    """The coarser grid's velocity, or as much of it as this grid can follow."""
    velocity = problem.rest()
    if coarse is not None:
        assert isinstance(problem.space, FiniteDifferences)
        for index in np.ndindex(velocity.shape[:2]):
            field = coarse.problem.space.evaluate(coarse.velocity[index], problem.space.shape)
            velocity[index] = field.ravel()
    # With no motion each observed value is off by at most 1. Worse means an unstable step.
    bound = sum(problem.weights.values()) + (0 if coarse is None else coarse.objective)
    for share in (1.0, 0.5):
        if (iterate := Iterate(problem, share * velocity)).objective <= bound:
            return iterate
    return Iterate(problem, problem.rest())


def follow(
    solution: Solution, plan: Plan, source: Array
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Carry the source along the velocity, on its own grid. Collective.

    Returns, for the owned steps, the states (steps, *shape) and the velocities
    (steps, ndim, *shape) in voxels per unit time.
    """
    problem, shape = solution.problem, plan.shape
    timeline = problem.timeline
    velocity = np.empty((*solution.velocity.shape[:2], *shape), np.float32)
    for index in np.ndindex(velocity.shape[:2]):
        velocity[index] = problem.space.evaluate(solution.velocity[index], shape)

    # Each matrix serves one solve, which factors would not repay.
    pixels = FiniteDifferences(shape, plan.lengths, "l2", plan.settings.diffusion, direct=False)
    equation = Equation(pixels, timeline.tau, problem.equation.conservative)
    states = np.empty((len(velocity), *shape), np.float32)
    state = source.flatten()
    earlier, later = timeline.neighbours(backward=False)
    timeline.comm.Recv(state, earlier)
    for k, field in enumerate(velocity):
        step = equation.step(field.reshape(len(shape), -1))
        state = step.solve(pixels.averaging @ state)
        states[k] = state.reshape(shape)
    timeline.comm.Send(state, later)
    if timeline.sum(not np.isfinite(states).all()):
        raise ClaireError(
            f"the velocity is too fast for {plan.steps} time steps on the images' own grid;"
            " raise --time-steps or --beta"
        )
    velocity *= np.divide(shape, plan.lengths).reshape(-1, *(1 for _ in shape))
    return states, velocity
