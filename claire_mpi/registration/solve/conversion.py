"""Between the solver's Fourier series and a map in the world. All is collective."""

from math import ceil

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.maps.links import Flow, Matrix
from claire_mpi.maps.transformation import Transformation
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.images.domain import Domain
from claire_mpi.registration.model.velocities import Series
from claire_mpi.registration.settings import Settings


def to_transformation(
    affine: Array, series: Series, grid: Grid, domain: Domain, settings: Settings
) -> Transformation:
    """The solver's result, on the grid of the domain on which it was transported."""
    count, geometry = series.intervals, domain.resized(grid.shape)
    scale = (count * grid.spacing).astype(grid.dtype).reshape(-1, *[1] * grid.ndim)
    stepping = ceil(settings.flow_steps / count), settings.order
    # A fixed point goes back in time, so it meets the last interval first.
    parts = np.split(series.sampled(grid), count)[::-1]
    flows = [Flow(grid, geometry, part / scale, *stepping, True) for part in parts]
    if settings.domain != "periodic":
        flows = [flow.faded() for flow in flows]
    return Transformation(grid.comm, grid.dtype, (*flows, Matrix(affine)))


def to_series(transformation: Transformation, grid: Grid, domain: Domain) -> Series:
    """A map's velocity as a start for a run on another grid."""
    geometry = domain.resized(grid.shape)
    frame = grid.spacing[:, None] * geometry.to_index[:-1, :3]
    parts = [*transformation.velocities_on(grid, geometry, frame)] or [grid.zeros(grid.ndim)]
    return Series.of(grid, np.concatenate(parts[::-1]) * len(parts))
