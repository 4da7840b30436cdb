"""Measures the statistics of a pair, from which its method is chosen. All is collective."""

from dataclasses import replace

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.tasks import deal
from claire_mpi.registration.images.corrections import corrected
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.images.pairs import Side
from claire_mpi.registration.images.thumbnails import Thumbnails
from claire_mpi.registration.method import Method, PairStatistics
from claire_mpi.registration.model.agreement import agreement
from claire_mpi.registration.solve import coarse
from claire_mpi.registration.solve.contest import Start

PENALTY = 30.0
"""The pair is aligned with so many times the run's β, which keeps noise from passing for motion."""
STILL = 0.25
"""The least motion that this can tell, in voxels."""
BINS = 24


def are_shapes(thumbnails: Thumbnails, matrix: Array) -> bool:
    """Return whether both images are black and white alike."""
    level = thumbnails.under(matrix)
    sides = thumbnails.pair.fixed, thumbnails.pair.moving
    if not all(_is_black_and_white(side, level.main) for side in sides):
        return False
    one, two = (image[level.main].ravel() for image in (level.fixed, level.moving))
    return bool(np.cov(one, two, aweights=level.shared_weight.ravel().clip(1e-6))[0, 1] > 0)


def measure(thumbnails: Thumbnails, start: Start, method: Method, shapes: bool) -> PairStatistics:
    """Return the statistics after a strongly regularised solve from the start."""
    pair, level = thumbnails.pair, thumbnails.under(start.matrix)
    voxel = min(np.divide(thumbnails.finest.lengths, thumbnails.finest.geometry.shape))
    noise = pair.noise(thumbnails.finest.geometry, start.matrix)

    def work(level: Level) -> PairStatistics:
        even = corrected(level, method, shapes)
        small = even.shrunk(coarse.NODES[level.grid.ndim])
        velocity = coarse.descend(
            small, method, PENALTY, start.velocity(level) if start.searches else None
        )
        met, moves = coarse.warp(small, method, velocity)
        lengths = np.linalg.norm(moves[:, _tissue(met)].T * met.grid.spacing, axis=1) / voxel
        if not start.descends:  # The contest has shown that descent leads astray.
            met = coarse.warp(small, method, None)[0]
        tissue = met.weight > 0 if shapes else _tissue(met)
        gains = np.divide(even.noise, np.maximum(level.noise, 1e-30))  # of the shading's removal
        found = PairStatistics(
            shapes=shapes,
            noise=float((noise * gains)[met.main].mean()),
            motion=max(float(np.quantile(np.append(lengths, 0), 0.999)), STILL),
            local_correlation=agreement(met),
            descent_ratio=start.descent_ratio,
            samples=np.count_nonzero(tissue),
        )
        linear, curve = _residuals(met.moving[met.main][tissue], met.fixed[met.main][tissue])
        return replace(found, linear_residual=linear, curve_residual=curve)

    return deal(thumbnails.comm, work, [level])[0]


def _is_black_and_white(side: Side, channel: int) -> bool:
    grid, values = side.channels[channel].grid, side.channels[channel].values
    low, high = grid.min(values), grid.max(values)
    margin = 0.1 * (high - low)
    ends = values < low + margin, values > high - margin
    dark, bright = (grid.sum(np.count_nonzero(end)) / grid.size for end in ends)
    return bright + dark >= 1 - 0.5 * min(bright, dark)


def _tissue(level: Level) -> Array:
    """Return where neither image shows its background, which is the fuller end of its range."""
    tissue = level.weight > 0.5
    for image in level.fixed[level.main], level.moving[level.main]:
        dark, bright = image < 0.1, image > 0.9
        tissue &= ~dark if dark.sum() >= bright.sum() else ~bright
    return np.asarray(tissue if tissue.sum() >= 50 else level.weight > 0)


def _residuals(moving: Array, fixed: Array) -> tuple[float, float]:
    """Return the fractions of one image's variance that a line and a curve in the other leave."""
    bins = [
        np.minimum(values.clip(0, 1) * BINS, BINS - 1).astype(int) for values in (moving, fixed)
    ]
    joint = np.bincount(bins[0] * BINS + bins[1], minlength=BINS**2).reshape(BINS, BINS) + 1e-9
    joint /= joint.sum()
    m, f = (np.arange(BINS) - joint.sum(axis) @ np.arange(BINS) for axis in (1, 0))
    variances = joint.sum(1) @ m**2, joint.sum(0) @ f**2
    by_line = (m @ joint @ f) ** 2 / (variances[0] * variances[1])
    explained = ((m @ joint) ** 2 / joint.sum(0)).sum(), ((joint @ f) ** 2 / joint.sum(1)).sum()
    by_curve = max(explained[0] / variances[0], explained[1] / variances[1])
    return float(1 - by_line), float(1 - by_curve)
