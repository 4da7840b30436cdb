"""A textured head and a smooth map, both in closed form, so that any rank can sample its part.

Points are (3, ...) in RAS millimetres. The image head(true_map(p)) is registered to the image
head(p) by exactly `true_map`.
"""

import numpy as np

from claire_mpi.kernels.library import Array

RADII = (66.0, 80.0, 62.0)


def radius(points: Array) -> Array:
    """0 at the head's centre, and 1 on its skin."""
    return np.asarray(np.sqrt(sum((x / r) ** 2 for x, r in zip(points, RADII, strict=True))))


def head(points: Array, blur: float = 1.0) -> Array:
    """Intensities in [0, 1]: scalp, skull, folded grey and white matter, and two ventricles.

    `blur` widens the edges, which suit voxels of up to 3 mm.
    """

    def step(x: Array, width: float) -> Array:
        return np.asarray(0.5 + 0.5 * np.tanh(x / (blur * width)))

    x, y, z = points
    r = radius(points)
    folds = (
        np.sin(x / 5.1 + 1.3 * np.sin(z / 13))
        + np.sin(y / 5.9 + 1.3 * np.sin(x / 15 + 1))
        + np.sin(z / 4.7 + 1.3 * np.sin(y / 12 + 2))
    )
    hollow = np.sqrt(((np.abs(x) - 10) / 6) ** 2 + ((y - 6) / 20) ** 2 + ((z - y / 4) / 9) ** 2)
    brain = (0.4 + 0.5 * step(folds, 0.8)) * (1 - 0.8 * step(1 - hollow, 0.3))
    inner = step(0.82 - r, 0.04)
    outer = 0.15 + (0.3 + 0.4 * step(-folds, 0.8)) * step(r - 0.89, 0.04)
    return np.asarray((inner * brain + (1 - inner) * outer) * step(1 - r, 0.04))


def bend(points: Array) -> Array:
    """A smooth deformation without folds, which moves points by up to 7 mm."""
    x, y, z = points
    waves = [
        np.sin(y / 24 + 0.5) * np.cos(z / 31) + 0.4 * np.sin(x / 21),
        np.sin(z / 22 - 0.7) * np.cos(x / 29) + 0.4 * np.sin(y / 25 + 1),
        np.sin(x / 23 + 1.1) * np.cos(y / 33) - 0.4 * np.sin(z / 20),
    ]
    return np.asarray(points + 3.0 * np.stack(waves))


def true_map(points: Array) -> Array:
    """Apply `bend`, then a rotation by 8 degrees and a translation."""
    x, y, z = bend(points)
    cos, sin = np.cos(np.radians(8)), np.sin(np.radians(8))
    return np.stack([cos * x - sin * y + 4, sin * x + cos * y - 3, z + 2])
