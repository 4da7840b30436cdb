"""Images and label maps carried through a map, with a single interpolation. All is collective.

Each rank takes a tile of the output, and reads just the part of the image that the tile leads to.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from math import ceil
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.boxes import Box, grown, in_step, shape_of, size_of, split, whole
from claire_mpi.io.content import SLAB_VOXELS, Content
from claire_mpi.io.geometry import Geometry, transformed
from claire_mpi.io.images import Image
from claire_mpi.io.metadata import LABEL, NAMED_LABEL, Metadata
from claire_mpi.io.writers import writable
from claire_mpi.kernels import pointwise
from claire_mpi.kernels.library import Array
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.warping import Tile, Warps
from claire_mpi.operators.filters import gaussian
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.operators.statistics import distinct
from claire_mpi.parallel.grid import Grid

ORDERS = {"nearest": 0, "linear": 1, "cubic": 3}
CROP_VOXELS = 2**24
"""The most voxels of the image that a rank reads at a time."""
_LATTICE = 9


def carried(
    transformation: Transformation,
    image: Image,
    geometry: Geometry,
    inverse: bool = False,
    *,
    labels: bool = False,
    interpolation: str | None = None,
    smoothing: float = 0.0,
    fill: float | None = None,
    modulate: bool = False,
    reorient: Callable[[Array, Array], Array] | None = None,
) -> Content:
    """Resample an image onto the grid `geometry`. Its values are computed while it is written.

    Unless an `interpolation` is named, an image is averaged over voxels that are larger than its
    own, and one whose header calls it a label map is taken as such. `reorient(components,
    jacobian)` acts on all frames of a voxel.
    """
    if image.metadata.intent in (LABEL, NAMED_LABEL) and image.label_type is not None:
        labels |= not (interpolation or modulate) and fill is None
    several = image.frames > 1 or bool(image.colour)
    warps = Warps(
        transformation, geometry, inverse, keep=SLAB_VOXELS * (several and reorient is None)
    )
    chosen = interpolation or ("nearest" if labels else "linear")
    sampler = Sampler(warps, image, chosen, smoothing, fill, not (labels or interpolation))
    sampler.require_overlap()
    if labels:
        content = warps.content(sampler.labels, image.metadata, sampler.label_type())
        return replace(content, labels=True)
    content = sampler.content(None if modulate else _kept_type(image, fill), modulate)
    if reorient is None:
        return content
    last: dict[str, Array] = {}

    def reoriented(tile: Tile) -> Array:
        components = np.stack([sampler(frame, tile) for frame in range(image.frames)])
        return reorient(components, tile.jacobian()) if size_of(tile.box) else components

    def block(frame: int, box: Box) -> Array:
        if warps.comm.allreduce(repr(box) not in last):
            last.clear()
            last[repr(box)] = warps.block(box, reoriented, image.frames)
        return np.asarray(last[repr(box)][frame])

    return replace(content, block=block)


def _kept_type(image: Image, fill: float | None) -> np.dtype[Any] | None:
    """Return the image's integer type, if that can hold the fill value."""
    if image.dtype.kind == "f":
        return None
    limits = np.iinfo(image.dtype)
    fits = fill is None or (limits.min <= fill <= limits.max and fill % 1 == 0)
    return writable(image.dtype) if fits else None


@dataclass
class _Part:
    """The nodes `where` of a tile, which lead into the box `crop` of the image."""

    where: Box
    crop: Box
    outside: Array
    interpolate: Interpolator | None


