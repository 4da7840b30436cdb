"""What a header says about an image, and how boxes of its voxels are fetched. No MPI here."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from importlib import import_module
from itertools import product
from math import prod
from typing import Any, Protocol

import numpy as np

from claire_mpi.errors import ClaireError, InputError
from claire_mpi.io.boxes import Box, shape_of
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.metadata import Metadata
from claire_mpi.kernels.library import Array
from claire_mpi.text import sides

MAX_VOXELS = 2**38
"""The most voxels of one volume: about 6500³."""

BEST_RATIOS = {"raw": 1, "gzip": 1032, "zlib": 1032, "bzip2": 10**7}
"""The largest compression ratio that each method can reach."""
_SHORT_ROW = 2**15  # bytes; reading the whole of such a row is faster than seeking past it


class Voxels(Protocol):
    """A reader of boxes of voxels. If they are stored in chunks, it has their shape as `grain`."""

    @property
    def sequential(self) -> bool:
        """True if one rank should read for all, in order; false if each can read its own box."""

    def read(self, frame: int, box: Box) -> Array:
        """Return the stored values in a box of the internal shape, with colours
        along a last axis.
        """


class Stated(IntEnum):
    """How much of its geometry a file states. The rest is a convention.

    ORIGIN is voxel sizes and a start at zero, in a frame whose orientation is unknown.
    """

    NOTHING, SIZES, ORIGIN, PLACE = range(4)


@dataclass
class Header:
    """All that is known of an image before its voxels are read.

    Values are `slope * stored + intercept`, or `palette[stored]`. `colour` is the number of colour
    channels, 0 for grey. `frames` counts the volumes, of all times and channels.
    A stored value of `blank` marks a voxel without data. `guess` is the notice, if the convention
    behind the geometry deserves one. `levels` are stored coarser copies. `flat` is the same file
    read as the channels or times of a 2D image, where it may be that.
    """

    geometry: Geometry
    stored: np.dtype[Any]
    voxels: Voxels
    frames: int = 1
    colour: int = 0
    slope: float = 1.0
    intercept: float = 0.0
    palette: Array | None = None
    metadata: Metadata = field(default_factory=Metadata)
    notices: list[str] = field(default_factory=list)
    blank: float | None = None
    stated: Stated = Stated.PLACE
    guess: str | None = None
    levels: list[tuple[Geometry, Voxels]] = field(default_factory=list)
    flat: "Header | None" = None

    def __post_init__(self) -> None:
        self.metadata = self.metadata.fitted(self.frames)


class Unusable(ValueError):
    """Why a file cannot be used; `reading` adds its name."""


def private(text: object) -> str:
    """Mark a part of an `Unusable` message that may name a patient, such as a file in a folder.

    The terminal shows it, and stored messages do not.
    """
    return f"\2{text}\3"


def _refusal(name: object, cause: object) -> InputError:
    error = InputError(f"{name}: " + re.sub("[\2\3]", "", str(cause)))
    error.redacted = f"{name}: " + re.sub("\2[^\3]*\3", "[...]", str(cause))
    return error


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn whatever a reader raises on a damaged file into one message that names the file."""
    try:
        yield
    except ClaireError:
        raise
    except Unusable as error:
        raise _refusal(name, error) from None
    except MemoryError:
        raise InputError(f"{name}: too large for the memory of a rank") from None
    except EOFError:
        raise InputError(f"{name}: the file is truncated; copy it again") from None
    except Exception as error:  # Libraries raise all kinds on bytes that they did not expect.
        if isinstance(error, OSError) and error.errno:
            # A header may have its voxels in another file.
            file = os.path.basename(str(error.filename or ""))
            which = "" if file in str(name) else f"{private(file)} "
            raise _refusal(name, f"{which}cannot be read: {os.strerror(error.errno)}") from None
        detail = private(shortened(str(error) or type(error).__name__))
        raise _refusal(name, f"the file is damaged or truncated ({detail})") from None


def shortened(message: str) -> str:
    """Return a library's message on one line, with whole words left out of its middle if long."""
    words = [word if len(word) < 300 else "..." for word in message.split()]
    return " ".join(words if len(words) <= 40 else [*words[:20], "...", *words[-20:]])


def library(module: str, job: str, package: str | None = None) -> Any:
    """Import what only some formats need."""
    try:
        return import_module(module)
    except ImportError:
        package = package or module
        raise Unusable(f"{job} needs {package}: pip install {package}") from None


def check_shape(shape: Sequence[int], frames: int = 1) -> None:
    text = sides(shape) or "1"
    if min(shape, default=1) < 1 or frames < 1:
        raise Unusable(f"holds no voxels: its size is {text}, {frames} times")
    if prod(shape) > MAX_VOXELS:
        raise Unusable(f"claims {text} voxels; the limit is 2^38, about 6500 cubed")
    if sum(n > 1 for n in shape) < 2:
        raise Unusable(f"has {text} voxels, which is not a 2D or 3D image")


def check_room(path: str, promised: int, ratio: int = 1) -> None:
    size = os.path.getsize(path)
    if promised > size * ratio:
        raise Unusable(
            "the file is truncated or its header is wrong: the header promises"
            f" {promised:,} bytes, which a file of {size:,} cannot hold"
        )


def fewest_stored(claimed: int) -> int:
    """Return how many of its voxels a chunked file must store, lest a few bytes
    cost hours of reading.
    """
    return claimed // 10_000 if claimed > 2**33 else 0


def check_stored(claimed: int, stored: int) -> None:
    if stored < fewest_stored(claimed):
        raise Unusable(
            f"claims {claimed:,} voxels, but stores only {stored:,}; was it copied in full?"
        )


