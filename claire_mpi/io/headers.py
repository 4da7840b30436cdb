"""Recognising an image's format and reading its header. Imports without MPI.

`read_header(source).geometry` is all that a launcher or a dry run needs.
"""

import logging
import os
import re
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from claire_mpi.io import netcdf, pictures, simpleitk
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.voxels import (
    Header,
    RawVoxels,
    Reopened,
    SlicedVoxels,
    Unusable,
    Voxels,
    c_axes,
    check_shape,
    reading,
)
from claire_mpi.text import suggestion

Source = Any
"""A path, "file.h5:/dataset", a nibabel image, or an array indexed (i, j, k) or (i, j, k, t)."""

_DATASET = re.compile(r"(.*\.(?:h5|hdf5|hdf|he5|nc|mat)):(.+)", re.IGNORECASE | re.DOTALL)
_PICTURES = (b"\x89PNG", b"\xff\xd8\xff", b"BM", b"GIF8", b"RIFF", b"P2", b"P3", b"P5", b"P6")
_TIFFS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NIBABEL = (".hdr", ".img", ".mgz", ".mgh", ".mnc", ".par", ".rec", ".head", ".brik", ".nii")
_DICOM_ADVICE = "convert the series to NIfTI first, for example with `dcm2niix -z y -o OUT FOLDER`"


def is_path(source: Source) -> bool:
    return isinstance(source, str | os.PathLike)


def name_of(source: Source, name: str = "the image") -> str:
    """What messages call a source: its path if it has one, else `name`."""
    return os.fspath(source) if is_path(source) else name


def split_dataset(source: str | os.PathLike[str]) -> tuple[str, str | None]:
    """("file.h5", "/name") for "file.h5:/name", and (path, None) for a plain path."""
    match = _DATASET.fullmatch(os.fspath(source))
    plain = match is None or os.path.exists(source)
    return (os.fspath(source), None) if match is None or plain else (match[1], match[2])


def files_of(source: Source) -> list[str]:
    """The files that a source is read from, which no output may replace."""
    if not is_path(source):
        held = getattr(source, "file_map", {}).values()
        return [holder.filename for holder in held if holder.filename]
    path = split_dataset(source)[0]
    stem, suffix = os.path.splitext(path)
    return [stem + ".hdr", stem + ".img"] if suffix in (".hdr", ".img") else [path]


def read_header(source: Source, name: str = "the image") -> Header:
    """Read and check a header, and none of the voxels. Raises InputError."""
    from claire_mpi.io.nifti import usable

    with reading(name_of(source, name)), hushed():
        if is_path(source):
            header = _from_file(*split_dataset(source))
        elif hasattr(source, "dataobj"):
            header = _from_nibabel(source)
        else:
            header = _from_array(source)
        if header.stored.kind == "c":
            raise Unusable("holds complex numbers; save their magnitude as an image")
        if header.stored.kind not in "buif":
            raise Unusable(f"holds values of type {header.stored}, which are not real numbers")
        affine = usable(header.geometry.affine, header.geometry.file_shape)
        if affine is None:
            raise Unusable("its affine is singular or not finite")
        return replace(header, geometry=replace(header.geometry, affine=affine))


@contextmanager
def hushed() -> Iterator[None]:
    """Keep libraries' own remarks on odd files off the terminal."""
    level = logging.root.manager.disable
    logging.disable()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(level)


def _from_file(path: str, dataset: str | None) -> Header:
    from claire_mpi.io import nifti

    path = os.path.abspath(path)
    _check_is_file(path)
    with open(path, "rb") as file:
        start = file.read(132)
    suffix = os.path.splitext(path.lower().removesuffix(".gz").removesuffix(".bz2"))[1]
    if header := nifti.read_header(path):
        return header
    if suffix in _NIBABEL and suffix != ".nii" or path.lower().endswith(".nii.bz2"):
        return _from_nibabel(_load(path), path)
    if start[128:] == b"DICM" or suffix in (".dcm", ".ima"):
        raise Unusable(f"is a DICOM file; {_DICOM_ADVICE}")
    if suffix in (".nrrd", ".nhdr", ".mha", ".mhd"):
        return simpleitk.read_header(path)
    if dataset or start.startswith((b"\x89HDF", b"MATLAB 7.3")) or suffix in (".h5", ".hdf5"):
        return _from_hdf5(path, dataset)
    if start.startswith(b"CDF"):
        return netcdf.read_header(path)
    if start.startswith(b"\x93NUMPY"):
        array = _mapped(path)
        header = _from_array(array)
        voxels = SlicedVoxels(partial(_mapped, path), _f_axes(array.ndim), array.shape)
        return replace(header, voxels=voxels, geometry=Geometry(header.geometry.file_shape))
    if start.startswith(_TIFFS):
        return pictures.read_tiff_header(path)
    if start.startswith(_PICTURES):
        return pictures.read_header(path)
    if start.startswith(b"version https://git-lfs"):
        raise Unusable("is a Git LFS pointer, not the image; run `git lfs pull`")
    if suffix == ".nii":
        raise Unusable("has no NIfTI header: the file is truncated, or of another format")
    raise Unusable(
        "not an image in a known format (NIfTI, Analyze, MGZ, MINC, netCDF, HDF5, NumPy, NRRD,"
        " MetaImage, TIFF, PNG, JPEG)"
    )


