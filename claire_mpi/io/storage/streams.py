"""All ranks writing their own parts of one file at once, plain or as a single gzip member."""

import struct
from collections.abc import Iterable
from math import prod
from pathlib import Path

import numpy as np
from isal import isal_zlib
from mpi4py import MPI

from claire_mpi.io.storage.pages import write_pieces, write_run
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import Exchange
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.layout import Layout

_PIECE_BYTES = 2**19  # stays in the cache between the checksum and the compressor
_GZIP_START = b"\x1f\x8b\x08" + bytes(6) + b"\xff"  # no name and no time: the same on each run
_STORED_BLOCK = struct.Struct("<BHH")


def in_file_order(layout: Layout) -> Layout:
    """A layout whose blocks follow one another in a C-ordered file: the same one, if it is such."""
    if prod(layout.mesh[1:]) == 1:
        return layout
    mesh, left = [], layout.comm.size
    for n in layout.shape:
        # An axis is cut only once the blocks are single planes along all before it.
        mesh.append(max(min(n, left), 1))
        left //= mesh[-1]
    return Layout(layout.comm, layout.shape, mesh)


def as_bytes(block: Array) -> Array:
    return np.ascontiguousarray(block).reshape(-1).view(np.uint8)


def crc32(data: Array | bytes) -> int:
    view, checksum = memoryview(data), 0  # type: ignore[arg-type]
    for at in range(0, len(view), 2**30):
        checksum = isal_zlib.crc32(view[at : at + 2**30], checksum)
    return int(checksum)


def each_rank(comm: MPI.Comm, *numbers: int) -> list[list[int]]:
    """For each of the numbers, its value on every rank. Collective."""
    table = np.empty((comm.size, len(numbers)), np.int64)
    comm.Allgather(np.array(numbers, np.int64), table)
    return list(table.T.tolist())


def continued(checksum: int, checksums: Iterable[int], sizes: Iterable[int]) -> int:
    """The CRC-32 of some bytes and of the parts that follow them."""
    for part, size in zip(checksums, sizes, strict=True):
        checksum = _combined(checksum, part, size)
    return checksum


class PlainStream:
    """Frames after a header of known size, which is written last. Every call is collective.

    Only rank 0 may write the file's other bytes. `checksum` is the CRC-32 of the frames so far.
    """

    def __init__(self, path: Path, layout: Layout, header_size: int) -> None:
        self.path, self.layout, self.end = path, layout, header_size
        self.checksum = self._size = 0

    def append(self, block: Array, layout: Layout | None = None) -> None:
        """Add a frame, or with a `layout` an array of another shape, such as some of its planes."""
        layout = layout or self.layout
        comm, ordered = layout.comm, in_file_order(layout)
        data = as_bytes(block if ordered is layout else Exchange(layout, ordered)(block))
        stored, checksum = self._encode(data)
        lengths, checksums, sizes = each_rank(comm, stored.size, checksum, data.size)
        write_run(self.path, comm, self.end, stored, lengths)
        self.checksum = continued(self.checksum, checksums, sizes)
        self.end, self._size = self.end + sum(lengths), self._size + sum(sizes)

    def finish(self, header: bytes, padding: int = 0) -> None:
        self._put_from_root([(0, header), (self.end, bytes(padding))])

    def _encode(self, data: Array) -> tuple[Array, int]:
        """The bytes to store, and the checksum of those given."""
        return data, crc32(data)

    def _put_from_root(self, pieces: Iterable[tuple[int, bytes]]) -> None:
        on_root(self.layout.comm, lambda: write_pieces(self.path, pieces))


class GzipStream(PlainStream):
    """The same bytes as one gzip member.

    Each rank deflates its part and ends on a byte boundary, so the parts join into one stream, and
    their checksums combine into that of the whole.
    """

    def __init__(self, path: Path, layout: Layout, header_size: int) -> None:
        super().__init__(path, layout, len(_GZIP_START) + _STORED_BLOCK.size + header_size)

    def finish(self, header: bytes, padding: int = 0) -> None:
        checksum = _combined(isal_zlib.crc32(header), self.checksum, self._size)
        checksum = isal_zlib.crc32(bytes(padding), checksum)
        size = (len(header) + self._size + padding) % 2**32
        start = _GZIP_START + _stored(header, last=False)
        end = _stored(bytes(padding), last=True) + struct.pack("<II", checksum, size)
        self._put_from_root([(0, start), (self.end, end)])

    def _encode(self, data: Array) -> tuple[Array, int]:
        deflater = isal_zlib.compressobj(1, wbits=-15)
        deflated, checksum = bytearray(), 0
        for at in range(0, data.size, _PIECE_BYTES):
            piece = data[at : at + _PIECE_BYTES].data
            checksum = isal_zlib.crc32(piece, checksum)
            deflated += deflater.compress(piece)
        if data.size:
            deflated += deflater.flush(isal_zlib.Z_FULL_FLUSH)
        return np.frombuffer(deflated, np.uint8), checksum


def _stored(data: bytes, last: bool) -> bytes:
    return _STORED_BLOCK.pack(last, len(data), len(data) ^ 0xFFFF) + data


def _combined(first: int, second: int, second_size: int) -> int:
    """The CRC-32 of two joined parts. Its shift has the period 2³² - 1, which bounds the size."""
    return int(isal_zlib.crc32_combine(first, second, second_size % (2**32 - 1)))
