"""The deformation map y = x + u, for which the advected image is m(y(x)). All is collective."""

from collections.abc import Iterator

import numpy as np

from claire_mpi.kernels import pointwise, stencil
from claire_mpi.kernels.library import Array
from claire_mpi.pde.characteristics import Characteristics


def displacements(characteristics: Characteristics, padded: Array | None = None) -> Iterator[Array]:
    """Yield u, padded and in voxels, at t = Δt, ..., 1, by y(x, t + Δt) = y(X(x), t).

    `padded` is u at t = 0, if that is not zero.
    """
    grid, step = characteristics.grid, characteristics.step()
    for _ in range(characteristics.steps):
        moved = step
        if padded is not None:
            moved = pointwise.update(characteristics.interpolate.of_padded(padded), 1.0, step)
        padded = grid.pad(moved, stencil.GHOST)
        yield padded


def displacement(characteristics: Characteristics) -> Array:
    """u at t = 1, in voxels."""
    for padded in displacements(characteristics):
        last = padded
    return np.ascontiguousarray(characteristics.grid.interior(last))
