"""The matrix on which most distinct block matches agree, found by random sampling (RANSAC).

An outline has no distinct match, and so it gets no vote. All is collective.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.tasks import deal
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.images.thumbnails import Thumbnails
from claire_mpi.registration.matching.blocks import APART, Matches, match_blocks

NODES, FAR = {2: 144, 3: 32}, 0.33
"""The grid of the wide search, and its reach as a fraction of the mean side."""
NEAR = {2: 12, 3: 4}
"""The reach, in voxels of the thumbnails, within which a matrix is tested and refined."""
TRIALS, MOST_STRAIN = 1000, 0.3
SETTLED, CLEARLY_MORE = 0.3, 1.5
"""A matrix stands if this fraction of the blocks support it, or no other has so many times more."""


def outvote(
    thumbnails: Thumbnails, matrix: Array, constrain: Callable[[Array], Array]
) -> Array | None:
    """Return a matrix that has clearly more support than the given one, if the blocks find any.

    `constrain` gives the nearest matrix of the kind that is sought.
    """
    ndim, matched = thumbnails.domain.geometry.ndim, partial(_matched, thumbnails)
    matches = matched(thumbnails.under(matrix), NEAR[ndim])
    if _support(matches) >= SETTLED * matches.textured.sum():
        return None
    level = thumbnails.under(np.eye(4))
    if not level.shared_weight.sum() > 0.3 * thumbnails.under(matrix).shared_weight.sum():
        return None  # The headers do not place the images on one another.
    level = level.shrunk(NODES[ndim])
    reach = np.minimum(round(FAR * level.grid.size ** (1 / ndim)), np.array(level.grid.shape) // 2)
    rough = _in_world(thumbnails, level, vote(matched(level, reach)))
    if rough is None:
        return None
    level = thumbnails.under(rough)
    step = _in_world(thumbnails, level, vote(matched(level, NEAR[ndim])))
    if step is None:
        return None
    voted = constrain(rough @ step)
    # Blocks overlap, so one chance match is worth as many as a block has cells.
    needed = CLEARLY_MORE * _support(matches) + 3**ndim
    return voted if support(thumbnails, voted) > needed else None


def support(thumbnails: Thumbnails, matrix: Array) -> int:
    """Count the blocks whose best match under a matrix is distinct and in place."""
    level = thumbnails.under(matrix)
    return _support(_matched(thumbnails, level, NEAR[level.grid.ndim]))


def vote(matches: Matches) -> Array | None:
    """Return the displacement as an affine function (ndim, ndim + 1) of the voxel, if any wins."""
    moves, ndim = matches.displacements[:, matches.distinct], len(matches.centers)
    points = np.vstack([matches.centers[:, matches.distinct], np.ones(moves.shape[1])])
    if moves.shape[1] < 4 * ndim:
        return None
    draws = np.random.default_rng(0).integers(moves.shape[1], size=(TRIALS, ndim + 1))
    models = _fitted(points[:, draws].swapaxes(0, 1), moves[:, draws].swapaxes(0, 1))
    models = models[np.abs(models[:, :, :-1]).max(axis=(1, 2)) < MOST_STRAIN]
    if not len(models):
        return None
    votes = np.linalg.norm(models @ points - moves, axis=1) < APART
    agree = votes[votes.sum(axis=1).argmax()]
    for _ in range(4):
        if agree.sum() < 2 * ndim:
            return None
        model = _fitted(points[:, agree], moves[:, agree])
        agree = np.linalg.norm(model @ points - moves, axis=0) < APART
    return model if np.abs(model[:, :-1]).max() < MOST_STRAIN else None


def _fitted(points: Array, moves: Array) -> Array:
    """Fit by least squares. A strain that the points leave open stays 0."""
    ridge = np.diag([4.0] * (points.shape[-2] - 1) + [0])
    normal, right = (points @ values.swapaxes(-1, -2) for values in (points, moves))
    return np.linalg.solve(normal + ridge, right).swapaxes(-1, -2)


def _matched(thumbnails: Thumbnails, level: Level, reach: Array | int) -> Matches:
    """Match on one rank, so that all are sure to decide alike."""
    return deal(thumbnails.comm, lambda own: match_blocks(own, reach), [level])[0]


def _support(matches: Matches) -> int:
    return np.count_nonzero(matches.distinct & matches.in_place)


def _in_world(thumbnails: Thumbnails, level: Level, model: Array | None) -> Array | None:
    if model is None:
        return None
    geometry = thumbnails.domain.resized(level.grid.shape)
    return np.asarray(np.eye(4) + geometry.to_world[:, :-1] @ model @ geometry.to_index)
