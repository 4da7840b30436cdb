"""The median filters that remove outliers from a flow, and align its jumps with
the image's edges.
"""

import numpy as np

from claire_mpi.kernels.flow import VOTERS, weighted_median
from claire_mpi.kernels.library import Array
from claire_mpi.operators.filters import gaussian
from claire_mpi.optical_flow.energy import Energy
from claire_mpi.optical_flow.pyramid import Level

_ALIKE = 0.03  # the difference in intensity that halves a neighbour's vote
_MISMATCH = 0.07  # σ of the residual, beyond which a node is likely to be hidden
_CLOSING = 0.3  # σ of the flow's convergence, likewise
_LEAST_TRUST = 1e-4
_WORSE, _SLACK = 3, 0.04  # a vote may multiply the squared residual, and add a square, by these
_JUMP = 0.5  # pixels; a smaller change would only bias a smooth flow


def median_filter(level: Level, fields: Array) -> Array:
    """Return the median of five neighbours, along each axis in turn. Collective."""
    for axis in range(level.grid.ndim):
        padded = level.pad(fields, 2)
        a, b, c, d, e = (level.shifted(padded, axis, by) for by in range(-2, 3))
        # Neither the least nor the greatest of four can be the median of five.
        f = np.maximum(np.minimum(a, b), np.minimum(c, d))
        g = np.minimum(np.maximum(a, b), np.maximum(c, d))
        fields = np.maximum(np.minimum(f, g), np.minimum(np.maximum(f, g), e))
    return fields


def guided_median(energy: Energy, flow: Array) -> Array:
    """Filter by a median whose weights favour unoccluded neighbours of like intensity.

    Descent cannot move a jump of the flow, nor find the motion of what is about to be hidden.
    The votes are those of Sun, Roth and Black's non-local term, along each axis in turn.
    Collective.
    """
    level, guide = energy.level, energy.first_image / _ALIKE
    closing = np.minimum(np.trace(level.slopes(level.pad(flow))), 0)
    squares = energy.residual(flow) ** 2
    doubt = squares / _MISMATCH**2 + (closing / _CLOSING) ** 2
    trust = np.exp(-np.minimum(doubt, 50) / 2) + _LEAST_TRUST
    voted = flow
    for axis, h in enumerate(level.spacing):
        stride = 2 if h < 1.5 else 1
        ghosts = [VOTERS * stride * (a == axis) for a in range(len(flow))]
        padded = level.grid.pad(np.stack([*voted, guide, trust]), ghosts, level.boundary)
        voted = weighted_median(padded, axis, stride)
    # In texture, likeness says little about motion, so a vote must not spoil a good match.
    loss = energy.residual(voted) ** 2 - _WORSE * squares
    harmless = gaussian(level.grid, loss, 1 / level.spacing, level.boundary) <= _SLACK**2
    return np.where(harmless & (np.abs(voted - flow).sum(axis=0) > _JUMP), voted, flow)
