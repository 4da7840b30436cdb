"""Solvers that move the flow on the first image's grid: the damped wave and gradient descent."""

from math import pi, sqrt

import numpy as np

from claire_mpi.kernels import flow as kernels
from claire_mpi.kernels.library import Array
from claire_mpi.optical_flow.energy import Energy, Model
from claire_mpi.optical_flow.settings import FlowSettings

ROUND = 20  # steps between two looks at the flow, and between two warps unless `literal`
_SAFETY = 0.95  # the share of the wave's stable step that is taken
_SLOWEST_SHARE = 1 / 16  # the slowest mode's eigenvalue over that of the mix of modes in motion


class Wave:
    """ρ₀ (∂ₜₜφ + a ∂ₜφ) = −∇U, by central differences in time (Algorithm 6.2)."""

    def __init__(self, energy: Energy, settings: FlowSettings) -> None:
        self.energy, self.literal = energy, settings.literal
        self.grid = energy.level.grid
        self.increment = self.grid.zeros(self.grid.ndim)

    def advance(self, flow: Array, most: int) -> tuple[Array, int]:
        steps = min(ROUND, most)
        for step in range(steps):
            if step == 0 or self.literal:
                model = self.energy.model(flow)
                momentum, rate = self._coefficients(model, flow)
                terms = model.slope, model.offset, model.diffusivities, rate, momentum
            flow = kernels.wave_step(self.energy.level.pad(flow), *terms, self.increment)
        return flow, steps

    def _coefficients(self, model: Model, flow: Array) -> tuple[float, Array]:
        """Return the factors of the last increment and of the gradient in equation 6.30."""
        if self.literal:
            mass, bound = np.ones_like(model.offset), self.energy.bound(model)
            eigenvalue = self._domain_eigenvalue()
        else:
            # With a mass as uneven as the stiffness, every node is at its own stable step.
            mass, bound = model.stiffness(), 1.0
            eigenvalue = self._measured_eigenvalue(model, mass, flow)
        dt = _SAFETY * 2 / sqrt(bound)  # equation 6.34
        damping = 2 * sqrt(eigenvalue)  # equation 6.37
        friction = damping * dt
        return (2 - friction) / (2 + friction), 2 * dt**2 / (2 + friction) / mass

    def _domain_eigenvalue(self) -> float:
        """α π² / area: the slowest mode if there were no data term (equation 6.38)."""
        volume = float(np.prod(self.grid.shape * self.energy.level.spacing))
        return float(self.energy.alpha * pi**2 / volume ** (2 / self.grid.ndim))

    def _measured_eigenvalue(self, model: Model, mass: Array, flow: Array) -> float:
        """Return the slowest mode with the data term, from the Rayleigh quotient of the motion.

        The quotient is an upper bound, and too much friction costs more than too little.
        """
        motion = self.increment
        if not (inertia := self.grid.dot(motion, mass * motion)):
            motion = model.gradient(flow) / mass
            inertia = self.grid.dot(motion, mass * motion)
        curvature = max(self.grid.dot(motion, model.hessian_product(motion)), 0.0)
        return _SLOWEST_SHARE * curvature / inertia if inertia else 0.0


class GradientDescent(Wave):
    """∂ₜφ = −∇U by forward Euler (Algorithm 6.3), which is the same step without momentum."""

    def _coefficients(self, model: Model, flow: Array) -> tuple[float, Array]:
        return 0.0, np.full_like(model.offset, 2 / self.energy.bound(model))
