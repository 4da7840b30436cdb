"""Images as input: each rank gets its block, and none the whole."""

from collections.abc import Iterator
from math import prod
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from claire_mpi.errors import InputError
from claire_mpi.io.boxes import Box, dealt, shape_of, size_of, split, whole, within
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.headers import hushed, read_header
from claire_mpi.io.packed import Planes
from claire_mpi.io.sources import Source, is_path, name_of
from claire_mpi.io.voxels import Header, reading
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import Exchange, in_messages
from claire_mpi.parallel.failure import collectively, on_root
from claire_mpi.parallel.layout import Layout
from claire_mpi.timing import timed

_STREAM_VOXELS = 2**22  # what a rank holds at a time of a volume that only passes through it
_TAG = 7
NO_DATA = 1e36  # Programs mark missing voxels by values near the end of single precision.
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


@timed("io")
def open_image(
    source: Source, comm: MPI.Comm, name: str = "the image", ndim: int | None = None
) -> "Image":
    """Read the header of a path, "file.h5:/dataset", nibabel image or array. Collective.

    Messages call a file by its path, and anything else by `name`. If `ndim` is 2, pages that may
    be either slices or channels are channels.
    """
    if is_path(source):
        header = on_root(comm, lambda: read_header(source))
    else:
        with collectively(comm):
            header = read_header(source, name)
    return Image(name_of(source, name), header.flat if ndim == 2 and header.flat else header)


class Survey(NamedTuple):
    """The extremes of one frame's finite values, the one nearest to 0, and the count of others."""

    low: float
    high: float
    least: Any
    missing: int


