"""Bias correction: removes a smooth gain between two images, such as a coil's. Collective."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.images.levels import Level

DARK = 0.015
"""Below this, an intensity is mostly background and noise."""
EXPLAINED, LEAST = 0.6, 0.15
"""A gain may leave at most this fraction of the log ratio's spread, and must spread this much."""


def unshaded(level: Level, coarse: Level) -> Level:
    """Fit a gain on the `coarse` copy, and remove it from the image that it makes flatter.

    Local correlation ignores a gain that is constant in a window, but not its slope there.
    """
    both = coarse.shared_weight > 0.9
    both &= ~(coarse.grid.indices() % 2).any(axis=0)  # few samples, as all ranks hold them
    for channel, pair in enumerate(zip(coarse.moving[: level.images], coarse.fixed, strict=False)):
        lit = both & (np.minimum(*pair) > DARK)
        samples = np.vstack(
            [
                coarse.grid.indices()[:, lit] / np.reshape(coarse.grid.shape, (-1, 1)),
                *(np.log(image[lit]) for image in pair),
            ]
        )
        samples = np.hstack(coarse.grid.comm.allgather(samples))
        places, logs = samples[:-2], samples[-2:]
        if places.shape[1] < 100:
            continue
        terms = np.transpose(_monomials(places))
        coefficients = _robust_fit(terms, logs[0] - logs[1])
        gain = terms @ coefficients
        left = _spread(logs[0] - logs[1] - gain)
        if _spread(gain) < LEAST or left > EXPLAINED * _spread(logs[0] - logs[1]):
            continue
        side = int(np.var(logs[1] + gain) < np.var(logs[0] - gain))
        name = ("moving", "fixed")[side]
        images = getattr(level, name).copy()
        field = np.clip(_polynomial(level.grid, coefficients), gain.min() - 0.2, gain.max() + 0.2)
        images[channel] *= np.exp(field if side else -field)
        noise = np.array(np.broadcast_to(level.noise, (len(images), 2)))
        noise[channel, side] *= np.exp(2 * np.median(gain if side else -gain))
        level = replace(level, noise=noise, **{name: images})
    return level


def _monomials(places: Array | list[Array]) -> list[Array]:
    """Return the monomials of degree 2 at most."""
    return [a * b for a, b in combinations_with_replacement([1 + 0 * places[0], *places], 2)]


def _polynomial(grid: Grid, coefficients: Array) -> Array:
    axes = (np.arange(s.start, s.stop) / n for s, n in zip(grid.slices, grid.shape, strict=True))
    total = grid.zeros()
    for coefficient, term in zip(coefficients, _monomials([*np.ix_(*axes)]), strict=True):
        total += coefficient * term
    return total


def _robust_fit(terms: Array, values: Array) -> Array:
    weights = np.ones(len(values))
    for _ in range(8):
        weighted = terms.T * weights
        coefficients = np.linalg.lstsq(weighted @ terms, weighted @ values, rcond=1e-10)[0]
        residual = values - terms @ coefficients
        weights = 1 / (1 + (residual / (2 * _spread(residual) + 1e-6)) ** 2)
    return np.asarray(coefficients)


def _spread(values: Array) -> float:
    return float(np.median(np.abs(values - np.median(values))))
