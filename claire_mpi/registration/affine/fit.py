"""The local fit of a matrix: each image is compared with the other on its own grid.

Exchanging the images thus gives the same objective of the inverse matrix. All is collective.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import log

import numpy as np

from claire_mpi.io.geometry import transformed
from claire_mpi.kernels.library import Array
from claire_mpi.registration.affine.motions import cayley, mirrors, scale_of
from claire_mpi.registration.affine.terms import Evaluation, Mismatch, Term, distortion, of_inverse
from claire_mpi.registration.affine.views import View, overlaps

DISTORTION_PENALTY = 0.03
"""The weight of a squared change of shape, relative to the mismatch. It prevents a collapse."""
LONGEST_STEP, MOST_EVALUATIONS, MOST_SCALE = 1.5, 16, 3.0
DAMPING = 1e-3
"""This fraction of the mean curvature is added, for motions that the images do not constrain."""


def fit(
    views: Sequence[View],
    channel_weights: Sequence[float],
    start: Array,
    generators: Array,
    tolerance: float,
    guides: Sequence[Term] = (),
) -> Array:
    """Improve `start` along the generators, until a step moves by under `tolerance` cells."""
    one, two = overlaps(views, start)
    terms: list[Term] = [
        Mismatch(one, two, channel_weights, start),
        partial(of_inverse, Mismatch(two, one, channel_weights, np.linalg.inv(start))),
    ]
    first = [term(start) for term in terms]
    terms += [
        partial(distortion, DISTORTION_PENALTY * max(sum(part.value for part in first), 0)),
        *guides,
    ]
    first += [term(start) for term in terms[2:]]

    def summed(parts: Sequence[Evaluation], at: Array) -> tuple[float, Array]:
        gradient = np.tensordot(at @ generators, np.sum([part.slopes for part in parts], axis=0))
        return sum(part.value for part in parts), gradient

    def objective(at: Array) -> tuple[float, Array]:
        return summed([term(at) for term in terms], at)

    hessian = np.sum([part.curvature(start @ generators) for part in first], axis=0)
    metric = _metric(one, two, start, generators)
    return _descend(objective, start, *summed(first, start), hessian, generators, metric, tolerance)


def _metric(one: View, two: View, matrix: Array, generators: Array) -> Array:
    """Return the mean squared motion, in cells, halfway to the corners of the smaller box."""
    both = one.box.corners, transformed(np.linalg.inv(matrix), two.box.corners)
    corners = min(both, key=lambda points: float(points.var(axis=1).sum()))
    points = np.vstack([(corners + corners.mean(axis=1)[:, None]) / 2, np.ones(len(corners.T))])
    moves = (one.box.to_index @ generators)[:, :-1] @ points
    return np.asarray(np.einsum("kap,lap->kl", moves, moves) / len(corners.T))


def _descend(
    objective: Callable[[Array], tuple[float, Array]],
    matrix: Array,
    value: float,
    gradient: Array,
    hessian: Array,
    generators: Array,
    metric: Array,
    tolerance: float,
) -> Array:
    """Minimise by BFGS on the matrix group, within a trust region."""
    mean = np.trace(np.linalg.solve(metric, hessian)) / len(metric)
    if not mean > 1e-9:
        return matrix
    hessian = hessian + DAMPING * mean * metric
    reach, scaled = LONGEST_STEP, False
    for _ in range(MOST_EVALUATIONS):
        step = -np.linalg.solve(hessian, gradient)
        length = np.sqrt(step @ metric @ step)
        # Before its first correction the curvature may be too high, and a step too short.
        if min(length, reach) < (tolerance if scaled else tolerance / 5):
            break
        step *= min(1, reach / length)
        trial = matrix @ cayley(np.tensordot(step, generators, 1))
        if not _is_sane(trial, matrix):
            reach = min(length, reach) / 3
            continue
        new_value, new_gradient = objective(trial)
        change = new_gradient - gradient
        if change @ step > 0 and not scaled:
            hessian *= np.clip(change @ step / (step @ hessian @ step), 0.1, 10)
            scaled = True
        hessian = _updated(hessian, step, change)
        if new_value <= value + 1e-6:
            matrix, value, gradient = trial, new_value, new_gradient
            reach = min(2 * reach, LONGEST_STEP)
        else:
            reach = min(length, reach) / 2
    return matrix


def _updated(hessian: Array, step: Array, change: Array) -> Array:
    """Return the BFGS update with Powell's damping, which keeps the Hessian positive definite."""
    expected = hessian @ step
    if change @ step < 0.2 * expected @ step:
        fraction = 0.8 * (expected @ step) / ((expected - change) @ step)
        change = fraction * change + (1 - fraction) * expected
    gained, lost = (np.outer(v, v) / (v @ step) for v in (change, expected))
    return np.asarray(hessian + gained - lost)


def _is_sane(trial: Array, matrix: Array) -> bool:
    new, old = (abs(log(scale_of(m) + 1e-30)) for m in (trial, matrix))
    return mirrors(trial) == mirrors(matrix) and new < max(log(MOST_SCALE), old + 0.01)
