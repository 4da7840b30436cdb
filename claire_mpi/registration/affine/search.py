"""Finds the best translation for each of many rotations, by correlating edges with FFTs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy import fft

from claire_mpi.kernels.library import Array
from claire_mpi.registration.affine.edges import features
from claire_mpi.registration.affine.motions import homogeneous
from claire_mpi.registration.affine.views import Shape, View, differences

BATCH = 2**16
"""The number of nodes that are transformed at a time."""


@dataclass(frozen=True)
class Trial:
    matrix: Array
    score: float


def best_translations(
    views: Sequence[View],
    channel_weights: Sequence[float],
    scale: float,
    rotations: Array,
    pitch: float,
) -> list[Trial]:
    """For each rotation R, find the best map x -> scale · R (x - t) between the two spaces.

    Each rank holds both views whole. `pitch` is the lattice's step in the first space.
    """
    first, second = views
    first = first.view(first.box.shape_for(pitch))
    second = second.view(second.box.shape_for(pitch * scale))
    unit = np.eye(first.grid.ndim)[None]
    still, unrotated = _extent(first, pitch * unit), _extent(second, pitch * scale * unit)
    steps = pitch * scale * rotations
    rotated = np.minimum(_extent(second, steps), np.maximum(still, unrotated))
    # Only translations that leave less than half of the smaller image inside wrap around.
    least = np.maximum(still, rotated) + np.minimum(still, rotated) // 2
    period = tuple(fft.next_fast_len(int(n), real=True) for n in least)

    spectra, energy = [], 1e-30
    for field in _edges(first, channel_weights, pitch * unit, tuple(still)):
        spectra.append(_spectrum(field, period))
        energy += _energy(field)[0]
    found = []
    for batch in np.array_split(steps, min(len(steps), 1 + len(steps) * prod(period) // BATCH)):
        total = np.zeros((len(batch), *spectra[0].shape[1:]), np.complex64)
        energies = np.full(len(batch), 1e-30)
        fields = _edges(second, channel_weights, batch, tuple(rotated))
        for spectrum, field in zip(spectra, fields, strict=True):
            total += spectrum * _spectrum(field, period).conj()
            energies += _energy(field)
        sums = fft.irfftn(total, period).reshape(len(batch), -1)
        # This lies between a cosine and a fraction of the smaller image, which may be a part.
        norms = np.sqrt(np.minimum(energy, energies) * np.sqrt(energy * energies))
        scores = sums.max(axis=1) / norms
        lags = np.transpose(np.unravel_index(sums.argmax(axis=1), period)) - (still - rotated) / 2
        lags -= np.round(lags / period) * period
        for step, lag, score in zip(batch, lags, scores, strict=True):
            translation = _middle(second) - step @ (lag + _middle(first) / pitch)
            found.append(Trial(homogeneous(step / pitch, translation), float(score)))
    return found


def _middle(view: View) -> Array:
    return np.asarray(view.box.corners.mean(axis=1))


def _extent(view: View, steps: Array) -> Array:
    """Return the shape that lattices of these steps need to hold the view's inscribed ellipsoid."""
    edges = np.linalg.solve(steps, (view.box.to_space[:-1, :-1] * view.box.shape)[None])
    return np.asarray(np.linalg.norm(edges, axis=2).max(axis=0).round().clip(2).astype(int))


def _edges(
    view: View, channel_weights: Sequence[float], steps: Array, shape: Shape
) -> Iterator[Array]:
    """Yield each edge feature as (lattices, *shape), on lattices about the view's centre."""
    ndim, dtype = len(shape), view.grid.dtype
    nodes = np.indices([n + 2 for n in shape], dtype).reshape(ndim, -1)
    nodes -= (np.array(shape, dtype)[:, None] + 1) / 2
    points = (view.box.to_index[:-1, :-1] @ steps).astype(dtype) @ nodes
    points += (np.array(view.box.shape, dtype)[:, None] - 1) / 2
    points = np.ascontiguousarray(points.swapaxes(0, 1)).reshape(ndim, -1, *np.add(shape, 2))
    weight = view.weight_at(points[(..., *[slice(1, -1)] * ndim)])
    for channel_weight, image in zip(channel_weights, view.images_at(points), strict=True):
        yield from features(differences(image, ndim), weight * channel_weight**0.5)


def _spectrum(fields: Array, period: Shape) -> Array:
    """Transform axis by axis, which avoids transforming the zero padding."""
    spectrum = fft.rfft(fields.astype(np.float32, copy=False), period[-1])
    for axis in range(len(period) - 1, 0, -1):
        spectrum = fft.fft(spectrum, period[axis - 1], axis)
    return np.asarray(spectrum)


def _energy(fields: Array) -> Array:
    flat = fields.reshape(len(fields), -1)
    return np.asarray(np.einsum("ij,ij->i", flat, flat), np.float64)
