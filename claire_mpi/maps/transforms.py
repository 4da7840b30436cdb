"""The transforms of a map: matrices, flows of stationary velocities, and displacement fields.

Each takes points of one RAS world to another, and can be inverted. All is collective.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import ceil, pi
from typing import Self

import numpy as np

from claire_mpi.io.geometry import Geometry, placed
from claire_mpi.kernels import pointwise
from claire_mpi.kernels.interpolate import GHOST
from claire_mpi.kernels.library import Array
from claire_mpi.operators.interpolation import BATCH, Interpolator
from claire_mpi.parallel.exchange import Exchange
from claire_mpi.parallel.grid import Grid
from claire_mpi.pde import maps
from claire_mpi.pde.characteristics import Characteristics

FADE = 0.1
"""Beyond a padded domain the velocity fades to zero, over this fraction of the domain's size."""
INVERSE_CORRECTIONS = 3
NEWTON_STEPS, NEWTON_TOLERANCE, UNSOLVED = 40, 1e-3, 0.1
"""For inverting a field: the most steps, and the residuals in voxels that end them and that warn.
"""


@dataclass(frozen=True, eq=False)
class Matrix:
    """p -> matrix · (p, 1), for a 4 x 4 matrix."""

    matrix: Array

    def inverse(self) -> "Matrix":
        return Matrix(np.linalg.inv(self.matrix))


@dataclass(frozen=True, eq=False)
class Deformation:
    """x -> x + u(x) in the voxels of a `grid` that `geometry` puts in the world, or its inverse."""

    grid: Grid
    geometry: Geometry
    inverted: bool = field(default=False, kw_only=True)

    def inverse(self) -> Self:
        return replace(self, inverted=not self.inverted)

    def moves(self, points: Array, inverse: bool = False) -> Array:
        """Return how far the transform, or its inverse, takes this rank's
        points (ndim, ...), in our voxels.
        """
        return self._moves(points) if inverse == self.inverted else self._returns(points)

    def _moves(self, points: Array) -> Array:
        raise NotImplementedError

    def _returns(self, points: Array) -> Array:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Flow(Deformation):
    """The map y of a stationary `velocity` v: the flow of -v over unit time.

    v is in voxels. Unless it is `periodic`, it vanishes at the grid's edge and beyond.
    """

    velocity: Array
    steps: int
    order: int = 3
    periodic: bool = False

    def at(self, points: Array, values: Array) -> Array:
        """Interpolate a field of this grid at points in its voxels, continued
        outside as the velocity is.
        """
        if self.periodic:
            return Interpolator(self.grid, points)(values)
        # Points beyond the box stay where they are, or they would all crowd on its outer ranks.
        beyond = pointwise.outside(points, self.grid.shape)
        found = Interpolator(self.grid, points, 3, "edge", beyond)(values)
        np.copyto(found, 0, where=beyond)
        return found

    def faded(self) -> "Flow":
        """Continue the periodic velocity a little beyond its box, and bring it down to zero."""
        widths = [ceil(FADE * n) + 4 for n in self.grid.shape]
        grid = self.grid.resized([n + 2 * w for n, w in zip(self.grid.shape, widths, strict=True)])
        axes = list(zip(self.grid.shape, widths, strict=True))
        wraps = [partial(lambda n, w, index: (index - w) % n, n, w) for n, w in axes]
        velocity = Exchange(self.grid, grid, wraps)(self.velocity)
        nodes = np.ix_(*(np.arange(part.start, part.stop) for part in grid.slices))
        for index, (n, width) in zip(nodes, axes, strict=True):
            depth = np.minimum(index, n + 2 * width - 1 - index)
            velocity *= np.sin(pi / 2 * np.clip((depth - 1) / (width - 1), 0, 1)) ** 2
        translation = np.eye(grid.ndim + 1)
        translation[:-1, -1] = np.negative(widths)
        geometry = placed(grid.shape, self.geometry.to_world @ translation)
        return replace(self, grid=grid, geometry=geometry, velocity=velocity, periodic=False)

    def _moves(self, points: Array) -> Array:
        return self.at(points, self._forward)

    def _returns(self, points: Array) -> Array:
        # The flow of -v inverts y up to the discretisation error, which this iteration removes.
        aim = self.at(points, self._backward)
        moves = aim.copy()
        for _ in range(INVERSE_CORRECTIONS):
            round_trip = pointwise.update(self.at(points + moves, self._forward), 1.0, moves)
            round_trip += self.at(points + round_trip, self._backward)
            moves += aim - round_trip
        return moves

    @cached_property
    def _forward(self) -> Array:
        return self._flow(1)

    @cached_property
    def _backward(self) -> Array:
        return self._flow(-1)

    def _flow(self, sign: int) -> Array:
        return maps.displacement(
            Characteristics(self.grid, self.velocity, self.steps, sign, self.order)
        )


