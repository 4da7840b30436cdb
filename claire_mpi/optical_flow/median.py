"""The median filter that clears outliers from a flow."""

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.optical_flow.pyramid import Level


def median_filter(level: Level, fields: Array) -> Array:
    """The median of five neighbours, along each axis in turn. Collective."""
    for axis in range(level.grid.ndim):
        padded = level.pad(fields, 2)
        a, b, c, d, e = (level.shifted(padded, axis, by) for by in range(-2, 3))
        # Neither the least nor the greatest of four can be the median of five.
        f = np.maximum(np.minimum(a, b), np.minimum(c, d))
        g = np.minimum(np.maximum(a, b), np.maximum(c, d))
        fields = np.maximum(np.minimum(f, g), np.minimum(np.maximum(f, g), e))
    return fields
