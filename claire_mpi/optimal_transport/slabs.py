"""Periodic grids cut into slabs, and the implicit time step on them.

L = I + τ F(·, m) is the identity plus a nearly skew matrix. For such a matrix, conjugate gradients
on L Lᵀ (Craig's method) gain as much from a product as GMRES does, and keep three vectors.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from mpi4py import MPI

from claire_mpi.kernels.library import Array
from claire_mpi.kernels.transport import DIRECTION, LAST_RESIDUAL, RESIDUAL, Craig, Pass
from claire_mpi.operators.resampling import Resampler, blurring
from claire_mpi.optimal_transport import plan
from claire_mpi.optimal_transport.space import Step
from claire_mpi.parallel.exchange import Exchange
from claire_mpi.parallel.grid import Grid

_MOST_ITERATIONS = 2000
_TAG = 2


def slab_grid(comm: MPI.Comm, shape: Sequence[int], lengths: Sequence[float]) -> Grid:
    """Return a grid on as many of the ranks as it can keep busy."""
    return Grid(comm, shape, np.float64, lengths, plan.slabs(shape, comm.size))


def resample(source: Grid, fields: Array, target: Grid) -> Array:
    """Resample cell-centred fields by cubics, or through a Gaussian onto a
    coarser grid. Collective.
    """
    if source.shape == target.shape:
        return Exchange(source, target)(fields)
    steps = np.divide(source.shape, target.shape).tolist()
    axes = [blurring(step, (step - 1) / 2, 0.6 * math.sqrt(max(step**2 - 1, 0))) for step in steps]
    return Resampler(source, target, axes)(fields)


class SlabSolver:
    """Solves time steps to a relative residual of `accuracy`. `averaging` holds Dₜ's weights.

    A pass over a small grid takes microseconds, less than an `Exchange` needs to set out. So the
    ghost planes, which are contiguous, go straight to the two neighbours.
    """

    def __init__(self, grid: Grid, averaging: Array, accuracy: float) -> None:
        self._grid, self._accuracy = grid, accuracy
        slabs = grid.mesh[0]
        self._whole = slabs == 1
        self._work = Craig(grid.local_shape, self._whole, averaging)
        self._below, self._above = (
            MPI.PROC_NULL if grid.place is None else (grid.comm.rank + side) % slabs
            for side in (-1, 1)
        )

    def step(self, velocity: Array, inside: bool, tau: float) -> Step:
        """Return the solver of one time step. Collective, as are its calls."""
        grid, work = self._grid, self._work
        padded = grid.pad(velocity.reshape(grid.ndim, *grid.local_shape), 1)
        weights = np.outer([tau, -tau], 0.5 / grid.spacing)

        @cache
        def passes(adjoint: bool) -> list[Pass]:
            return work.passes(weights[int(adjoint)], padded, inside != adjoint)

        def solve(rhs: Array, previous: Array, adjoint: bool) -> Array:
            if self._whole and grid.place is None:
                return rhs
            work.solution.reshape(-1)[:] = rhs
            grid.interior(work.before)[...] = previous.reshape(grid.local_shape)
            if not self._iterate(*passes(adjoint)):
                return np.full(rhs.shape, np.nan)
            # A conservative flux sums to zero, so adding the residual makes the mass exact.
            return np.ravel(work.solution + grid.interior(work.residual))

        return solve

    def _iterate(self, descend: Pass, redirect: Pass) -> bool:
        """Iterate, and return whether the residual became small. The first step leads to x = b."""
        work, norms = self._work, self._work.norms
        work.wrap_before()
        self._exchange(work.before)
        work.begin()
        self._exchange(work.direction, RESIDUAL)
        size = norms[DIRECTION] = float(norms[RESIDUAL])
        if not 0 < size < math.inf:
            return size == 0
        for iteration in range(_MOST_ITERATIONS):
            descend()
            self._exchange(work.residual, RESIDUAL)
            if not self._accuracy**2 * size < norms[RESIDUAL] < math.inf:
                return math.isfinite(norms[RESIDUAL])
            if not iteration:
                norms[LAST_RESIDUAL] = math.inf
            redirect()
            self._exchange(work.direction, DIRECTION)
        return False

    def _exchange(self, padded: Array, norm: int | None = None) -> None:
        """Fill the ghost planes, and sum one of the norms over the ranks."""
        if self._whole:
            return
        comm = self._grid.comm
        comm.Sendrecv(padded[1], self._below, _TAG, padded[-1], self._above, _TAG)
        comm.Sendrecv(padded[-2], self._above, _TAG, padded[0], self._below, _TAG)
        if norm is not None:
            part = self._work.norms[norm : norm + 1]
            if self._grid.place is None:
                part[0] = 0
            comm.Allreduce(MPI.IN_PLACE, part)
