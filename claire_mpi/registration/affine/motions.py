"""The groups in which an alignment is sought. Matrices are homogeneous, in 2 or 3 dimensions."""

from itertools import combinations, permutations, product
from math import radians, tau

import numpy as np

from claire_mpi.io.geometry import nearest_orthogonal
from claire_mpi.kernels.library import Array

PLANE_ROTATIONS, LATTICE_ANGLE = 36, radians(22)


def homogeneous(linear: Array, translation: Array | float = 0.0) -> Array:
    matrix = np.eye(len(linear) + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = linear, translation
    return matrix


def scale_of(matrix: Array) -> float:
    """Return the geometric mean of the singular values."""
    return float(abs(np.linalg.det(matrix)) ** (1 / (len(matrix) - 1)))


def mirrors(matrix: Array) -> bool:
    return bool(np.linalg.det(matrix) < 0)


def nearest(kind: str, matrix: Array) -> Array:
    """Return the nearest matrix of this kind that maps the origin to the same point."""
    if kind == "affine":
        return matrix
    scale = scale_of(matrix) if kind == "similarity" else 1.0
    return homogeneous(scale * nearest_orthogonal(matrix[:-1, :-1]), matrix[:-1, -1])


def angle_of(matrix: Array) -> float:
    """Return the rotation in radians; for a reflection, that from the nearest pure one."""
    rotation = nearest_orthogonal(matrix[:-1, :-1])
    cosine = (np.trace(rotation) - len(rotation) + 2 + 2 * mirrors(matrix)) / 2
    return float(np.arccos(np.clip(cosine, -1, 1)))


def generators(kind: str, ndim: int, directions: Array | None = None) -> Array:
    """Return a basis of the Lie algebra of this kind, restricted to the given `directions`."""
    unit = np.eye(ndim + 1)
    axes = unit[:-1] if directions is None else np.linalg.qr(directions)[0].T @ unit[:-1]
    if kind == "affine":
        return np.array([np.outer(axis, other) for axis in axes for other in unit])
    found = [np.outer(axis, unit[-1]) for axis in axes]
    found += [np.outer(a, b) - np.outer(b, a) for a, b in combinations(axes, 2)]
    if kind == "similarity":
        found.append(axes.T @ axes)
    return np.array(found)


def cayley(generator: Array) -> Array:
    """Return the Cayley transform, which takes a skew G to a rotation and -G to its inverse."""
    unit = np.eye(len(generator))
    return np.asarray(np.linalg.solve(unit - generator / 2, unit + generator / 2))


def rotations(ndim: int) -> list[Array]:
    """Return the orientations to try, reflections included.

    In 2D they cover the full circle. In 3D they are those of a tilted subject, and the permutations
    of axes that a wrong header causes.
    """
    if ndim == 2:
        angles = np.arange(PLANE_ROTATIONS) * tau / PLANE_ROTATIONS
        plain = [np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in angles]
        return plain + [rotation * (1, -1) for rotation in plain]
    steps = [np.array(s) for s in product(range(-2, 3), repeat=3) if 0 < np.dot(s, s) <= 4]
    angles = LATTICE_ANGLE * np.linalg.norm(steps, axis=1)
    vectors = steps * (2 * np.tan(angles / 2) / np.linalg.norm(steps, axis=1))[:, None]
    tilted = [cayley(np.cross(np.eye(3), vector)) for vector in vectors]
    signs = list(product((1, -1), repeat=3))
    return [np.multiply(rows, sign) for rows in permutations(np.eye(3)) for sign in signs] + tilted
