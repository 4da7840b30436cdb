"""Test problems that each rank generates in place."""

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.grid import Grid
from claire_mpi.pde.characteristics import Characteristics
from claire_mpi.pde.equations import Advection
from claire_mpi.registration.images.levels import Level


def coordinates(grid: Grid) -> list[Array]:
    """x₁, x₂, ... of the local nodes, shaped to broadcast."""
    parts = zip(grid.slices, grid.spacing, strict=True)
    return list(np.ix_(*((np.arange(s.start, s.stop) * h).astype(grid.dtype) for s, h in parts)))


def paper_problem(grid: Grid, strength: float = 1.0, steps: int = 4) -> Level:
    """Section 4.2 in 3D: a template of squared sines, and the reference that v* makes of it.

    `strength` scales v*. Collective.
    """
    x1, x2, x3 = coordinates(grid)
    template = (np.sin(x1) ** 2 + np.sin(x2) ** 2 + np.sin(x3) ** 2) / 3
    velocity = grid.zeros(3)
    for axis, (a, b) in enumerate([(x3, x2), (x1, x3), (x2, x1)]):
        velocity[axis] = np.sin(a) * np.cos(b) * np.sin(b) * float(strength / grid.spacing[axis])
    reference = Advection(Characteristics(grid, velocity, steps)).final(template)
    return Level(grid, reference[None], template[None], [1.0], np.ones_like(template))
