"""Cuts the slices that a report shows, without holding a whole volume. All is collective."""

from dataclasses import dataclass, replace
from math import ceil, prod

import numpy as np
from mpi4py import MPI

from claire_mpi.io.boxes import Box, shape_of, size_of
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import Image
from claire_mpi.io.reduction import reduced
from claire_mpi.kernels import pointwise
from claire_mpi.kernels.interpolate import GHOST
from claire_mpi.kernels.library import Array
from claire_mpi.maps.confidence import UNKNOWN, Confidence
from claire_mpi.maps.warping import Warps
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.operators.statistics import profiles
from claire_mpi.parallel.grid import Grid

# By the image's dimension: the pixels along a side, and the voxels that they are taken from.
_MOST_PIXELS, _OVERVIEW_VOXELS = {2: 1024, 3: 256}, {2: 2**20, 3: 2**23}
_STACK_PIXELS, _FEWEST_SLICES, _MOST_SLICES = 700_000, 15, 31
_NOTICEABLE = 0.002
"""The report opens on a slice with more contradiction than this, if there is one."""
_TITLES = ("Sagittal", "Coronal", "Axial")
_ENDS = ("LR", "PA", "IS")

Cut = list[Array]
"""The nodes that are shown along each axis."""


@dataclass(frozen=True)
class Plane:
    """Parallel slices (slices, rows, columns), as they are to be seen.

    `aspect` is width over height in the world. `sides` names the left, right, top and bottom, if
    the image has an orientation. `numbers` are the slices' indices in the fixed image, and `start`
    is the place among them of the worst slice, or else of the foreground's centre.

    The moving image is shown as its header places it (`before`), after the affine part (`aligned`)
    and after the whole map (`warped`), and is NaN where it does not reach. `displacement` is the
    map without its affine part, in rows and in columns.
    """

    title: str
    aspect: float
    sides: str
    numbers: list[int]
    start: int
    displacement: tuple[Array, Array]
    fixed: Array
    before: Array
    aligned: Array
    warped: Array
    determinant: Array
    confidence: Array | None = None

    @property
    def contradiction(self) -> Array:
        """For each slice, the mean amount by which the confidence is below unknown."""
        if self.confidence is None:
            return np.zeros(len(self.numbers))
        return np.asarray(np.maximum(UNKNOWN - self.confidence, 0).mean(axis=(1, 2)))


def take_planes(
    fixed: Image,
    moving: Image,
    warps: Warps,
    modulate: bool = False,
    confidence: Confidence | None = None,
) -> list[Plane]:
    """Return a stack of slices along each axis, or the one 2D image. Only rank 0 gets them."""
    comm, geometry, views = warps.comm, warps.geometry, _views(warps.geometry)
    first, second = _Overview(fixed, comm), _Overview(moving, comm)
    steps = [ceil(n / _MOST_PIXELS[geometry.ndim]) for n in geometry.shape]
    spans, affine = first.foreground(geometry.shape), warps.transformation.affine
    cuts = [_cut(view, geometry.shape, steps, spans) for view in views]
    planes = []
    for view, cut, parts in zip(views, cuts, _maps_at(cuts, warps), strict=True):
        boxes, own = [box for box, _ in parts], [np.empty((4 + len(cut), 0), np.float32)]
        determinant, moves, nodes = np.split(np.hstack(own + [part for _, part in parts]), [1, 4])
        parts.clear()
        world = _moved(geometry.to_world, nodes)
        warped = second.at(world + moves) * (determinant[0] if modulate else 1)
        images = [first.at(world), second.at(world), second.at(_moved(affine, world)), warped]
        displacement = _moved(geometry.to_index @ np.linalg.inv(affine), world + moves) - nodes
        shown = zip((view.down, view.across), view.signs, strict=True)
        displacements = [displacement[axis] * (sign / steps[axis]) for axis, sign in shown]
        images += [determinant[0]] if confidence is None else [determinant[0], confidence.at(world)]
        fields = [_gathered(comm, cut, boxes, own) for own in (*images, *displacements)]
        if comm.rank == 0:
            planes.append(_plane(view, geometry, cut, spans, fields))
    return planes


class _Overview:
    """A grey copy of an image, reduced to the resolution that the report can show."""

    def __init__(self, image: Image, comm: MPI.Comm) -> None:
        shape, spacing, ndim = image.geometry.shape, image.geometry.spacing, image.geometry.ndim
        image = reduced(image, (prod(shape) * prod(spacing) / _OVERVIEW_VOXELS[ndim]) ** (1 / ndim))
        self._geometry, self._grid = image.geometry, Grid(comm, image.geometry.shape, "float32")
        self._padded = self._grid.pad(image.read(self._grid, np.float32), GHOST, "edge")

    def at(self, world: Array) -> Array:
        indices = _moved(self._geometry.to_index, world)
        outside = pointwise.outside(indices, self._grid.shape)
        values = Interpolator(self._grid, indices, 1, "edge", outside).of_padded(self._padded)
        return np.where(outside, np.nan, values)

    def foreground(self, shape: tuple[int, ...]) -> Array:
        """Return the first, central and last bright voxel on each axis of that shape."""
        grid, values, spans = self._grid, self._grid.interior(self._padded), []
        counts = profiles(grid, values > grid.sum(values) / grid.size)
        for count, n in zip(counts, shape, strict=True):
            places = (np.arange(len(count)) + 0.5) * n / len(count) - 0.5
            weights = count if count.any() else count + 1
            shown = places[weights > 0]
            spans.append([shown[0], np.average(places, weights=weights), shown[-1]])
        return np.rint(spans).astype(int)


