"""The map as the motion of a fluid (Algorithm 6.1), with moving or with constant density.

    ∂ₜv = −(3/t) v − (Dv)v − ∇U/ρ      ∂ₜρ = −div(ρ v)      ∂ₜφ = v∘φ      ∂ₜψ = −(Dψ)v

With constant density, (Dv)v becomes (Dv)v + (∇v)v + v div v (equation 3.20).
"""

from math import sqrt

import numpy as np

from claire_mpi.kernels import flow as kernels
from claire_mpi.kernels import stencil
from claire_mpi.kernels.library import Array
from claire_mpi.optical_flow.energy import Energy
from claire_mpi.optical_flow.lagrangian import ROUND
from claire_mpi.optical_flow.settings import FlowSettings

_COURANT = 0.5  # the share of a cell that the fluid may cross in one step
_SAFETY = 0.7  # the share of the wave's stable step that is taken
# ε Δt of equation 3.15. Interpolation hides grid-scale waves of v from φ, so that no force
# answers them, and they would grow once the friction 3/t has faded.
_VISCOSITY = 0.02


class MassFlow:
    """`state` stacks the velocity v, ψ − x and the density ρ, all on the second image's grid."""

    def __init__(self, energy: Energy, settings: FlowSettings) -> None:
        self.energy, self.level = energy, energy.level
        self.constant_density = settings.solver == "constant-density"
        self.time = 0.0
        n = self.level.grid.ndim
        self.state = self.level.grid.zeros(2 * n + 1)
        self.state[-1] = 1

    @property
    def velocity(self) -> Array:
        return self.state[: self.level.grid.ndim]

    @property
    def inverse(self) -> Array:
        return self.state[self.level.grid.ndim : -1]

    @property
    def density(self) -> Array:
        return np.asarray(self.state[-1])

    def advance(self, flow: Array, most: int) -> tuple[Array, int]:
        if not self.time:
            self._start(flow)
        steps = min(ROUND, most)
        for _ in range(steps):
            flow = self._step(flow)
        return flow, steps

    def _start(self, flow: Array) -> None:
        """Invert the flow that a coarser level left, and push the density forward by it."""
        for _ in range(20):
            self._mend_inverse(self.level.sampler(self.inverse)(flow))
        if not self.constant_density:
            self.density[...] = self._compression()

    def _step(self, flow: Array) -> Array:
        level, n = self.level, self.level.grid.ndim
        model = self.energy.model(flow)
        pulled = level.sampler(self.inverse)(np.concatenate([model.gradient(flow), flow]))
        self._mend_inverse(pulled[n:])
        compression = self._compression()
        force = pulled[:n] * compression  # equation 3.33
        padded = level.pad(self.state)
        # The CFL condition allows any step at rest, so the wave's limit (6.34) applies as well.
        bound = self.energy.bound(model) * level.grid.max(compression / self.density)
        dt = 1 / max(self._crossing_rate(padded[:n]) / _COURANT, sqrt(bound) / (2 * _SAFETY))
        self.time += dt
        keep = 1 / (1 + 3 * dt / self.time)
        self.state = kernels.fluid_step(
            padded, force, level.spacing, dt, keep, _VISCOSITY, self.constant_density
        )
        return np.asarray(flow + dt * level.sampler(flow)(self.velocity))

    def _mend_inverse(self, flow_at_inverse: Array) -> None:
        """Take out half of the error φ∘ψ − x, which the upwind scheme's diffusion builds up."""
        self.inverse[...] -= (self.inverse + flow_at_inverse) / 2

    def _compression(self) -> Array:
        """det ∇ψ, kept within bounds where the map is about to fold."""
        return np.clip(self._determinant(), 0.1, 10)

    def _determinant(self) -> Array:
        level = self.level
        padded = level.pad(self.inverse / level.per_axis(level.spacing))
        return stencil.determinant(level.grid.local_shape, padded)

    def _crossing_rate(self, padded: Array) -> float:
        """Return the CFL condition's max(|v|, |Dv|), in cells per unit of time."""
        level = self.level
        speed = np.abs(self.velocity / level.per_axis(level.spacing)).sum(axis=0)
        for axis, h in enumerate(level.spacing):
            shear = np.abs(level.shifted(padded, axis, 1) - self.velocity).max(axis=0)
            np.maximum(speed, shear / float(h), out=speed)
        return level.grid.max(speed) * (3 if self.constant_density else 1)


class LiteralMassFlow(MassFlow):
    """Algorithm 6.1 as printed, for comparisons: forward Euler, without the safeguards above."""

    def _start(self, flow: Array) -> None:
        super()._start(flow)
        self.density[...] = 1 / self.level.grid.size

    def _step(self, flow: Array) -> Array:
        level, v = self.level, self.velocity
        force = self.energy.eulerian_gradient(flow, self.inverse) * self._determinant()
        # With a small α the printed step would break the paper's own CFL condition. A cell can
        # empty through all its faces at once, and equation 3.20 triples the speeds.
        caution = max(4 * self.energy.alpha, 2 * len(v) * (3 if self.constant_density else 1))
        if speed := self._speed(v):
            dt = 1 / (caution * speed)
            force += 3 / self.time * self.density * v
        elif rate := self._speed(force / self.density):
            dt = 1 / sqrt(caution * rate)  # Infinite at rest, the rule is met after the step.
        else:
            return flow
        flow = flow + dt * level.sampler(flow)(v)
        self.state = kernels.fluid_step(
            level.pad(self.state), force, level.spacing, dt, 1, 0, self.constant_density, True
        )
        self.time += dt
        return flow

    def _speed(self, v: Array) -> float:
        """max(|v|, |Dv|), over all components."""
        slopes = self.level.slopes(self.level.pad(v))
        return max(self.level.grid.max(np.abs(field)) for field in (v, slopes))
