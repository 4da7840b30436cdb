"""Structure that belongs to the instrument, such as an aperture or dirt on a lens. Collective.

It stays where it is while the subject moves, and so holds every alignment back. It shows as a
difference that all frames have, at the same place, from their mean under their own map.
"""

from collections.abc import Iterable

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.operators.filters import gaussian
from claire_mpi.parallel.grid import Grid
from claire_mpi.workflows.similarity import NEIGHBOURHOOD

FEWEST_FRAMES, STANDARD_ERRORS, CONTRAST = 4, 3.0, 0.4
"""The difference must exceed so many standard errors, and this fraction of the contrast there."""
LEAST, MOST = 0.004, 0.5
"""The fractions of the image for which a mask is worth its while, and that it may leave out."""


def stationary_structure(
    grid: Grid, frames: Iterable[tuple[Array, Array, Array]], mask: Array
) -> Array | None:
    """Return `mask` less what does not move, or None if it holds nothing of that kind.

    Each of the `frames` is its values, those that the mean predicts, and where it predicts any.
    """

    def smoothed(values: Array, sigma: float) -> Array:
        return gaussian(grid, values.astype(grid.dtype, copy=False), sigma / grid.cells, "edge")

    total, squares, count, mean, number = *grid.zeros(4), 0
    for seen, predicted, inside in frames:
        residual = (seen - predicted) * inside
        residual = smoothed(residual, 0.7) - smoothed(residual, 2 * NEIGHBOURHOOD)
        total, squares = total + residual * inside, squares + residual**2 * inside
        count, mean, number = count + inside, mean + seen, number + 1
    counted = np.maximum(count, 2)
    common = total / counted
    error = np.sqrt(np.maximum(squares / counted - common**2, 0) / (counted - 1))
    energy = ((mean - smoothed(mean, NEIGHBOURHOOD)) / number) ** 2
    typical = grid.sum(energy * mask) / grid.sum(mask)
    contrast = np.sqrt(np.maximum(smoothed(energy, 2.0), typical))
    found = np.abs(common) > np.maximum(STANDARD_ERRORS * error, CONTRAST * contrast)
    found &= (count >= FEWEST_FRAMES) & (mask > 0)
    if grid.sum(found) < LEAST * grid.size:
        return None
    mask = mask * (smoothed(found, 1.2) < 0.02)
    return mask if grid.sum(mask) > (1 - MOST) * grid.size else None