def _cut(view: "_View", shape: tuple[int, ...], steps: list[int], spans: Array) -> Cut:
    cut = [np.arange(0, n, step) for n, step in zip(shape, steps, strict=True)]
    if len(shape) == 3:
        pixels, normal = len(cut[view.down]) * len(cut[view.across]), 3 - view.down - view.across
        count = min(max(_STACK_PIXELS // pixels, _FEWEST_SLICES), _MOST_SLICES)
        low, middle, high = spans[normal]
        step = ceil((high - low + 1) / count)
        cut[normal] = np.arange(low + (middle - low) % step, high + 1, step)
    return cut


def _maps_at(cuts: list[Cut], warps: Warps) -> list[list[tuple[Box, Array]]]:
    """Return this rank's boxes of each cut, with the determinant, displacement and indices."""
    found: list[list[tuple[Box, Array]]] = [[] for _ in cuts]
    for tile in (tile for tile in warps.tiles() if size_of(tile.box)):
        fields = tile.determinant(), *tile.displacement
        for cut, parts in zip(cuts, found, strict=True):
            axes = list(zip(cut, tile.box, strict=True))
            box = tuple(slice(*np.searchsorted(at, [own.start, own.stop])) for at, own in axes)
            nodes = [at[part] for at, part in zip(cut, box, strict=True)]
            local = np.ix_(*(at - own.start for at, own in zip(nodes, tile.box, strict=True)))
            values = [*(field[local] for field in fields), *np.meshgrid(*nodes, indexing="ij")]
            parts.append((box, np.array(values, np.float32).reshape(len(values), size_of(box))))
    return found


def _moved(matrix: Array, points: Array) -> Array:
    matrix = matrix[:-1].astype(np.float32)
    return np.asarray(np.einsum("ij,jn->in", matrix[:, :-1], points) + matrix[:, -1:])


def _gathered(comm: MPI.Comm, cut: Cut, boxes: list[Box], values: Array) -> Array:
    """Gather a field on the whole cut on rank 0, from each rank's boxes."""
    parts = comm.gather((boxes, values)) or []
    field = np.empty([len(nodes) if parts else 0 for nodes in cut], np.float32)
    for boxes, values in parts:
        ends = np.cumsum([size_of(box) for box in boxes], dtype=int)
        for box, own in zip(boxes, np.split(values, ends), strict=False):
            field[box] = own.reshape(shape_of(box))
    return field


def _plane(view: "_View", geometry: Geometry, cut: Cut, spans: Array, fields: list[Array]) -> Plane:
    numbers, start = [0], 0
    if geometry.ndim == 3:
        numbers = cut[3 - view.down - view.across].tolist()
        start = numbers.index(spans[3 - view.down - view.across][1])
    oriented = (np.moveaxis(np.atleast_3d(f), (view.down, view.across), (1, 2)) for f in fields)
    *stacks, down, across = (stack[:, :: view.signs[0], :: view.signs[1]] for stack in oriented)
    height, width = (geometry.shape[a] * geometry.spacing[a] for a in (view.down, view.across))
    plane = Plane(view.title, width / height, view.sides, numbers, start, (down, across), *stacks)
    worst = plane.contradiction
    return replace(plane, start=int(worst.argmax())) if worst.max() > _NOTICEABLE else plane


@dataclass(frozen=True)
class _View:
    """Which axes of the grid run down and across the page, forwards (1) or backwards (-1)."""

    title: str
    down: int
    across: int
    signs: tuple[int, int] = (1, 1)
    sides: str = ""


def _views(geometry: Geometry) -> list[_View]:
    """Return the views, with right on the right, and superior or else anterior at the top."""
    if geometry.ndim == 2 and geometry.kind != "volume":
        return [_View("", 0, 1) if geometry.kind == "picture" else _View("", 1, 0)]
    directions, nearest = geometry.directions, geometry.world_axes
    oriented = geometry.kind == "volume" and geometry.space > 0
    views = []
    for right, up in ((0, 1), (0, 2), (1, 2)):
        if right in nearest and up in nearest:
            down, across = nearest.index(up), nearest.index(right)
            signs = (
                -1 if directions[up, down] > 0 else 1,
                1 if directions[right, across] > 0 else -1,
            )
            title = _TITLES[3 - right - up] if oriented else f"{'xyz'[right]}-{'xyz'[up]} plane"
            sides = _ENDS[right] + _ENDS[up][::-1] if oriented else ""
            views.append(_View(title, down, across, signs, sides))
    return views
