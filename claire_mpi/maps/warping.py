"""Images and label maps carried through a map, with a single interpolation. All is collective."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import Image
from claire_mpi.kernels import pointwise
from claire_mpi.kernels.library import Array
from claire_mpi.maps.transformation import Transformation
from claire_mpi.operators import differences
from claire_mpi.operators.filters import gaussian
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.operators.statistics import distinct
from claire_mpi.parallel.grid import Grid

ORDERS = {"nearest": 0, "linear": 1, "cubic": 3}


class Warp:
    """A map at the nodes of one grid: of the fixed world, or of the moving one if `inverse`."""

    def __init__(self, transformation: Transformation, geometry: Geometry, inverse: bool = False):
        self.geometry = geometry
        self.grid = Grid(transformation.grid.comm, geometry.shape, transformation.grid.dtype)
        self.displacement = transformation.displacement(self.grid, geometry, inverse)
        """(3, ...) in RAS mm."""

    def determinant(self) -> Array:
        """The local change of volume, by differences of the displacement as it is written."""
        return differences.determinant(self.grid, self._in_voxels(), "edge")

    def jacobian(self) -> Array:
        """The map's derivative (row, column, ...) in RAS."""
        tensor = differences.jacobian(self.grid, self._in_voxels(), "edge")
        to_world, to_index = self.geometry.to_world[:3, :-1], self.geometry.to_index[:-1, :3]
        across = (np.eye(3) - to_world @ to_index).reshape(3, 3, *[1] * self.grid.ndim)
        turned = np.einsum("ra,ab...,bc->rc...", to_world, tensor, to_index, optimize=True)
        return np.asarray(turned + across, self.grid.dtype)

    def _in_voxels(self) -> Array:
        nothing = np.zeros((self.grid.ndim, self.grid.ndim + 1))
        return self.grid.affine(nothing, self.displacement, self.geometry.to_index[:-1, :3])


class Sampler:
    """Reads images of one geometry at the points that a warp leads to."""

    def __init__(self, warp: Warp, source: Geometry, interpolation: str = "linear") -> None:
        self.grid = Grid(warp.grid.comm, source.shape, warp.grid.dtype)
        nodes = (source.to_index @ warp.geometry.to_world)[:-1]
        points = warp.grid.affine(nodes, warp.displacement, source.to_index[:-1, :3])
        self._outside, order = pointwise.outside(points, source.shape), ORDERS[interpolation]
        self._interpolate = Interpolator(self.grid, points, order, "edge", self._outside)

    @classmethod
    def of(cls, warp: Warp, image: Image, interpolation: str = "linear") -> "Sampler":
        """For an image that the user names, which the warp must reach."""
        sampler = cls(warp, image.geometry, interpolation)
        if not warp.grid.sum(not sampler._outside.all()):
            raise InputError(
                f"{image.name}: lies wholly outside of what the map reaches; compare its header"
                " with those of the registered images"
            )
        return sampler

    def __call__(self, values: Array, fill: float = 0.0) -> Array:
        """Beyond the outer voxels' faces the result is `fill`."""
        sampled = self._interpolate(values)
        np.copyto(sampled, fill, where=self._outside)
        return sampled

    def frames(self, image: Image, fill: float | None = None) -> Iterator[Array]:
        """Each frame of a series, or each colour of a picture. `fill` also replaces NaN."""
        for frame, channel in product(range(image.frames), range(image.colour) or [None]):
            values = image.read(self.grid, self.grid.dtype, frame, channel, missing=fill)
            yield self(values, background(self.grid, values) if fill is None else fill)

    def labels(self, labels: Array, smoothing: float = 0.0) -> Array:
        """The label whose indicator is largest: always one of the ids, however large they are."""
        ids = distinct(self.grid, labels)
        beyond = int(np.abs(ids.astype(float)).argmin())
        if not (self._interpolate.order or smoothing):
            places = np.searchsorted(ids, labels).astype(self.grid.dtype)
            return np.asarray(ids[self(places, beyond).astype(np.int32)])
        winners = np.full(self._outside.shape, ids[beyond])
        best = np.zeros(winners.shape, self.grid.dtype)
        for label in ids:
            share = self.indicator(labels, label, smoothing)
            np.copyto(winners, label, where=share > best)
            np.maximum(best, share, out=best)
        return winners

    def indicator(self, labels: Array, label: int, smoothing: float = 0.0) -> Array:
        inside = (labels == label).astype(self.grid.dtype)
        return self(gaussian(self.grid, inside, smoothing, "edge") if smoothing else inside)


def background(grid: Grid, values: Array) -> float:
    """What lies round an image: 0, unless its corners show another end of its range, as in CT."""
    ends = [
        [i - s.start for i in (0, n - 1) if s.start <= i < s.stop]
        for n, s in zip(grid.shape, grid.slices, strict=True)
    ]
    found = grid.comm.allreduce([float(values[corner]) for corner in product(*ends)])
    corner = sorted(found)[(len(found) - 1) // 2]
    if corner == 0:
        return 0.0
    low, high = grid.min(values), grid.max(values)
    near = 0.1 * (high - low)
    return corner if abs(corner) > near and min(corner - low, high - corner) <= 3 * near else 0.0
