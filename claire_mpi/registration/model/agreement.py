"""Measures how well a level's main images agree, whatever the distance. Collective."""

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.model.distances import LocalCorrelation, Target

FAINT = 2e-4
"""Detail with less variance than this does not count as evidence."""


def _windows(level: Level, weight: Array) -> tuple[Array, Array, Array]:
    """Return each window's weight, how far each image stands above its noise there, and ρ²."""
    main = level.main
    epsilon = level.epsilons[main][0] + FAINT, level.epsilons[main][1] + FAINT
    target = Target(level.grid, level.fixed[main], weight, 2, epsilon)
    *_, moving, fixed, covariance = LocalCorrelation(target, level.moving[main]).moments
    above = np.stack([1 - epsilon[0] / moving, 1 - epsilon[1] / fixed])
    return target.window_weight, above, covariance**2 / (moving * fixed)


def agreement(level: Level) -> float:
    """Return the mean squared local correlation, where both images show more than noise."""
    weight, above, correlation = _windows(level, level.shared_weight)
    both = above[0] * above[1]
    return level.grid.sum(weight * both * correlation) / max(level.grid.sum(weight * both**2), 1e-9)


def structure(level: Level, weight: Array | None, side: int = 1) -> float:
    """Return the weighted amount of texture in the fixed image, or the moving one for `side` 0."""
    own, above, _ = _windows(level, np.ones_like(level.weight) if weight is None else weight)
    return level.grid.sum(own * above[side] ** 2) + 1e-9
