"""The data term of one stage: its channels, their distances and their weights. Collective."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from math import log, sqrt

import numpy as np

from claire_mpi.kernels.interpolate import GHOST
from claire_mpi.kernels.library import Array
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.operators.windows import largest
from claire_mpi.parallel.grid import Boundary
from claire_mpi.registration.images.descriptors import self_similarity
from claire_mpi.registration.images.domain import detail
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.method import Method
from claire_mpi.registration.model.distances import (
    DISTANCES,
    Distance,
    LocalCorrelation,
    Sum,
    Target,
)

Recipe = Mapping[str, float]
"""The weight of each distance. "mind" is SSD between self-similarity descriptors."""
LABELS: Recipe = {"ssd": 0.5}
UNLIKE, SPREAD = 3.0, 5.0
"""A window's edge is one-sided beyond this ratio of contrasts, and this many deviations."""


class Comparison:
    """The channels that a stage compares, and the distances between them.

    `points` are where the moving images, and perhaps the fixed ones, are sampled at the start.
    """

    def __init__(self, level: Level, settings: Method, points: Sequence[Array]) -> None:
        self._grid = grid = level.grid
        self.boundary: Boundary = "periodic" if settings.domain == "periodic" else "edge"
        """A point that leaves a padded box must not find the images' other side."""
        self.weight = weight = shared_weight(level, points, self.boundary)
        moving, fixed, epsilons, recipes = zip(
            *_channels(level, settings.distance_weights), strict=True
        )
        sides = [s[0][None] if len(s) == 1 else np.stack(s) for s in (moving, fixed)]
        self.images = sides if settings.symmetric else sides[:1]
        """The channels of each side that moves."""
        self._terms = []
        radius = (settings.window_radius + 0.5) * detail(grid.cells.tolist(), settings) - 0.5
        for c, (epsilon, recipe) in enumerate(zip(epsilons, recipes, strict=True)):
            target = Target(grid, sides[1][c], weight, radius, epsilon)
            if "lncc" in recipe and "lesions" in settings.adapt:
                start = [side[c] for side in sides]
                start[: len(points)] = (
                    Interpolator(grid, at, 1, self.boundary)(image)
                    for at, image in zip(points, start, strict=False)
                )
                target = replace(target, trust=_two_sided(target.moved(start[1]), start[0]))
            self._terms.append((target, recipe))

    @cached_property
    def padded(self) -> list[Array]:
        return [self._grid.pad(images, GHOST, self.boundary) for images in self.images]

    def distances(
        self, moving: Sequence[Array], fixed: Sequence[Array] | None = None
    ) -> list[Distance]:
        """Return each channel's distance between the warped images."""
        return [
            _distance(recipe, target if fixed is None else target.moved(fixed[c]), moving[c])
            for c, (target, recipe) in enumerate(self._terms)
        ]

    def swapped(self, moving: Sequence[Array], fixed: Sequence[Array]) -> list[Distance]:
        """Return the same distances as functions of the fixed images."""
        return [
            _distance(recipe, target.swapped(moving[c]), fixed[c])
            for c, (target, recipe) in enumerate(self._terms)
        ]


def mismatch(level: Level, method: Method) -> float:
    """Return the distance between the images without any deformation."""
    comparison = Comparison(level, method, [])
    distances = comparison.distances(list(comparison.images[0]))
    return float(sum(distance.value for distance in distances))


def _channels(
    level: Level, weights: Recipe
) -> Iterator[tuple[Array, Array, tuple[float, float], Recipe]]:
    """Yield each pair of images that is compared, with its ε and its weighted distances."""
    channels = zip(level.moving, level.fixed, level.epsilons, level.channel_weights, strict=True)
    for index, (moving, fixed, epsilon, channel_weight) in enumerate(channels):
        own = weights if index < level.images else LABELS
        recipe = {name: channel_weight * weight for name, weight in own.items()}
        described = recipe.pop("mind", None)
        if recipe:
            yield moving, fixed, epsilon, recipe
        if described is not None:
            sides = map(self_similarity, [level.grid] * 2, (moving, fixed), epsilon)
            for m, f in zip(*sides, strict=True):
                yield m, f, epsilon, {"ssd": described / (2 * level.grid.ndim)}


def _two_sided(target: Target, warped: Array) -> Array:
    """Weigh each window: 0 near an edge that only one image shows, such as a skull's, else 1.

    The map would gain by squeezing such an edge away, at the cost of the tissue beside it.
    """
    *_, moving, fixed, covariance = LocalCorrelation(target, warped).moments
    centers, ratio = target.still.windows.centers, np.log(moving / fixed)
    matched = target.still.window_weight * (covariance**2 / (moving * fixed)) ** 2
    total = max(centers.dot(matched, None), 1e-30)
    ratio -= centers.dot(matched, ratio) / total
    limit = max(2 * log(UNLIKE), SPREAD * sqrt(centers.dot(matched * ratio, ratio) / total))
    return np.asarray(
        1 / (1 + (largest(centers, np.abs(ratio), np.ones(centers.ndim, int)) / limit) ** 6)
    )


def _distance(recipe: Recipe, target: Target, warped: Array) -> Distance:
    return Sum([(weight, DISTANCES[name](target, warped)) for name, weight in recipe.items()])


def shared_weight(level: Level, points: Sequence[Array], boundary: Boundary) -> Array:
    """Return the product of both images' weights, each sampled at its image's `points`."""
    weights = [level.moving_weight, level.weight]
    for side, (weight, at) in enumerate(zip(weights, points, strict=False)):
        if weight is not None:
            weights[side] = Interpolator(level.grid, at, 1, boundary)(weight)
    moving, fixed = weights
    assert fixed is not None
    return fixed if moving is None else moving * fixed
