"""Landmarks in the initial alignment: they give its start, and a term of its objective.

Points are (ndim, n), each set in its own space.
"""

from functools import partial

import numpy as np

from claire_mpi.io.geometry import nearest_orthogonal
from claire_mpi.kernels.library import Array
from claire_mpi.registration.affine.motions import homogeneous, scale_of
from claire_mpi.registration.affine.terms import Evaluation, Term, of_inverse

CLEARLY_BETTER = 0.3
"""A reflection counts as better if it leaves less than this fraction of the misfit."""


def procrustes(first: Array, second: Array, scaling: bool, cell: float) -> tuple[Array, bool]:
    """Fit a matrix to two sets of points, and say whether an unused reflection fits better.

    A rotation that the points leave undetermined stays as the headers have it. A reflection is used
    only in 2D. Distances below one `cell` count as noise.
    """
    ndim, means = len(first), [points.mean(axis=1, keepdims=True) for points in (first, second)]
    one, two = first - means[0], second - means[1]
    spreads = [np.sqrt((points**2).sum(axis=0).mean()) for points in (one, two)]
    scale = spreads[1] / spreads[0] if scaling and min(spreads) > 2 * cell else 1.0
    covariance = two @ one.T + 1e-2 * cell**2 * np.eye(ndim)
    plain, mirrored = (scale * nearest_orthogonal(covariance, sign) for sign in (1, -1))
    misfits = [np.sqrt(((m @ one - two) ** 2).sum(axis=0).mean()) for m in (plain, mirrored)]
    better = bool(misfits[1] + cell * scale / 4 < CLEARLY_BETTER * misfits[0])
    linear = mirrored if better and ndim == 2 else plain
    return homogeneous(linear, (means[1] - linear @ means[0])[:, 0]), better and ndim == 3


def pulls(first: Array, second: Array, weight: float, matrix: Array) -> list[Term]:
    """Return the terms weight · (mean squared distance), one in each space."""
    there = partial(_pull, first, second, weight / scale_of(matrix) ** 2)
    return [there, partial(of_inverse, partial(_pull, second, first, weight))]


def _pull(points: Array, targets: Array, weight: float, matrix: Array) -> Evaluation:
    count = points.shape[1]
    points, weight = np.vstack([points, np.ones(count)]), weight / count
    gaps = matrix @ points - np.vstack([targets, np.ones(count)])

    def curvature(changes: Array) -> Array:
        moves = changes @ points
        return np.asarray(2 * weight * np.einsum("kan,lan->kl", moves, moves))

    return Evaluation(weight * float((gaps**2).sum()), 2 * weight * gaps @ points.T, curvature)
