"""Compressed voxels, which can only be unpacked a plane at a time, or only in order."""

import bz2
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from math import prod
from typing import Any

import numpy as np

from claire_mpi.io.boxes import Box, shape_of
from claire_mpi.io.voxels import BEST_RATIOS, RawVoxels, Unusable, Voxels, check_room, is_gzip
from claire_mpi.kernels.library import Array

_PIECE_BYTES = 2**19


class Planes:
    """Voxels from `decode(frame, k)`, which gives a plane of a volume or the whole of a 2D image.

    A run reads an image more than once, and block-wise work reads a plane in many parts. So what
    was decoded is kept in a nameless temporary file, while that leaves as much room as it takes.
    """

    def __init__(
        self, decode: Callable[[int, int], Array], shape: tuple[int, ...], sequential: bool = False
    ) -> None:
        self.decode, self.sequential = decode, sequential or len(shape) == 2
        self.grain = (1, *shape[1:]) if len(shape) == 3 else shape
        self._slots: dict[tuple[int, int], int] = {}
        self._file: int | None = None
        self._row: Array = np.empty(0)
        self._last_frame, self._in_order, self._next = 0, True, (0, 0)

    def read(self, frame: int, box: Box) -> Array:
        self._in_order &= frame >= self._last_frame
        if self._in_order and frame > self._last_frame:
            self._slots.clear()  # A long series is mostly read once, frame by frame.
        self._last_frame = frame
        if len(box) == 2:
            return np.array(self._rows(frame, 0, box[0])[:, box[1]])
        block = np.empty(0)
        for at, k in enumerate(range(box[0].start, box[0].stop)):
            part = self._rows(frame, k, box[1])[:, box[2]]
            block = block if at else np.empty((shape_of(box)[0], *part.shape), part.dtype)
            block[at] = part
        return block

    def _rows(self, frame: int, k: int, rows: slice) -> Array:
        if (frame, k) in self._slots and self._file is not None:
            found = np.empty((rows.stop - rows.start, *self._row.shape), self._row.dtype)
            first = self._slots[frame, k] * self.grain[-2] + rows.start
            if os.preadv(self._file, [_bytes(found)], first * self._row.nbytes) == found.nbytes:
                return found
        # A stream has to pass the planes before this one anyway.
        first = self._next[1] if self._next[0] == frame else 0
        for at in range(min(first, k) if self.sequential else k, k + 1):
            plane = np.ascontiguousarray(self.decode(frame, at))
            with suppress(OSError):
                self._keep((frame, at), plane)
        self._next = frame, k + 1
        return plane[rows]

    def _keep(self, key: tuple[int, int], plane: Array) -> None:
        if self._file is None:
            with tempfile.TemporaryFile() as file:
                self._file, self._row = os.dup(file.fileno()), plane[0].copy()
            weakref.finalize(self, os.close, self._file)
        slot = self._slots.pop(key, len(self._slots))
        end = (slot + 1) * plane.nbytes
        if end > max(os.fstat(self._file).st_size, shutil.disk_usage(tempfile.gettempdir()).free):
            if not self._slots:
                return
            slot = self._slots.pop(next(iter(self._slots)))
        try:
            whole = os.pwrite(self._file, _bytes(plane), slot * plane.nbytes) == plane.nbytes
        except OSError:
            whole = False
        if whole:
            self._slots[key] = slot
        elif slot < len(self._slots):
            self._slots.clear()  # Slots are numbered without gaps.


def _bytes(array: Array) -> Any:
    return array.reshape(-1).view(np.uint8).data


class _Stream:
    """The planes of a packed stream that begins at byte `start` of a file."""

    def __init__(
        self, path: str, start: int, packing: str, offset: int, plane: np.dtype[Any], *counts: int
    ) -> None:
        self._source, self._offset, self._plane = (path, start, packing), offset, plane
        self._frames, self._depth = counts
        self._pieces: Iterator[bytes] | None = None
        self._rest: Any = b""
        self._at = 0

    def __call__(self, frame: int, k: int) -> Array:
        number, plane = frame * self._depth + k, np.empty((), self._plane)
        first, into = self._offset + number * plane.nbytes, _bytes(plane)
        if self._pieces is None or first < self._at:
            self._pieces, self._rest, self._at = _unpacked(*self._source), b"", 0
        while into:
            self._rest = self._rest or memoryview(next(self._pieces, b""))
            if not self._rest:
                self._pieces = None
                raise EOFError
            count = min(len(self._rest), first - self._at if self._at < first else len(into))
            if self._at >= first:
                into[:count], into = self._rest[:count], into[count:]
            self._rest, self._at = self._rest[count:], self._at + count
        if number == self._frames * self._depth - 1:
            pieces, self._pieces = self._pieces, None
            next(pieces, None)  # Reaching the end verifies the checksum.
        return plane


def _unpacked(path: str, start: int, packing: str) -> Iterator[bytes]:
    from isal import igzip, isal_zlib

    with open(path, "rb") as file:
        file.seek(start)
        if packing != "zlib":
            with igzip.open(file) if packing == "gzip" else bz2.open(file) as stream:
                while piece := stream.read(_PIECE_BYTES):
                    yield piece
            return
        inflater = isal_zlib.decompressobj()
        while not inflater.eof:
            packed = inflater.unconsumed_tail or file.read(_PIECE_BYTES)
            if piece := inflater.decompress(packed, _PIECE_BYTES):
                yield piece
            elif not packed:
                raise EOFError


def stored_voxels(
    path: str,
    offset: int,
    dtype: np.dtype[Any],
    shape: tuple[int, ...],
    frames: int = 1,
    packing: str | None = None,
    start: int = 0,
) -> Voxels:
    """Return a reader of frames that follow one another from `offset` on, in a file or in its
    compressed stream that begins at `start`.

    `packing` is "raw", "gzip", "zlib" or "bzip2". By default the file shows whether it is gzip.
    """
    packing = packing or ("gzip" if is_gzip(path) else "raw")
    if packing == "raw":
        return RawVoxels(path, start + offset, dtype, shape, frames)
    if offset < 0:
        raise Unusable("the header is damaged: its voxels begin before the file")
    check_room(path, offset + frames * prod(shape) * dtype.itemsize, BEST_RATIOS[packing])
    if prod(shape[-2:]) * dtype.itemsize >= 2**31:
        raise Unusable("has planes of over 2 GB, which must not be compressed; decompress it")
    plane = np.dtype((dtype, shape[-2:]))
    stream = _Stream(os.path.abspath(path), start, packing, offset, plane, frames, prod(shape[:-2]))
    return Planes(stream, shape, sequential=True)
