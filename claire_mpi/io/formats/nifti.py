"""NIfTI headers: the rules by which they are read, and the ones that we write. No MPI here."""

import io
import os
import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from claire_mpi.io.geometry import LPS, Geometry, is_sheared
from claire_mpi.io.metadata import Metadata
from claire_mpi.io.packed import stored_voxels
from claire_mpi.io.voxels import Header, Stated, Unusable, Voxels, check_shape, open_stream
from claire_mpi.kernels.library import Array
from claire_mpi.parallel import stack

with stack.without("pydicom"):  # which nibabel would import, at a fifth of all our start-up time
    import nibabel

_MILLIMETRES = {1: 1e3, 2: 1.0, 3: 1e-3}
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}
_NO_FORM = "has neither qform nor sform; its axes are taken to run right, forward, up"
_INTENT = ("intent_p1", "intent_p2", "intent_p3")
_COMMENT = 6  # the code of an extension that holds text
_OURS = b"claire_mpi: the qform is for ITK"
_PAIR = re.compile(r"\.(hdr|img)(\.gz)?$", re.IGNORECASE)


def partner(path: str, suffix: str) -> str:
    """Return the .hdr or .img file of the pair that `path` belongs to; `path`
    itself if it is no pair.
    """
    match = _PAIR.search(path)
    if match is None or match[1].lower() == suffix:
        return path
    stem = path[: match.start()]
    for ending in (f".{suffix}", f".{suffix}.gz"):
        for candidate in (stem + ending, stem + ending.upper()):
            if os.path.isfile(candidate):
                return candidate
    raise Unusable(f"its other half, {os.path.basename(stem)}.{suffix}, is missing")


def parse(start: bytes) -> Any:
    """Return nibabel's view of the NIfTI header at the start of a file, or None
    if there is none.
    """
    for kind, size, at in ((nibabel.Nifti1Header, 348, 344), (nibabel.Nifti2Header, 540, 4)):
        if len(start) >= size and start[at : at + 3] in (kind.single_magic, kind.pair_magic):
            order = "<" if int.from_bytes(start[:4], "little") == size else ">"
            return kind(start[:size], order, check=False)
    return None


def read_header(path: str) -> Header | None:
    """Return the header of a NIfTI-1 or -2 file or pair; None for any other format."""
    with open_stream(partner(path, "hdr")) as stream:
        start = stream.read(540)
        fields = parse(start)
        if fields is None:
            return None
        note = _first_comment(fields, start[int(len(fields.binaryblock)) :], stream)
    ndim = int(fields["dim"][0])
    if not 1 <= ndim <= 7:
        raise Unusable(f"the header is damaged: it claims {ndim} dimensions")
    shape = fields["dim"][1 : ndim + 1].tolist()
    check_shape(shape[:3], prod(shape[3:]))
    try:
        dtype = fields.get_data_dtype()
    except KeyError:
        raise Unusable(f"the header is damaged: no data type {fields['datatype']}") from None
    offset = int(fields["vox_offset"])
    if not _PAIR.search(path):
        offset = max(offset, fields.single_vox_offset)
    internal = Geometry(shape[:3]).shape
    voxels = stored_voxels(partner(path, "img"), offset, dtype, internal, prod(shape[3:]))
    header = describe(fields, shape, dtype, voxels)
    header.metadata = replace(header.metadata, names=Metadata().noted(note, header.frames).names)
    slope, intercept = float(fields["scl_slope"]), float(fields["scl_inter"])
    if slope and np.isfinite(slope) and not header.colour:
        header.slope, header.intercept = slope, intercept if np.isfinite(intercept) else 0.0
    return header


def _first_comment(fields: Any, start: bytes, stream: Any) -> bytes:
    """Return the text of the first extension.

    `start` has been read already of what follows the header.
    """
    start += stream.read(max(0, 12 - len(start)))
    if len(start) < 12 or not start[0]:
        return b""
    size, code = struct.unpack(f"{fields.endianness}2i", start[4:12])
    if code != _COMMENT or not 8 < size < 2**20:
        return b""
    return bytes(start + stream.read(max(0, size + 4 - len(start))))[12 : size + 4].rstrip(b"\0")


def describe(fields: Any, shape: Sequence[int], dtype: np.dtype[Any], voxels: Voxels) -> Header:
    """Return the header that the NIfTI fields describe, apart from the scaling of the values."""
    geometry, notices = _geometry(fields, tuple(shape[:3]))
    unit = _SECONDS.get(int(fields["xyzt_units"]) & 56, 1.0)
    details = {name: float(fields[name]) for name in _INTENT}
    name = fields["intent_name"].item().partition(b"\0")[0].decode("latin-1")
    metadata = Metadata(
        tuple(shape[3:]),
        float(fields["pixdim"][4]) * unit,
        unit,
        intent=int(fields["intent_code"]),
        native={"nifti": details | {"intent_name": name}},
    )
    unplaced = not geometry.space
    return Header(
        geometry,
        dtype[0] if dtype.names else dtype,
        voxels,
        frames=prod(shape[3:]),
        colour=3 if dtype.names else 0,
        metadata=metadata,
        notices=notices,
        stated=Stated.SIZES if unplaced else Stated.PLACE,
        guess=_NO_FORM if unplaced else None,
    )


