"""netCDF as the original CLAIRE has it: a variable "data" over (x1, x2, x3). No MPI here."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from math import prod
from typing import Any

import numpy as np

from claire_mpi.io.formats.datasets import describe
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.metadata import KEY, Metadata
from claire_mpi.io.voxels import Header, Reopened, SlicedVoxels, Unusable, c_axes, check_shape

_TYPES = {"i1": 1, "i2": 3, "i4": 4, "f4": 5, "f8": 6}
_TEXT, _DIMENSIONS, _VARIABLES, _ATTRIBUTES = 2, 10, 11, 12


@contextmanager
def _variable(path: str) -> Iterator[Any]:
    from scipy.io import netcdf_file

    with open(path, "rb") as stream:
        if stream.read(4) == b"CDF\x05":
            raise Unusable("CDF-5 files are not read; convert it with `nccopy -k nc4`")
    with netcdf_file(path, mmap=True) as file:
        names = [name for name, variable in file.variables.items() if len(variable.shape) > 1]
        if "data" not in names and len(names) != 1:
            raise Unusable('holds neither a variable "data" nor just one other image')
        yield file.variables["data" if "data" in names else names[0]]


def read_header(path: str) -> Header:
    with _variable(path) as variable:
        axes = c_axes(len(variable.shape))
        voxels = SlicedVoxels(Reopened(partial(_variable, path)), axes, variable.shape)
        check_shape(voxels.file_shape, voxels.frames)
        return describe(voxels, variable.data.dtype, vars(variable), netcdf=True)


def stored_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the narrowest of netCDF's types that holds `dtype`; all are big-endian and signed."""
    return np.dtype(">" + next((name for name in _TYPES if np.can_cast(dtype, name)), "f8"))


def make_header(geometry: Geometry, dtype: np.dtype[Any], metadata: Metadata) -> bytes:
    """Return the bytes before the voxels in a 64-bit-offset (CDF-2) file."""
    frames, note = metadata.frames, metadata.note()
    lengths = dict(zip("xyz", (*geometry.file_shape, 1)[2::-1], strict=True))
    lengths = {"t": frames} | lengths if frames > 1 else lengths
    size = -(-prod(lengths.values()) * dtype.itemsize // 4) * 4
    header = b"CDF\x02" + _words(0, _DIMENSIONS, len(lengths))
    header += b"".join(_name(name) + _words(n) for name, n in lengths.items())
    header += _words(_ATTRIBUTES, 1) + _name("CDF-5 mode") + _words(_TYPES["i4"], 1, 0)
    header += _words(_VARIABLES, 1) + _name("data") + _words(len(lengths), *range(len(lengths)))
    header += _words(_ATTRIBUTES, 1 + bool(note)) + _name("affine") + _words(_TYPES["f8"], 16)
    header += geometry.affine.astype(">f8").tobytes()
    header += _name(KEY) + _words(_TEXT) + _name(note) if note else b""
    header += _words(_TYPES[dtype.str[1:]], min(size, 2**32 - 1))
    return header + struct.pack(">Q", len(header) + 8)


def _words(*values: int) -> bytes:
    return struct.pack(f">{len(values)}I", *values)


def _name(text: str) -> bytes:
    return _words(len(text)) + text.encode() + bytes(-len(text) % 4)
