"""The kernels' mathematics in plain NumPy, on whole arrays."""

from itertools import product

import numpy as np
from numpy.polynomial import Polynomial


def interpolate(field, points, order, boundary, derivative=None):
    """Lagrange interpolation, or its derivative along the axis `derivative`."""
    points, sizes = np.asarray(points, float), np.array(field.shape)[:, None]
    if boundary == "edge":
        points = points.clip(0, sizes - 1)
    cells = np.floor(points + 0.5 * (order == 0)).astype(int)
    offsets = {0: [0], 1: [0, 1], 3: [-1, 0, 1, 2]}[order]
    weights = {}
    for node in offsets:
        others = [other for other in offsets if other != node]
        basis = Polynomial.fromroots(others) if others else Polynomial([1])
        for axis, fraction in enumerate(points - cells):
            weights[axis, node] = basis.deriv(int(axis == derivative))(fraction) / basis(node)
    total = 0
    for corner in product(offsets, repeat=field.ndim):
        index = cells + np.array(corner)[:, None]
        index = index.clip(0, sizes - 1) if boundary == "edge" else index % sizes
        total += field[tuple(index)] * np.prod([weights[key] for key in enumerate(corner)], axis=0)
    return total


def difference(field, axis):
    """The periodic central difference whose nine weights are exact for degree eight."""
    offsets = np.arange(-4, 5)
    weights = np.linalg.solve(np.vander(offsets, increasing=True).T, np.eye(9)[1])
    return sum(w * np.roll(field, -o, axis) for w, o in zip(weights, offsets, strict=True))