def usable(affine: Array, file_shape: Sequence[int]) -> Array | None:
    """Return an invertible affine, with a missing normal of a slice filled in;
    None if there is none.
    """
    affine = np.array(affine, np.float64)
    if affine.shape != (4, 4) or not np.all(np.abs(affine) < 1e15):
        return None
    for axis, n in enumerate([*file_shape, 1][:3]):
        if n == 1 and not affine[:3, axis].any():
            normal = np.cross(affine[:3, axis - 2], affine[:3, axis - 1])
            affine[:3, axis] = normal / (np.linalg.norm(normal) or 1)
    lengths = np.linalg.norm(affine[:3, :3], axis=0)
    if lengths.min() < 1e-15 or abs(np.linalg.det(affine[:3, :3] / lengths)) < 1e-6:
        return None
    return affine


def _geometry(fields: Any, shape: tuple[int, ...]) -> tuple[Geometry, list[str]]:
    """Take the geometry from the sform, else the qform, else the voxel sizes,
    as the standard has it.
    """
    unit = _MILLIMETRES.get(int(fields["xyzt_units"]) & 7, 1.0)
    to_mm = np.diag([unit, unit, unit, 1])
    sizes = [abs(h) if 1e-15 < abs(h) < 1e15 else 1.0 for h in fields["pixdim"][1:4].tolist()]
    codes = {form: int(fields[f"{form}_code"]) for form in ("sform", "qform")}
    sform = usable(to_mm @ fields.get_sform(), shape) if codes["sform"] > 0 else None
    qform = usable(to_mm @ _qform(fields, sizes), shape) if codes["qform"] > 0 else None
    if sform is not None:
        itk = qform if codes["sform"] != 1 or is_sheared(sform) else None
        space = codes["sform"] if codes["sform"] <= 5 else 2
        geometry = Geometry(shape, sform, unit=unit, space=space, itk_affine=itk)
        meant = is_sheared(sform) or fields["descrip"].item() == _OURS
        if qform is None or meant or geometry.same_grid(Geometry(shape, qform)):
            return geometry, []
        return geometry, ["its qform and sform disagree; the sform is used"]
    if qform is not None:
        notices = ["its sform is not invertible; the qform is used"] * (codes["sform"] > 0)
        return Geometry(shape, qform, unit=unit), notices
    if max(codes.values()) > 0:
        raise Unusable("the affine in its header is singular or not finite")
    affine = to_mm @ np.diag([*sizes, 1])
    geometry = Geometry(shape, affine, unit=unit, space=0, itk_affine=LPS @ affine)
    return geometry, []


def _qform(fields: Any, sizes: list[float]) -> Array:
    fields = fields.copy()
    fields["pixdim"][:4] = [-1 if fields["pixdim"][0] < 0 else 1, *sizes]
    try:
        return np.asarray(fields.get_qform())
    except ValueError:  # not a unit quaternion
        return np.zeros((4, 4))


def stored_type(dtype: np.dtype[Any], metadata: Metadata) -> np.dtype[Any]:
    """Return the type of a stored voxel. Three colours of eight bits make one RGB voxel."""
    packed = metadata.colour and metadata.channels == 3 and dtype == np.uint8
    return np.dtype([(name, "u1") for name in "RGB"]) if packed else dtype


def make_header(geometry: Geometry, dtype: np.dtype[Any], metadata: Metadata) -> Any:
    """Return a header for voxels on `geometry`.

    It is NIfTI-2 only if an axis is too long for NIfTI-1.
    """
    extra = metadata.shape[:1] * (metadata.times > 1) if dtype.names else metadata.shape
    shape = (*geometry.file_shape, 1)[:3] + extra if extra else geometry.file_shape
    fields = nibabel.Nifti2Header() if max(shape) >= 2**15 else nibabel.Nifti1Header()
    fields.set_data_dtype(dtype)
    fields.set_data_shape(shape)
    fields["vox_offset"] = fields.single_vox_offset
    unit = 1e3 if geometry.unit >= 1e3 else 1.0 if geometry.unit >= 1 else 1e-3
    time_code = next((code for code, s in _SECONDS.items() if s == metadata.time_unit), 8)
    fields["xyzt_units"] = time_code + next(c for c, mm in _MILLIMETRES.items() if mm == unit)
    fields["pixdim"][4] = metadata.time_step / _SECONDS[time_code]
    fields["intent_code"], details = metadata.intent, metadata.native.get("nifti", {})
    fields["intent_name"] = str(details.get("intent_name", "")).encode("latin-1", "replace")
    with np.errstate(over="ignore"):
        for name in _INTENT:
            fields[name] = details.get(name, 0)
    to_unit = np.diag([1 / unit] * 3 + [1])
    affine, space = geometry.affine, geometry.space
    if space and _follows_itk(geometry):
        # ITK prefers the qform to an sform of this code; other tools take the sform.
        fields.set_qform(to_unit @ geometry.itk_affine, 1)
        fields["descrip"], space = _OURS, max(space, 2)
    else:
        fields.set_qform(to_unit @ affine, 0 if is_sheared(affine) else min(space, 1))
    fields.set_sform(to_unit @ affine, space)
    if metadata.names:
        fields.extensions.append(nibabel.nifti1.Nifti1Extension(_COMMENT, metadata.note().encode()))
        fields["vox_offset"] += fields.extensions.get_sizeondisk()
    return fields


def _follows_itk(geometry: Geometry) -> bool:
    """Return whether the qform may state ITK's geometry. It must keep the voxel sizes, which many
    programs take from pixdim.
    """
    if geometry.itk_affine is None:
        return False
    theirs = Geometry(geometry.file_shape, geometry.itk_affine).spacing
    unstated = geometry.kind == "picture" and set(geometry.spacing) == {1}
    return unstated or np.allclose(theirs, geometry.spacing, 0.1, 0)


def to_bytes(fields: Any) -> bytes:
    """Return all the bytes that come before the voxels."""
    buffer = io.BytesIO()
    fields.write_to(buffer)
    return buffer.getvalue()
