"""Approximate inverses of the Hessian I + R^(-1/2) H_data R^(-1/2). All is collective.

In the unknown x, the spectral preconditioner is the identity.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from itertools import combinations_with_replacement

import numpy as np
from mpi4py import MPI

from claire_mpi.kernels import pointwise
from claire_mpi.kernels.library import Array
from claire_mpi.optimize import krylov
from claire_mpi.optimize.problem import Operator
from claire_mpi.registration.method import Settings
from claire_mpi.registration.model.state import Transfer
from claire_mpi.registration.model.velocities import VelocitySpace

MAX_INNER_ITERATIONS = 200
MAX_COARSE_ITERATIONS, COARSE_BUDGET = 12, 96
"""The most coarse Hessian products in one application, and in one Newton step.

Under a weak regularizer the coarse Hessian is too poor a model to repay more, and the step
continues with the spectral preconditioner. An inner tolerance below LOOSE lifts both limits.
"""
LOOSE = 0.5


def two_level(
    fine: VelocitySpace, coarse: VelocitySpace, x: Array, inverse_at: Callable[[Array], Operator]
) -> Operator:
    """Equation (11): solve for the low modes on the coarse grid, and pass the high ones through.

    `inverse_at` gives the inverse of the coarse Hessian at a coarse unknown.
    """
    down, up = coarse.modes.taken_from(fine.modes), fine.modes.taken_from(coarse.modes)

    def restrict(x: Array) -> Array:
        return coarse.pack(down(fine.unpack(x)))

    solve = inverse_at(restrict(x))

    def apply(residual: Array) -> Array:
        low = restrict(residual)
        correction = fine.pack(up(coarse.unpack(solve(low) - low)))
        return pointwise.update(correction, 1.0, residual)

    return apply


def zero_velocity_hessian(
    space: VelocitySpace, transfer: Transfer, channels: Iterable[tuple[Array, Array]]
) -> Operator:
    """H0: the Hessian as it would be at v = 0, H_data = ∇m ⊗ ∇m, which needs no PDE solve.

    Each of the `channels` is the distance's stiffness and ∇m.
    """
    entries = list(combinations_with_replacement(range(space.grid.ndim), 2))
    tensor = transfer.fine.zeros(len(entries))
    for stiffness, slope in channels:
        for entry, (i, j) in zip(tensor, entries, strict=True):
            entry += stiffness * slope[i] * slope[j]
    if space.grid.shape != transfer.fine.shape:
        tensor = transfer.average(tensor)

    def hessian(x: Array) -> Array:
        velocity, count = space.velocity(x), space.intervals
        if count == 1:
            force = pointwise.apply_tensor(tensor, velocity)
        else:
            mean = np.mean(np.split(velocity, count), axis=0)
            force = np.concatenate([pointwise.apply_tensor(tensor, mean) / count] * count)
        return pointwise.update(space.pull_back(force), 1.0, x)

    return hessian


def inverse(
    comm: MPI.Comm, settings: Settings, work: Counter[str], tolerance: float, hessian: Operator
) -> Operator:
    """Invert by nested CG, or by Chebyshev steps after an estimate of the spectrum."""
    bounds: list[tuple[float, float]] = []
    before = work["coarse_hessian_products"]

    def counted(x: Array) -> Array:
        work["coarse_hessian_products"] += 1
        return hessian(x)

    def by_cg(rhs: Array) -> Array:
        inner = min(settings.inner_tolerance * tolerance, 0.9)
        most = MAX_INNER_ITERATIONS
        if settings.preconditioner == "two-level" and settings.inner_tolerance >= LOOSE:
            if work["coarse_hessian_products"] - before >= COARSE_BUDGET:
                return rhs
            most = MAX_COARSE_ITERATIONS
        return krylov.solve(comm, counted, rhs, tolerance=inner, max_iterations=most)

    def by_chebyshev(rhs: Array) -> Array:
        if not bounds:
            bounds.append(krylov.spectrum(comm, counted, rhs, lower=1.0))
        return np.asarray(
            krylov.chebyshev(comm, counted, rhs, steps=settings.chebyshev_steps, bounds=bounds[0])
        )

    return by_cg if settings.inner_solver == "cg" else by_chebyshev
