"""The solve from coarse to fine, in which each level runs until the flow has converged."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

from claire_mpi.kernels.library import Array
from claire_mpi.optical_flow.energy import Energy
from claire_mpi.optical_flow.eulerian import LiteralMassFlow, MassFlow
from claire_mpi.optical_flow.lagrangian import GradientDescent, Wave
from claire_mpi.optical_flow.linearized import Linearized
from claire_mpi.optical_flow.median import guided_median, median_filter
from claire_mpi.optical_flow.pyramid import Level, prolong, pyramid, restrict
from claire_mpi.optical_flow.settings import FlowSettings
from claire_mpi.optical_flow.stopping import StoppingRule

_VOTING_STEPS = 100  # Later votes would keep the flow from coming to rest.


class Solver(Protocol):
    def advance(self, flow: Array, most: int) -> tuple[Array, int]:
        """Return a new flow, and the number of steps, from 1 to `most`, that
        led to it. Collective.
        """


_SOLVERS: dict[str, Callable[[Energy, FlowSettings], Solver]] = {
    "wave": Wave,
    "mass-flow": MassFlow,
    "constant-density": MassFlow,
    "gradient-descent": GradientDescent,
    "linearized": Linearized,
}


@dataclass(frozen=True)
class Iterate:
    """A flow on the level of `energy`, after `steps` steps there."""

    energy: Energy
    flow: Array
    steps: int
    converged: bool
    ends_level: bool


def iterates(finest: Level, images: Array, settings: FlowSettings) -> Iterator[Iterate]:
    """Yield the flow after each round of steps, from the coarsest level to the
    finest. Collective.
    """
    levels, stack = pyramid(finest, settings.levels), [images]
    for fine, coarse in zip(levels, levels[1:], strict=False):
        stack.append(restrict(stack[-1], fine, coarse))
    flow = levels[-1].grid.zeros(finest.grid.ndim)
    while levels:
        level = levels.pop()
        # Robust weights settle slowly, and a coarse level is the cheap place to wait for them.
        scale = finest.unit / level.unit if settings.penalty == "robust" else 1
        here = replace(settings, tolerance=scale * settings.tolerance)
        for iterate in relax(Energy(level, stack.pop(), settings), flow, here):
            yield iterate
        if levels:
            flow = prolong(iterate.flow, level, levels[-1])


def relax(energy: Energy, flow: Array, settings: FlowSettings) -> Iterator[Iterate]:
    """Yield the flow after each round of steps on one level. Collective."""
    make = _SOLVERS[settings.solver]
    solver = (LiteralMassFlow if settings.literal and make is MassFlow else make)(energy, settings)
    rule = StoppingRule(energy, flow, settings.tolerance)
    steps, done = 0, False
    while not done:
        flow, taken = solver.advance(flow, settings.max_iterations - steps)
        steps += taken
        if settings.median:
            if steps <= _VOTING_STEPS:
                flow = guided_median(energy, flow)
            flow = median_filter(energy.level, flow)
        converged = rule.is_met(flow, steps)
        done = converged or steps >= settings.max_iterations
        if done and settings.median:
            flow = guided_median(energy, flow)
        yield Iterate(energy, flow, steps, converged, done)