def is_gzip(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_stream(path: str) -> Any:
    """Open a binary file, and decompress it while reading if it is gzip, whatever its name says."""
    from isal import igzip

    return igzip.open(path, "rb") if is_gzip(path) else open(path, "rb")


def runs(shape: Sequence[int], box: Box) -> Iterator[tuple[int, tuple[int, ...]]]:
    """Yield the contiguous runs of a box in a C-ordered array, as (first
    element, index in the box).
    """
    cut = [axis for axis, part in enumerate(box) if part.stop - part.start < shape[axis]]
    strides = [prod(shape[axis + 1 :]) for axis in range(len(shape))]
    corner = sum(part.start * stride for part, stride in zip(box, strides, strict=True))
    if all(part.stop > part.start for part in box):
        for index in product(*(range(p.stop - p.start) for p in box[: max(cut, default=0)])):
            yield corner + sum(i * s for i, s in zip(index, strides, strict=False)), index


class RawVoxels:
    """Frames that follow one another in a plain file, from `offset` on."""

    sequential = False

    def __init__(
        self, path: str, offset: int, dtype: np.dtype[Any], shape: tuple[int, ...], frames: int = 1
    ) -> None:
        self.path, self.offset, self.dtype = os.path.abspath(path), offset, dtype
        self.shape = shape
        if offset < 0:
            raise Unusable("the header is damaged: its voxels begin before the file")
        check_room(path, offset + frames * prod(shape) * dtype.itemsize)

    def read(self, frame: int, box: Box) -> Array:
        block, width = np.empty(shape_of(box), self.dtype), self.shape[-1]
        with open(self.path, "rb", buffering=0) as file:
            if block.shape[len(box) - 1] == width or width * self.dtype.itemsize > _SHORT_ROW:
                self._fill(file, frame, box, block)
                return block
            rows = np.empty((shape_of(box)[-2], width), self.dtype)
            for index in np.ndindex(shape_of(box)[:-2]):
                plane = [slice(box[0].start + k, box[0].start + k + 1) for k in index]
                band = (*plane, box[-2], slice(0, width))
                self._fill(file, frame, band, rows[(None,) * len(index)])
                block[index] = rows[:, box[-1]]
        return block

    def _fill(self, file: Any, frame: int, box: Box, block: Array) -> None:
        for first, index in runs(self.shape, box):
            file.seek(self.offset + (frame * prod(self.shape) + first) * self.dtype.itemsize)
            rest = block[index].reshape(-1).view(np.uint8).data
            while rest:
                count = file.readinto(rest)
                if not count:
                    raise EOFError
                rest = rest[count:]


@dataclass
class Picked:
    """A selection of another reader's frames.

    With `samples`, each of its voxels holds that many.
    """

    voxels: Voxels
    frames: Sequence[int]
    samples: int = 0

    @property
    def sequential(self) -> bool:
        return self.voxels.sequential

    @property
    def grain(self) -> tuple[int, ...] | None:
        return getattr(self.voxels, "grain", None)

    def read(self, frame: int, box: Box) -> Array:
        if not self.samples:
            return self.voxels.read(self.frames[frame], box)
        sample, frame = divmod(frame, len(self.frames))
        return np.ascontiguousarray(self.voxels.read(self.frames[frame], box)[..., sample])


@dataclass
class SlicedVoxels:
    """An array, or a library's stand-in for one, which `load` opens on first use.

    `axes` has a letter for each axis: i, j, k in space, c for colour, t for frames, of which the
    first runs fastest, and h for channels, which run slowest.
    """

    load: Callable[[], Any]
    axes: str
    shape: tuple[int, ...]
    sequential: bool = False
    grain: tuple[int, ...] | None = None

    @property
    def file_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[self.axes.index(axis)] for axis in "ijk" if axis in self.axes)

    @property
    def times(self) -> int:
        return prod(n for axis, n in zip(self.axes, self.shape, strict=True) if axis == "t")

    @property
    def channels(self) -> int:
        return prod(n for axis, n in zip(self.axes, self.shape, strict=True) if axis == "h")

    @property
    def frames(self) -> int:
        return self.times * self.channels

    @cached_property
    def _array(self) -> Any:
        return self.load()

    def read(self, frame: int, box: Box) -> Array:
        order = [a for a in "kji" if a in self.axes and self.shape[self.axes.index(a)] > 1]
        parts = dict(zip(order, box, strict=True)) | {"c": slice(None)}
        index: list[int | slice] = [parts.get(axis, 0) for axis in self.axes]
        for at in (at for kind in "th" for at, axis in enumerate(self.axes) if axis == kind):
            frame, index[at] = divmod(frame, self.shape[at])
        kept = [axis for axis in self.axes if axis in parts]
        block = np.asarray(self._array[tuple(index)])
        return np.array(block.transpose([kept.index(a) for a in parts if a in kept]), order="C")


@dataclass
class Reopened:
    """Stands in for an array inside a file that is open only while a part is read."""

    opened: Callable[[], Any]

    def __call__(self) -> "Reopened":
        return self

    def __getitem__(self, index: Any) -> Array:
        with self.opened() as array:
            return np.array(array[index])


def c_axes(ndim: int) -> str:
    """Return the axes of a dataset that is stored with frames first and the fastest axis last."""
    return ("t" * ndim + "kji")[-ndim:] if ndim else ""


def f_axes(ndim: int) -> str:
    """Return the axes of an array that is indexed (i, j, k) and then by frame."""
    return c_axes(ndim)[::-1]
