"""The terms of the affine objective, as functions of the matrix. All is collective."""

from collections.abc import Callable, Sequence
from functools import partial
from math import exp, log1p
from typing import NamedTuple

import numpy as np

from claire_mpi.kernels import stencil
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import Exchange
from claire_mpi.registration.affine.views import View

RADIUS = 2
LEAST_FLAT, MOST_FLAT, NOISE_FLAT = 0.03, 0.6, {2: 8.0, 3: 3.0}
"""A window counts as flat below about twice the noise's variance, within these limits."""
LEAST_SPREAD, TOLERATED = 0.02, 8.0
"""δ is at least this, plus the square of so many times a typical window's 1 - ρ²."""


class Evaluation(NamedTuple):
    value: float
    slopes: Array
    """The derivative by each entry of the matrix."""
    curvature: Callable[[Array], Array]
    """A positive semidefinite approximation of the Hessian, along given changes of the matrix."""


Term = Callable[[Array], Evaluation]


class Mismatch:
    """The mean of log(1 + δ - ρ²) over the windows of one view, scaled to lie in [0, 1].

    For small δ it is the local mutual information of Gaussian intensities: a window pulls the more
    the better it matches, and what only one image shows hardly pulls at all. δ grows where no
    matrix fits well, as between two subjects, and all windows then count alike. Both δ and the
    overlap that is compared are those at the matrix `start`.
    """

    def __init__(
        self, own: View, other: View, channel_weights: Sequence[float], start: Array
    ) -> None:
        self.own, self.other, self.grid = own, other, own.grid
        self._pad = Exchange(own.grid, own.grid, ghost=RADIUS, purpose="ghost")
        self._nodes = [
            _staggered(n)[part].astype(own.grid.dtype)
            for n, part in zip(own.grid.shape, own.grid.slices, strict=True)
        ]
        self._places = np.array(np.meshgrid(*self._nodes, indexing="ij"))
        points = self._points(start)
        self.weight = own.weight * other.weight_at(points)
        self._per_weight = 1 / (self._sum(self.weight) + 1e-6)
        self._channels = []
        for channel_weight, ours, theirs, our_flat, flat in zip(
            channel_weights,
            own.images_at(self._places),
            other.images_at(points),
            _flat(own),
            _flat(other),
            strict=True,
        ):
            mean, variance = self._spread(ours, our_flat)
            _, their_variance, covariance = self._moments(theirs, flat, ours, mean)
            present = 1 - our_flat / variance
            both = self.weight * (present * (1 - flat / their_variance)) ** 2
            misfit = np.maximum(1 - covariance**2 / (variance * their_variance), 1e-3)
            typical = exp(self.grid.dot(both, np.log(misfit)) / (self.grid.sum(both) + 1e-30))
            delta = LEAST_SPREAD + (TOLERATED * typical) ** 2
            factor = (
                channel_weight / max(self.grid.dot(self.weight, present**2), 1) / log1p(1 / delta)
            )
            self._channels.append((ours, mean, variance, flat, delta, factor))

    def __call__(self, matrix: Array) -> Evaluation:
        points, value, curvatures = self._points(matrix), 1.0, []
        forces = np.zeros_like(points)
        sampled = self.other.images_at(points, slopes=True)
        for channel, theirs in zip(self._channels, sampled, strict=True):
            (ours, our_mean, our_variance, flat, delta, factor), image = channel, theirs[0]
            mean, variance, covariance = self._moments(image, flat, ours, our_mean)
            gain = covariance / (variance * our_variance)
            match = np.minimum(gain * covariance, 1)
            value += factor * self.grid.dot(self.weight, np.log1p(match / -(1 + delta)))
            pull = self.weight * (2 * factor) / (1 + delta - match)
            curvatures.append(pull * match / our_variance)
            a = pull * gain * self._per_weight
            b = a * covariance / variance
            residual = image * self._sum(b) - ours * self._sum(a)
            residual += self._sum(a * our_mean - b * mean)
            residual *= self.weight
            forces += residual * theirs[1:]
        for force, index, n in zip(forces, points, self.other.box.shape, strict=True):
            force *= (index > 0) & (index < n - 1)
        moments = self.grid.total(self._first_moments(forces))
        slopes = self.other.box.to_index[:-1].T @ moments @ self.own.box.to_space.T
        return Evaluation(value, slopes, partial(self._curvature, matrix, curvatures))

    def _curvature(self, matrix: Array, curvatures: Sequence[Array], changes: Array) -> Array:
        """Return the Gauss-Newton Hessian from every other node, using this image's gradient."""
        own, ndim = self.own, self.grid.ndim
        some = tuple(slice(start % 2, None, 2) for start in self.grid.start)
        places = [*(index[some] for index in self._places), 1]
        total = np.zeros((ndim * (ndim + 1),) * 2)
        for image, field in zip(own.images, curvatures, strict=True):
            root = np.sqrt(2**ndim * field[some].clip(0))
            rows = [(root * s[some] * x).ravel() for s in own.differences(image) for x in places]
            jacobian = np.array(rows, np.float64)
            total += jacobian @ jacobian.T
        moves = own.box.to_index @ np.linalg.inv(matrix) @ changes @ own.box.to_space
        flat = moves[:, :-1].reshape(len(changes), -1)
        return np.asarray(flat @ self.grid.total(total) @ flat.T)

    def _points(self, matrix: Array) -> Array:
        to_other = (self.other.box.to_index @ matrix @ self.own.box.to_space)[:-1]
        translation = to_other * np.eye(len(matrix))[-1]
        return self.grid.affine(translation, self._places, to_other[:, :-1].copy())

    def _sum(self, field: Array) -> Array:
        out = np.empty_like(field)
        stencil.convolve(self._pad(field), [np.ones(2 * RADIUS + 1)] * field.ndim, out)
        return out

    def _mean(self, field: Array) -> Array:
        return np.asarray(self._sum(self.weight * field) * self._per_weight)

    def _spread(self, image: Array, flat: float) -> tuple[Array, Array]:
        mean = self._mean(image)
        return mean, np.maximum(self._mean(image**2) - mean**2, 0) + flat

    def _moments(
        self, image: Array, flat: float, ours: Array, our_mean: Array
    ) -> tuple[Array, Array, Array]:
        mean, variance = self._spread(image, flat)
        return mean, variance, self._mean(image * ours) - mean * our_mean

    def _first_moments(self, fields: Array) -> Array:
        """Return Σ field · (position, 1) over this rank's nodes."""
        *slow, fast = self._nodes
        rows, weighted = np.moveaxis(fields @ np.stack([np.ones_like(fast), fast], 1), -1, 0)
        parts = [*(rows * place for place in np.meshgrid(*slow, indexing="ij")), weighted, rows]
        return np.stack([p.sum(axis=tuple(range(1, p.ndim)), dtype=np.float64) for p in parts], 1)


