"""Flexible conjugate gradients as a KSP of PETSc's, with vectors in the problem's precision.

Only the residual and the direction are held while the operator runs, and nothing between solves.
PETSc still monitors the iterations and decides when they end.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from claire_mpi.kernels.pointwise import update
from claire_mpi.optimize.problem import Operator, Vector
from claire_mpi.optimize.vectors import combine, dot, inner_products

if TYPE_CHECKING:
    from mpi4py import MPI

_PIECE = 2**16  # entries that are widened to PETSc's precision at a time


def conjugate_gradients(
    comm: MPI.Comm,
    dtype: DTypeLike,
    operator: Operator,
    preconditioner: Operator | None,
    ksp: Any,
    rhs: Any,
    solution: Any,
) -> None:
    """Solve from zero, into PETSc's vector `solution`. Collective.

    Each direction is made conjugate to the last, so the preconditioner may vary (Notay, 2000).
    """
    reasons = ksp.ConvergedReason
    residual: Vector = rhs.array_r.astype(dtype)
    solution.zeroEntries()
    direction = product = residual  # until the first step has made them
    iteration, curvature = 0, 0.0
    while not _has_ended(ksp, iteration, math.sqrt(dot(comm, residual, residual))):
        search = residual if preconditioner is None else preconditioner(residual)
        if iteration:
            direction = combine(search, [-dot(comm, search, product) / curvature], [direction])
        else:
            direction = np.array(search, dtype)
        del search, product
        product = np.ascontiguousarray(operator(direction), dtype)
        curvature, slope = inner_products(comm, [product, residual], [direction])[:, 0].tolist()
        if not curvature > 0:
            ksp.setConvergedReason(reasons.DIVERGED_INDEFINITE_MAT)
            return
        _add(solution.array, slope / curvature, direction)
        update(residual, -slope / curvature, product)
        iteration += 1


def _has_ended(ksp: Any, iteration: int, norm: float) -> bool:
    ksp.setIterationNumber(iteration)
    ksp.setResidualNorm(norm)
    ksp.monitor(iteration, norm)
    reason = ksp.callConvergenceTest(iteration, norm)
    if not reason and iteration >= ksp.getTolerances()[3]:
        reason = ksp.ConvergedReason.DIVERGED_MAX_IT
    ksp.setConvergedReason(reason)
    return bool(reason)


def _add(total: Vector, factor: float, part: Vector) -> None:
    for first in range(0, len(total), _PIECE):
        total[first : first + _PIECE] += factor * part[first : first + _PIECE]
