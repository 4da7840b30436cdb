"""Other ways to end a coarse stage, which replace its result where they do clearly better.

Descent cannot leave a wrong basin, and one stationary velocity cannot reach every map. Trying the
discrete search and more intervals of time costs little on a coarse grid. All is collective.
"""

from collections.abc import Callable

from claire_mpi.optimize import minimize
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.model.objective import Objective
from claire_mpi.registration.model.velocities import Series
from claire_mpi.registration.settings import Settings
from claire_mpi.registration.solve import search

ITERATIONS = 20
BETTER_START, BETTER_INTERVALS = 0.98, 0.9
"""The share of the objective that a rival must get below."""
MOST_INTERVALS = 4
FAR = 0.1
"""More intervals are tried if the velocity reaches this share of the mean side."""

Problem = Callable[[Series], Objective]
"""The stage's objective, with a velocity as its anchor and with as many intervals."""


def best(
    found: Series, problem: Problem, finest: Level, settings: Settings, say: Callable[[str], None]
) -> Series:
    if "search" in settings.adapt and finest.guides.axes is None:
        rival = _descended(search.searched(finest).over(found.intervals), problem)
        if _ratio(rival, found, problem) < BETTER_START:
            say("  the discrete search found a better start")
            found = rival
    while not settings.time_intervals and found.intervals < MOST_INTERVALS and _far(found, problem):
        rival = _descended(found.over(2 * found.intervals), problem)
        if not _ratio(rival, found.over(rival.intervals), problem) < BETTER_INTERVALS:
            break
        say(f"  {rival.intervals} intervals of time do better")
        found = rival
    return found


def _descended(start: Series, problem: Problem) -> Series:
    with problem(start) as objective:
        most = min(ITERATIONS, objective.settings.max_iterations)
        limits = {"tolerance": 0.02, "objective_tolerance": 2e-3, "max_iterations": most}
        x = objective.space.unknown(start)
        outcome = minimize(
            objective, x, solver="lbfgs", callback=lambda _: objective.pause(), **limits
        )
        return objective.space.series(outcome.x)


def _ratio(rival: Series, found: Series, problem: Problem) -> float:
    """Of their objectives, under the weights of each in turn: the larger, as a map must not win
    by what it leaves out."""
    ratios = []
    for anchor in found, rival:
        with problem(anchor) as objective:
            new, old = (
                objective.evaluate(objective.space.unknown(s)).value for s in (rival, found)
            )
        ratios.append(new / max(old, 1e-30))
    return max(ratios)


def _far(found: Series, problem: Problem) -> bool:
    with problem(found) as objective:
        grid = objective.space.grid
        return grid.max(abs(found.sampled(grid))) > FAR * grid.volume ** (1 / grid.ndim)
