"""The state equation: images transported by one velocity, and their derivatives by it.

There are two ways to write the state equation. The paper transports the image itself. Transporting
the map instead needs only the velocity's coarser grid, and interpolates the image once.
A `residual` is ∂D/∂m for one channel, or None to leave that channel out. All is collective.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import Protocol

import numpy as np

from claire_mpi.kernels import pointwise, stencil
from claire_mpi.kernels.library import Array
from claire_mpi.operators.differences import gradient
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.operators.resampling import Resampler, blurring, prolongation, restriction
from claire_mpi.parallel.grid import Boundary, Grid
from claire_mpi.pde import maps
from claire_mpi.pde.equations import Advection, Equation
from claire_mpi.registration.model.barrier import Barrier
from claire_mpi.registration.model.segments import Segment

Residuals = Sequence[Array | None]
Curvatures = Sequence[Callable[[Array], Array]]


class State(Protocol):
    warped: list[Array]
    """Each channel at the end of the segments."""

    penalty: float
    """The barrier's value, which only the transport of the map can know."""

    def add_force(self, force: Array, residuals: Residuals, penalized: bool = False) -> None:
        """force += b, with ∫ b·ṽ = Σ ∫ residual · m̃: one adjoint solve.

        If `penalized`, it includes the barrier's.
        """

    def add_curvature(self, force: Array, direction: Array, curvatures: Curvatures) -> None:
        """Add the Gauss-Newton product for the change ṽ in `direction`, with the barrier's.

        An incremental state solve gives each channel's change m̃, and an adjoint solve the force of
        the residuals curvature(m̃).
        """

    def slopes(self) -> Iterable[Array]:
        """∇m for each channel on the images' grid, per voxel of the velocity's grid."""


def trapezoid(steps: int) -> list[float]:
    return [(0.5 if step in (0, steps) else 1.0) / steps for step in range(steps + 1)]


class ImageState:
    """The paper's equations (2b), (4), (8) and (9), on the grid of the images."""

    penalty = 0.0

    def __init__(self, kind: type[Equation], segments: Sequence[Segment], images: Array) -> None:
        self._segments, self._grid = segments, segments[0].characteristics.grid
        self._equations = [kind(segment.characteristics) for segment in segments]
        self._states: list[list[list[Array]]] = []
        """By channel, segment and time step."""
        self.warped = []
        for image in images:
            self._states.append([])
            for equation in self._equations:
                self._states[-1].append(list(equation.solve(image)))
                image = self._grid.interior(self._states[-1][-1][-1]).copy()
            self.warped.append(image)

    def add_force(self, force: Array, residuals: Residuals, penalized: bool = False) -> None:
        for by_segment, dual in zip(self._states, residuals, strict=True):
            for segment, equation, states in [
                *zip(self._segments, self._equations, by_segment, strict=True)
            ][::-1]:
                if dual is not None:
                    adjoints = equation.adjoint().solve(np.ascontiguousarray(dual))
                    dual = _integrate(force, segment, equation, states, adjoints)

    def add_curvature(self, force: Array, direction: Array, curvatures: Curvatures) -> None:
        found = []
        for by_segment, curvature in zip(self._states, curvatures, strict=True):
            change = self._grid.zeros()
            for segment, equation, states in zip(
                self._segments, self._equations, by_segment, strict=True
            ):
                change = equation.final(change, _sources(equation, states, segment.of(direction)))
            found.append(curvature(change))
        self.add_force(force, found)

    def add_second_order_force(
        self, force: Array, residuals: Sequence[Array], direction: Array
    ) -> None:
        """The terms with λ in (7) and (9), which Gauss-Newton drops, for one time segment."""
        (segment,), (equation,), zero = self._segments, self._equations, self._grid.zeros()
        backward = equation.adjoint()
        for (states,), residual in zip(self._states, residuals, strict=True):
            adjoints = list(backward.solve(residual))
            increments = list(equation.solve(zero, _sources(equation, states, direction)))
            _integrate(force, segment, equation, increments, adjoints)
            changes = backward.solve(zero, _sources(backward, adjoints, direction))
            _integrate(force, segment, equation, states, changes)

    def slopes(self) -> Iterator[Array]:
        return (gradient(self._grid, image) for image in self.warped)


def _sources(equation: Equation, states: list[Array], direction: Array) -> Iterator[Array]:
    return (equation.perturbation(state, direction) for state in states)


def _integrate(
    force: Array,
    segment: Segment,
    equation: Equation,
    states: list[Array],
    adjoints: Iterable[Array],
) -> Array:
    """force += ∫ λ ∇m dt. The adjoints run backwards in time, and are -λ. Returns the last."""
    weights = trapezoid(segment.characteristics.steps)
    for weight, state, adjoint in zip(weights, states[::-1], adjoints, strict=True):
        equation.add_force(force[segment.interval], -weight * segment.duration, state, adjoint)
    return equation.grid.interior(adjoint)


