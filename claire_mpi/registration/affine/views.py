"""The two images as the initial alignment sees them: cropped, and equally blurred.

Each has a space with as many dimensions as the image, millimetres for a unit, and its origin at the
centre of the content. Both spaces have the same axes, so the headers imply a pure translation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from math import prod, sqrt
from typing import Protocol, Self, TypeVar

import numpy as np
from mpi4py import MPI

from claire_mpi.io.geometry import nearest_orthogonal, placed, transformed
from claire_mpi.kernels.interpolate import GHOST
from claire_mpi.kernels.library import Array
from claire_mpi.operators.filters import gaussian
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.operators.resampling import Resampler, blurring
from claire_mpi.operators.statistics import quantiles
from claire_mpi.parallel.exchange import Exchange, gather
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.affine.motions import homogeneous, scale_of
from claire_mpi.registration.images.levels import antialiasing
from claire_mpi.registration.images.pairs import Side

BLUR, VOXEL_BLUR = 0.75, 0.29
"""In cells: the blur that cubic interpolation needs, and the blur of a voxel's own mean."""
MARGIN, MARGIN_VOXELS = 0.1, 3
RIM = 1.5
"""The weight fades over this many cells at each face, where the blur had to extrapolate."""
LEAST_NODES = 4

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Box:
    """A grid of cells in a space: `to_space` takes the index of a cell to its centre."""

    shape: Shape
    to_space: Array

    @property
    def spacing(self) -> Array:
        return np.asarray(np.linalg.norm(self.to_space[:-1, :-1], axis=0))

    @property
    def lengths(self) -> Array:
        return np.asarray(self.spacing * self.shape)

    @cached_property
    def to_index(self) -> Array:
        return np.asarray(np.linalg.inv(self.to_space))

    @cached_property
    def corners(self) -> Array:
        ends = product(*((-0.5, n - 0.5) for n in self.shape))
        return transformed(self.to_space, np.array(list(ends)).T)

    def resized(self, shape: Shape) -> "Box":
        steps = np.divide(self.shape, shape)
        return Box(shape, self.to_space @ homogeneous(np.diag(steps), (steps - 1) / 2))

    def around(self, points: Array) -> "Box":
        """Return the cells that hold these points with a margin, or all if too few remain."""
        inside = transformed(self.to_index, points).round(2)
        low, high = inside.min(axis=1), inside.max(axis=1)
        size = prod((high - low + 1) * self.spacing) ** (1 / len(low))
        margin = np.maximum(MARGIN * size / self.spacing, MARGIN_VOXELS).round()
        low = np.maximum(np.floor(low - margin), 0)
        high = np.minimum(np.ceil(high + margin), np.subtract(self.shape, 1))
        if (high <= low).any():
            return self
        shape = tuple(int(n) for n in high - low + 1)
        return Box(shape, self.to_space @ homogeneous(np.eye(len(low)), low))

    def shape_for(self, pitch: Array | float) -> Shape:
        """Return the shape whose cells have about that size, but are no smaller than ours."""
        counts = np.maximum(np.round(self.lengths / pitch + 1e-3), LEAST_NODES)
        return tuple(int(n) for n in np.minimum(counts, self.shape))

    def pitch_for(self, nodes: float) -> float:
        """Return the cell size that leaves as many cells as a cube of `nodes` a side has."""
        ndim, pitch = len(self.shape), float(self.spacing.min())
        for _ in range(8):
            counts = np.minimum(np.maximum(self.lengths / pitch, LEAST_NODES), self.shape)
            pitch *= max(prod(counts) ** (1 / ndim) / nodes, 1)
        return pitch


class Viewable(Protocol):
    @property
    def box(self) -> Box: ...

    def view(self, shape: Shape) -> "View":
        """Resample on a grid of this shape in the same box. Collective."""

    def around(self, points: Array) -> Self:
        """Crop to the part that holds these points of the space. Collective."""


ViewableT = TypeVar("ViewableT", bound=Viewable)


