"""NIfTI headers: the rules by which they are read, and the ones that we write. No MPI here."""

import os
import re
from collections.abc import Sequence
from math import prod
from typing import Any

import nibabel
import numpy as np

from claire_mpi.io.geometry import LPS, Geometry, is_sheared
from claire_mpi.io.voxels import (
    Header,
    RawVoxels,
    Stated,
    Unusable,
    Voxels,
    check_shape,
    open_stream,
)
from claire_mpi.kernels.library import Array

_MILLIMETRES = {1: 1e3, 2: 1.0, 3: 1e-3}
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}
_NO_FORM = "has neither qform nor sform; its axes are taken to run right, forward, up"
_PAIR = re.compile(r"\.(hdr|img)(\.gz)?$", re.IGNORECASE)


def partner(path: str, suffix: str) -> str:
    """The .hdr or .img file of the pair that `path` belongs to; `path` itself if it is no pair."""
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
    """nibabel's view of the NIfTI header at the start of a file, or None if there is none."""
    for kind, size, at in ((nibabel.Nifti1Header, 348, 344), (nibabel.Nifti2Header, 540, 4)):
        if len(start) >= size and start[at : at + 3] in (kind.single_magic, kind.pair_magic):
            order = "<" if int.from_bytes(start[:4], "little") == size else ">"
            return kind(start[:size], order, check=False)
    return None


def read_header(path: str) -> Header | None:
    """The header of a NIfTI-1 or -2 file or pair; None for any other format."""
    with open_stream(partner(path, "hdr")) as stream:
        fields = parse(stream.read(540))
    if fields is None:
        return None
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
    voxels = RawVoxels(partner(path, "img"), offset, dtype, internal, prod(shape[3:]))
    header = describe(fields, shape, dtype, voxels)
    slope, intercept = float(fields["scl_slope"]), float(fields["scl_inter"])
    if slope and np.isfinite(slope) and not header.colour:
        header.slope, header.intercept = slope, intercept if np.isfinite(intercept) else 0.0
    return header


def describe(fields: Any, shape: Sequence[int], dtype: np.dtype[Any], voxels: Voxels) -> Header:
    """All that NIfTI fields say about the voxels, but for their scaling."""
    geometry, notices = _geometry(fields, tuple(shape[:3]))
    step = float(fields["pixdim"][4]) * _SECONDS.get(int(fields["xyzt_units"]) & 56, 1.0)
    unplaced = not geometry.space
    return Header(
        geometry,
        dtype[0] if dtype.names else dtype,
        voxels,
        frames=prod(shape[3:]),
        colour=3 if dtype.names else 0,
        time_step=step if 0 < step < np.inf else 1.0,
        notices=notices,
        stated=Stated.SIZES if unplaced else Stated.PLACE,
        guess=_NO_FORM if unplaced else None,
    )


def usable(affine: Array, file_shape: Sequence[int]) -> Array | None:
    """An invertible affine, with a missing normal of a slice filled in; None if there is none."""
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
    """The sform, else the qform, else the voxel sizes alone, as the standard has it."""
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
        if qform is None or geometry.same_grid(Geometry(shape, qform)) or is_sheared(sform):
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


def make_header(
    geometry: Geometry, dtype: np.dtype[Any], extra: Sequence[int] = (), time_step: float = 1.0
) -> Any:
    """A header for voxels on `geometry`, with further axes of the lengths `extra`.

    It is NIfTI-2 only if an axis is too long for NIfTI-1.
    """
    shape = (*geometry.file_shape, 1)[:3] + tuple(extra) if extra else geometry.file_shape
    fields = nibabel.Nifti2Header() if max(shape) >= 2**15 else nibabel.Nifti1Header()
    fields.set_data_dtype(dtype)
    fields.set_data_shape(shape)
    fields["vox_offset"] = fields.single_vox_offset
    fields["xyzt_units"] = 8 + next(
        code for code, mm in _MILLIMETRES.items() if mm == geometry.unit
    )
    fields["pixdim"][4] = time_step
    to_unit = np.diag([1 / geometry.unit] * 3 + [1])
    affine, space = geometry.affine, geometry.space
    if geometry.itk_affine is not None and space:
        # ITK prefers the qform to an sform of this code; other tools take the sform.
        fields.set_qform(to_unit @ geometry.itk_affine, 1)
        space = max(space, 2)
    else:
        fields.set_qform(to_unit @ affine, 0 if is_sheared(affine) else min(space, 1))
    fields.set_sform(to_unit @ affine, space)
    return fields
