"""All ranks writing their own parts of one file at once, plain or as a single gzip member."""

import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib
from mpi4py import MPI

from claire_mpi.io.voxels import runs
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import Exchange
from claire_mpi.parallel.failure import collectively
from claire_mpi.parallel.layout import Layout

_PIECE_BYTES = 2**19  # stays in the cache between the checksum and the compressor
_GZIP_START = b"\x1f\x8b\x08" + bytes(6) + b"\xff"  # no name and no time: the same on each run
_STORED_BLOCK = struct.Struct("<BHH")


@contextmanager
def opened(path: Path, comm: MPI.Comm) -> Iterator[int]:
    """A descriptor for writing. A failure, even one that shows on closing, reaches all ranks."""
    with collectively(comm), open(path, "r+b", buffering=0) as file:
        yield file.fileno()


def put(descriptor: int, offset: int, data: Any) -> int:
    """Write all of a contiguous buffer, and return where it ends."""
    rest = memoryview(data).cast("B")
    while rest:
        count = os.pwrite(descriptor, rest[: 2**30], offset)
        rest, offset = rest[count:], offset + count
    return offset


def put_block(descriptor: int, offset: int, layout: Layout, block: Array) -> None:
    """Write this rank's block of the C-ordered array at `offset`. It may have leading axes."""
    for number, lead in enumerate(np.ndindex(*block.shape[: block.ndim - layout.ndim])):
        for first, index in runs(layout.shape, layout.slices):
            at = offset + (number * layout.size + first) * block.itemsize
            put(descriptor, at, _bytes(block[lead + index]))


def _bytes(block: Array) -> Array:
    return np.ascontiguousarray(block).reshape(-1).view(np.uint8)


class PlainStream:
    """Frames after a header of known size, which is written last. Every call is collective."""

    def __init__(self, path: Path, layout: Layout, header_size: int) -> None:
        self.path, self.layout, self.end = path, layout, header_size

    def append(self, block: Array) -> None:
        with opened(self.path, self.layout.comm) as descriptor:
            put_block(descriptor, self.end, self.layout, block)
        self.end += self.layout.size * block.itemsize

    def finish(self, header: bytes, padding: int = 0) -> None:
        self._put_from_root([(0, header), (self.end, bytes(padding))])

    def _put_from_root(self, pieces: Iterable[tuple[int, bytes]]) -> None:
        with opened(self.path, self.layout.comm) as descriptor:
            for offset, data in pieces if self.layout.comm.rank == 0 else ():
                put(descriptor, offset, data)


class GzipStream(PlainStream):
    """The same bytes as one gzip member.

    Each rank deflates a slab and ends on a byte boundary, so the parts join into one stream, and
    their checksums combine into that of the whole.
    """

    def __init__(self, path: Path, layout: Layout, header_size: int) -> None:
        super().__init__(path, layout, len(_GZIP_START) + _STORED_BLOCK.size + header_size)
        self._checksum = self._size = 0
        self._to_slabs = None
        if prod(layout.mesh[1:]) > 1:
            mesh = (min(layout.comm.size, layout.shape[0]), *[1] * (layout.ndim - 1))
            self._to_slabs = Exchange(layout, Layout(layout.comm, layout.shape, mesh))

    def append(self, block: Array) -> None:
        data = _bytes(self._to_slabs(block) if self._to_slabs else block)
        deflater = isal_zlib.compressobj(1, wbits=-15)
        pieces, checksum = [], 0
        for at in range(0, data.size, _PIECE_BYTES):
            piece = data[at : at + _PIECE_BYTES].data
            checksum = isal_zlib.crc32(piece, checksum)
            pieces.append(deflater.compress(piece))
        if pieces:
            pieces.append(deflater.flush(isal_zlib.Z_FULL_FLUSH))
        comm = self.layout.comm
        parts = comm.allgather((sum(map(len, pieces)), checksum, data.size))
        offset = self.end + sum(length for length, _, _ in parts[: comm.rank])
        with opened(self.path, comm) as descriptor:
            for deflated in pieces:
                offset = put(descriptor, offset, deflated)
        for length, checksum, size in parts:
            self._checksum = _combined(self._checksum, checksum, size)
            self.end, self._size = self.end + length, self._size + size

    def finish(self, header: bytes, padding: int = 0) -> None:
        checksum = _combined(isal_zlib.crc32(header), self._checksum, self._size)
        checksum = isal_zlib.crc32(bytes(padding), checksum)
        size = (len(header) + self._size + padding) % 2**32
        start = _GZIP_START + _stored(header, last=False)
        end = _stored(bytes(padding), last=True) + struct.pack("<II", checksum, size)
        self._put_from_root([(0, start), (self.end, end)])


def _stored(data: bytes, last: bool) -> bytes:
    return _STORED_BLOCK.pack(last, len(data), len(data) ^ 0xFFFF) + data


def _combined(first: int, second: int, second_size: int) -> int:
    """The CRC-32 of two joined parts. Its shift has the period 2³² - 1, which bounds the size."""
    return int(isal_zlib.crc32_combine(first, second, second_size % (2**32 - 1)))
