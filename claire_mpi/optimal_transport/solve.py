"""From images to a velocity, through grids of growing size, and from the velocity to frames."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import ClaireError
from claire_mpi.kernels.library import Array
from claire_mpi.optimal_transport import all_at_once, newton
from claire_mpi.optimal_transport.equations import Equation
from claire_mpi.optimal_transport.finite_differences import FiniteDifferences
from claire_mpi.optimal_transport.plan import Plan
from claire_mpi.optimal_transport.problem import Iterate, Problem
from claire_mpi.optimal_transport.slabs import resample, slab_grid
from claire_mpi.optimal_transport.space import Space
from claire_mpi.parallel.exchange import gather, scatter
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.grid import Grid
from claire_mpi.progress import Progress
from claire_mpi.text import flag

_FRAME_ACCURACY = 1e-7  # Frames are stored in single precision.


@dataclass(frozen=True)
class Record:
    """How the steps on all grids went."""

    objective: float
    stop_reason: str
    steps: list[newton.Step]


def find_velocity(
    plan: Plan, pixels: Grid, pictures: Sequence[Array], progress: Progress
) -> tuple[Iterator[Array], Record]:
    """Return the velocity on `pixels`, a step at a time. Collective, as is taking the steps."""
    comm = pixels.comm
    # Shrunk while they are still spread, so that no rank needs a whole picture.
    grid = pixels if plan.settings.centres else pixels.resized(plan.grids()[-1])
    pictures = [resample(pixels, picture, grid) for picture in pictures]
    if not plan.settings.assembled:
        space, velocity, record = solve(plan, grid, pictures, progress)
        return (resample(grid, space.evaluate(m, grid), pixels) for m in velocity), record

    # Matrices and their factors are held by one rank.
    alone = Grid(MPI.COMM_SELF, grid.shape, grid.dtype, grid.lengths)
    pictures = [gather(grid, picture) for picture in pictures]
    fields: Iterator[Array | None] = iter([None] * plan.steps)

    def solve_alone() -> Record:
        nonlocal fields
        space, velocity, record = solve(plan, alone, pictures, progress)
        fields = (space.evaluate(m, alone) for m in velocity)
        return record

    record = on_root(comm, solve_alone)
    return (resample(grid, scatter(grid, field), pixels) for field in fields), record


def spaces(plan: Plan, grid: Grid, source: Array) -> Iterator[Space]:
    """Yield the discretisations of a run, coarsest first, given the source on `grid`."""
    settings = plan.settings
    if settings.centres:
        from claire_mpi.optimal_transport.meshless import Collocation

        yield Collocation(source, plan.lengths, settings.regularizer, settings.centres)
        return
    how = settings.regularizer, settings.diffusion, plan.shape, settings.step_accuracy
    for shape in plan.grids():
        yield FiniteDifferences(slab_grid(grid.comm, shape, plan.lengths), *how)


def discretize(plan: Plan, space: Space, grid: Grid, pictures: Sequence[Array]) -> Problem:
    """Return the problem of passing through `pictures`, which are evenly spaced
    in time. Collective.
    """
    settings = plan.settings
    values = np.array([space.sample(grid, picture) for picture in pictures])
    # Scaling after sampling keeps the weights' meaning where a coarse grid flattens the peaks.
    source, *frames = values / grid.max(values)
    stride = plan.steps // len(frames)
    observed = range(stride - 1, plan.steps, stride)
    if settings.delta is None:
        weights = dict.fromkeys(observed, 1 / settings.gamma)
    else:
        weights = dict.fromkeys(observed, settings.delta / len(frames))
        weights[observed[-1]] += 1 / settings.gamma
    equation = Equation(space, 1 / plan.steps, settings.model == "continuity")
    desired = dict(zip(observed, frames, strict=True))
    return Problem(plan.steps, equation, source, desired, weights, plan.beta)


def solve(
    plan: Plan, grid: Grid, pictures: Sequence[Array], progress: Progress
) -> tuple[Space, Array, Record]:
    """Minimise from rest. Returns the last space, and the velocity at its nodes. Collective."""
    steps: list[newton.Step] = []
    minimize = all_at_once.minimize if plan.settings.all_at_once else newton.minimize

    def report(step: newton.Step) -> None:
        steps.append(step)
        progress.step(
            f"  step {len(steps):3d}  objective {step.objective:.4e}"
            f"  Krylov iterations {step.krylov_iterations:3d}  length {step.length:g}"
        )

    iterate = None
    for space in spaces(plan, grid, pictures[0]):
        progress.stage(f"{space}, {plan.steps} time steps")
        problem = discretize(plan, space, grid, pictures)
        iterate, reason = minimize(_start(problem, iterate), plan.settings, report)
    assert iterate is not None
    return space, iterate.velocity, Record(iterate.objective, reason, steps)


def _start(problem: Problem, coarse: Iterate | None) -> Iterate:
    """Return the coarser grid's velocity, or as much of it as this grid can follow."""
    velocity = problem.rest()
    if coarse is None:
        return Iterate(problem, velocity)
    assert isinstance(problem.space, FiniteDifferences)
    for fine, m in zip(velocity, coarse.velocity, strict=True):
        fine[...] = coarse.problem.space.evaluate(m, problem.space.grid).reshape(fine.shape)
    # With no motion each observed value is off by at most 1. Worse means an unstable step.
    bound = sum(problem.weights.values()) + coarse.objective
    for fraction in (1.0, 0.5):
        if (iterate := Iterate(problem, fraction * velocity)).objective <= bound:
            return iterate
    return Iterate(problem, problem.rest())


def follow(
    plan: Plan, pixels: Grid, source: Array, velocities: Iterable[Array]
) -> tuple[Array, Array]:
    """Carry the source along the velocity, on its own grid. Collective.

    Returns this rank's blocks, in single precision, of the frames (steps + 1, *shape) and of the
    velocities (steps, ndim, *shape) in voxels per unit time.
    """
    settings, shape = plan.settings, pixels.local_shape
    space = FiniteDifferences(pixels, "l2", settings.diffusion, pixels.shape, _FRAME_ACCURACY)
    equation = Equation(space, 1 / plan.steps, settings.model == "continuity")
    frames = np.empty((plan.steps + 1, *shape), np.float32)
    stored = np.empty((plan.steps, pixels.ndim, *shape), np.float32)
    frames[0], state, nothing = source, source.ravel(), np.zeros(source.size)
    for k, velocity in enumerate(velocities):
        state = equation.step(velocity)(nothing, state, False)
        if pixels.sum(not np.all(np.abs(state) < np.finfo(np.float32).max)):
            raise ClaireError(
                f"the velocity is too fast for {plan.steps} time steps on the images' own grid;"
                f" raise {flag('--time-steps')} or {flag('--beta')}"
            )
        frames[k + 1] = state.reshape(shape)
        for out, component, h in zip(stored[k], velocity, pixels.spacing, strict=True):
            np.divide(component, h, out=out)
    return frames, stored
