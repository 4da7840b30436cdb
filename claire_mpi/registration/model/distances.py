"""Distances D(m) between a warped image m and the fixed image f, under a weight w(x) ≥ 0.

Each has its exact L² derivative and a positive semidefinite Gauss-Newton curvature. They are scaled
so that one β suits them all. Everything here is collective.
"""

from functools import cached_property
from typing import Protocol

import numpy as np

from claire_mpi.kernels import similarity
from claire_mpi.kernels.library import Array
from claire_mpi.operators.filters import box_mean
from claire_mpi.parallel.grid import Grid

LNCC_WEIGHT, LNCC_EPSILON = 0.01, 1e-3
MI_WEIGHT, MI_BINS = 2e-4, 32


class Target:
    """The fixed side of a comparison, with whatever the distances derive from it alone."""

    def __init__(self, grid: Grid, fixed: Array, weight: Array, radius: int = 2) -> None:
        self.grid, self.fixed, self.weight, self.radius = grid, fixed, weight, radius

    @cached_property
    def total_weight(self) -> float:
        return max(self.grid.sum(self.weight), 1e-30)

    @cached_property
    def centered(self) -> Array:
        return self.center(self.fixed)

    @cached_property
    def local_moments(self) -> Array:
        """f's mean and variance + ε in each window."""
        means = self.window_mean(np.stack([self.fixed, self.fixed**2]))
        means[1] = np.maximum(means[1] - means[0] ** 2, 0) + LNCC_EPSILON
        return means

    def center(self, field: Array) -> Array:
        return field - self.grid.dot(self.weight, field) / self.total_weight

    def dot(self, a: Array, b: Array) -> float:
        return self.grid.dot(self.weight * a, b)

    def window_mean(self, fields: Array) -> Array:
        return box_mean(self.grid, fields, self.radius)


class Distance(Protocol):
    """A distance at one warped image."""

    value: float

    def __init__(self, target: Target, warped: Array) -> None: ...

    def derivative(self) -> Array:
        """∂D/∂m, as a new array."""

    def curvature(self, increment: Array) -> Array:
        """The Gauss-Newton part of ∂²D/∂m², applied to a change of m."""

    def stiffness(self) -> Array:
        """A pointwise stand-in for the curvature, for preconditioners."""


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

    def curvature(self, increment: Array) -> Array:
        return np.asarray(self._target.weight * increment)

    def stiffness(self) -> Array:
        return self._target.weight


class Correlation:
    """D = ½ ‖f‖² (1 - ρ²) for centred images: SSD after the best linear change of contrast a m."""

    def __init__(self, target: Target, warped: Array) -> None:
        self._target, self._centered = target, target.center(warped)
        self._variance = target.dot(self._centered, self._centered) + 1e-12 * target.total_weight
        self._gain = target.dot(self._centered, target.centered) / self._variance
        self._residual = self._gain * self._centered - target.centered
        self.value = target.grid.cell_volume * target.dot(self._residual, self._residual) / 2

    def derivative(self) -> Array:
        return np.asarray(self._gain * self._target.weight * self._residual)

    def curvature(self, increment: Array) -> Array:
        centered = self._target.center(increment)
        along = self._target.dot(centered, self._centered) / self._variance
        return np.asarray(self.stiffness() * (centered - along * self._centered))

    def stiffness(self) -> Array:
        return self._gain**2 * self._target.weight


class LocalCorrelation:
    """D = c ∫ w (1 - ρ²), with ρ² = (cov + ε)² / ((var m + ε)(var f + ε)) in each window.

    ε acts as faint noise that both images share: flat windows agree, and m = f is a minimum.
    """

    def __init__(self, target: Target, warped: Array) -> None:
        self._target, self._warped = target, warped
        self._moments = target.window_mean(similarity.moments(warped, target.fixed))
        self._coefficients = similarity.correlate(
            self._moments, target.local_moments, target.weight, LNCC_WEIGHT, LNCC_EPSILON
        )
        self.value = target.grid.cell_volume * target.grid.dot(self._moments[2], None)

    def derivative(self) -> Array:
        means = self._target.window_mean(self._coefficients)
        return similarity.correlation_derivative(means, self._warped, self._target.fixed)

    def curvature(self, increment: Array) -> Array:
        """In each window, B times the part of the increment that no change of contrast explains."""
        window_mean, (mean, variance, _) = self._target.window_mean, self._moments
        offset, product = window_mean(np.stack([increment, increment * self._warped]))
        gain = (product - mean * offset) / variance
        explained = window_mean(self._coefficients[1] * np.stack([offset - gain * mean, gain]))
        return np.asarray(self._stiffness * increment - explained[0] - explained[1] * self._warped)

    def stiffness(self) -> Array:
        return self._stiffness

    @cached_property
    def _stiffness(self) -> Array:
        return self._target.window_mean(self._coefficients[1])


class MutualInformation:
    """D = c (∫ w) H(f | m): the fixed image's entropy less the mutual information."""

    def __init__(self, target: Target, warped: Array) -> None:
        self._target, self._warped = target, warped
        counts = similarity.joint_histogram(target.fixed, warped, target.weight, MI_BINS)
        # A trace of every pair keeps the logarithm, and so the force on rare pairs, bounded.
        self._counts = target.grid.total(counts) + 1e-7 * target.total_weight
        self._surprise = -MI_WEIGHT * np.log(self._counts / self._counts.sum(axis=0))
        self.value = target.grid.cell_volume * float((self._counts * self._surprise).sum())

    def derivative(self) -> Array:
        target = self._target
        return similarity.histogram_derivative(
            target.fixed, self._warped, target.weight, self._surprise
        )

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
        per_voxel = np.interp(place, np.arange(MI_BINS - 2), information[: MI_BINS - 2])
        return np.asarray(self._target.weight * per_voxel.astype(place.dtype))


DISTANCES: dict[str, type[Distance]] = {
    "ssd": SquaredDifferences,
    "ncc": Correlation,
    "lncc": LocalCorrelation,
    "mi": MutualInformation,
}
