"""The unknown x = R^(1/2) v, held as Fourier coefficients, and the velocity that it stands for.

The coefficients are scaled so that the regularizer is ½ |x|². The Hessian is then the paper's
split form I + R^(-1/2) H_data R^(-1/2), and every driver has the spectral preconditioner for free.

Where the data term outweighs R on all but the finest modes, R⁻¹ alone is a poor preconditioner. A
`spectral_shift` then puts R + c I in R's place in x, with c standing for the data term's curvature.
It changes the unknown, and not the objective.
"""

from functools import cached_property
from math import sqrt, tau
from typing import NamedTuple

import numpy as np

from claire_mpi.kernels import pointwise
from claire_mpi.kernels.library import Array
from claire_mpi.operators.fourier import Fourier, Modes, fourier
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.method import Settings
from claire_mpi.registration.model.regularizers import eigenvalues


class FourierVelocity(NamedTuple):
    """A velocity Σ c(k) exp(i k·x) in the domain's length unit, free of any grid and any β.

    One that is constant on each of N intervals of time has N · ndim components.
    """

    modes: Modes
    coefficients: Array

    @classmethod
    def of(cls, grid: Grid, velocity: Array) -> "FourierVelocity":
        """Analyse a velocity that is given at the nodes. Collective, like all here."""
        with fourier(grid) as transform:
            return cls(transform.modes, transform.analyze(velocity) / float(grid.size))

    @property
    def intervals(self) -> int:
        return len(self.coefficients) // self.modes.ndim

    def over(self, intervals: int) -> "FourierVelocity":
        """Resample in time: each new interval gets the mean velocity over its span."""
        old, ndim = self.intervals, self.modes.ndim
        if intervals == old:
            return self
        own = self.coefficients.reshape(old, ndim, *self.modes.local_shape)
        fractions = np.eye(old).repeat(intervals, axis=0).reshape(intervals, old, old).mean(axis=1)
        means = np.tensordot(fractions.astype(own.dtype), own, 1)
        return FourierVelocity(self.modes, means.reshape(intervals * ndim, *self.modes.local_shape))

    def plus(self, other: "FourierVelocity") -> "FourierVelocity":
        """Return the sum, on our own modes and intervals."""
        added = other.over(self.intervals).on(self.modes)
        return FourierVelocity(self.modes, self.coefficients + added)

    def sampled(self, grid: Grid) -> Array:
        with fourier(grid) as transform:
            return transform.synthesize(self.on(transform.modes))

    def on(self, modes: Modes) -> Array:
        return modes.taken_from(self.modes)(self.coefficients)