class View:
    """The `values` (channels, ...) and the `mask` on a box's cells. Methods are collective."""

    def __init__(self, grid: Grid, box: Box, values: Array, mask: Array) -> None:
        self.grid, self.box, self.values, self.mask = grid, box, values, mask
        self._coarser: dict[Shape, View] = {}

    def view(self, shape: Shape) -> "View":
        if shape == self.box.shape:
            return self
        if shape not in self._coarser:
            grid, steps = self.grid.resized(shape), np.divide(self.box.shape, shape)
            axes = [blurring(s, (s - 1) / 2, BLUR * sqrt(s**2 - 1)) for s in steps]
            shrink = Resampler(self.grid, grid, axes, "edge")
            mask = shrink(self.mask).clip(0, 1)
            self._coarser[shape] = View(grid, self.box.resized(shape), shrink(self.values), mask)
        return self._coarser[shape]

    def around(self, points: Array) -> "View":
        box = self.box.around(points)
        if box.shape == self.box.shape:
            return self
        grid, first = self.grid.resized(box.shape), (self.box.to_index @ box.to_space)[:-1, -1]
        cut = Exchange(self.grid, grid, [partial(np.add, round(n)) for n in first])
        part = View(grid, box, cut(self.values), cut(self.mask))
        part.images = cut(self.images)
        return part

    def whole(self) -> "View":
        """Return a copy that each rank holds whole."""
        grid = Grid(MPI.COMM_SELF, self.grid.shape, self.grid.dtype)
        values, mask = (
            self.grid.comm.bcast(gather(self.grid, f)) for f in (self.values, self.mask)
        )
        return View(grid, self.box, values, mask)

    @cached_property
    def weight(self) -> Array:
        return np.asarray(self.mask * self._inside(self.grid.indices()))

    @cached_property
    def images(self) -> Array:
        """The values in units of their mean change per cell, which sets what counts as flat."""
        grid, total = self.grid, self.grid.sum(self.weight) + 1e-30
        images = np.empty_like(self.values)
        for image, values in zip(images, self.values, strict=True):
            image[...] = values - grid.dot(self.weight, values) / total
            change = np.sqrt(sum(part**2 for part in self.differences(image)))
            image /= max(grid.dot(self.weight, change) / total, 1e-4 * grid.max(abs(image)), 1e-30)
        return images

    @cached_property
    def faint_slopes(self) -> list[float]:
        """For each image, the lower quartile of the gradient's length, which estimates noise."""
        squares = (sum(part**2 for part in self.differences(image)) for image in self.images)
        return [sqrt(quantiles(self.grid, np.asarray(s), (0.25,))[0]) for s in squares]

    def differences(self, image: Array) -> list[Array]:
        """Return the central differences along each axis of an image on this grid."""
        return differences(self.grid.pad(image, 1, "edge"), self.grid.ndim)

    def images_at(self, points: Array, slopes: bool = False) -> Array:
        """Interpolate the images at points given in this grid's indices."""
        return Interpolator(self.grid, points, 3, "edge").of_padded(self._padded, slopes)

    def weight_at(self, points: Array) -> Array:
        weight = self._inside(points)
        if self._padded_mask is not None:
            weight *= Interpolator(self.grid, points, 1, "edge").of_padded(self._padded_mask)
        return weight

    @cached_property
    def _padded(self) -> Array:
        return self.grid.pad(self.images, GHOST, "edge")

    @cached_property
    def _padded_mask(self) -> Array | None:
        return None if self.grid.min(self.mask) > 0.99 else self.grid.pad(self.mask, GHOST, "edge")

    def _inside(self, points: Array) -> Array:
        fraction = np.ones(points.shape[1:], self.grid.dtype)
        for index, n in zip(points, self.box.shape, strict=True):
            fraction *= np.clip((n / 2 - np.abs(index - (n - 1) / 2)) / RIM, 0, 1)
        return fraction