def _check_is_file(path: str) -> None:
    folder, name = os.path.split(path)
    if not os.path.exists(path):
        near = os.listdir(folder)[:2000] if os.access(folder, os.R_OK) else []
        raise Unusable("no such file" + suggestion(name, near))
    status = os.stat(path)
    if stat.S_ISDIR(status.st_mode):
        raise Unusable(f"is a folder, not an image file. If it holds DICOM, {_DICOM_ADVICE}")
    if not stat.S_ISREG(status.st_mode):
        raise Unusable("is a pipe or a device; save the image to a file first")
    if not status.st_size:
        raise Unusable("the file is empty")


def _f_axes(ndim: int) -> str:
    return c_axes(ndim)[::-1]


def _mapped(path: str) -> Any:
    return np.load(path, mmap_mode="r")


def _from_array(source: Any) -> Header:
    if not hasattr(source, "__array__") and not isinstance(source, list | tuple):
        raise Unusable(f"expected a path, a nibabel image or an array, not {type(source).__name__}")
    array = np.asarray(source)
    voxels = SlicedVoxels(partial(np.asarray, array), _f_axes(array.ndim), array.shape)
    check_shape(voxels.file_shape, voxels.frames)
    return Header(Geometry(voxels.file_shape, kind="array"), array.dtype, voxels, voxels.frames)


def _load(path: str) -> Any:
    import nibabel

    return nibabel.load(path)


def _proxy(path: str) -> Any:
    return _load(path).dataobj


def _from_nibabel(image: Any, path: str | None = None) -> Header:
    """An image that the user made or loaded, or the one that nibabel found at `path`."""
    import nibabel

    from claire_mpi.io import nifti

    data, shape = image.dataobj, tuple(int(n) for n in image.shape)
    minc = isinstance(image, nibabel.Minc1Image)
    axes = "t" * (len(shape) - 3) + "ijk"[: len(shape)] if minc else _f_axes(len(shape))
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
        voxels = RawVoxels(str(file), int(data.offset), dtype, geometry.shape, sliced.frames)
    elif not isinstance(data, np.ndarray) and image.get_data_dtype().itemsize > 2:
        dtype = np.dtype(np.float64)

    header = Header(geometry, dtype, voxels, sliced.frames)
    if isinstance(image, nibabel.Nifti1Pair):
        fields = image.header.copy()
        if image.affine is not None and not np.allclose(affine, fields.get_best_affine()):
            fields.set_sform(affine, 2)  # The user has changed it since.
            fields["qform_code"] = 0
        header = nifti.describe(fields, shape, dtype, voxels)
    elif isinstance(image, nibabel.AnalyzeImage):
        itk = LPS @ np.diag([*np.linalg.norm(affine[:3, :3], axis=0), 1])
        header.geometry = replace(geometry, itk_affine=itk)
        if np.allclose(affine, image.header.get_best_affine()):  # so SPM has added none
            header.notices.append("Analyze states no orientation; check left and right")
    if isinstance(voxels, RawVoxels):
        header.slope, header.intercept = float(data.slope), float(data.inter)
    return header


@contextmanager
def _dataset(path: str, name: str) -> Iterator[Any]:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        yield file[name]


def _from_hdf5(path: str, name: str | None) -> Header:
    import h5py

    with _dataset(path, "/") as root:
        found: list[str] = []
        if name is None or not isinstance(root.get(name), h5py.Dataset):
            root.visititems(lambda at, item: found.extend([at] * (getattr(item, "ndim", 0) > 1)))
            if name is not None or len(found) != 1:
                problem = "name one of its images" if name is None else f"has no dataset {name}"
                choices = ", ".join(f"{os.path.basename(path)}:/{at}" for at in found[:8])
                raise Unusable(f"{problem}; it holds {choices or 'no 2D or 3D dataset'}")
            name = found[0]
        dataset = root[name]
        opened = Reopened(partial(_dataset, path, name))
        voxels = SlicedVoxels(opened, c_axes(dataset.ndim), dataset.shape)
        check_shape(voxels.file_shape, voxels.frames)
        if dataset.id.get_storage_size() == 0 and not (dataset.is_virtual or dataset.external):
            raise Unusable(f"claims {dataset.size:,} voxels, but none was ever written")
        affine = np.eye(4)
        if "element_size_um" in dataset.attrs:  # as Fiji and ilastik write it
            sizes = np.ravel(dataset.attrs["element_size_um"])[::-1] / 1000
            affine = np.diag([*sizes[:3], 1, 1][:3] + [1])
        affine = np.reshape(dataset.attrs.get("affine", affine), (4, 4))
        return Header(Geometry(voxels.file_shape, affine), dataset.dtype, voxels, voxels.frames)