class VelocitySpace:
    """Velocities on the modes of `fourier`, for one regularizer. Its transforms are collective.

    With several `intervals`, their components follow one another, and the regularizer is the mean.
    If only some `axes` are free, R is restricted to those components, and the others are zero.
    """

    def __init__(
        self,
        fourier: Fourier,
        settings: Settings,
        beta: float,
        intervals: int = 1,
        axes: tuple[int, ...] | None = None,
    ) -> None:
        self.intervals, self._root = intervals, sqrt(fourier.grid.volume / intervals)
        self.fourier, self.grid, self.modes = fourier, fourier.grid, fourier.modes
        self.beta, self._settings = beta, settings
        self._ones, self._shift = np.ones(self.grid.ndim), 0.0
        self._free = np.array([axes is None or axis in axes for axis in range(self.grid.ndim)])
        self._waves = [k * free for k, free in zip(self.modes.waves, self._free, strict=True)]
        # GOGN and the other preconditioners rely on the regularizer being ½ |x|².
        if settings.preconditioner == "spectral" and "terms" not in settings.needs.methods:
            finest = tau * np.divide(self.modes.limits, self.grid.lengths)
            k2 = (settings.spectral_shift * np.median(finest)) ** 2
            self._shift = float(self._symbols(np.array(k2))[0]) if k2 else 0.0
        self._inverse_root = self._power(-0.5)

    def zero(self) -> Array:
        return np.zeros(2 * self._components * np.prod(self.modes.local_shape), self.grid.dtype)

    def velocity(self, x: Array) -> Array:
        """Return v on the grid, in voxels per unit time."""
        per_voxel = 1 / (self.grid.spacing * self._root)
        return self.fourier.synthesize(self._apply(self._inverse_root, self.unpack(x), per_voxel))

    def pull_back(self, force: Array) -> Array:
        """The adjoint of `velocity`: x·pull_back(b) = ∫ v·b for a body force b per voxel."""
        scale = 2 * self.grid.cell_volume / (self.grid.spacing * self._root)
        sums = self._halve_real_plane(self.fourier.analyze(force))
        return self.pack(self._apply(self._inverse_root, sums, self._ones, scale))

    def regularize(self, x: Array) -> Array:
        """The regularizer's gradient, which is x itself unless there is a shift."""
        return (
            self.pack(self._apply(self._regularizer_fraction, self.unpack(x), self._ones))
            if self._shift
            else x
        )

    def fourier_velocity(self, x: Array) -> FourierVelocity:
        scale = self._ones / self._root
        return FourierVelocity(self.modes, self._apply(self._inverse_root, self.unpack(x), scale))

    def unknown(self, velocity: FourierVelocity) -> Array:
        """Return the x of a velocity, without the modes that this space lacks."""
        scale = self._ones * self._root
        return self.pack(
            self._apply(self._power(0.5), velocity.over(self.intervals).on(self.modes), scale)
        )

    def paper_norm(self, gradient: Array) -> float:
        """The norm of the paper's gradient β A v + K b, nodal and weighted by the cell volume."""
        scaled = self._apply(self._to_paper, self.unpack(gradient), self._ones)
        flat = self.pack(scaled)
        return sqrt(self.grid.cell_volume * self.grid.dot(flat, flat))

    def unpack(self, x: Array) -> Array:
        """x as complex vectors on the modes; `pack` is the inverse. Both give views."""
        return x.view(self.fourier.complex).reshape(self._components, *self.modes.local_shape)

    def pack(self, vectors: Array) -> Array:
        return vectors.reshape(-1).view(self.grid.dtype)

    @property
    def _components(self) -> int:
        return self.intervals * self.grid.ndim

    @cached_property
    def _regularizer_fraction(self) -> tuple[Array, Array]:
        """R / (R + c)."""
        k2, across, along = self._eigenvalues()
        return _symbol(k2, 1 - self._shift / across, 1 - self._shift / along)

    @cached_property
    def _to_paper(self) -> tuple[Array, Array]:
        k2, across, along = self._eigenvalues()
        return _symbol(k2, np.sqrt(across), across / np.sqrt(along))

    def _eigenvalues(self) -> tuple[Array, Array, Array]:
        """|k|², and the eigenvalues of R + c across and along k."""
        k2 = self.modes.squares().astype(self.grid.dtype)
        across, along = self._symbols(k2)
        if not self._free.all():
            # Only the free part of k is left to the divergence.
            whole, k2 = k2, sum((k**2 for k in self._waves), 0 * k2).astype(k2.dtype)
            along = across + np.where(k2 > 0, along - across, 0) * k2 / np.where(k2 > 0, whole, 1)
        return k2, across + self._shift, along + self._shift

    def _symbols(self, k2: Array) -> tuple[Array, Array]:
        settings = self._settings
        return eigenvalues(settings.regularizer, k2, self.beta, settings.beta_div, settings.gamma)

    def _power(self, exponent: float) -> tuple[Array, Array]:
        """Return R to a power, counting each mode's conjugate, which the real FFT omits."""
        k2, across, along = self._eigenvalues()
        copies = np.where(self.modes.waves[-1] > 0, 2, 1).astype(k2.dtype)
        powered = np.where(np.isfinite(along), (copies * along) ** exponent, 0)
        return _symbol(k2, (copies * across) ** exponent, powered)

    def _apply(
        self, symbol: tuple[Array, Array], vectors: Array, after: Array, before: Array | None = None
    ) -> Array:
        scales = self._ones if before is None else before, after * self._free
        parts = [
            pointwise.apply_symbol(self._waves, *symbol, part, *scales)
            for part in np.split(vectors, self.intervals)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _halve_real_plane(self, vectors: Array) -> Array:
        if self.modes.start[-1] == 0:
            vectors[..., :1] *= 0.5
        return vectors


def _symbol(k2: Array, across: Array, along: Array) -> tuple[Array, Array]:
    """Return (a, b) such that a I + b k kᵀ has these eigenvalues."""
    return across.astype(k2.dtype), ((along - across) / np.where(k2 > 0, k2, 1)).astype(k2.dtype)
