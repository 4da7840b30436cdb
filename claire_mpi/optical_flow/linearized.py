"""The paper's second baseline: Horn and Schunck's linear system, solved again after each warp."""

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.kernels.pointwise import update
from claire_mpi.optical_flow.energy import Energy
from claire_mpi.optical_flow.settings import FlowSettings


class Linearized:
    """Gauss–Newton with plain conjugate gradients, each of whose iterations counts as a step."""

    def __init__(self, energy: Energy, settings: FlowSettings) -> None:
        self.energy = energy
        # A linear solve ends when its residual has fallen by this factor.
        self.forcing = 1e-4 if settings.literal else 0.1

    def advance(self, flow: Array, most: int) -> tuple[Array, int]:
        grid, model = self.energy.level.grid, self.energy.model(flow)
        residual = -model.gradient(flow)
        direction, change = residual.copy(), np.zeros_like(flow)
        squared = grid.dot(residual, residual)
        goal, steps = self.forcing**2 * squared, 0
        while squared > goal and steps < most:
            product = model.hessian_product(direction)
            curvature = grid.dot(direction, product)
            if curvature <= 0:
                break
            update(change, squared / curvature, direction)
            update(residual, -squared / curvature, product)
            before, squared = squared, grid.dot(residual, residual)
            direction *= squared / before
            direction += residual
            steps += 1
        return flow + change, max(steps, 1)
