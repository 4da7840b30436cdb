"""The complete map from the fixed image's world to the moving image's, and its inverse."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil, pi

import numpy as np

from claire_mpi.io.geometry import Geometry, placed, transformed
from claire_mpi.kernels import pointwise
from claire_mpi.kernels.library import Array
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.parallel.exchange import Exchange
from claire_mpi.parallel.grid import Grid
from claire_mpi.pde import maps
from claire_mpi.pde.characteristics import Characteristics

FADE = 0.1
"""Beyond a padded domain the velocity fades to zero, over this share of the domain's size."""
INVERSE_CORRECTIONS = 3


@dataclass(frozen=True)
class Transformation:
    """p -> affine(y(p)), where y is the map of a stationary `velocity`. All is collective.

    The velocity is in voxels per unit time on a `grid` that `geometry` puts in the fixed world.
    Unless it is `periodic`, it vanishes at that grid's edge and beyond.
    """

    affine: Array
    grid: Grid
    geometry: Geometry
    velocity: Array
    steps: int
    order: int = 3
    periodic: bool = False

    def velocity_on(self, grid: Grid, geometry: Geometry, frame: Array | None = None) -> Array:
        """v at the nodes of a grid in the fixed world, in RAS mm or as `frame` turns those."""
        mix = self.geometry.to_world[:3, :-1]
        return self._on(grid, geometry, self.velocity, mix if frame is None else frame @ mix)

    def mapped(self, grid: Grid, geometry: Geometry, frame: Array, inverse: bool = False) -> Array:
        """Where the nodes of a grid go, in the coordinates that the matrix `frame` gives RAS."""
        return self._mapped(grid, geometry, frame[:-1], 0.0, inverse)

    def displacement(self, grid: Grid, geometry: Geometry, inverse: bool = False) -> Array:
        """How far the nodes of a grid go: (3, ...) in RAS mm."""
        return self._mapped(grid, geometry, np.eye(3, 4), geometry.to_world[:3], inverse)

    def points(self, points: Array, inverse: bool = False) -> Array:
        """Where this rank's own RAS points (3, n) go."""
        before, after = self._affines(inverse)
        points = transformed(before, points)
        moves = self._moves(transformed(self.geometry.to_index, points), inverse)
        return transformed(after, points + self.geometry.to_world[:3, :-1] @ moves)

    def _mapped(
        self, grid: Grid, geometry: Geometry, frame: Array, less: Array | float, inverse: bool
    ) -> Array:
        before, after = self._affines(inverse)
        start = before @ geometry.to_world
        moves = self._moves(grid.affine((self.geometry.to_index @ start)[:-1]), inverse)
        mix = (frame @ after @ self.geometry.to_world)[:, :-1]
        return grid.affine(frame @ after @ start - less, moves.astype(grid.dtype, copy=False), mix)

    def _affines(self, inverse: bool) -> tuple[Array, Array]:
        """What is applied before and after the deformation."""
        return (np.linalg.inv(self.affine), np.eye(4)) if inverse else (np.eye(4), self.affine)

    def _moves(self, points: Array, inverse: bool) -> Array:
        """y(x) - x or y⁻¹(x) - x, at points in our voxels."""
        if not inverse:
            return self._at(points, self._forward)
        # The flow of -v inverts y up to the discretisation error, which this iteration removes.
        aim = self._at(points, self._backward)
        moves = aim.copy()
        for _ in range(INVERSE_CORRECTIONS):
            round_trip = pointwise.update(self._at(points + moves, self._forward), 1.0, moves)
            round_trip += self._at(points + round_trip, self._backward)
            moves += aim - round_trip
        return moves

    def _at(self, points: Array, field: Array) -> Array:
        if self.periodic:
            return Interpolator(self.grid, points)(field)
        # Points beyond the box stay where they are, or they would all crowd on its outer ranks.
        beyond = pointwise.outside(points, self.grid.shape)
        values = Interpolator(self.grid, points, 3, "edge", beyond)(field)
        np.copyto(values, 0, where=beyond)
        return values

    def _on(self, grid: Grid, geometry: Geometry, field: Array, mix: Array) -> Array:
        values = self._at(grid.affine((self.geometry.to_index @ geometry.to_world)[:-1]), field)
        return grid.affine(np.zeros((len(mix), grid.ndim + 1)), values.astype(grid.dtype), mix)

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

    def faded(self) -> "Transformation":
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
        shift = np.eye(grid.ndim + 1)
        shift[:-1, -1] = np.negative(widths)
        geometry = placed(grid.shape, self.geometry.to_world @ shift)
        return replace(self, grid=grid, geometry=geometry, velocity=velocity, periodic=False)
