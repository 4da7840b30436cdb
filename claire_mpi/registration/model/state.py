"""The moving images under one velocity, and their derivatives by it.

There are two ways to write the state equation. The paper transports the image itself. Transporting
the map instead needs only the velocity's coarser grid, and interpolates the image once.
A `residual` is ∂D/∂m(1) for one channel, or None to leave that channel out. All is collective.
"""

import operator
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, reduce
from itertools import chain
from typing import Protocol

import numpy as np

from claire_mpi.kernels import pointwise, stencil
from claire_mpi.kernels.library import Array
from claire_mpi.operators.differences import gradient
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.operators.resampling import Resampler, blurring, prolongation, restriction
from claire_mpi.parallel.grid import Grid
from claire_mpi.pde import maps
from claire_mpi.pde.characteristics import Characteristics
from claire_mpi.pde.equations import Advection, Equation
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.model.barrier import Barrier

Residuals = Sequence[Array | None]


class State(Protocol):
    warped: list[Array]
    """m(1) for each channel."""

    penalty: float
    """The barrier's value, which only the transport of the map can know."""

    def force(self, residuals: Residuals, penalized: bool = False) -> Array:
        """The body force b, with ∫ b·ṽ = Σ ∫ residual · m̃(1): one adjoint solve.

        If `penalized`, it includes the barrier's.
        """

    def increments(self, direction: Array) -> list[Array]:
        """m̃(1) for each channel, for the change ṽ: one incremental state solve."""

    def slopes(self) -> Iterable[Array]:
        """∇m(1) for each channel on the images' grid, per voxel of the velocity's grid."""


def trapezoid(steps: int) -> list[float]:
    return [(0.5 if step in (0, steps) else 1.0) / steps for step in range(steps + 1)]


class ImageState:
    """The paper's equations (2b), (4), (8) and (9), on the grid of the images."""

    penalty = 0.0

    def __init__(self, equation: Equation, level: Level, work: Counter[str]) -> None:
        self._equation, self._grid, self._work = equation, level.grid, work
        self._weights = trapezoid(equation.characteristics.steps)
        work["pde_solves"] += 1
        self._states = [list(equation.solve(image)) for image in level.moving]
        self.warped = [self._grid.interior(states[-1]).copy() for states in self._states]

    @cached_property
    def _adjoint(self) -> Equation:
        return self._equation.adjoint()

    def force(self, residuals: Residuals, penalized: bool = False) -> Array:
        self._work["pde_solves"] += 1
        force = self._grid.zeros(self._grid.ndim)
        for states, residual in zip(self._states, residuals, strict=True):
            if residual is not None:
                self._integrate(force, states, self._adjoint.solve(residual))
        return force

    def increments(self, direction: Array) -> list[Array]:
        self._work["pde_solves"] += 1
        return [
            self._equation.final(self._grid.zeros(), self._sources(states, direction))
            for states in self._states
        ]

    def second_order_force(self, residuals: Sequence[Array], direction: Array) -> Array:
        """The terms with λ in (7) and (9), which Gauss-Newton drops."""
        self._work["pde_solves"] += 3
        force, zero = self._grid.zeros(self._grid.ndim), self._grid.zeros()
        for states, residual in zip(self._states, residuals, strict=True):
            adjoints = list(self._adjoint.solve(residual))
            increments = list(self._equation.solve(zero, self._sources(states, direction)))
            self._integrate(force, increments, adjoints)
            sources = (self._adjoint.perturbation(adjoint, direction) for adjoint in adjoints)
            self._integrate(force, states, self._adjoint.solve(zero, sources))
        return force

    def slopes(self) -> Iterator[Array]:
        return (gradient(self._grid, image) for image in self.warped)

    def _sources(self, states: list[Array], direction: Array) -> Iterator[Array]:
        return (self._equation.perturbation(state, direction) for state in states)

    def _integrate(self, force: Array, states: list[Array], adjoints: Iterable[Array]) -> None:
        """force += ∫ λ ∇m dt. The adjoints run backwards in time, and are -λ."""
        for weight, state, adjoint in zip(self._weights, states[::-1], adjoints, strict=True):
            self._equation.add_force(force, -weight, state, adjoint)


