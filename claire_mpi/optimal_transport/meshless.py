"""Gaussian radial basis functions collocated at superpixel centres (the paper's section 5)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from scipy import ndimage, sparse

from claire_mpi.errors import InputError
from claire_mpi.optimal_transport.blocks import EPSILON, Array, Block
from claire_mpi.optimal_transport.matrices import Matrices
from claire_mpi.parallel.grid import Grid

# The Gaussians' radius, in mean distances between centres. Wider ones are more accurate, and
# worse conditioned.
_WIDTH = 1.6
# The blur of pictures before they are sampled, in the same unit.
_BLUR = 0.5
# SLIC's weight on distance against grey value, for pictures in [0, 1]. It keeps centres apart.
_COMPACTNESS = 0.3


class Collocation(Matrices):
    """A `Space` spanned by φⱼ(x) = exp(−c |x − ξⱼ|²), repeated with the box's period.

    The centres ξⱼ are those of about `centres` superpixels of `picture`. The unknowns are the
    values u = Φ Y at the centres rather than the coefficients Y of equation (20), so each of the
    paper's matrices appears here multiplied by Φ⁻¹. Time steps are backward Euler. One rank holds
    everything.
    """

    symmetric = False
    rounding = 10 * EPSILON

    def __init__(
        self, picture: Array, lengths: Sequence[float], regularizer: str, centres: int
    ) -> None:
        self.comm: MPI.Comm = MPI.COMM_SELF
        self.ndim, self._lengths = picture.ndim, lengths
        self._labels = _superpixels(picture, lengths, centres)
        self._areas = np.bincount(self._labels)
        self.size = len(self._areas)
        self._weights = self._areas / self._areas.sum()
        pixels = np.meshgrid(*self._coordinates(picture.shape), indexing="ij")
        # The coordinates of the centres, (ndim, size).
        self.centres = np.array([self._means(x) for x in pixels])
        self._gap = (math.prod(lengths) / self.size) ** (1 / picture.ndim)
        self._c = (_WIDTH * self._gap) ** -2

        factors = [self._gaussians(axis, x) for axis, x in enumerate(self.centres)]

        def collocated(axis: int, order: int) -> Array:
            """∂^order φⱼ along `axis`, at the centres. A Gaussian is a product over the axes."""
            return np.prod([f[order if a == axis else 0] for a, f in enumerate(factors)], axis=0)

        axes, unit = range(picture.ndim), np.eye(self.size)
        self._to_coefficients = np.linalg.inv(collocated(0, 0))
        self._slopes = np.array([collocated(a, 1) @ self._to_coefficients for a in axes])
        self.derivatives = [Block.of(matrix) for matrix in self._slopes]
        self.identity = Block.of(unit)
        self.averaging = Block.of(sparse.identity(self.size))
        laplacian = sum(collocated(a, 2) for a in axes) @ self._to_coefficients
        self._regularizer = unit - laplacian if regularizer == "h1" else unit
        self._smoothing = np.linalg.inv(self._regularizer)

    def __str__(self) -> str:
        return f"{self.size} radial basis functions"

    @property
    def matrices(self) -> Matrices:
        return self

    def dot(self, first: Array, second: Array) -> float:
        return float(np.vdot(first * self._weights, second))

    def flux(self, velocity: Array, fields: Array, inside: bool, factor: float) -> Array:
        result = np.sum(velocity * np.tensordot(fields, self._slopes, (1, 2)), axis=1)
        if inside:
            result += fields * np.tensordot(velocity, self._slopes, ((1, 2), (0, 2)))
        return np.asarray(factor * result)

    def gradient(self, fields: Array, weights: Array, factor: float) -> Array:
        return np.asarray(factor * weights[:, None] * np.tensordot(fields, self._slopes, (1, 2)))

    def average(self, fields: Array) -> Array:
        return fields

    def regularize(self, fields: Array) -> Array:
        return np.tensordot(fields, self._regularizer, (-1, 1))

    def product_derivative(self, axis: int, factor: Array) -> Block:
        derivative = self.derivatives[axis]
        return derivative.scaled(rows=factor).plus([derivative @ factor])

    def smooth(self, fields: Array) -> Array:
        return np.tensordot(fields, self._smoothing, (-1, 1))

    def weighted_product(self, left: Sequence[Block], right: Sequence[Block]) -> Block:
        pairs = zip(left, right, strict=True)
        return Block.of(np.sum([j.array @ self._smoothing @ a.array for j, a in pairs], axis=0))

    def sample(self, grid: Grid, picture: Array) -> Array:
        # The product rule of the collocated equations fails for data that the basis cannot resolve.
        sigma = _BLUR * self._gap * np.divide(picture.shape, self._lengths)
        return self._means(ndimage.gaussian_filter(picture, sigma, mode="wrap"))

    def _means(self, picture: Array) -> Array:
        return np.bincount(self._labels, picture.ravel()) / self._areas

    def evaluate(self, values: Array, grid: Grid) -> Array:
        axes = enumerate(self._coordinates(grid.shape))
        *leading, last = (self._gaussians(axis, x)[0] for axis, x in axes)
        terms = values @ self._to_coefficients.T
        for factor in leading:
            terms = terms[..., None, :] * factor
        return np.asarray(terms @ last.T)

    def _coordinates(self, shape: tuple[int, ...]) -> list[Array]:
        pairs = zip(shape, self._lengths, strict=True)
        return [(np.arange(n) + 0.5) * length / n for n, length in pairs]

    def _gaussians(self, axis: int, x: Array) -> Array:
        """Return the basis functions' factor along `axis` and two derivatives,
        (3, len(x), size).
        """
        c, period = self._c, self._lengths[axis]
        copies = math.ceil(6 / (math.sqrt(c) * period))  # exp(−6²) is below rounding.
        total = np.zeros((3, len(x), self.size))
        for copy in range(-copies, copies + 1):
            r = x[:, None] - self.centres[axis] + copy * period
            phi = np.exp(-c * r**2)
            total += [phi, -2 * c * r * phi, (4 * c**2 * r**2 - 2 * c) * phi]
        return total


def _superpixels(picture: Array, lengths: Sequence[float], count: int) -> np.ndarray:
    """Labels 0, 1, ... of the pixels, flattened."""
    try:
        from skimage.segmentation import slic
    except ImportError:
        raise InputError("centres needs scikit-image: pip install scikit-image") from None

    spacing = np.divide(lengths, picture.shape)
    labels = slic(
        picture, count, _COMPACTNESS, spacing=spacing / spacing.min(), channel_axis=None
    ).ravel()
    return np.unique(labels, return_inverse=True)[1]
