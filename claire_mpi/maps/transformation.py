"""The complete map from the fixed image's world to the moving image's: a chain of transforms."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from claire_mpi.io.geometry import Geometry, transformed
from claire_mpi.kernels.library import Array
from claire_mpi.maps.transforms import Field, Flow, Matrix, Transform
from claire_mpi.parallel.grid import Grid

Points = Callable[[Array, Array | None, Array], Array]
"""(matrix, field, mix) -> matrix · (x, 1) + mix · field(x) at some points x, as `Grid.affine`."""


@dataclass(frozen=True, eq=False)
class Transformation:
    """A chain of `transforms`, in the order in which a point of the fixed world passes them. All is
    collective.

    A registration gives (Flow, Matrix), which is p -> A(y(p)). Values on grids are of `dtype`.
    """

    comm: MPI.Comm
    dtype: DTypeLike
    transforms: tuple[Transform, ...]

    def then(self, transforms: Iterable[Transform]) -> "Transformation":
        """Append transforms on the moving side. Adjacent matrices are multiplied."""
        joined = list(self.transforms)
        for transform in transforms:
            if joined and isinstance(transform, Matrix) and isinstance(joined[-1], Matrix):
                transform = Matrix(transform.matrix @ joined[-1].matrix)
                joined.pop()
            joined.append(transform)
        return replace(self, transforms=tuple(joined))

    def inverse(self) -> "Transformation":
        return replace(
            self, transforms=tuple(transform.inverse() for transform in reversed(self.transforms))
        )

    def without_affine(self) -> "Transformation":
        """Return the deformation alone, which leads from the fixed world into itself."""
        return self.then([Matrix(self.affine).inverse()])

    @property
    def affine(self) -> Array:
        """The 4 x 4 matrix that is left if nothing deforms."""
        matrices = (
            transform.matrix for transform in self.transforms if isinstance(transform, Matrix)
        )
        return reduce(lambda first, second: second @ first, matrices, np.eye(4))

    @property
    def flows(self) -> list[Flow]:
        return [transform for transform in self.transforms if isinstance(transform, Flow)]

    @property
    def fields(self) -> list[Field]:
        return [transform for transform in self.transforms if isinstance(transform, Field)]

    @property
    def notices(self) -> list[str]:
        return [notice for transform in self.fields for notice in transform.notices]

    def velocities_on(
        self, grid: Grid, geometry: Geometry, frame: Array | None = None
    ) -> Iterable[Array]:
        """Yield each flow's v at the nodes of a grid in the fixed world, in RAS mm or as `frame`
        has it.

        They are drawn back through the matrices before them: their flows, one after another, and
        then `affine` make the map, unless it has fields.
        """
        before = np.eye(4)
        for transform in self.transforms:
            if isinstance(transform, Matrix):
                before = transform.matrix @ before
            elif isinstance(transform, Flow):
                nodes = grid.affine((transform.geometry.to_index @ before @ geometry.to_world)[:-1])
                values = transform.at(nodes, transform.velocity).astype(grid.dtype, copy=False)
                mix = (np.linalg.inv(before) @ transform.geometry.to_world)[:3, :-1]
                mix = (mix if frame is None else frame @ mix) * (-1 if transform.inverted else 1)
                yield grid.affine(np.zeros((len(mix), grid.ndim + 1)), values, mix)

    def velocity_on(self, grid: Grid, geometry: Geometry, frame: Array | None = None) -> Array:
        """Return the sum of `velocities_on`: one stationary velocity with the
        same effect, to first order.
        """
        nothing = grid.zeros(3 if frame is None else len(frame))
        return reduce(np.add, self.velocities_on(grid, geometry, frame), nothing)

    def mapped(self, grid: Grid, geometry: Geometry, frame: Array, inverse: bool = False) -> Array:
        """Return where the nodes of a grid go, in the coordinates that the
        matrix `frame` gives RAS.
        """
        return self._passed(_nodes(grid), geometry.to_world, inverse, frame[:-1])

    def displacement(self, grid: Grid, geometry: Geometry, inverse: bool = False) -> Array:
        """Return how far the nodes of a grid go: (3, ...) in RAS mm."""
        start = geometry.to_world
        return self._passed(_nodes(grid), start, inverse, np.eye(3, 4), start[:3])

    def points(self, points: Array, inverse: bool = False) -> Array:
        """Return where this rank's own RAS points (3, n) go."""

        def at(matrix: Array, field: Array | None, mix: Array) -> Array:
            linear = transformed(np.vstack([matrix, np.zeros(4)]), points)
            return linear if field is None else linear + mix @ field

        return self._passed(at, np.eye(4), inverse, np.eye(3, 4))

    def _passed(
        self, at: Points, start: Array, inverse: bool, frame: Array, less: Array | float = 0.0
    ) -> Array:
        """Return frame · map(start · x) - less · x.

        A point is kept as linear · x + mix · moves, so that matrices cost nothing and single
        precision is spent on the small part alone.
        """
        linear, mix, moves = start, np.zeros((4, 0)), None
        for transform in reversed(self.transforms) if inverse else self.transforms:
            if isinstance(transform, Matrix):
                matrix = (transform.inverse() if inverse else transform).matrix
                linear, mix = matrix @ linear, matrix @ mix
                continue
            to_index, axes = transform.geometry.to_index[:-1], transform.geometry.to_world[:, :-1]
            own = transform.moves(at(to_index @ linear, moves, to_index @ mix), inverse)
            if moves is None:
                mix, moves = axes, own
            else:
                moves = at(0 * linear[:3], moves, mix[:3])
                moves += at(0 * linear[:3], own, axes[:3])
                mix = np.eye(4, 3)
        return at(frame @ linear - less, moves, frame @ mix)


def _nodes(grid: Grid) -> Points:
    def at(matrix: Array, field: Array | None, mix: Array) -> Array:
        return grid.affine(matrix, None if field is None else np.asarray(field, grid.dtype), mix)

    return at