def of_inverse(term: Term, matrix: Array) -> Evaluation:
    """Evaluate a term at the inverse matrix, with derivatives by the matrix itself."""
    inverse = np.linalg.inv(matrix)
    value, slopes, curvature = term(inverse)
    return Evaluation(
        value,
        -inverse.T @ slopes @ inverse.T,
        lambda changes: curvature(inverse @ changes @ inverse),
    )


def distortion(penalty: float, matrix: Array) -> Evaluation:
    """Evaluate penalty · Σ (log σ - mean)² over the singular values σ. Similarities cost 0."""
    left, stretches, right = np.linalg.svd(matrix[:-1, :-1])
    logs, unit = np.log(stretches) - np.log(stretches).mean(), np.eye(len(stretches))
    slopes = np.zeros_like(matrix)
    slopes[:-1, :-1] = left * (2 * penalty * logs / stretches) @ right

    def curvature(changes: Array) -> Array:
        moves = (np.linalg.inv(matrix) @ changes)[:, :-1, :-1]
        strains = (moves + moves.swapaxes(1, 2)) / 2
        strains -= np.einsum("kii,ab->kab", strains, unit) / len(unit)
        return np.asarray(2 * penalty * np.einsum("kab,lab->kl", strains, strains))

    return Evaluation(penalty * float(logs @ logs), slopes, curvature)


def _flat(view: View) -> list[float]:
    factor = NOISE_FLAT[view.grid.ndim]
    return [min(max(factor * slope**2, LEAST_FLAT), MOST_FLAT) for slope in view.faint_slopes]


def _staggered(count: int) -> Array:
    """Return the nodes of an axis, each moved by up to half a cell, symmetrically.

    Interpolation smooths noise between the nodes. Sampled on the nodes themselves, two noisy scans
    of an unmoved subject would thus seem to match best when rotated a little.
    """
    nodes = np.arange(count)
    offsets = (nodes - (count - 1) / 2) * (5**0.5 - 1) / 2
    return np.asarray(np.clip(nodes + offsets - offsets.round(), 0, count - 1))
