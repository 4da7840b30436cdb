"""Converts between the solver's Fourier velocity and a map in the world. All is collective."""

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.transforms import Flow, Matrix
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.images.domain import Domain
from claire_mpi.registration.method import Settings
from claire_mpi.registration.model import segments
from claire_mpi.registration.model.velocities import FourierVelocity


def to_transformation(
    affine: Array, velocity: FourierVelocity, grid: Grid, domain: Domain, settings: Settings
) -> Transformation:
    """Return the map of a velocity, sampled on the `grid` on which it was transported."""
    geometry, parts = (
        domain.resized(grid.shape),
        np.split(velocity.sampled(grid), velocity.intervals),
    )
    spacing = grid.spacing.astype(grid.dtype).reshape(-1, *[1] * grid.ndim)

    def flow(interval: int, time: float) -> Flow:
        stepping = segments.steps_of(time, settings.flow_steps), settings.order
        whole = Flow(grid, geometry, parts[interval] * time / spacing, *stepping, True)
        return whole if settings.domain == "periodic" else whole.faded()

    # A point follows the fixed image to where both meet, then the moving image's path backwards.
    there, *back = segments.times(velocity.intervals, settings.symmetric)
    flows = [flow(*segment).inverse() for side in back for segment in side]
    flows += [flow(*segment) for segment in reversed(there)]
    return Transformation(grid.comm, grid.dtype, (*flows, Matrix(affine)))


def to_velocity(transformation: Transformation, grid: Grid, domain: Domain) -> FourierVelocity:
    """Return a map's velocity on another grid, as a start for a run."""
    geometry = domain.resized(grid.shape)
    frame = grid.spacing[:, None] * geometry.to_index[:-1, :3]
    parts = [*transformation.velocities_on(grid, geometry, frame)] or [grid.zeros(grid.ndim)]
    middle = len(parts) // 2
    if len(parts) % 2 == 0:
        # Where the images met within an interval, its two halves are one velocity again.
        before, after = parts[middle - 1 : middle + 1]
        if grid.max(np.abs(before - after)) <= 1e-5 * grid.max(np.abs(before)):
            parts[middle - 1 : middle + 1] = [before + after]
    return FourierVelocity.of(grid, np.concatenate(parts[::-1]) * len(parts))