class Sampler:
    """Reads an image at the points that tiles lead to. Beyond its outer faces it is `fill`."""

    def __init__(
        self,
        warps: Warps,
        image: Image,
        interpolation: str = "linear",
        smoothing: float = 0.0,
        fill: float | None = None,
        average: bool = False,
    ) -> None:
        self.warps, self.image, self._comm = warps, image, warps.comm
        self._order, self._smoothing, self._fill = ORDERS[interpolation], smoothing, fill
        wide = image.dtype.kind != "f" and image.dtype.itemsize > 2
        self._dtype = np.dtype(np.float64) if wide else warps.dtype
        self._widths = self._coarsening() if average else np.ones(image.geometry.ndim, int)
        self._margin = 3 + ceil(3 * smoothing) + int(self._widths.max()) // 2
        self._fills: dict[object, Any] = {}

    def __call__(
        self, frame: int, tile: Tile, prepare: Callable[[Array], Array] | None = None
    ) -> Array:
        """Return a frame in a tile; colours follow one another as channels do. `fill` also replaces
        NaN.

        With `prepare`, it is that function of the image which is sampled, and is 0 beyond it.
        """
        colour, frame = divmod(frame, self.image.frames)
        channel = colour if self.image.colour and prepare is None else None
        fill = 0.0 if prepare else self._background(frame, channel)

        def sampled(part: _Part) -> Array | None:
            how = self._dtype, frame, channel, self._fill
            values = self.image.read_box(self._comm, part.crop, *how)
            if part.interpolate is None:
                return None
            return part.interpolate(self._averaged(prepare(values) if prepare else values))

        return self._filled(tile, sampled, fill, self._dtype)

    def content(self, dtype: np.dtype[Any] | None = None, modulate: bool = False) -> Content:
        """Return all frames and colours. `modulate` multiplies them by the determinant."""
        metadata = self.image.metadata
        if self.image.colour:
            shape = Metadata.of(metadata.times, 3 * metadata.channels).shape
            metadata = replace(metadata, shape=shape, colour=metadata.channels == 1)

        def values(frame: int, tile: Tile) -> Array:
            return self(frame, tile) * tile.determinant() if modulate else self(frame, tile)

        return self.warps.content(values, metadata, dtype)

    def labels(self, frame: int, tile: Tile) -> Array:
        """Return the label whose indicator is largest: always one of the ids,
        however large they are.
        """
        beyond = self._least_label(frame)

        def sampled(part: _Part) -> Array | None:
            labels = self.image.read_label_box(self._comm, part.crop, frame)
            if part.interpolate is None:
                return None
            ids = distinct(part.interpolate.grid, labels)
            if not (self._order or self._smoothing):
                places = np.searchsorted(ids, labels).astype(self._dtype)
                return np.asarray(ids[part.interpolate(places).astype(np.int32)])
            winners = np.full(part.outside.shape, beyond, labels.dtype)
            best = np.zeros(winners.shape, self._dtype)
            for label in ids:
                weight = self._indicator(part.interpolate, labels, label)
                np.copyto(winners, label, where=weight > best)
                np.maximum(best, weight, out=best)
            return winners

        return self._filled(tile, sampled, beyond, self.image.label_type or np.dtype(np.int64))

    def indicator(self, label: int, tile: Tile) -> Array:
        """Return the fraction of each node that has this label in the first frame."""

        def sampled(part: _Part) -> Array | None:
            labels = self.image.read_label_box(self._comm, part.crop)
            return self._indicator(part.interpolate, labels, label) if part.interpolate else None

        return self._filled(tile, sampled, 0.0, self._dtype)

    def label_type(self) -> np.dtype[Any]:
        if self.image.label_type is not None:
            return self.image.label_type
        frames = range(self.image.frames)
        surveys = [self.image.survey(self._comm, frame, labels=True) for frame in frames]
        narrow = all(max(-survey.low, survey.high) < 2**31 for survey in surveys)
        return np.dtype(np.int32 if narrow else np.int64)

    def require_overlap(self) -> None:
        """Refuse an image that the map does not reach."""
        shape = self.image.geometry.shape
        if not pointwise.outside(self._lattice()[1], shape).all():
            return
        for tile in self.warps.tiles():
            points = np.ascontiguousarray(tile.indices(self.image.geometry))
            if self._comm.allreduce(
                bool(points.size and not pointwise.outside(points, shape).all())
            ):
                return
        raise InputError(
            f"{self.image.name}: lies wholly outside of what the map reaches; compare its header"
            " with those of the registered images"
        )

    def _filled(
        self, tile: Tile, sampled: Callable[[_Part], Array | None], fill: Any, dtype: np.dtype[Any]
    ) -> Array:
        if (parts := tile.plans.get(self)) is None:
            points = tile.indices(self.image.geometry)
            parts = list(self._parts(points, whole(points.shape[1:])))
            if self.image.frames > 1 or self.image.colour:
                tile.plans[self] = parts
        nothing = whole([0] * len(tile.box))
        result = np.full(shape_of(tile.box), fill, dtype)
        for part in in_step(self._comm, parts, _Part(nothing, nothing, np.empty(0), None)):
            if (values := sampled(part)) is not None:
                np.copyto(result[part.where], values, where=~part.outside)
        return result

    def _parts(self, points: Array, where: Box) -> Iterator[_Part]:
        """Split the nodes until each part reads a small box of the image."""
        own, shape = np.ascontiguousarray(points[:, *where]), self.image.geometry.shape
        if not own.size or (outside := pointwise.outside(own, shape)).all():
            return
        ends = [
            (np.fmax(axis.min(), -1), np.fmin(axis.max(), n))
            for axis, n in zip(own, shape, strict=True)
        ]
        crop = grown(
            tuple(slice(int(low), int(high) + 1) for low, high in ends), self._margin, shape
        )
        least = (4 * self._margin) ** len(shape)  # Below this, halving would only add margins.
        if size_of(crop) > max(CROP_VOXELS, least) and size_of(where) > 1:
            del own, outside
            for half in split(where, size_of(where) - 1):
                yield from self._parts(points, half)
            return
        # The mean over an even number of voxels lies between two of them.
        shift = np.array([part.start for part in crop]) - (self._widths % 2 == 0) / 2
        own = own.astype(self._dtype, copy=np.may_share_memory(own, points))
        own -= shift.astype(self._dtype).reshape(-1, *[1] * len(shape))
        grid = Grid(MPI.COMM_SELF, shape_of(crop), self._dtype)
        yield _Part(where, crop, outside, Interpolator(grid, own, self._order, "edge"))

    def _indicator(self, interpolate: Interpolator, labels: Array, label: int) -> Array:
        inside, grid = (labels == label).astype(self._dtype), interpolate.grid
        return interpolate(
            gaussian(grid, inside, self._smoothing, "edge") if self._smoothing else inside
        )

    def _averaged(self, values: Array) -> Array:
        """Return box means, whose linear interpolation is the exact mean over a
        box at any position.
        """
        for axis in np.flatnonzero(self._widths > 1):
            from scipy import ndimage

            width = int(self._widths[axis])
            if self._fill is not None and not np.isfinite(
                self._fill
            ):  # A running sum would spread it.
                values = ndimage.correlate1d(
                    values, np.full(width, 1 / width), axis, mode="nearest"
                )
            else:
                values = ndimage.uniform_filter1d(values, width, axis, mode="nearest")
        return values

    def _lattice(self) -> tuple[Array, Array]:
        """Return a few of the output's indices, and the image's that they lead to, on all ranks."""
        warps = self.warps
        nodes = np.array(
            list(product(*(np.linspace(0, n - 1, _LATTICE) for n in warps.geometry.shape)))
        ).T
        mine = np.array_split(transformed(warps.geometry.to_world, nodes), self._comm.size, axis=1)
        moved = np.hstack(
            self._comm.allgather(warps.transformation.points(mine[self._comm.rank], warps.inverse))
        )
        return nodes, np.ascontiguousarray(transformed(self.image.geometry.to_index, moved))

    def _coarsening(self) -> Array:
        """Return how many voxels along each of the image's axes make one of the
        output, on average.
        """
        nodes, points = self._lattice()
        slopes = np.linalg.lstsq(
            (nodes - nodes.mean(axis=1, keepdims=True)).T, points.T, rcond=None
        )[0]
        widths = np.floor(np.linalg.norm(slopes, axis=0) + 0.3)
        return np.asarray(np.clip(widths, 1, self.image.geometry.shape).astype(int))

    def _corners(self) -> Iterator[Box]:
        for corner in product(*((0, n - 1) for n in self.image.geometry.shape)):
            yield tuple(slice(at, at + (self._comm.rank == 0)) for at in corner)

    def _background(self, frame: int, channel: int | None) -> float:
        """Return the value beyond an image: 0, unless its corners show an end
        of its range, as in CT.
        """
        if self._fill is not None:
            return self._fill
        if (frame, channel) not in self._fills:
            read = [
                self.image.read_box(self._comm, box, self._dtype, frame, channel)
                for box in self._corners()
            ]
            found = sorted(self._comm.bcast(np.ravel(read).tolist()))
            corner = found[(len(found) - 1) // 2]
            if corner:
                low, high = self.image.survey(self._comm, frame, channel)[:2]
                near = 0.1 * (high - low)
                corner *= abs(corner) > near and min(corner - low, high - corner) <= 3 * near
            self._fills[frame, channel] = corner + 0.0
        return float(self._fills[frame, channel])

    def _least_label(self, frame: int) -> Any:
        """Return the id nearest to 0."""
        if frame not in self._fills:
            first = self.image.read_label_box(self._comm, next(self._corners()), frame)
            zero = self._comm.bcast(not first.any())
            self._fills[frame] = (
                0 if zero else self.image.survey(self._comm, frame, labels=True).least
            )
        return self._fills[frame]
