"""Images that nibabel holds: a user's own, and Analyze, MGZ and MINC files. No MPI here."""

import io
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.metadata import Metadata
from claire_mpi.io.packed import stored_voxels
from claire_mpi.io.sources import is_path
from claire_mpi.io.voxels import (
    Header,
    SlicedVoxels,
    Stated,
    Voxels,
    check_shape,
    f_axes,
)


def read_header(path: str) -> Header:
    return describe(_load(path), path)


def _load(path: str) -> Any:
    import nibabel

    return nibabel.load(path)


def _proxy(path: str) -> Any:
    return _load(path).dataobj


def describe(image: Any, path: str | None = None) -> Header:
    """Return the header of a user's nibabel image, or of the one that nibabel found at `path`."""
    import nibabel

    from claire_mpi.io.formats import nifti

    data, shape = image.dataobj, tuple(int(n) for n in image.shape)
    minc = isinstance(image, nibabel.Minc1Image)
    axes = "t" * (len(shape) - 3) + "ijk"[: len(shape)] if minc else f_axes(len(shape))
    sliced = SlicedVoxels(partial(_proxy, path) if path else lambda: data, axes, shape)
    check_shape(sliced.file_shape, sliced.frames)
    affine = np.eye(4) if image.affine is None else image.affine
    geometry = Geometry(sliced.file_shape, affine)
    file = getattr(data, "file_like", None)
    raw = type(data) is nibabel.arrayproxy.ArrayProxy and is_path(file)
    voxels: Voxels = sliced
    dtype = data.dtype if isinstance(data, np.ndarray) else np.dtype(np.float32)
    if raw and not str(file).lower().endswith((".bz2", ".zst")):
        dtype = data.dtype
        voxels = stored_voxels(str(file), int(data.offset), dtype, geometry.shape, sliced.frames)
    elif not isinstance(data, np.ndarray) and image.get_data_dtype().itemsize > 2:
        dtype = np.dtype(np.float64)

    header = Header(geometry, dtype, voxels, sliced.frames)
    if isinstance(image, nibabel.Nifti1Pair):
        fields = image.header.copy()
        if image.affine is not None and not np.allclose(affine, fields.get_best_affine()):
            fields.set_sform(affine, 2)  # The user has changed it since.
            fields["qform_code"] = 0
        header = nifti.describe(fields, shape, dtype, voxels)
        for extension in fields.extensions[:1]:
            names = Metadata().noted(extension.get_content(), header.frames).names
            header.metadata = replace(header.metadata, names=names)
    elif isinstance(image, nibabel.MGHImage):
        header.metadata = replace(header.metadata, time_step=float(image.header["tr"]) / 1000)
    elif isinstance(image, nibabel.AnalyzeImage):
        itk = LPS @ np.diag([*np.linalg.norm(affine[:3, :3], axis=0), 1])
        header.geometry = replace(geometry, itk_affine=itk)
        if np.allclose(affine, image.header.get_best_affine()):  # so SPM has added none
            header.stated = Stated.SIZES
            header.guess = "Analyze states no orientation; check left and right"
    if voxels is not sliced:
        header.slope, header.intercept = float(data.slope), float(data.inter)
    return header


def mgh_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the nearest of FreeSurfer's types. Wider integers must fit into 32 bits."""
    from nibabel.freesurfer.mghformat import data_type_codes

    theirs = [np.dtype(name) for name in data_type_codes.value_set("dtype")]
    known = [np.dtype(">" + name) for name in ("u1", "i2", "u2", "i4")]
    fits = (t for t in known if np.can_cast(dtype, t) and t in theirs)
    return np.dtype(">f4") if dtype.kind == "f" else next(fits, known[-1])


def mgh_ends(geometry: Geometry, dtype: np.dtype[Any], metadata: Metadata) -> tuple[bytes, bytes]:
    """Return the bytes that an MGH file has before and after its voxels."""
    import nibabel

    shape = (*geometry.file_shape, 1)[:3] + (metadata.frames,) * (metadata.frames > 1)
    fields = nibabel.MGHImage(np.broadcast_to(dtype.type(0), shape), geometry.affine).header
    fields["tr"] = 1000 * metadata.time_step if metadata.times > 1 else 0
    start = io.BytesIO()
    fields.writehdr_to(start)
    return start.getvalue().ljust(fields.get_data_offset(), b"\0"), fields.binaryblock[-20:]