class Transfer:
    """Between the velocity's grid and the finer one of the images."""

    def __init__(self, coarse: Grid, fine: Grid) -> None:
        self.coarse, self.fine, self.ratio = coarse, fine, np.divide(fine.shape, coarse.shape)
        self.scale = self.ratio.astype(fine.dtype).reshape(-1, *[1] * fine.ndim)
        self.up, self.down = prolongation(coarse, fine), restriction(fine, coarse)

    def average(self, fields: Array) -> Array:
        """Restriction with positive weights, which keeps a tensor positive semidefinite."""
        axes = [blurring(step, 0.0, max(step / 2, 0.5)) for step in self.ratio]
        return Resampler(self.fine, self.coarse, axes)(fields)

    def refined(self, vectors: Array) -> Array:
        """Vectors in voxels of the coarse grid, on the fine grid and in its voxels."""
        if self.coarse is self.fine:
            return np.ascontiguousarray(vectors)
        return self.up(vectors * self.scale)


class MapState:
    """m(1) = m(y(1)), where each component of y = x + u is advected like an image."""

    def __init__(
        self,
        characteristics: Characteristics,
        level: Level,
        transfer: Transfer,
        work: Counter[str],
        det_bound: float,
    ) -> None:
        self._equation, self._grid = Advection(characteristics), characteristics.grid
        self._transfer, self._work = transfer, work
        self._weights = trapezoid(characteristics.steps)
        work["pde_solves"] += 1
        self._states = list(maps.displacements(characteristics))
        displacement = transfer.refined(self._grid.interior(self._states[-1]))
        self._barrier = Barrier(level.grid, displacement, det_bound) if det_bound else None
        self.penalty = 0.0 if self._barrier is None else self._barrier.value
        sample = Interpolator(level.grid, level.grid.displaced(displacement), characteristics.order)
        del displacement
        sampled = sample.of_padded(level.padded_moving, slopes=True)
        self.warped, self._slopes = list(sampled[:, 0]), sampled[:, 1:]

    @cached_property
    def _adjoint(self) -> Equation:
        return self._equation.adjoint()

    def force(self, residuals: Residuals, penalized: bool = False) -> Array:
        """b = ∫ (∇y)ᵀ λ dt, with one adjoint for each component of y."""
        self._work["pde_solves"] += 1
        pairs = zip(residuals, self._slopes, strict=True)
        pull = reduce(
            operator.iadd, (pointwise.scaled(r, slope) for r, slope in pairs if r is not None)
        )
        if penalized and self._barrier is not None:
            self._barrier.add_derivative(pull)
        adjoints = self._adjoint.solve(self._transfer.down(pull) * self._transfer.scale)
        del pull
        force = self._grid.zeros(self._grid.ndim)
        states: list[Iterable[Array]] = [*self._states[::-1], ()]  # u is zero at t = 0
        for weight, state, adjoint in zip(self._weights, states, adjoints, strict=True):
            for part, dual in zip(force, adjoint, strict=True):
                stencil.add_interior(part, -weight, dual)
            for component, dual in zip(state, adjoint, strict=False):
                self._equation.add_force(force, -weight, component, dual)
        return force

    def increments(self, direction: Array) -> list[Array]:
        self._work["pde_solves"] += 1

        def source(state: Array) -> Array:
            """-(∇y) ṽ."""
            stacked = np.stack([self._equation.perturbation(part, direction) for part in state])
            return pointwise.update(stacked, -1.0, direction)

        sources = chain([-direction], map(source, self._states))
        change = self._equation.final(np.zeros_like(direction), sources)
        change = self._transfer.refined(change)
        return [np.einsum("c...,c...->...", slope, change) for slope in self._slopes]

    def slopes(self) -> Iterator[Array]:
        return (
            gradient(self._transfer.fine, image) * self._transfer.scale for image in self.warped
        )