class Image:
    """An image whose voxels are read on demand.

    `frames` counts its volumes, whose `metadata` tells times from channels, and `colour` the
    colours (0 for grey). `dtype` holds the values, after scaling. `notices` grows as reading finds
    things to mend.
    """

    def __init__(self, name: str, header: Header) -> None:
        self.name, self.geometry, self._header = name, header.geometry, header
        self.frames, self.colour, self.metadata = header.frames, header.colour, header.metadata
        self.time_step = header.metadata.time_step
        self._surveys: dict[tuple[object, ...], Survey] = {}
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

    def require_one_frame(self) -> None:
        """Refuse a series or several channels, and say how to choose one."""
        metadata, held, choices = self.metadata, [], []
        if metadata.times > 1:
            held, choices = [f"is a series of {metadata.times} images"], ["time=0"]
        if metadata.channels > 1:
            names = f" ({', '.join(metadata.names[:12])})" if metadata.names else ""
            held.append(f"has {metadata.channels} channels{names}")
            choices.append("channel=0")
        if held:
            raise InputError(
                f"{self.name}: {' and '.join(held)}; register one of them, as in"
                f" {self.name}:{','.join(choices)}, and move them all with apply"
            )

    def move(self, geometry: Geometry, where: str) -> None:
        """Give another geometry to an image that states no position, with a
        warning unless it is an array.
        """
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
        """Return this rank's block of one frame, scaled and finite. Collective.

        Colour becomes grey unless a `channel` is named. A lone NaN or infinity takes the mean of
        its neighbours; larger patches take `missing`, by default the lowest value in the image.
        """
        self._check(layout, frame)
        comm, source = layout.comm, layout
        paged = isinstance(self._header.voxels, Planes) and layout.ndim == 3
        if paged and prod(layout.mesh[1:]) > 1 and layout.shape[0] >= comm.size:
            source = Layout(comm, layout.shape, (comm.size, 1, 1))  # Each plane is decoded once.
        block = self._values(comm, source.slices, dtype, frame, channel)
        block = block if source is layout else Exchange(source, layout)(block)
        if self._may_miss(block) and layout.sum(not is_sound(block)):
            good = np.abs(block) < NO_DATA
            count = int(layout.sum(good.size - np.count_nonzero(good)))
            patch = self._patch(layout.min(block[good]), count, missing)
            self._tell(count, patch if layout.sum(_mend(block, patch)) < count else None)
        return block

    @timed("io")
    def read_box(
        self,
        comm: MPI.Comm,
        box: Box,
        dtype: DTypeLike = np.float32,
        frame: int = 0,
        channel: int | None = None,
        missing: float | None = None,
    ) -> Array:
        """As `read`, for any box. Collective: each rank names its own, which may be empty."""
        block = self._values(comm, box, dtype, frame, channel)
        if self._may_miss(block) and comm.allreduce(not is_sound(block)):
            survey = self.survey(comm, frame, channel)
            patch = self._patch(survey.low, survey.missing, missing)
            count = np.count_nonzero(~(np.abs(block) < NO_DATA))
            patched = comm.allreduce(_mend(block, patch) < count)
            self._tell(survey.missing, patch if patched else None)
        return block

    @timed("io")
    def read_labels(self, layout: Layout, frame: int = 0) -> Array:
        """Return this rank's block of a label map, as exact integers. Collective.

        Stored integers keep their type. A palette image gives its indices, and NaN gives 0.
        """
        self._check(layout, frame)
        labels = self.read_label_box(layout.comm, layout.slices, frame)
        if self.label_type is None and layout.max(np.abs(labels)) < 2**31:
            return labels.astype(np.int32)
        return labels

    @property
    def label_type(self) -> np.dtype[Any] | None:
        """The type of the label ids if they are stored as integers, and otherwise None."""
        return None if self._scaled or self._native.kind == "f" else self._native

    @timed("io")
    def read_label_box(self, comm: MPI.Comm, box: Box, frame: int = 0) -> Array:
        """As `read_labels`, for each rank's own box. Ids that are stored as reals get 64 bits."""
        header, block = self._header, self._stored(comm, box, frame)
        if block.ndim > len(box):
            if comm.allreduce(bool(np.any(block[..., 1:3] != block[..., :1]))):
                raise InputError(f"{self.name}: labels must be grey or palette values, not colours")
            block = np.ascontiguousarray(block[..., 0])
        if header.blank is not None:
            block[block == header.blank] = np.nan if block.dtype.kind == "f" else 0
        if self.label_type is not None:
            return block
        with np.errstate(over="ignore", invalid="ignore"):
            if self._scaled:
                block = block * np.float64(header.slope) + header.intercept
            block[np.isnan(block)] = 0
            labels = np.rint(block)
            # Scaled integers miss a whole number by up to half of their step.
            slack = min(abs(header.slope), 0.2) if self._scaled else 0
            sound = (np.abs(block - labels) <= max(slack, 1e-3)) & (np.abs(labels) < 2.0**63)
        if comm.allreduce(not sound.all()):
            raise InputError(
                f"{self.name}: not a label map, as it holds values that are not whole numbers"
            )
        return np.asarray(labels.astype(np.int64))

    def survey(
        self, comm: MPI.Comm, frame: int = 0, channel: int | None = None, labels: bool = False
    ) -> Survey:
        """Find the extremes of a frame in one pass.

        Collective. `least` is only found for `labels`.
        """
        if (frame, channel, labels) not in self._surveys:
            found, dtype = [], np.result_type(self.dtype, np.float32)
            for box in dealt(comm, self.pieces(whole(self.geometry.shape))):
                if labels:
                    good = self.read_label_box(comm, box, frame).ravel()
                else:
                    good = self._values(comm, box, dtype, frame, channel)
                size, good = good.size, good if is_sound(good) else good[np.abs(good) < NO_DATA]
                least = [good[np.abs(good.astype(float)).argmin()]] if labels and size else []
                ends = (good.min(), good.max()) if good.size else (np.inf, -np.inf)
                found.append((*map(float, ends), least, size - good.size))
            lows, highs, leasts, counts = zip(*comm.allreduce(found), strict=True)
            ids: list[Any] = [label for some in leasts for label in some] or [0]
            least = min(ids, key=lambda label: (abs(int(label)), label))
            self._surveys[frame, channel, labels] = Survey(
                min(lows), max(highs), least, sum(counts)
            )
        return self._surveys[frame, channel, labels]

    def pieces(self, box: Box) -> list[Box]:
        """Split a box into parts that are small and cheap to read."""
        planes = (1, *self.geometry.shape[1:])
        return split(box, _STREAM_VOXELS, getattr(self._header.voxels, "grain", None) or planes)

    def _check(self, layout: Layout, frame: int) -> None:
        if layout.shape != self.geometry.shape or not 0 <= frame < self.frames:
            raise ValueError(f"{self.name} has no frame {frame} of shape {layout.shape}")

    def _values(
        self, comm: MPI.Comm, box: Box, dtype: DTypeLike, frame: int, channel: int | None
    ) -> Array:
        """Return the scaled values of a box, in which missing voxels are not yet filled in."""
        header, block = self._header, self._stored(comm, box, frame)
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
        if blank is not None and block.dtype.kind == "f":
            block[blank] = np.nan
        return block

    def _stored(self, comm: MPI.Comm, box: Box, frame: int) -> Array:
        """Return this rank's box as it is stored, with any colours along a last axis."""
        if not self._header.voxels.sequential or comm.size == 1:
            with collectively(comm):
                block = self._fetch(frame, box)
            return block

        block, boxes, failure = self._empty(box), comm.gather(box), None
        for rank, piece, part in self._deliveries(boxes or [box]):
            if comm.rank:
                for message in in_messages(block[part]):
                    comm.Recv(message, 0, _TAG)
                continue
            # After a failure the others still get their messages, and then learn of it.
            try:
                values = self._empty(piece) if failure else self._fetch(frame, piece)
            except InputError as error:
                values, failure = self._empty(piece), error
            if not rank:
                block[part] = values
            for message in in_messages(np.ascontiguousarray(values)) if rank else ():
                comm.Send(message, rank, _TAG)
        with collectively(comm):
            if failure:
                raise failure
        return block

    @staticmethod
    def _deliveries(boxes: list[Box]) -> Iterator[tuple[int, Box, Box]]:
        """Yield each box's number, its slabs, and their places in it."""
        for number, box in enumerate(boxes):
            for piece in split(box, _STREAM_VOXELS, (1, *[2**62] * (len(box) - 1))):
                yield number, piece, within(piece, box)

    @property
    def _native(self) -> np.dtype[Any]:
        stored = self._header.stored
        return np.dtype(np.uint8) if stored.kind == "b" else stored.newbyteorder("=")

    @property
    def _samples(self) -> tuple[int, ...]:
        return (3,) if self.colour and self._header.palette is None else ()

    def _empty(self, box: Box) -> Array:
        return np.empty(shape_of(box) + self._samples, self._native)

    def _fetch(self, frame: int, box: Box) -> Array:
        if not size_of(box):
            return self._empty(box)
        with reading(self.name), hushed():
            block = self._header.voxels.read(frame, box)
            if block.dtype.names:
                block = np.stack([block[name] for name in block.dtype.names], axis=-1)
            block = block[..., :3] if self._samples else block
            return block.astype(self._native, copy=False).reshape(shape_of(box) + self._samples)

    def _may_miss(self, block: Array) -> bool:
        return (
            self.dtype.kind == "f" or self._header.blank is not None
        ) and block.dtype.kind == "f"

    def _patch(self, lowest: float, count: int, missing: float | None) -> float:
        if count == prod(self.geometry.shape) and missing is None:
            raise InputError(f"{self.name}: every voxel is NaN, infinite or beyond {NO_DATA:g}")
        return lowest if missing is None else missing

    def _tell(self, count: int, patch: float | None) -> None:
        if not any("NaN" in notice for notice in self._notices):
            patches = "" if patch is None else f", with {patch:.4g} in patches"
            self.note(f"{count:,} voxels were NaN or infinite, and were filled in{patches}")


def is_sound(block: Array) -> bool:
    return bool(not block.size or -NO_DATA < block.min() <= block.max() < NO_DATA)


def _mend(block: Array, patch: float) -> int:
    """Fill in the missing voxels, and count those that had neighbours to go by."""
    good = np.abs(block) < NO_DATA
    block[~good] = patch
    lone = ~good[..., 1:-1] & good[..., :-2] & good[..., 2:]
    block[..., 1:-1][lone] = block[..., :-2][lone] / 2 + block[..., 2:][lone] / 2
    return int(np.count_nonzero(lone))
