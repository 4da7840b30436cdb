"""Between the solver's Fourier series and a map in the world. All is collective."""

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
    velocity = series.sampled(grid)
    for component, spacing in zip(velocity, grid.spacing, strict=True):
        component /= spacing
    whole = Flow(
        grid, domain.resized(grid.shape), velocity, settings.time_steps, settings.order, True
    )
    flow = whole if settings.domain == "periodic" else whole.faded()
    return Transformation(grid.comm, grid.dtype, (flow, Matrix(affine)))


def to_series(transformation: Transformation, grid: Grid, domain: Domain) -> Series:
    """A map's velocity as a start for a run on another grid."""
    geometry = domain.resized(grid.shape)
    frame = grid.spacing[:, None] * geometry.to_index[:-1, :3]
    return Series.of(grid, transformation.velocity_on(grid, geometry, frame))