class Transfer:
    """Prolongation and restriction between the velocity's grid and the images' finer one."""

    def __init__(self, coarse: Grid, fine: Grid) -> None:
        self.coarse, self.fine, self.ratio = coarse, fine, np.divide(fine.shape, coarse.shape)
        self.scale = self.ratio.astype(fine.dtype).reshape(-1, *[1] * fine.ndim)
        self.up, self.down = prolongation(coarse, fine), restriction(fine, coarse)

    def average(self, fields: Array) -> Array:
        """Restriction with positive weights, which keeps a tensor positive semidefinite."""
        axes = [blurring(step, 0.0, max(step / 2, 0.5)) for step in self.ratio]
        return Resampler(self.fine, self.coarse, axes)(fields)

    def refined(self, vectors: Array) -> Array:
        """Prolong vectors in coarse voxels to the fine grid and its voxels."""
        if self.coarse is self.fine:
            return np.ascontiguousarray(vectors)
        return self.up(vectors, self.ratio)


class Displacement:
    """The final u, in voxels. Each component of y = x + u is advected as an image is."""

    def __init__(self, segments: Sequence[Segment]) -> None:
        self._segments, self._grid = segments, segments[0].characteristics.grid
        self._states: list[list[Array | None]] = []
        """u by segment and time step. It is zero at first, which None stands for."""
        last: Array | None = None
        for segment in segments:
            self._states.append([last, *maps.displacements(segment.characteristics, last)])
            last = self._states[-1][-1]
        assert last is not None
        self.padded, self.values = last, self._grid.interior(last)

    def add_force(self, force: Array, dual: Array) -> None:
        """b = ∫ (∇y)ᵀ λ dt, with one adjoint for each component of `dual`, a derivative by u."""
        for segment, states in zip(self._segments[::-1], self._states[::-1], strict=True):
            equation, own = Advection(segment.characteristics), force[segment.interval]
            adjoints = equation.adjoint().solve(np.ascontiguousarray(dual))
            weights = trapezoid(segment.characteristics.steps)
            for weight, state, adjoint in zip(weights, states[::-1], adjoints, strict=True):
                for axis, part in enumerate(adjoint):
                    stencil.add_interior(own[axis], -weight * segment.duration, part)
                    if state is not None:
                        equation.add_force(own, -weight * segment.duration, state[axis], part)
            dual = self._grid.interior(adjoint)

    def increment(self, direction: Array) -> Array:
        change = self._grid.zeros(self._grid.ndim)
        for segment, states in zip(self._segments, self._states, strict=True):
            equation, own = Advection(segment.characteristics), segment.of(direction)
            change = equation.final(change, (_map_source(equation, u, own) for u in states))
        return change


class MapState:
    """The warped image m(y), for the map y of the segments.

    The `images` are padded. The barrier keeps det ∇y within `bounds`, if there are any.
    """

    def __init__(
        self,
        segments: Sequence[Segment],
        images: Array,
        boundary: Boundary,
        transfer: Transfer,
        bounds: tuple[float, float] | None,
    ) -> None:
        self._transfer = transfer
        self._map = Displacement(segments)
        last, fine = self._map.padded, transfer.fine
        self._barrier = None if bounds is None else Barrier(transfer.coarse, last, *bounds)
        self.penalty = 0.0 if self._barrier is None else self._barrier.value
        points = transfer.up.displaced(self._map.values, transfer.ratio)
        sample = Interpolator(fine, points, segments[0].characteristics.order, boundary)
        sampled = sample.of_padded(images, slopes=True)
        self.warped, self._slopes = list(sampled[:, 0]), sampled[:, 1:]

    def add_force(self, force: Array, residuals: Residuals, penalized: bool = False) -> None:
        dual = self._dual(residuals)
        if penalized and self._barrier is not None:
            self._barrier.add_derivative(dual)
        self._map.add_force(force, dual)

    def add_curvature(self, force: Array, direction: Array, curvatures: Curvatures) -> None:
        change, up, ratio = self._map.increment(direction), self._transfer.up, self._transfer.ratio
        changes = (up.summed(change, [(part,) for part in slope], ratio) for slope in self._slopes)
        dual = self._dual([each(own) for each, own in zip(curvatures, changes, strict=True)])
        if self._barrier is not None:
            self._barrier.add_curvature(dual, change)
        self._map.add_force(force, dual)

    def _dual(self, residuals: Residuals) -> Array:
        """Return the distances' derivative by u."""
        pairs = zip(residuals, self._slopes, strict=True)
        down, ratio = self._transfer.down, self._transfer.ratio
        pulls = ([(r, part) for part in slope] for r, slope in pairs if r is not None)
        return reduce(operator.iadd, (down.of_products(pull, ratio) for pull in pulls))

    def slopes(self) -> Iterator[Array]:
        return (
            gradient(self._transfer.fine, image) * self._transfer.scale for image in self.warped
        )


def _map_source(equation: Advection, displacement: Array | None, direction: Array) -> Array:
    """-(∇y) ṽ."""
    sign = equation.characteristics.sign
    if displacement is None:
        return -sign * direction
    stacked = np.stack([equation.perturbation(part, direction) for part in displacement])
    return pointwise.update(stacked, -sign, direction)
