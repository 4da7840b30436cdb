"""Images as input: each rank gets its block, and none the whole."""

from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.headers import hushed, read_header
from claire_mpi.io.sources import Source, is_path, name_of
from claire_mpi.io.voxels import Header, reading
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import in_messages
from claire_mpi.parallel.failure import collectively, on_root
from claire_mpi.parallel.layout import Layout
from claire_mpi.timing import timed

_STREAM_VOXELS = 2**22  # what the rank that unpacks a stream holds of it at a time
_TAG = 7
_NO_DATA = 1e36  # Programs mark missing voxels by values near the end of single precision.
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


@timed("io")
def open_image(source: Source, comm: MPI.Comm, name: str = "the image") -> "Image":
    """Read the header of a path, "file.h5:/dataset", nibabel image or array. Collective.

    Messages call a file by its path, and anything else by `name`.
    """
    if is_path(source):
        header = on_root(comm, lambda: read_header(source))
    else:
        with collectively(comm):
            header = read_header(source, name)
    return Image(name_of(source, name), header)


class Image:
    """An image whose voxels are read on demand.

    `frames` counts the volumes of a series, and `colour` the colour channels (0 for grey).
    `dtype` holds the values, after scaling. `notices` grows as reading finds things to mend.
    """

    def __init__(self, name: str, header: Header) -> None:
        self.name, self.geometry, self._header = name, header.geometry, header
        self.frames, self.colour, self.time_step = header.frames, header.colour, header.time_step
        self.stated, self._guess, self._notices = header.stated, header.guess, [*header.notices]
        self._scaled = (header.slope, header.intercept) != (1, 0)
        values = header.stored if header.palette is None else header.palette.dtype
        floating = self._scaled or values.kind == "f"
        self.dtype: np.dtype[Any] = np.promote_types(values, np.float32 if floating else values)
        self.dtype = np.dtype(np.uint8) if self.dtype.kind == "b" else self.dtype.newbyteorder("=")

    @property
    def notices(self) -> list[str]:
        return [f"{self.name}: {notice}" for notice in (self._guess, *self._notices) if notice]

    def note(self, notice: str) -> None:
        self._notices.append(notice)

    def move(self, geometry: Geometry, where: str) -> None:
        """Give another place to an image that states none. For an array that is no surprise."""
        self.geometry = geometry
        if geometry.kind != "array":
            self._guess = f"states no place in the world, and is taken to lie {where}"

    @timed("io")
    def read(
        self,
        layout: Layout,
        dtype: DTypeLike = np.float32,
        frame: int = 0,
        channel: int | None = None,
        missing: float | None = None,
    ) -> Array:
        """This rank's block of one frame, scaled and finite. Collective.

        Colour becomes grey unless a `channel` is named. A lone NaN or infinity takes the mean of
        its neighbours; larger patches take `missing`, by default the lowest value in the image.
        """
        header, block = self._header, self._stored(layout, frame)
        blank = None if header.blank is None else block == header.blank
        if header.palette is not None:
            block = header.palette.take(block, axis=0, mode="clip")
        if self.colour:
            block = block[..., :3] @ _LUMA if channel is None else block[..., channel]
        with np.errstate(over="ignore", invalid="ignore"):
            if self._scaled:
                block = block.astype(np.result_type(self.dtype, dtype), copy=False)
                block *= header.slope
                block += header.intercept
            block = np.ascontiguousarray(block, dtype)
        if (self.dtype.kind == "f" or blank is not None) and block.dtype.kind == "f":
            if blank is not None:
                block[blank] = np.nan
            self._mend(layout, block, missing)
        return block

    @timed("io")
    def read_labels(self, layout: Layout, frame: int = 0) -> Array:
        """This rank's block of a label map, as exact integers. Collective.

        Stored integers keep their type. A palette picture gives its indices, and NaN gives 0.
        """
        header, block = self._header, self._stored(layout, frame)
        if block.ndim > layout.ndim:
            if layout.sum(block[..., 1:3] != block[..., :1]):
                raise InputError(f"{self.name}: labels must be grey or palette values, not colours")
            block = np.ascontiguousarray(block[..., 0])
        if header.blank is not None:
            block[block == header.blank] = np.nan if block.dtype.kind == "f" else 0
        if block.dtype.kind != "f" and not self._scaled:
            return block
        with np.errstate(over="ignore", invalid="ignore"):
            if self._scaled:
                block = block * np.float64(header.slope) + header.intercept
            block[np.isnan(block)] = 0
            labels = np.rint(block)
            # Scaled integers miss a whole number by up to half of their step.
            slack = min(abs(header.slope), 0.2) if self._scaled else 0
            broken = layout.sum(~(np.abs(block - labels) <= max(slack, 1e-3)))
        largest = layout.max(np.abs(labels))
        if broken or largest >= 2**63:
            raise InputError(
                f"{self.name}: not a label map, as it holds values that are not whole numbers"
            )
        return np.asarray(labels.astype(np.int32 if largest < 2**31 else np.int64))

    def _stored(self, layout: Layout, frame: int) -> Array:
        """This rank's block as it is stored, with any colours along a last axis."""
        if layout.shape != self.geometry.shape or not 0 <= frame < self.frames:
            raise ValueError(f"{self.name} has no frame {frame} of shape {layout.shape}")
        comm, shape = layout.comm, layout.shape
        if not self._header.voxels.sequential or comm.size == 1:
            with collectively(comm):
                block = self._fetch(frame, layout.slices)
            return block

        piece = self._fetch(frame, (slice(0, 0),) * layout.ndim)
        block = np.empty(layout.local_shape + piece.shape[layout.ndim :], piece.dtype)
        step = max(1, _STREAM_VOXELS // prod(shape[1:]))
        for first in range(0, shape[0], step):
            rows = range(first, min(first + step, shape[0]))
            with collectively(comm):
                if comm.rank == 0:
                    box = (slice(rows.start, rows.stop), *(slice(0, n) for n in shape[1:]))
                    piece = self._fetch(frame, box)
            _deliver(piece, rows, layout, block)
        return block

    def _fetch(self, frame: int, box: tuple[slice, ...]) -> Array:
        header = self._header
        native = np.uint8 if header.stored.kind == "b" else header.stored.newbyteorder("=")
        shape = tuple(part.stop - part.start for part in box)
        shape += (3,) if header.colour and header.palette is None else ()
        if not prod(shape):
            return np.empty(shape, native)
        with reading(self.name), hushed():
            block = header.voxels.read(frame, box)
            if block.dtype.names:
                block = np.stack([block[name] for name in block.dtype.names[:3]], axis=-1)
            return block.astype(native, copy=False).reshape(shape)

    def _mend(self, layout: Layout, block: Array, missing: float | None) -> None:
        sound = not block.size or -_NO_DATA < block.min() <= block.max() < _NO_DATA
        if not layout.sum(not sound):
            return
        good = np.abs(block) < _NO_DATA
        count = int(layout.sum(good.size - np.count_nonzero(good)))
        if count == layout.size and missing is None:
            raise InputError(f"{self.name}: every voxel is NaN, infinite or beyond {_NO_DATA:g}")
        block[~good] = patch = layout.min(block[good]) if missing is None else missing
        lone = ~good[..., 1:-1] & good[..., :-2] & good[..., 2:]
        block[..., 1:-1][lone] = block[..., :-2][lone] / 2 + block[..., 2:][lone] / 2
        if not any("NaN" in notice for notice in self._notices):
            patches = f", with {patch:.4g} in patches" if layout.sum(lone) < count else ""
            self.note(f"{count:,} voxels were NaN or infinite, and were filled in{patches}")


def _deliver(piece: Array, rows: range, layout: Layout, block: Array) -> None:
    """Send rank 0's `piece`, the planes `rows`, to the blocks that it meets. Collective."""
    comm = layout.comm
    for place in np.ndindex(*layout.mesh) if comm.rank == 0 else filter(None, [layout.place]):
        box = [slice(edges[p], edges[p + 1]) for edges, p in zip(layout.edges, place, strict=True)]
        low, high = max(box[0].start, rows.start), min(box[0].stop, rows.stop)
        if low >= high:
            continue
        if comm.rank:
            for message in in_messages(block[low - box[0].start : high - box[0].start]):
                comm.Recv(message, 0, _TAG)
            continue
        part = piece[(slice(low - rows.start, high - rows.start), *box[1:])]
        if rank := int(np.ravel_multi_index(place, layout.mesh)):
            for message in in_messages(np.ascontiguousarray(part)):
                comm.Send(message, rank, _TAG)
        else:
            block[low:high] = part
