"""What one stage compares: its channels, their distances, and where they count. Collective."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from claire_mpi.kernels.interpolate import GHOST
from claire_mpi.kernels.library import Array
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.registration.images.descriptors import self_similarity
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.model.distances import DISTANCES, Distance, Sum, Target
from claire_mpi.registration.settings import Settings

RECIPES: dict[str, dict[str, float]] = {name: {name: 1.0} for name in (*DISTANCES, "mind")}
RECIPES["lncc+mi"] = {"lncc": 1.0, "mi": 1.0}
RECIPES["auto"] = RECIPES["lncc"]
MIND_WEIGHT = 0.1
NOISE, FLOOR = 1.0, 1e-4
"""ε is this many times the noise's variance, and this much for an image without noise."""


class Comparison:
    """`points` are where the moving images, and perhaps the fixed ones, are read at the start."""

    def __init__(self, level: Level, settings: Settings, points: Sequence[Array]) -> None:
        self._grid = grid = level.grid
        self.weight = weight = _shared_weight(level, points)
        recipe = dict(RECIPES[settings.distance])
        described = recipe.pop("mind", 0.0)
        noises = epsilons(level)
        moving, fixed = ([level.moving], [level.fixed]) if recipe else ([], [])
        channels = [
            (share, e, recipe) for share, e in zip(level.shares, noises, strict=True) if recipe
        ]
        for share, m, f, epsilon in (
            zip(level.shares, level.moving, level.fixed, noises, strict=True) if described else []
        ):
            moving.append(self_similarity(grid, m, epsilon[0]))
            fixed.append(self_similarity(grid, f, epsilon[1]))
            part = share * described * MIND_WEIGHT / (2 * grid.ndim)
            channels += [(part, epsilon, {"ssd": 1.0})] * 2 * grid.ndim
        stacks = [side[0] if len(side) == 1 else np.concatenate(side) for side in (moving, fixed)]
        self.images = stacks[: 1 + settings.symmetric]
        """The channels of each side that moves."""
        start = [*stacks]
        for side, at in enumerate(points):
            start[side] = Interpolator(grid, at, 1)(stacks[side])
        self._terms = [
            (
                Target(
                    grid,
                    stacks[1][c],
                    weight,
                    settings.window_radius,
                    tuple(epsilon),
                    (start[0][c], start[1][c]),
                ),
                {n: share * w for n, w in own.items()},
            )
            for c, (share, epsilon, own) in enumerate(channels)
        ]

    @cached_property
    def padded(self) -> list[Array]:
        return [self._grid.pad(images, GHOST) for images in self.images]

    def distances(
        self, moving: Sequence[Array], fixed: Sequence[Array] | None = None
    ) -> list[Distance]:
        """One for each channel, between the warped images."""
        return [
            _distance(recipe, target if fixed is None else target.moved(fixed[c]), moving[c])
            for c, (target, recipe) in enumerate(self._terms)
        ]

    def swapped(self, moving: Sequence[Array], fixed: Sequence[Array]) -> list[Distance]:
        """The same, as functions of the fixed images."""
        return [
            _distance(recipe, target.swapped(moving[c]), fixed[c])
            for c, (target, recipe) in enumerate(self._terms)
        ]


def epsilons(level: Level) -> list[list[float]]:
    """For each channel, the variance in the moving and in the fixed image that is mere noise."""
    return list(np.broadcast_to(NOISE * level.noise + FLOOR, (len(level.shares), 2)).tolist())


def _distance(recipe: dict[str, float], target: Target, warped: Array) -> Distance:
    return Sum([(weight, DISTANCES[name](target, warped)) for name, weight in recipe.items()])


def _shared_weight(level: Level, points: Sequence[Array]) -> Array:
    weights = [level.moving_weight, level.weight]
    for side, (weight, at) in enumerate(zip(weights, points, strict=False)):
        if weight is not None:
            weights[side] = Interpolator(level.grid, at, 1)(weight)
    moving, fixed = weights
    assert fixed is not None
    return fixed if moving is None else moving * fixed
