"""Turns a file's values into intensities that can be compared. All is collective.

What is hidden (masked, missing, or a scanner's padding) is replaced before anything else is
measured, so it has no effect at all.
"""

from dataclasses import replace
from math import ceil, sqrt

import numpy as np
from mpi4py import MPI

from claire_mpi.kernels.library import Array
from claire_mpi.operators.filters import convolve
from claire_mpi.operators.resampling import Resampler, blurring
from claire_mpi.operators.statistics import profiles, quantiles
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.images.volumes import Volume

WILD = 10
"""An outlier this many times the usual range beyond it is replaced by its neighbours' median."""
BELOW_AIR, GAP = -1100, 0.15
"""Padding lies below any CT number, or else this fraction of the other values' range from them."""
MARKERS = (0.003, 0.01, 0.03)
"""The fractions of the voxels that metal or a marker may fill."""


def padding(volume: Volume, shown: Array | None) -> Array | None:
    """Return where the image has a constant value that means "not scanned", or None.

    Padding borders on the image's own background, includes a corner, and leaves a field of view
    that spans the grid. The black around a skull-stripped brain is not padding, as it borders on
    tissue.
    """
    grid, values = volume.grid, volume.values
    some = _sample(grid, values, shown)
    for sign in (1, -1):
        end = grid.min(some) if sign > 0 else grid.max(some)
        rest = some[some != end]
        if not 0.3 < grid.sum(rest.size) / max(grid.sum(some.size), 1) < 0.995:
            continue
        near, far = quantiles(grid, rest, (2e-3, 0.998))[::sign]
        if not abs(near - end) > GAP * abs(far - near) > 0:
            continue
        padded = values == end if shown is None else (values == end) & shown
        if sign > 0 and end <= BELOW_AIR < near:
            return np.asarray(padded)
        ends = (
            np.isin(np.arange(s.start, s.stop), (0, n - 1))
            for s, n in zip(grid.slices, grid.shape, strict=True)
        )
        if not grid.sum(padded[np.ix_(*ends)]):
            continue
        inside = ~padded if shown is None else ~padded & shown
        spans = [np.mean(p > 0) for p in profiles(grid, inside.astype(grid.dtype), MPI.MAX)]
        beside = convolve(grid, padded.astype(grid.dtype), [np.ones(3)] * grid.ndim, "edge") > 0
        rim = (values[beside & inside] - near) / (far - near)
        flat = max(grid.sum(np.abs(rim - level) < 0.1) for level in (0, 1))
        if min(spans) > 0.9 and flat > 0.5 * grid.sum(rim.size):
            return np.asarray(padded)
    return None


def filled(grid: Grid, values: Array, shown: Array) -> Array:
    """Fill all but the `shown` voxels smoothly from those, by a pyramid of means."""
    weighted = np.stack([np.where(shown, values, 0), shown]).astype(grid.dtype, copy=False)
    return np.where(shown, values, _continued(grid, weighted))


def _continued(grid: Grid, weighted: Array) -> Array:
    """Divide values by their weights, and fall back on a coarser grid where the weight is 0."""
    if max(grid.shape) <= 2:
        return np.full_like(weighted[0], grid.sum(weighted[0]) / grid.sum(weighted[1]))
    coarse = grid.resized([max(ceil(n / 2), 2) for n in grid.shape])
    steps = np.divide(grid.shape, coarse.shape)
    down = Resampler(grid, coarse, [blurring(s, (s - 1) / 2, 0.65) for s in steps], "edge")
    up = Resampler(coarse, grid, [blurring(1 / s, (1 / s - 1) / 2, 0.5) for s in steps], "edge")
    guess = up(_continued(coarse, down(weighted)))
    return np.asarray((weighted[0] + 1e-2 * guess) / (weighted[1] + 1e-2))


def normalized(volume: Volume, clip: float, shown: Array | None) -> Volume:
    """Map the quantiles `clip` and 1 - `clip` of the shown voxels to 0 and 1, and clip."""
    grid, known = volume.grid, volume.values if shown is None else volume.values[shown]
    least, most = grid.min(known), grid.max(known)
    low, high = _usual_range(volume, known, clip) if clip else (least, most)
    if low == high:
        low, high = least, most
    values, reach = np.clip(volume.values, low, high), WILD * (high - low)
    if least < low - reach or most > high + reach:
        # If only clipped, an outlier would be a speck that the map deforms to hide.
        wild = np.array(np.nonzero((volume.values < low - reach) | (volume.values > high + reach)))
        padded, steps = grid.pad(values, 1, "edge"), np.eye(len(wild), dtype=int)
        around = [padded[tuple(wild + 1 + step[:, None])] for step in (*steps, *-steps)]
        values[tuple(wild)] = np.median(around, axis=0)
    values -= low
    values /= high - low or 1.0
    return replace(volume, values=values, noise=volume.noise / (high - low or 1.0) ** 2)


def _usual_range(volume: Volume, known: Array, clip: float) -> tuple[float, float]:
    """Return the quantiles, or a narrower range if a few very bright voxels would set it."""
    fractions = [fraction * times for fraction in MARKERS for times in (1, 2)]
    low, high, *tops = quantiles(volume.grid, known, (clip, 1 - clip, *(1 - s for s in fractions)))
    for top, below in zip(tops[::2], tops[1::2], strict=True):
        tissue = below - low > max(0.7 * (top - low), 10 * sqrt(volume.noise))
        if tissue and high - low > 3 * (top - low):
            return low, low + 1.5 * (top - low)
    return low, high


def noise(volume: Volume, shown: Array | None) -> float:
    """Estimate the variance of white noise, from the median of a mixed second difference.

    Edges hardly affect that median. A background at the minimum value has no noise, and is left
    out.
    """
    grid, spacing = volume.grid, np.array(volume.geometry.spacing)
    fine = spacing <= max(2 * spacing.min(), np.sort(spacing)[1])
    filters = [np.array([1, -2, 1]) / sqrt(6) if own else np.ones(1) for own in fine]
    values = _sample(grid, volume.values, shown)
    sizes = _sample(grid, np.abs(convolve(grid, volume.values, filters, "edge")), shown)
    sizes = sizes[values > grid.min(values)]
    return (quantiles(grid, sizes, (0.5,))[0] / 0.6745) ** 2 if grid.sum(sizes.size) else 0.0


def _sample(grid: Grid, values: Array, shown: Array | None) -> Array:
    """Return the shown values on a sparse lattice, which does not depend on the ranks."""
    stride = max(int((grid.size / 2e5) ** (1 / grid.ndim)), 1)
    lattice = tuple(slice(-start % stride, None, stride) for start in grid.start)
    return values[lattice].ravel() if shown is None else values[lattice][shown[lattice]]
