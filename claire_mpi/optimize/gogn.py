"""Gradient-only Gauss-Newton (Cherry, Wu Fung, Tenorio and Bozdağ).

The objective Σ φᵢ + ½|x|² is a least-squares problem in the residuals ρᵢ = √(2φᵢ), whose Jacobian
J has the rows ∇φᵢ / ρᵢ. Its Gauss-Newton step needs no PDE solve beyond the gradient's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from claire_mpi.optimize.newton import newton
from claire_mpi.optimize.problem import Vector
from claire_mpi.optimize.run import LINE_SEARCH_FAILED, Run
from claire_mpi.optimize.search import backtrack, best_fraction
from claire_mpi.optimize.vectors import combine, dot, inner_products

if TYPE_CHECKING:
    from mpi4py import MPI


def gogn(run: Run, iterations: float = math.inf) -> None:
    """Search along the step of `direction`, from the length that suited the last one.

    The model takes every residual to be removable, so where much of it is noise the full step is
    too long by a factor that changes slowly.
    """
    step = 1.0
    while run.active and run.counters.iterations < iterations:
        step = _iterate(run, step)


def gogn_hybrid(run: Run) -> None:
    """Run GOGN for its quick start, then Gauss-Newton-Krylov for its better model."""
    gogn(run, run.settings.gogn_iterations)
    if run.stop_reason == LINE_SEARCH_FAILED:
        run.stop_reason = ""
    if run.active:
        newton(run)


def direction(
    comm: MPI.Comm, x: Vector, values: Sequence[float], gradients: Sequence[Vector]
) -> Vector:
    """Return the step -(I + JᵀJ)⁻¹(Jᵀρ + x), by Woodbury's identity Jᵀ(I + JJᵀ)⁻¹(Jx - ρ) - x.

    A term that has reached zero is at its minimum and has no row in J. Collective.
    """
    live = [i for i, value in enumerate(values) if value > 0]
    if not live:
        return -x
    rows = [gradients[i] for i in live]
    rho = np.sqrt([2.0 * values[i] for i in live])
    products = inner_products(comm, rows, [*rows, x]) / rho[:, None]
    gram, jx = products[:, :-1] / rho, products[:, -1]
    weights = np.linalg.solve(np.eye(len(live)) + gram, jx - rho)
    return combine(-x, weights / rho, rows)


def _iterate(run: Run, step: float) -> float:
    value = run.current.value
    towards = direction(run.comm, run.current.x, *run.current.evaluation.terms())
    slope = dot(run.comm, run.current.gradient, towards)
    found = backtrack(run, towards, step)
    if found is None:
        return step
    point, step = found
    run.accept(point, step)
    return min(1.0, step * best_fraction(step * slope, point.value - value, 0.5, 4.0))
