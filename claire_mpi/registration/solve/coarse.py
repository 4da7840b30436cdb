"""Short solves on thumbnails, by which starts are compared and a pair is measured.

Each rank works alone here, on a level that it holds whole.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.optimize import minimize
from claire_mpi.registration.images.domain import coarser
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.method import Method
from claire_mpi.registration.model.comparison import shared_weight
from claire_mpi.registration.model.objective import Objective
from claire_mpi.registration.model.velocities import FourierVelocity

NODES = {2: 96, 3: 32}
"""The mean number of voxels along an axis of the grid of these solves, at most."""
ITERATIONS = 12


def descend(
    level: Level, method: Method, factor: float, start: FourierVelocity | None
) -> FourierVelocity:
    """Improve a velocity by local correlation, with a penalty `factor` times the run's."""
    with _objective(level, method, factor, start) as objective:
        x = objective.space.zero() if start is None else objective.space.unknown(start)
        found = minimize(objective, x, tolerance=0.025, max_iterations=ITERATIONS)
        return objective.space.fourier_velocity(found.x)


def warp(level: Level, method: Method, velocity: FourierVelocity | None) -> tuple[Level, Array]:
    """Return the images where a velocity lets them meet, and the moving one's displacement."""
    grid = level.grid
    if velocity is None:
        return replace(level, weight=level.shared_weight, moving_weight=None), grid.zeros(grid.ndim)
    with _objective(level, replace(method, adapt=("none",)), 1.0, None) as objective:
        points = objective.points(objective.space.unknown(velocity))
    images: dict[str, Any] = {
        side: Interpolator(grid, at, 3, "edge")(getattr(level, side))
        for side, at in zip(("moving", "fixed"), points, strict=False)
    }
    moves = points[0] - (points[1] if method.symmetric else grid.indices())
    weight = shared_weight(level, points, "edge")
    return replace(level, weight=weight, moving_weight=None, **images), np.asarray(moves)


def _objective(
    level: Level, method: Method, factor: float, feasible: FourierVelocity | None
) -> Objective:
    plain = replace(method, distance="lncc", transported="map", model="advection", solver="lbfgs")
    plain = replace(plain, time_intervals=1, time_steps=2, beta_div=factor * method.beta_div)
    modes = coarser(level.grid.shape, level.grid.cells.tolist(), 2)
    return Objective(level, plain, factor * method.beta, modes, feasible)
