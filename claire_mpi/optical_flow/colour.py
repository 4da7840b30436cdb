"""Flow as colour, by the wheel of Baker et al.'s Middlebury benchmark."""

import numpy as np

from claire_mpi.kernels.library import Array

# Red, yellow, green, cyan, blue, magenta and red again, spaced as the eye tells hues apart.
_HUES = np.array([[1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1], [1, 0, 1], [1, 0, 0]])
_PLACES = np.cumsum([0, 15, 6, 4, 11, 13, 6]) / 55


def colour_wheel(vectors: Array, longest: float | None = None) -> Array:
    """8-bit RGB (rows, columns, 3) for vectors (rows, columns, 2) that point (right, down).

    Hue is the direction: red right, yellow down, blue left, violet up. Rest is white, and the
    colour is full at length `longest`, by default the 99.5th percentile.
    """
    right, down = vectors[..., 0], vectors[..., 1]
    length = np.hypot(right, down)
    longest = longest or float(np.percentile(length, 99.5) or length.max()) or 1.0
    angle = np.arctan2(down, right) / (2 * np.pi) % 1
    hue = np.stack([np.interp(angle, _PLACES, channel) for channel in _HUES.T], axis=-1)
    saturation = np.minimum(length / longest, 1)[..., None]
    return np.asarray(np.rint(255 * (1 - saturation * (1 - hue))), np.uint8)
