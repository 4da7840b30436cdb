"""Middlebury's .flo files: the tag PIEH, the width and the height, then (right, down) per pixel."""

import struct
from pathlib import Path

import numpy as np

from claire_mpi.io.storage.output import PathLike, write_bytes
from claire_mpi.io.voxels import Unusable, reading
from claire_mpi.kernels.library import Array

_HEADER = struct.Struct("<4sii")
_TAG = b"PIEH"
_UNKNOWN = 1e9


def write_flo(path: PathLike, vectors: Array) -> None:
    """Write vectors (rows, columns, 2) atomically, from the calling rank alone."""
    rows, columns, _ = vectors.shape
    write_bytes(path, _HEADER.pack(_TAG, columns, rows) + vectors.astype("<f4").tobytes())


def read_flo(path: PathLike) -> Array:
    """Return vectors (rows, columns, 2), with NaN where the file marks them
    unknown. Not collective.
    """
    with reading(path):
        content = Path(path).read_bytes()
        if len(content) < _HEADER.size or not content.startswith(_TAG):
            raise Unusable("not a .flo file")
        _, columns, rows = _HEADER.unpack_from(content)
        if min(columns, rows) < 1 or len(content) != _HEADER.size + 8 * columns * rows:
            raise Unusable(f"claims {columns} x {rows} pixels, but holds {len(content):,} bytes")
    vectors = np.frombuffer(content, "<f4", offset=_HEADER.size).reshape(rows, columns, 2)
    known = np.all(np.abs(vectors) <= _UNKNOWN, axis=-1, keepdims=True)
    return np.where(known, vectors, np.float32(np.nan))
