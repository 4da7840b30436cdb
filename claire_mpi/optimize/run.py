"""What all drivers share: counted evaluations, the stopping rules and the callback."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from claire_mpi.errors import InputError
from claire_mpi.optimize.problem import Counters, Iterate, Outcome, Problem, Vector
from claire_mpi.optimize.settings import Settings
from claire_mpi.optimize.vectors import dot

Callback = Callable[[Iterate], str | None]

LINE_SEARCH_FAILED = "line search failed"
STAGNATED = "objective stagnated"
ITERATION_LIMIT = "iteration limit"
_CONVERGED = ("gradient tolerance", "absolute gradient tolerance", STAGNATED)


class Point:
    """An evaluation at `x`, whose gradient is computed once, when first needed. Collective."""

    def __init__(self, problem: Problem, counters: Counters, x: Vector) -> None:
        counters.evaluations += 1
        self.x = x
        self.evaluation: Any = problem.evaluate(x)
        self.value = float(self.evaluation.value)
        self._comm, self._counters = problem.comm, counters
        self._gradient: Vector | None = None
        self._norm: float | None = None

    @property
    def gradient(self) -> Vector:
        if self._gradient is None:
            self._counters.gradients += 1
            self._gradient = self.evaluation.gradient()
        return self._gradient

    @property
    def norm(self) -> float:
        """The Euclidean norm of the gradient."""
        if self._norm is None:
            self._norm = math.sqrt(dot(self._comm, self.gradient, self.gradient))
        return self._norm


class Run:
    """One minimisation. A driver calls `accept` with ever better points while it is `active`."""

    def __init__(
        self, problem: Problem, x0: Vector, settings: Settings, callback: Callback | None
    ) -> None:
        self.problem, self.comm, self.settings = problem, problem.comm, settings
        self.counters = Counters()
        self.stop_reason = ""
        self.step_hint = settings.initial_step
        self._callback = callback
        self._values: list[float] = []
        self.euclidean_ratio = 1.0
        """The Euclidean norm of the last accepted gradient, over the one that the rules measure."""
        self.current = self.evaluate(x0)
        self.gradient_norm = self._measure()
        self.reference_norm = settings.reference_norm or self.gradient_norm

    @property
    def active(self) -> bool:
        return not self.stop_reason

    @property
    def relative_norm(self) -> float:
        return self.gradient_norm / self.reference_norm if self.reference_norm else 0.0

    def evaluate(self, x: Vector) -> Point:
        return Point(self.problem, self.counters, x)

    def require(self, method: str) -> None:
        """Refuse a problem that lacks an optional method on which the solver relies."""
        if not hasattr(self.current.evaluation, method):
            raise InputError(
                f"the solver {self.settings.solver} needs evaluations that have {method}()"
            )

    def accept(self, point: Point, step: float, krylov_iterations: int = 0) -> None:
        """End an iteration at `point`. The old point is let go before the new gradient is made."""
        self.current = point
        self.counters.iterations += 1
        self.counters.krylov_iterations += krylov_iterations
        self.gradient_norm = self._measure()
        self.report(step, krylov_iterations)

    def report(self, step: float = 0.0, krylov_iterations: int = 0) -> None:
        """Show the current point to the callback, and decide whether to stop there."""
        self._values.append(self.current.value)
        wish = None
        if self._callback is not None:
            wish = self._callback(
                Iterate(
                    iteration=self.counters.iterations,
                    x=self.current.x,
                    evaluation=self.current.evaluation,
                    value=self.current.value,
                    gradient_norm=self.gradient_norm,
                    relative_gradient_norm=self.relative_norm,
                    reference_norm=self.reference_norm,
                    step=step,
                    krylov_iterations=krylov_iterations,
                    counters=replace(self.counters),
                )
            )
        self.stop_reason = wish or self._rule()

    def outcome(self) -> Outcome:
        return Outcome(
            x=self.current.x,
            evaluation=self.current.evaluation,
            value=self.current.value,
            gradient_norm=self.gradient_norm,
            reference_norm=self.reference_norm,
            converged=self.stop_reason in _CONVERGED,
            stop_reason=self.stop_reason,
            counters=self.counters,
            step_hint=self.step_hint,
        )

    def _measure(self) -> float:
        if not math.isfinite(self.current.value):
            return math.nan
        euclidean = self.current.norm
        own = getattr(self.current.evaluation, "gradient_norm", None)
        measured = euclidean if own is None else float(own())
        self.euclidean_ratio = euclidean / measured if measured else 1.0
        return measured

    def _rule(self) -> str:
        settings, done = self.settings, self.counters.iterations
        if not math.isfinite(self.gradient_norm):
            return "objective or gradient not finite"
        if self.gradient_norm <= settings.absolute_tolerance:
            return "absolute gradient tolerance"
        if done >= settings.min_iterations:
            if self.relative_norm <= settings.tolerance:
                return "gradient tolerance"
            if self._stagnated():
                return STAGNATED
        return ITERATION_LIMIT if done >= settings.max_iterations else ""

    def _stagnated(self) -> bool:
        """Return whether the objective has stopped falling, on average over the
        last three steps.
        """
        if not self.settings.objective_tolerance or len(self._values) < 4:
            return False
        fall = (self._values[-4] - self._values[-1]) / 3
        return fall <= self.settings.objective_tolerance * abs(self._values[-1])
