"""Other ways to end a coarse stage, which replace its result where they do clearly better.

Descent cannot leave a wrong basin, and one stationary velocity cannot reach every map. Trying the
discrete search and more intervals of time costs little on a coarse grid. All is collective.
"""

from collections.abc import Callable

from claire_mpi.optimize import minimize
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.method import Settings
from claire_mpi.registration.model.objective import Objective
from claire_mpi.registration.model.velocities import FourierVelocity
from claire_mpi.registration.solve import search

ITERATIONS = 20
BETTER_START, BETTER_INTERVALS = 0.98, 0.9
"""The share of the objective that a rival must get below."""
MOST_TRIED = 4
"""Intervals of time."""
FAR = 0.1
"""More intervals are tried if the velocity reaches this share of the mean side."""

Problem = Callable[[FourierVelocity], Objective]
"""The stage's objective, with a velocity as its anchor and with as many intervals."""


def best(
    found: FourierVelocity,
    problem: Problem,
    finest: Level,
    settings: Settings,
    say: Callable[[str], None],
) -> FourierVelocity:
    def gain(start: FourierVelocity) -> tuple[FourierVelocity, float]:
        """Where descent leads, and its objective over that of `found`. This is the larger ratio
        under the weights of each in turn, as a map must not win by what it leaves out."""
        rival = _descended(start, problem)
        pair = rival, found.over(rival.intervals)
        return rival, max(_ratio(*pair, problem(anchor)) for anchor in pair)

    if "search" in settings.adapt and finest.guides.axes is None:
        rival, ratio = gain(search.searched(finest).over(found.intervals))
        if ratio < BETTER_START:
            say("  the discrete search found a better start")
            found = rival
    while not settings.time_intervals and found.intervals < MOST_TRIED and _far(found, finest.grid):
        rival, ratio = gain(found.over(2 * found.intervals))
        if not ratio < BETTER_INTERVALS:
            break
        say(f"  {rival.intervals} intervals of time do better")
        found = rival
    return found


def _descended(start: FourierVelocity, problem: Problem) -> FourierVelocity:
    with problem(start) as objective:
        most = min(ITERATIONS, objective.settings.max_iterations)
        limits = {"tolerance": 0.02, "objective_tolerance": 2e-3, "max_iterations": most}
        x = objective.space.unknown(start)
        outcome = minimize(
            objective, x, solver="lbfgs", callback=lambda _: objective.pause(), **limits
        )
        return objective.space.series(outcome.x)


def _ratio(rival: FourierVelocity, found: FourierVelocity, objective: Objective) -> float:
    with objective:
        new, old = (objective.evaluate(objective.space.unknown(s)).value for s in (rival, found))
    return new / max(old, 1e-30)


def _far(found: FourierVelocity, box: Grid) -> bool:
    grid = box.resized([2 * limit + 2 for limit in found.modes.limits])
    return grid.max(abs(found.sampled(grid))) > FAR * grid.volume ** (1 / grid.ndim)
