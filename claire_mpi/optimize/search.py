"""Step lengths: the first guess, and Armijo backtracking guided by a parabola.

Along a step, `slope` is the change that the gradient predicts and `change` the one observed.
"""

from __future__ import annotations

import math

from claire_mpi.optimize.problem import Vector
from claire_mpi.optimize.run import LINE_SEARCH_FAILED, Point, Run
from claire_mpi.optimize.vectors import combine, dot, same

SUFFICIENT_DECREASE = 1e-4


def first_step(run: Run) -> float:
    """Return a length for the first step along the negative gradient.

    Without a hint it is the one that a linear model says would halve the objective, and at most 1,
    which is the longest useful step if the Hessian is the identity plus a positive part.
    """
    if run.settings.initial_step is not None:
        return run.settings.initial_step
    start = run.current
    return min(1.0, 0.5 * abs(start.value) / start.norm**2 or 1 / start.norm)


def learn_step(run: Run, value: float, norm: float, point: Point, step: float) -> None:
    """Note a better first step, from one that led from this value and gradient norm to `point`."""
    run.step_hint = step * best_fraction(-step * norm**2, point.value - value, 0.25, 4.0)


def best_fraction(slope: float, change: float, least: float, most: float) -> float:
    """Return the multiple of a step, within limits, at which the parabola along it is lowest."""
    curvature = change - slope
    return min(max(-slope / (2 * curvature), least), most) if curvature > 0 else most


def shrinkage(slope: float, change: float, failures: int) -> float:
    """Return the factor by which to shorten a step after so many have failed."""
    most = 0.5 if failures < 3 else 0.2
    return best_fraction(slope, change, 1 / 32, most) if math.isfinite(change) else most / 2


def backtrack(run: Run, direction: Vector, step: float) -> tuple[Point, float] | None:
    """Return the first point x + step · direction that lowers the objective enough, and its step.

    Trials cost no gradient. If none succeeds, the run is stopped. Collective.
    """
    start = run.current
    slope = dot(run.comm, start.gradient, direction)
    for trials in range(1, run.settings.max_trials + 1):
        x = combine(start.x, [step], [direction])
        if not slope < 0 or same(run.comm, x, start.x):
            break
        trial = run.evaluate(x)
        change = trial.value - start.value
        if math.isfinite(change) and change <= SUFFICIENT_DECREASE * step * slope:
            return trial, step
        del trial  # evaluations are large: free this one before making the next
        step *= shrinkage(step * slope, change, trials)
    run.stop_reason = LINE_SEARCH_FAILED
    return None
