"""Masks what only one image shows: a lesion, metal, a cavity or a cut. Collective.

A map can only bring nearby values together. Where an image is far brighter or darker than anything
near that place in the other, no map is right, and trying would bend the tissue around it.
"""

from dataclasses import replace

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.operators.filters import gaussian
from claire_mpi.operators.resampling import Resampler, blurring
from claire_mpi.operators.windows import largest
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.images.levels import Level

REACH = 0.08
"""How far away a counterpart may be, as a fraction of the mean side."""
MARGIN = 0.2
"""A value must exceed all those within reach by this fraction of the intensities' range."""
ALIKE = 0.985
"""Below this correlation of the bulk of the voxels, intensities cannot be compared."""
RIM = 2
"""Voxels this near a lesion belong to it if they differ much from the other image."""
GROW = 1.8
"""The Gaussian, in coarse voxels, that widens a lesion by its blurred rim."""


def without_lesions(level: Level, coarse: Level) -> Level:
    """Return the level with zero weight where its `coarse` copy shows no counterpart."""
    grid, main = coarse.grid, level.main
    both = coarse.shared_weight > 0.5
    moving, fixed = coarse.moving[main], coarse.fixed[main]
    line = _line(grid, moving, fixed, both)
    if line is None:
        return level
    moving = line[0] * moving + line[1]
    radii = np.ceil(REACH * grid.volume ** (1 / grid.ndim) / grid.spacing).astype(int)
    margin = MARGIN * min(
        grid.max(image[both]) - grid.min(image[both]) for image in (moving, fixed)
    )
    steps = np.divide(grid.shape, level.grid.shape)
    weights = [level.moving_weight, level.weight]
    for side, (own, other) in enumerate([(moving, fixed), (fixed, moving)]):
        above = own - largest(grid, other, radii)
        below = -own - largest(grid, -other, radii)
        beyond = np.maximum(above, below) * both
        if grid.max(beyond) > margin:
            core = largest(grid, (beyond > margin).astype(grid.dtype), np.minimum(radii, RIM))
            found = gaussian(grid, core * (np.abs(own - other) > margin), GROW / grid.cells)
            found = Resampler(grid, level.grid, [blurring(step, 0.0, 0.0) for step in steps])(found)
            weight = weights[side]
            kept = np.clip(1.2 - 10 * found, 0, 1)
            weights[side] = kept if weight is None else weight * kept
    assert weights[1] is not None
    return replace(level, moving_weight=weights[0], weight=weights[1])


def _line(grid: Grid, x: Array, y: Array, where: Array) -> tuple[float, float] | None:
    """Fit y = a x + b robustly. Return None unless most voxels lie near a rising line."""
    x, y = x[where], y[where]
    weights = np.ones_like(x)
    for _ in range(6):
        total, *sums = grid.total(
            [(weights * v).sum(dtype=float) for v in (1, x, y, x * x, y * y, x * y)]
        )
        mx, my, xx, yy, xy = np.divide(sums, total + 1e-30).tolist()
        vx, vy, covariance = xx - mx * mx, yy - my * my, xy - mx * my
        if min(vx, vy, covariance) < 1e-6:
            return None
        a = (vy / vx) ** 0.5
        weights = 1 / (1 + (y - my - a * (x - mx)) ** 2 / (0.25 * vy)) ** 2
    return (a, my - a * mx) if covariance > ALIKE * (vx * vy) ** 0.5 else None
