"""MetaImage: lines of "key = value", and then the voxels or the name of their file. No MPI here."""

import os
from math import prod
from typing import Any

import numpy as np

from claire_mpi.io import units
from claire_mpi.io.formats import simpleitk
from claire_mpi.io.formats.nrrd_files import unit_for_itk
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.metadata import KEY, VECTOR, Metadata
from claire_mpi.io.packed import stored_voxels
from claire_mpi.io.voxels import Header, Picked, Unusable, check_shape, private
from claire_mpi.kernels.library import Array

_TYPES = {"CHAR": "i1", "UCHAR": "u1", "SHORT": "i2", "USHORT": "u2", "INT": "i4", "UINT": "u4"}
_TYPES |= {"LONG_LONG": "i8", "ULONG_LONG": "u8", "FLOAT": "f4", "DOUBLE": "f8"}
_TYPES |= {"LONG": "i4", "ULONG": "u4"}


def read_header(path: str) -> Header:
    fields: dict[str, str] = {}
    with open(path, "rb") as file:
        while "ElementDataFile" not in fields and (line := file.readline(2**24)):
            key, _, value = line.decode(errors="replace").partition("=")
            fields[key.strip()] = value.strip()
        start = file.tell()
    if absent := {"DimSize", "ElementType", "ElementDataFile"} - set(fields):
        raise Unusable(f"the header is damaged or truncated: it lacks {min(absent)}")

    def numbers(default: Any, *keys: str) -> Array:
        text = next((fields[key] for key in keys if key in fields), None)
        return np.ravel(default) if text is None else np.array(text.split(), float)

    def holds(*keys: str) -> bool:
        return any(fields.get(key, "").lower() in ("true", "1") for key in keys)

    name = fields["ElementDataFile"]
    if (
        name.startswith("LIST")
        or "%" in name
        or ("BinaryData" in fields and not holds("BinaryData"))
    ):
        return simpleitk.read_header(path)
    code = _TYPES.get(fields["ElementType"].removeprefix("MET_").removesuffix("_ARRAY"))
    if code is None:
        raise Unusable(f"holds values of the unknown type {fields['ElementType'][:30]}")
    dtype = np.dtype("<>"[holds("BinaryDataByteOrderMSB", "ElementByteOrderMSB")] + code)
    sizes = [int(word) for word in fields["DimSize"].split()]
    times, channels = prod(sizes[3:]), int(fields.get("ElementNumberOfChannels", 1))
    check_shape(sizes[:3], times * channels)

    ndim, n, affine = len(sizes), min(len(sizes), 3), np.eye(4)
    spacing = numbers(np.ones(ndim), "ElementSpacing", "ElementSize")[:ndim]
    rows = numbers(np.eye(ndim), "TransformMatrix", "Rotation", "Orientation").reshape(ndim, ndim)
    affine[:n, :n] = (rows.T * spacing)[:n, :n]
    affine[:n, 3] = numbers(np.zeros(n), "Offset", "Position", "Origin")[:n]
    notices: list[str] = []
    unit = units.length(fields.get("DistanceUnits", "").strip("?"), notices) or 1.0
    in_mm = LPS @ np.diag([unit, unit, unit, 1]) @ affine
    geometry = Geometry(tuple(sizes[:3]), in_mm, unit=unit, itk_affine=LPS @ affine)

    data = path if name.upper() == "LOCAL" else os.path.join(os.path.dirname(path), name)
    if not os.path.isfile(data):
        raise Unusable(f"its data file, {private(name)}, is missing")
    skip, packing = int(fields.get("HeaderSize", 0)), "raw"
    start = skip if skip > 0 else start * (data == path)
    if holds("CompressedData"):
        with open(data, "rb") as file:
            packing = "gzip" if os.pread(file.fileno(), 2, start) == b"\x1f\x8b" else "zlib"
    elif skip < 0:
        start = max(start, os.path.getsize(data) - prod(sizes) * channels * dtype.itemsize)
    cell = np.dtype((dtype, (channels,)))
    voxels = stored_voxels(data, 0, cell, geometry.shape, times, packing, start)
    vectors = channels == n and dtype.kind == "f"  # as ITK and elastix store displacements
    step = float(spacing[3]) if ndim > 3 else 1.0
    metadata = Metadata.of(times, channels, time_step=step, intent=VECTOR * vectors)
    metadata = metadata.noted(fields.get(KEY), metadata.frames)
    picked = Picked(voxels, range(times), channels)
    return Header(geometry, dtype, picked, metadata.frames, metadata=metadata, notices=notices)


def make_header(geometry: Geometry, dtype: np.dtype[Any], metadata: Metadata) -> bytes:
    """Return the header for raw voxels with the channels fastest and time slowest."""
    n = 4 if metadata.times > 1 else geometry.itk_ndim
    unit, symbol, _ = units.named(unit_for_itk(geometry))
    lps, axes = (LPS @ geometry.affine)[:3] / unit, np.diag([0, 0, 0, metadata.time_step])
    axes[:3, :3] = lps[:, :3].T
    spacing = np.linalg.norm(axes, axis=1)
    fields = {
        "ObjectType": "Image",
        "NDims": n,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": False,
        "TransformMatrix": (axes / spacing[:, None])[:n, :n],
        "Offset": [*lps[:, 3], 0][:n],
        "ElementSpacing": spacing[:n],
        **({"DistanceUnits": symbol} if unit != 1 else {}),
        **({KEY: metadata.note()} if metadata.note() else {}),
        "DimSize": [*(*geometry.file_shape, 1)[:3], metadata.times][:n],
        "ElementNumberOfChannels": metadata.channels,
        "ElementType": "MET_" + next(k for k, code in _TYPES.items() if code == dtype.str[1:]),
        "ElementDataFile": "LOCAL",
    }
    lines = (f"{k} = {' '.join(map(str, np.ravel(v).tolist()))}\n" for k, v in fields.items())
    return "".join(lines).encode()
