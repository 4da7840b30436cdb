"""A measure of how well the edges of two images line up, whatever their contrast.

With n = ∇f / √(|∇f|² + ε²), two points agree by (n·n')² - |n|² |n'|² / d in d dimensions. That is 0
on average between unrelated images, so that a larger overlap is no merit in itself. It is also an
inner product of the traceless parts of n nᵀ, so one FFT gives its sum for all translations.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from math import sqrt

import numpy as np

from claire_mpi.io.geometry import transformed
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.affine.views import View

FLAT = 0.4
"""ε, as a fraction of the image's mean gradient."""


def features(gradient: Sequence[Array], weight: Array | float = 1.0) -> Iterator[Array]:
    """Yield the traceless part of n nᵀ in an orthonormal basis, times the weight."""
    squares = [part**2 for part in gradient]
    factor = weight / (sum(squares) + FLAT**2)
    yield (squares[0] - squares[1]) * factor / sqrt(2)
    if len(gradient) == 3:
        yield (squares[0] + squares[1] - 2 * squares[2]) * factor / sqrt(6)
    factor *= sqrt(2)
    for a, b in combinations(gradient, 2):
        yield a * b * factor


def agreement(views: Sequence[View], channel_weights: Sequence[float], matrix: Array) -> float:
    """Return the mean fraction of each image's edges that the other one has too. Collective.

    It is 1 for two copies of an image, and about 0 for unrelated ones.
    """
    one, two = views
    return (
        _found(one, two, channel_weights, matrix)
        + _found(two, one, channel_weights, np.linalg.inv(matrix))
    ) / 2


def _found(whole: View, other: View, channel_weights: Sequence[float], matrix: Array) -> float:
    own = whole.around(transformed(np.linalg.inv(matrix), other.box.corners))
    grid, total = own.grid, 0.0
    points = grid.affine((other.box.to_index @ matrix @ own.box.to_space)[:-1])
    shared = np.minimum(own.weight, other.weight_at(points))
    channels = zip(channel_weights, whole.images, own.images, other.images_at(points), strict=True)
    for channel_weight, uncut, *images in channels:
        ours, theirs = (_normals(own, image) for image in images)
        both, norm = _product(grid, shared, ours, theirs), _product(grid, shared, theirs, theirs)
        everywhere = ours if own is whole else _normals(whole, uncut)
        # The correlation where both have data, times the root of the fraction of our edges there.
        norm *= _product(whole.grid, whole.weight, everywhere, everywhere)
        total += channel_weight * both / sqrt(norm + 1e-30)
    return total


def _normals(view: View, image: Array) -> list[Array]:
    gradient = view.differences(image)
    length = np.sqrt(sum(part**2 for part in gradient) + FLAT**2)
    return [part / length for part in gradient]


def _product(grid: Grid, weight: Array, a: Sequence[Array], b: Sequence[Array]) -> float:
    def dot(u: Sequence[Array], v: Sequence[Array]) -> Array:
        return np.asarray(sum(x * y for x, y in zip(u, v, strict=True)))

    return grid.dot(weight, dot(a, b) ** 2 - dot(a, a) * dot(b, b) / grid.ndim)
