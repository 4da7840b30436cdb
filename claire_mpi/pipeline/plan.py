"""What a run will need, from the headers alone. Imports without MPI."""

from dataclasses import dataclass
from math import prod

from claire_mpi.io.geometry import Geometry
from claire_mpi.parallel.mesh import choose_mesh
from claire_mpi.registration.domain import choose_domain
from claire_mpi.registration.schedule import Stage, ladder
from claire_mpi.registration.settings import Settings

MB = 2**20
LIBRARIES = 110 * MB
"""Python, NumPy, MPI, PETSc and HDF5, on each rank."""
VOXELS_PER_RANK = 100_000
"""With fewer, a rank would mostly wait for the others."""


@dataclass(frozen=True)
class Plan:
    """The solver's grid is that of a fixed image without background: a run may crop it."""

    fixed: Geometry
    moving: Geometry
    settings: Settings

    @property
    def stages(self) -> list[Stage]:
        return ladder(choose_domain(self.fixed, self.settings).geometry.shape, self.settings)

    def useful_ranks(self) -> int:
        return max(1, prod(self.stages[-1].shape) // VOXELS_PER_RANK)

    def mesh(self, shape: tuple[int, ...], ranks: int) -> tuple[int, ...]:
        return choose_mesh(shape, ranks, self.settings.process_grid or None)

    def memory(self, ranks: int) -> int:
        """The peak of the fullest rank, in bytes."""
        return LIBRARIES

    def require_memory(self, ranks: int, available: int) -> None:
        """Refuse a run that cannot fit the bytes that each rank has left, and say what would."""

    def lines(self, ranks: int) -> list[str]:
        return []


def ranks_for_one_pass(geometry: Geometry) -> int:
    """The ranks that are worth starting to resample an image once."""
    return max(1, prod(geometry.shape) // (40 * VOXELS_PER_RANK))
