"""The paper's own outer iteration: whole steps in the state, the velocity and the adjoint at once.

Its iterates obey the transport equation only in the limit, and nothing controls the step.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from claire_mpi.optimal_transport.newton import Step, solve_whole
from claire_mpi.optimal_transport.problem import Iterate, Parts, Problem
from claire_mpi.optimal_transport.saddle_point import SaddlePoint
from claire_mpi.optimal_transport.settings import Settings

_DIVERGED = 1e12  # times the objective at the start
_NEAR = 0.03  # After a step of this relative size, Newton's matrix is taken to be definite.


def minimize(
    start: Iterate, settings: Settings, report: Callable[[Step], None] = lambda step: None
) -> tuple[Iterate, str]:
    """Minimise as `newton.minimize` does, until the step is small beside the iterate. Collective.

    The result has the state and adjoint of its velocity. It is `start` if that is the better.
    """
    problem, reason = start.problem, "max-iterations"
    if start.is_exact:
        return start, "tolerance"
    now, near = start, False
    for _ in range(settings.max_iterations):
        system = SaddlePoint(now, settings.solver == "newton" and near)
        (dy, dm, dp), count = solve_whole(system, settings)
        if not (change := _squared((dy, dm, dp), problem)) < math.inf:
            return start, "no-decrease"
        now = Iterate(problem, now.velocity + dm, now.state + dy, now.adjoint + dp)
        report(Step(now.objective, count, 1.0, 0.0))
        if not now.objective < _DIVERGED * start.objective:
            return start, "no-decrease"
        size = _squared((now.state, now.velocity, now.adjoint), problem)
        near = change <= _NEAR**2 * size
        if change <= settings.tolerance**2 * size and settings.is_solved(count):
            reason = "tolerance"
            break
    last = Iterate(problem, now.velocity)
    # A start that is already the minimum may be lower by rounding.
    return (
        (last, reason) if last.objective <= 1.000001 * start.objective else (start, "no-decrease")
    )


def _squared(parts: Parts, problem: Problem) -> float:
    """Return the squared Euclidean norm.

    Ours is τ times the paper's p, whose constraint is scaled.
    """
    y, m, p = (problem.dot(part, part) for part in parts)
    return y + m + p / problem.equation.tau**2
