"""Pairs for the first alignment, and how far a matrix is from the true one."""

import numpy as np
import scenes

from claire_mpi.parallel.communicator import communicator
from claire_mpi.registration import phantom
from claire_mpi.registration.affine import alignment, guidance
from claire_mpi.registration.images.pairs import Pair, Side, open_files
from claire_mpi.registration.method import resolve


def lopsided(points):
    return phantom.head(points, 2) * (points[0] + 0.6 * points[1] + 0.3 * points[2] < 35)


def seen_through(truth, shape, grid, anatomy=None):
    """The moving image that the matrix `truth` aligns with a plain scan of the anatomy."""
    back = np.linalg.inv(truth)
    return scenes.scan(shape, lambda points: scenes.moved(back, points), grid, anatomy)


def pair_of(fixed, moving, comm=None, **options):
    comm, settings = communicator(comm), resolve(**options)
    sides = open_files(fixed, moving, settings, comm)
    pair = Pair(*(Side.read(files, settings, comm) for files in sides), settings)
    return guidance.guided(pair, sides, guidance.read_landmarks(sides, settings, comm))


def found(fixed, moving, kind="affine", options=None, comm=None, **how):
    return alignment.find(
        pair_of(fixed, moving, comm, **options or {}), kind, lambda line: None, **how
    )


def miss(matrix, truth, ndim, points=None):
    """In the voxels of the usual scans."""
    points = scenes.landmarks(ndim) if points is None else points
    return scenes.distance(*(scenes.moved(m, points) for m in (matrix, truth))) / scenes.VOXEL[ndim]
