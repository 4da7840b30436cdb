"""A map at the nodes of a grid: of a whole one, or tile by tile in bounded memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from claire_mpi.io.boxes import Box, grown, in_step, shape_of, size_of, split, whole, within
from claire_mpi.io.content import Content, cast, slabs
from claire_mpi.io.formats import itk
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.metadata import Metadata
from claire_mpi.io.storage.output import PathLike
from claire_mpi.kernels.library import Array
from claire_mpi.maps.transformation import Transformation
from claire_mpi.operators import differences
from claire_mpi.parallel.grid import Grid

TILE_VOXELS = 2**21
KEPT_VOXELS = 2**25
"""The voxels of tiles that a rank keeps for the next pass, at 12 bytes each in single precision."""


class Warp:
    """A map at the nodes of one grid: of the fixed world, or of the moving one if `inverse`.

    Making one is collective. If `own`, each rank names a geometry for itself and holds all of it.
    """

    def __init__(
        self,
        transformation: Transformation,
        geometry: Geometry,
        inverse: bool = False,
        own: bool = False,
    ) -> None:
        self.transformation, self.geometry = transformation, geometry
        comm = MPI.COMM_SELF if own else transformation.comm
        self.grid = Grid(comm, geometry.shape, transformation.dtype)
        self.displacement = transformation.displacement(self.grid, geometry, inverse)
        """The displacement (3, ...) in RAS mm."""
        self._mirrors = bool(np.linalg.det(transformation.affine) < 0)

    def determinant(self) -> Array:
        """Return the local change of volume, by differences of the displacement as it is written.

        A mirror in the affine part is no fold, so its sign is left out.
        """
        values = differences.determinant(self.grid, self._in_voxels(), "edge")
        return np.negative(values, out=values) if self._mirrors else values

    def jacobian(self) -> Array:
        """Return the map's derivative (row, column, ...) in RAS."""
        tensor = differences.jacobian(self.grid, self._in_voxels(), "edge")
        to_world, to_index = self.geometry.to_world[:3, :-1], self.geometry.to_index[:-1, :3]
        across = (np.eye(3) - to_world @ to_index).reshape(3, 3, *[1] * self.grid.ndim)
        in_world = np.einsum("ra,ab...,bc->rc...", to_world, tensor, to_index, optimize=True)
        return np.asarray(in_world + across, self.grid.dtype)

    def _in_voxels(self) -> Array:
        nothing = np.zeros((self.grid.ndim, self.grid.ndim + 1))
        return self.grid.affine(nothing, self.displacement, self.geometry.to_index[:-1, :3])


@dataclass
class Tile:
    """The map in a `box`. The `warp` reaches one node further, for the sake of its differences."""

    box: Box
    warp: Warp
    inner: Box
    plans: dict[object, Any] = field(default_factory=dict)
    """A cache for what samplers derive from the tile."""

    @property
    def displacement(self) -> Array:
        return self.warp.displacement[:, *self.inner]

    def determinant(self) -> Array:
        return self.warp.determinant()[self.inner]

    def jacobian(self) -> Array:
        return self.warp.jacobian()[:, :, *self.inner]

    def indices(self, other: Geometry) -> Array:
        """Return where the nodes go, in the voxels of another grid."""
        nodes = (other.to_index @ self.warp.geometry.to_world)[:-1]
        points = self.warp.grid.affine(nodes, self.warp.displacement, other.to_index[:-1, :3])
        return points[:, *self.inner]


class Determinants(NamedTuple):
    low: float
    high: float
    folded: int


class Warps:
    """A map at the nodes of a grid of any size, computed tile by tile. All is collective.

    Each rank names its own boxes, which may be empty. Up to `keep` voxels of tiles are kept.
    """

    def __init__(
        self,
        transformation: Transformation,
        geometry: Geometry,
        inverse: bool = False,
        keep: int = KEPT_VOXELS,
    ) -> None:
        self.transformation, self.geometry, self.inverse = transformation, geometry, inverse
        self.comm, self.dtype = transformation.comm, np.dtype(transformation.dtype)
        self._keep, self._kept = keep, dict[str, Tile]()

    def tiles(self, box: Box | None = None) -> Iterator[Tile]:
        """Yield the tiles of a box, or of this rank's part of the grid; equally
        many on every rank.
        """
        shape = self.geometry.shape
        for outer in [own for _, own in slabs(self.comm, shape)] if box is None else [box]:
            for part in in_step(self.comm, split(outer, TILE_VOXELS), whole([0] * len(shape))):
                known = self.comm.allreduce(repr(part) in self._kept, MPI.LAND)
                yield self._kept[repr(part)] if known else self._made(part)

    def _made(self, box: Box) -> Tile:
        if sum(size_of(tile.box) for tile in self._kept.values()) + size_of(box) > self._keep:
            self._kept.clear()
        shape = self.geometry.shape
        outer = grown(box, 1, shape) if size_of(box) else whole([2] * len(shape))
        geometry = self.geometry.regridded(shape_of(outer), first=[part.start for part in outer])
        warp = Warp(self.transformation, geometry, self.inverse, own=True)
        tile = Tile(box, warp, within(box, outer))
        if size_of(box) <= self._keep:
            self._kept[repr(box)] = tile
        return tile

    def block(
        self, box: Box, values: Callable[[Tile], Array], *lead: int, dtype: Any = None
    ) -> Array:
        """Assemble the `values` of all tiles of a box. They have the leading axes `lead`."""
        block = np.empty(lead + shape_of(box), dtype or self.dtype)
        for tile in self.tiles(box):
            part = values(tile)
            if size_of(tile.box):
                block[..., *within(tile.box, box)] = cast(part, block.dtype)
        return block

    def content(
        self,
        values: Callable[[int, Tile], Array],
        metadata: Metadata | None = None,
        dtype: DTypeLike | None = None,
    ) -> Content:
        """Return the image whose frames have these values in each tile."""
        stored = self.dtype if dtype is None else np.dtype(dtype)

        def block(frame: int, box: Box) -> Array:
            return self.block(box, partial(values, frame), dtype=stored)

        return Content(self.comm, self.geometry, stored, block, metadata or Metadata())

    def write(self, path: PathLike, target: Geometry) -> None:
        """Write the map as an ITK displacement field that points into an image
        of the geometry `target`.
        """

        def along(weights: Array, box: Box) -> Array:
            return self.block(box, lambda tile: itk.combined(weights, tile.displacement))

        itk.write_field(path, self.comm, along, self.geometry, target)

    @cached_property
    def determinants(self) -> Determinants:
        found = [(np.inf, -np.inf, 0)]
        for values in (tile.determinant() for tile in self.tiles() if size_of(tile.box)):
            found.append((float(values.min()), float(values.max()), np.count_nonzero(values <= 0)))
        lows, highs, counts = zip(*self.comm.allreduce(found), strict=True)
        return Determinants(float(np.min(lows)), float(np.max(highs)), int(sum(counts)))
