"""N5 datasets in lz4-java's block stream, which tensorstore does not decode. No MPI here."""

import os
import struct
from typing import Any

import numpy as np

from claire_mpi.io.voxels import library
from claire_mpi.kernels.library import Array

_HEAD = struct.Struct("<8sBIII")  # the magic, the method, packed and plain sizes, a checksum
_STORED = 0x10


def opened(path: str, attributes: dict[str, Any]) -> Any:
    """Return a tensorstore array that reads the dataset's blocks on demand."""
    tensorstore, dtype = library("tensorstore", "N5"), np.dtype(attributes["dataType"])
    codecs, block = library("imagecodecs", "N5's lz4"), attributes["blockSize"]

    def read(domain: Any, out: Array, _: Any) -> None:
        place = [str(start // n) for start, n in zip(domain.origin, block, strict=True)]
        out[...] = 0
        try:
            with open(os.path.join(path, *place), "rb") as file:
                content = file.read()
        except FileNotFoundError:
            return
        try:
            shape = struct.unpack_from(f">{len(block)}I", content, 4)
            plain = _unpacked(content[4 + 4 * len(block) :], codecs)
            values = np.frombuffer(plain, dtype.newbyteorder(">")).reshape(shape, order="F")
            out[...] = values[tuple(map(slice, out.shape))]
        except (struct.error, RuntimeError) as error:
            raise ValueError(str(error)) from None

    layout = tensorstore.ChunkLayout(read_chunk_shape=block)
    shape = attributes["dimensions"]
    return tensorstore.virtual_chunked(read, dtype=dtype, shape=shape, chunk_layout=layout)


def _unpacked(stream: bytes, codecs: Any) -> bytes:
    parts, at = [], 0
    while at < len(stream):
        magic, method, packed, plain, _ = _HEAD.unpack_from(stream, at)
        if magic != b"LZ4Block" or plain > 2**25:
            raise ValueError("it is no LZ4Block stream")
        data, at = stream[at + _HEAD.size :][:packed], at + _HEAD.size + packed
        parts.append(data if method & 0xF0 == _STORED else codecs.lz4_decode(data, out=plain))
    return b"".join(parts)