@dataclass(frozen=True, eq=False)
class Field(Deformation):
    """A `displacement` in voxels, linear between the nodes as in ITK, and constant beyond them.

    `notices` tells, under the field's `name`, if its inverse was sought where it has none.
    """

    displacement: Array
    name: str = "the field"
    notices: set[str] = field(default_factory=set, init=False)

    def _moves(self, points: Array) -> Array:
        return Interpolator(self.grid, self._within(points), 1, "edge")(self.displacement)

    def _returns(self, points: Array) -> Array:
        grid, flat = self.grid, points.reshape(self.grid.ndim, -1)
        padded, moves = grid.pad(self.displacement, GHOST, "edge"), np.empty(flat.shape, grid.dtype)
        batches, unsolved = max(grid.comm.allgather(ceil(flat.shape[1] / BATCH))) or 1, 0
        parts = (np.array_split(array, batches, axis=1) for array in (flat, moves))
        for aims, found in zip(*parts, strict=True):
            found[...], misses = self._newton(padded, aims)
            unsolved += np.count_nonzero(misses > UNSOLVED)
        if grid.sum(unsolved):
            self.notices.add(f"{self.name}: folds or tears, so that its inverse is wrong in places")
        return moves.reshape(points.shape)

    def _newton(self, padded: Array, aims: Array) -> tuple[Array, Array]:
        """Solve m + u(aims + m) = 0 by Newton's method with backtracking.

        Also return the residuals.
        """
        ndim, count = aims.shape
        moves, steps, misses = (
            np.zeros((ndim, count)),
            np.zeros((ndim, count)),
            np.full(count, 1e30),
        )
        left = np.arange(count)
        for _ in range(NEWTON_STEPS):
            if not self.grid.sum(len(left)):
                break
            trial = moves[:, left] + steps[:, left]
            points = aims[:, left] + trial
            within = self._within(points)
            found = Interpolator(self.grid, within, 1, "edge").of_padded(padded, slopes=True)
            residual = trial + found[:, 0]
            miss = np.linalg.norm(residual, axis=0)
            gains = miss < misses[left]
            slopes = np.eye(ndim) + np.moveaxis(found[:, 1:] * (within == points), -1, 0)[gains]
            slopes[np.linalg.det(slopes) < 1e-3] = np.eye(ndim)
            better = left[gains]
            moves[:, better], misses[better] = trial[:, gains], miss[gains]
            steps[:, better] = -np.linalg.solve(slopes, residual.T[gains, :, None])[..., 0].T
            steps[:, left[~gains]] /= 2
            left = left[misses[left] > NEWTON_TOLERANCE]
        return moves, misses

    def _within(self, points: Array) -> Array:
        last = np.subtract(self.grid.shape, 1).reshape(-1, *[1] * (points.ndim - 1))
        return np.clip(points, 0, last.astype(points.dtype))


Transform = Matrix | Flow | Field
