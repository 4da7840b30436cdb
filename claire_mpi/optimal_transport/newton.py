"""The outer iteration: Gauss-Newton or Newton steps, damped and searched along."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from claire_mpi.kernels.library import Array
from claire_mpi.optimal_transport.preconditioners import PRECONDITIONERS
from claire_mpi.optimal_transport.problem import Iterate, Parts
from claire_mpi.optimal_transport.saddle_point import SaddlePoint
from claire_mpi.optimal_transport.settings import Settings

_SUFFICIENT_DECREASE = 1e-4
_HALVINGS = 12
# A step that gains less than this share of the objective is taken to be near the minimum.
_NEAR = 0.1


@dataclass(frozen=True)
class Step:
    """The record of one outer iteration. A `length` of 0 means that the step was refused."""

    objective: float
    krylov_iterations: int
    length: float
    damping: float


def minimize(
    iterate: Iterate, settings: Settings, report: Callable[[Step], None] = lambda step: None
) -> tuple[Iterate, str]:
    """Return the last iterate, and "tolerance", "max-iterations" or "no-decrease". Collective.

    Only the velocity takes the step; the state and adjoint are then solved for anew. So every
    iterate obeys the transport equation, and the objective alone judges a step. A step that had
    to be shortened, or a system that was not solved, makes the next system's R larger, as in
    Levenberg's method. Full steps undo it.
    """
    problem = iterate.problem
    if iterate.is_exact:
        return iterate, "tolerance"
    damping, gain = 0.0, 1.0
    for _ in range(settings.max_iterations):
        # Exact Newton steps pay near the minimum only. Elsewhere their matrix may be indefinite.
        newton = settings.solver == "newton" and damping == 0 and gain < _NEAR
        direction, count = solve_step(SaddlePoint(iterate, newton, damping), settings)
        slope, last = problem.dot(iterate.gradient, direction), count
        if newton and not slope < 0:
            direction, last = solve_step(SaddlePoint(iterate), settings)
            slope, count = problem.dot(iterate.gradient, direction), count + last

        solved = settings.is_solved(last)
        # −slope is the step's squared length in the Hessian's norm; damping shrinks it.
        small = solved and abs(slope) * (1 + damping) <= settings.tolerance**2 * iterate.objective
        trial, length = _search(iterate, direction, slope, 1 if small else _HALVINGS)
        gain = 1 - trial.objective / iterate.objective if length else 0.0
        iterate = trial
        report(Step(iterate.objective, count, length, damping))
        if small:
            return iterate, "tolerance"
        if length == 0 and damping > 1e3:
            return iterate, "no-decrease"
        growth = 1 / 4 if length == 1 and solved else 2 / max(length, 0.02)
        damping = max((1 + damping) * growth - 1, 0.0)
    return iterate, "max-iterations"


def solve_step(system: SaddlePoint, settings: Settings) -> tuple[Array, int]:
    """Return the step in the velocity and its Krylov iterations, where (4a) and
    (4c) hold. Collective.
    """
    if settings.krylov_method == "cg":
        return system.solve_reduced(-system.iterate.gradient, *settings.krylov_limits)
    (_, step, _), count = solve_whole(system, settings)
    return step, count


def solve_whole(system: SaddlePoint, settings: Settings) -> tuple[Parts, int]:
    """Return the step in y, m and p from any iterate, and its Krylov iterations. Collective."""
    if settings.krylov_method != "cg":
        preconditioner = PRECONDITIONERS[settings.preconditioner](system)
        return system.solve(preconditioner, settings.krylov_method, *settings.krylov_limits)
    first, second, third = (-part for part in system.iterate.conditions())
    second -= system.middle_row(*system.completed(system.iterate.problem.rest(), first, third))
    step, count = system.solve_reduced(second, *settings.krylov_limits)
    return system.completed(step, first, third), count


def _search(iterate: Iterate, direction: Array, slope: float, tries: int) -> tuple[Iterate, float]:
    """Backtrack by Armijo's rule. Return the iterate itself and 0 if no length will do."""
    problem = iterate.problem
    for halvings in range(tries if slope < 0 and math.isfinite(slope) else 0):
        length = 0.5**halvings
        trial = Iterate(problem, iterate.velocity + length * direction)
        if trial.objective <= iterate.objective + _SUFFICIENT_DECREASE * length * slope:
            return trial, length
        # Collocated optimality conditions are not quite those of the discrete objective.
        if not problem.space.symmetric and _residual(trial) < (1 - length / 2) * _residual(iterate):
            return trial, length
        del trial  # Its factors are as large as the next one's.
    return iterate, 0.0


def _residual(iterate: Iterate) -> float:
    problem = iterate.problem
    return math.sqrt(abs(problem.dot(iterate.gradient, problem.smooth(iterate.gradient))))
