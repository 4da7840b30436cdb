"""The descent map q(x) = x - ρ g(x), on its own and accelerated over a window of iterates.

Acceleration alternates: of every σ + τ iterations the first σ are accelerated, the rest plain.
"""

from __future__ import annotations

import math

from claire_mpi.optimize.problem import Vector
from claire_mpi.optimize.run import Run
from claire_mpi.optimize.search import backtrack, best_fraction, first_step
from claire_mpi.optimize.vectors import combine, dot
from claire_mpi.optimize.window import Window


def gradient_descent(run: Run) -> None:
    """x ← q(x)."""
    descent = _Descent(run)
    while run.active and descent.advance():
        run.accept(run.current, descent.taken)


def ga_ngmres(run: Run) -> None:
    """Generalised alternating nonlinear GMRES, GA-NGMRES(w; σ, τ).

    With z = q(x), an accelerated iteration moves to the affine combination of z and the last
    w + 1 iterates whose like combination of gradients is smallest. That costs a second gradient,
    so it pays to do it only now and then, and out of turn if it promises to end the run.
    """
    descent = _Descent(run)
    window = Window(run.comm, run.settings.window + 1, run.current.x, run.current.gradient)
    while run.active and descent.advance():
        if not math.isfinite(run.current.norm):
            run.accept(run.current, descent.taken)
            return
        window.append(run.current.x, run.current.gradient)
        weights = window.weights()
        due = _accelerated(run, default_tau=6) or _would_end(run, window.gradient(weights))
        if due and _move(run, window.point(weights)):
            window.replace(run.current.x, run.current.gradient)
        run.accept(run.current, descent.taken)


def anderson(run: Run) -> None:
    """Alternating Anderson acceleration.

    An accelerated iteration finds the affine combination of the last w + 1 iterates whose like
    combination of gradients is smallest, and takes the descent step from there.
    """
    descent = _Descent(run)
    window = Window(run.comm, run.settings.window, run.current.x, run.current.gradient)
    while run.active:
        moved = False
        if len(window) and _accelerated(run, default_tau=0):
            weights = window.weights()
            moved = _move(run, window.point(weights) - descent.step * window.gradient(weights))
        if moved or descent.advance():
            run.accept(run.current, descent.taken)
        if run.active:
            window.append(run.current.x, run.current.gradient)


class _Descent:
    """Applies q to the current point, with an Armijo ρ that starts from the last one."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.step = self.taken = first_step(run)

    def advance(self) -> bool:
        run = self._run
        if not run.settings.safeguard:
            run.current = run.evaluate(combine(run.current.x, [-self.step], [run.current.gradient]))
            return True
        value, slope = run.current.value, -(run.current.norm**2)
        found = backtrack(run, -run.current.gradient, self.step)
        if found is None:
            return False
        run.current, self.taken = found
        growth = best_fraction(self.taken * slope, run.current.value - value, 1.0, 2.0)
        self.step = growth * self.taken
        if run.counters.iterations == 0:
            run.step_hint = self.step
        return True


def _accelerated(run: Run, default_tau: int) -> bool:
    sigma, tau = run.settings.accelerated_steps, run.settings.plain_steps
    return run.counters.iterations % (sigma + (default_tau if tau is None else tau)) < sigma


def _would_end(run: Run, predicted: Vector) -> bool:
    """Return whether this gradient meets 0.9 times the tolerance, while the
    present one misses it.
    """
    if not run.settings.safeguard:
        return False
    goal = run.settings.tolerance * run.reference_norm * run.euclidean_ratio
    return math.sqrt(dot(run.comm, predicted, predicted)) < 0.9 * goal < 0.9 * run.current.norm


def _move(run: Run, x: Vector) -> bool:
    """Go to `x` unless the objective would rise; a step that starts uphill is not even tried."""
    start, guarded = run.current, run.settings.safeguard
    if guarded and not dot(run.comm, start.gradient, x - start.x) < 0:
        return False
    point = run.evaluate(x)
    if guarded and not point.value < start.value:
        return False
    run.current = point
    return True
