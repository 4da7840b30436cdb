"""Distances D(m, f) between a warped image m and the fixed image f, under a weight w(x) ≥ 0.

Each has its exact L² derivatives and a positive semidefinite Gauss-Newton curvature. They are
scaled so that one β suits them all. Everything here is collective.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from claire_mpi.kernels import pointwise, similarity
from claire_mpi.kernels.library import Array
from claire_mpi.operators.windows import Windows
from claire_mpi.parallel.grid import Grid

LNCC_WEIGHT, LNCC_EPSILON = 0.01, 1e-4
MI_WEIGHT, MI_BINS = 2e-4, 32


@dataclass(frozen=True)
class Target:
    """The fixed side of a comparison. `epsilon` is the variance, in m and in f, of mere noise."""

    grid: Grid
    fixed: Array
    weight: Array
    radius: float = 2
    epsilon: tuple[float, float] = (LNCC_EPSILON, LNCC_EPSILON)
    trust: Array | None = None
    """A further weight for each window of local correlation."""
    _source: "Target | None" = field(default=None, repr=False)

    def moved(self, fixed: Array) -> "Target":
        """Return the target with a warped fixed image, but the same scales and windows."""
        return replace(self, fixed=fixed, _source=self.still)

    def swapped(self, warped: Array) -> "Target":
        return replace(self.moved(warped), epsilon=self.epsilon[::-1])

    @property
    def still(self) -> "Target":
        return self._source or self

    @cached_property
    def total_weight(self) -> float:
        return max(self.grid.dot(self.weight, None), 1e-30)

    @cached_property
    def windows(self) -> Windows:
        return Windows(self.grid, self.radius)

    @cached_property
    def window_weight(self) -> Array:
        return self.windows.mean(self.weight)

    @cached_property
    def window_trust(self) -> Array:
        return np.ones_like(self.window_weight) if self.trust is None else self.trust

    @cached_property
    def centered(self) -> Array:
        return self.center(self.fixed)

    @cached_property
    def energy(self) -> float:
        return self.dot(self.centered, self.centered) + 1e-12 * self.still.total_weight

    def center(self, values: Array) -> Array:
        return values - self.grid.dot(self.weight, values) / self.still.total_weight

    def dot(self, a: Array, b: Array) -> float:
        return self.grid.dot(self.weight * a, b)


class Distance(Protocol):
    """A distance at one warped image."""

    value: float

    def derivative(self) -> Array:
        """∂D/∂m, as a new array."""

    def derivatives(self) -> tuple[Array, Array]:
        """∂D/∂m and ∂D/∂f."""

    def curvature(self, increment: Array) -> Array:
        """The Gauss-Newton part of ∂²D/∂m², applied to a change of m."""

    def stiffness(self) -> Array:
        """A pointwise approximation of the curvature, for preconditioners."""


class SquaredDifferences:
    """D = ½ ∫ w (m - f)²."""

    def __init__(self, target: Target, warped: Array) -> None:
        self._target, self._warped = target, warped
        residual = warped - target.fixed
        self.value = target.grid.cell_volume * target.dot(residual, residual) / 2

    def derivative(self) -> Array:
        residual: Array = self._warped - self._target.fixed
        residual *= self._target.weight
        return residual

    def derivatives(self) -> tuple[Array, Array]:
        residual = self.derivative()
        return residual, -residual

    def curvature(self, increment: Array) -> Array:
        return np.asarray(self._target.weight * increment)

    def stiffness(self) -> Array:
        return self._target.weight


class Correlation:
    """D = ½ ‖f‖² (1 - ρ²) for centred images: SSD after the best linear change of contrast a m."""

    def __init__(self, target: Target, warped: Array) -> None:
        self._target, self._centered = target, target.center(warped)
        self._variance = target.dot(self._centered, self._centered)
        self._variance += 1e-12 * target.still.total_weight
        self._gain = target.dot(self._centered, target.centered) / self._variance
        self._residual = self._gain * self._centered - target.centered
        self._scale = target.still.energy / target.energy
        self._left = target.dot(self._residual, self._residual)
        self.value = target.grid.cell_volume * self._scale * self._left / 2

    def derivative(self) -> Array:
        return np.asarray(self._scale * self._gain * self._target.weight * self._residual)

    def derivatives(self) -> tuple[Array, Array]:
        target = self._target
        by_fixed = self._residual + self._left / target.energy * target.centered
        return self.derivative(), -self._scale * target.weight * by_fixed

    def curvature(self, increment: Array) -> Array:
        centered = self._target.center(increment)
        along = self._target.dot(centered, self._centered) / self._variance
        return np.asarray(self.stiffness() * (centered - along * self._centered))

    def stiffness(self) -> Array:
        return self._scale * self._gain**2 * self._target.weight


class LocalCorrelation:
    """D = c ∫ w (½ q_m² + ½ q_f² - ρ²), from moments weighted by w in each window.

    q = var / (var + ε) is how far an image stands above its noise there, and
    ρ² = cov² / ((var m + ε_m)(var f + ε_f)). So gain and sign count for nothing, flat windows
    agree, and m = f is a minimum.
    """

    def __init__(self, target: Target, warped: Array) -> None:
        self._target, self._warped, self._windows = target, warped, target.still.windows
        w, m, f = target.weight, warped, target.fixed
        products = [(w, m), (w, f), (w, m, m), (w, f, f), (w, m, f)]
        self.moments = self._windows.mean.of_products(products)
        """In each window: mean m, mean f, var m + ε, var f + ε, cov."""
        loss, self._coefficients = similarity.correlate(
            self.moments,
            target.still.window_weight,
            target.still.window_trust,
            LNCC_WEIGHT,
            target.epsilon,
        )
        centers = self._windows.centers
        self.value = centers.cell_volume * centers.dot(loss, None)

    def derivative(self) -> Array:
        """w (B m - C - A f), with the coefficients spread over their windows."""
        w, m, f = self._target.weight, self._warped, self._target.fixed
        factors = [(w, m), (w,), (w, f)]
        return self._windows.spread.summed(self._coefficients[:3], factors, [1, -1, -1])

    def derivatives(self) -> tuple[Array, Array]:
        w, m, f = self._target.weight, self._warped, self._target.fixed
        factors = [(w, m), (w, f), (w,)]
        by_fixed = self._windows.spread.summed(self._coefficients[2:], factors, [-1, 1, -1])
        return self.derivative(), by_fixed

    def curvature(self, increment: Array) -> Array:
        """In each window, B times the part of the increment that no change of contrast explains."""
        target, mean, variance = self._target, self.moments[0], self.moments[2]
        w, m = target.weight, self._warped
        sums = self._windows.mean.of_products([(w, increment), (w, increment, m)])
        offset, product = sums / np.maximum(target.still.window_weight, 1e-6)
        gain = (product - mean * offset) / variance
        fit = self._coefficients[0] * np.stack([offset - gain * mean, gain])
        explained = self._windows.spread.summed(fit, [(w,), (w, m)])
        return np.asarray(self._stiffness * increment - explained)

    def stiffness(self) -> Array:
        return self._stiffness

    @cached_property
    def _stiffness(self) -> Array:
        return np.asarray(self._target.weight * self._windows.spread(self._coefficients[0]))


class MutualInformation:
    """D = c (∫ w) (log of the number of bins - the mutual information)."""

    def __init__(self, target: Target, warped: Array) -> None:
        self._target, self._warped = target, warped
        counts = similarity.joint_histogram(target.fixed, warped, target.weight, MI_BINS)
        # A trace of every pair keeps the logarithm, and so the force on rare pairs, bounded.
        self._counts = counts = target.grid.total(counts) + 1e-7 * target.still.total_weight
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
        self._surprise = MI_WEIGHT * np.log(MI_BINS * expected / counts)
        self.value = target.grid.cell_volume * float((counts * self._surprise).sum())

    def derivative(self) -> Array:
        w, m, f = self._target.weight, self._warped, self._target.fixed
        return similarity.histogram_derivative(f, m, w, self._surprise)

    def derivatives(self) -> tuple[Array, Array]:
        w, m, f = self._target.weight, self._warped, self._target.fixed
        return self.derivative(), similarity.histogram_derivative(m, f, w, self._surprise.T)

    def curvature(self, increment: Array) -> Array:
        return np.asarray(self._stiffness * increment)

    def stiffness(self) -> Array:
        return self._stiffness

    @cached_property
    def _stiffness(self) -> Array:
        """The Fisher information on m of the voxels that share a fixed intensity."""
        slopes = np.diff(self._surprise, axis=1) * (MI_BINS - 3)
        between = self._counts[:, 1:] + self._counts[:, :-1]
        information = (between * slopes**2).sum(axis=1) / between.sum(axis=1) / MI_WEIGHT
        place = self._target.fixed * (MI_BINS - 3)
        per_voxel = np.interp(place, np.arange(MI_BINS - 2), information[1:-1])
        return np.asarray(self._target.weight * per_voxel.astype(place.dtype))


class Sum:
    """Several distances between the same images, each with its weight."""

    def __init__(self, parts: list[tuple[float, Distance]]) -> None:
        self._parts = parts
        self.value = sum(weight * part.value for weight, part in parts)

    def derivative(self) -> Array:
        return self._total(part.derivative() for _, part in self._parts)

    def derivatives(self) -> tuple[Array, Array]:
        by_moving, by_fixed = zip(*(part.derivatives() for _, part in self._parts), strict=True)
        return self._total(by_moving), self._total(by_fixed)

    def curvature(self, increment: Array) -> Array:
        return self._total(part.curvature(increment) for _, part in self._parts)

    def stiffness(self) -> Array:
        return self._total(part.stiffness().copy() for _, part in self._parts)

    def _total(self, fields: Iterable[Array]) -> Array:
        (weight, total), *others = zip((w for w, _ in self._parts), fields, strict=True)
        if weight != 1:
            total *= weight
        for weight, values in others:
            pointwise.update(total, weight, values)
        return total


DISTANCES: dict[str, Callable[[Target, Array], Distance]] = {
    "ssd": SquaredDifferences,
    "ncc": Correlation,
    "lncc": LocalCorrelation,
    "mi": MutualInformation,
}
