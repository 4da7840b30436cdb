"""Approximate inverses of the Hessian I + R^(-1/2) H_data R^(-1/2). All is collective."""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np

from claire_mpi.kernels import pointwise
from claire_mpi.kernels.library import Array
from claire_mpi.optimize import krylov
from claire_mpi.optimize.problem import Operator

if TYPE_CHECKING:
    from claire_mpi.registration.model.objective import Evaluation, Objective

MAX_INNER_ITERATIONS = 200


def build(evaluation: Evaluation, tolerance: float) -> Operator | None:
    """The preconditioner for a solve to that tolerance. In x, the spectral one is the identity."""
    choice = evaluation.objective.settings.preconditioner
    if choice == "spectral":
        return None
    return (two_level if choice == "two-level" else zero_velocity)(evaluation, tolerance)


def two_level(evaluation: Evaluation, tolerance: float) -> Operator:
    """Equation (11): solve for the low modes on the coarse grid, and pass the high ones through."""
    fine, coarse = evaluation.objective.space, evaluation.objective.coarse().space
    down, up = coarse.modes.taken_from(fine.modes), fine.modes.taken_from(coarse.modes)

    def restrict(x: Array) -> Array:
        return coarse.pack(down(fine.unpack(x)))

    hessian = evaluation.objective.coarse().evaluate(restrict(evaluation.x)).hessian_product
    solve = _inverse(evaluation.objective, hessian, tolerance)

    def apply(residual: Array) -> Array:
        low = restrict(residual)
        correction = fine.pack(up(coarse.unpack(solve(low) - low)))
        return pointwise.update(correction, 1.0, residual)

    return apply


def zero_velocity(evaluation: Evaluation, tolerance: float) -> Operator:
    """H0: the Hessian as it would be at v = 0, H_data = ∇m ⊗ ∇m, which needs no transport."""
    objective, space = evaluation.objective, evaluation.objective.space
    entries = list(combinations_with_replacement(range(space.grid.ndim), 2))
    tensor = objective.level.grid.zeros(len(entries))
    for distance, slope in zip(evaluation.distances, evaluation.transport.slopes(), strict=True):
        for entry, (i, j) in zip(tensor, entries, strict=True):
            entry += distance.stiffness() * slope[i] * slope[j]
    if space.grid.shape != objective.level.grid.shape:
        tensor = objective.transfer.average(tensor)

    def hessian(x: Array) -> Array:
        force = pointwise.apply_tensor(tensor, space.velocity(x))
        return pointwise.update(space.pull_back(force), 1.0, x)

    return _inverse(objective, hessian, tolerance)


def _inverse(objective: Objective, hessian: Operator, tolerance: float) -> Operator:
    """Nested CG, or a fixed number of Chebyshev steps after an estimate of the spectrum."""
    settings, comm = objective.settings, objective.comm
    bounds: list[tuple[float, float]] = []

    def counted(x: Array) -> Array:
        objective.work["coarse_hessian_products"] += 1
        return hessian(x)

    def by_cg(rhs: Array) -> Array:
        inner = min(settings.inner_tolerance * tolerance, 0.9)
        return krylov.solve(
            comm, counted, rhs, tolerance=inner, max_iterations=MAX_INNER_ITERATIONS
        )

    def by_chebyshev(rhs: Array) -> Array:
        if not bounds:
            bounds.append(krylov.spectrum(comm, counted, rhs, lower=1.0))
        return np.asarray(
            krylov.chebyshev(comm, counted, rhs, steps=settings.chebyshev_steps, bounds=bounds[0])
        )

    return by_cg if settings.inner_solver == "cg" else by_chebyshev