@dataclass(frozen=True)
class Scan:
    """One side's images at full resolution. `frame` is the rigid 4 x 4 from space to world."""

    side: Side
    frame: Array
    box: Box

    @property
    def to_world(self) -> Array:
        return self.frame[:, [*range(len(self.box.shape)), 3]]

    def from_world(self, points: Array) -> Array:
        return transformed(np.linalg.inv(self.frame), points)[: len(self.box.shape)]

    def around(self, points: Array) -> "Scan":
        return replace(self, box=self.box.around(points))

    def view(self, shape: Shape) -> View:
        box = self.box.resized(shape)
        grid = self.side.channels[0].grid.resized(shape)
        geometry = placed(shape, self.to_world @ box.to_space)
        steps = np.divide(self.box.shape, shape)
        # Sampling blurs only the axes that it shrinks by a half or more.
        present = np.hypot([antialiasing(s) if s > 1.5 else 0 for s in steps], VOXEL_BLUR) / steps
        sigma = np.sqrt(BLUR**2 - present**2)
        values = gaussian(grid, self.side.sampled(grid, geometry), sigma, "edge")
        # Squared, so that a cell counts little if any of what it was blurred from is hidden.
        mask = gaussian(grid, self.side.weight(grid, geometry), sigma, "edge") ** 2
        return View(grid, box, values, mask)


def scans(sides: Sequence[Side], contents: Sequence[Array]) -> tuple[Scan, Scan]:
    """Return both sides, cropped to the world points `contents`, with the first one's axes."""
    axes, found = nearest_orthogonal(sides[0].channels[0].geometry.directions), []
    normal = np.cross(axes[:, 0], axes[:, 1])
    for side, content in zip(sides, contents, strict=True):
        geometry, frame = side.channels[0].geometry, np.eye(4)
        own = nearest_orthogonal(geometry.directions)
        frame[:3, : geometry.ndim] = own @ nearest_orthogonal(own.T @ axes)
        if geometry.ndim == 2:
            across = np.cross(frame[:3, 0], frame[:3, 1])
            frame[:3, 2] = across if across @ normal >= 0 else -across
        frame[:, 3] = geometry.to_world @ geometry.to_index @ [*content.mean(axis=1), 1]
        to_space = (np.linalg.inv(frame) @ geometry.to_world)[[*range(geometry.ndim), 3]]
        scan = Scan(side, frame, Box(geometry.shape, to_space))
        found.append(scan.around(scan.from_world(content)))
    return found[0], found[1]


def pitch_of(first: Box, second: Box, scale: float, nodes: float, most: float) -> float:
    """Return the cell size, in the first space, that gives the smaller box about `nodes` a side.

    The larger box gets no more than `most`.
    """
    wished, least = ((first.pitch_for(n), second.pitch_for(n) / scale) for n in (nodes, most))
    return max(min(wished), *least)


def alike(pair: Sequence[Viewable], matrix: Array, nodes: float, most: float) -> tuple[View, View]:
    """Return views that have the same resolution once `matrix` has aligned them."""
    (first, second), scale = pair, scale_of(matrix)
    one, two = first.box, second.box
    pitch = pitch_of(one, two, scale, nodes, most)

    def shape(own: Box, other: Box, to_own: Array, pitch: float) -> Shape:
        cells = (own.to_index @ to_own @ other.to_space)[:-1, :-1]
        return own.shape_for(np.maximum(pitch, np.linalg.norm(cells, axis=1) * own.spacing))

    return (
        first.view(shape(one, two, np.linalg.inv(matrix), pitch)),
        second.view(shape(two, one, matrix, pitch * scale)),
    )


def overlaps(pair: Sequence[ViewableT], matrix: Array) -> tuple[ViewableT, ViewableT]:
    """Crop each image to the part that overlaps the other under `matrix`, with a margin."""
    first, second = pair
    return (
        first.around(transformed(np.linalg.inv(matrix), second.box.corners)),
        second.around(transformed(matrix, first.box.corners)),
    )


def differences(padded: Array, ndim: int) -> list[Array]:
    """Return central differences along the last `ndim` axes, which lose a layer on each side."""

    def shifted(axis: int, part: slice) -> Array:
        return padded[(..., *(part if a == axis else slice(1, -1) for a in range(ndim)))]

    return [(shifted(a, slice(2, None)) - shifted(a, slice(None, -2))) / 2 for a in range(ndim)]
