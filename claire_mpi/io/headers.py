"""Recognising an image's format and reading its header. Imports without MPI.

`read_header(source).geometry` is all that a launcher or a dry run needs.
"""

import logging
import os
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from claire_mpi.io.formats import datasets, netcdf, nibabel_images, pictures, simpleitk, tiff
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.sources import Source, is_path, name_of, split_dataset
from claire_mpi.io.voxels import (
    Header,
    SlicedVoxels,
    Stated,
    Unusable,
    check_shape,
    f_axes,
    reading,
)
from claire_mpi.text import suggestion

_PICTURES = (b"\x89PNG", b"\xff\xd8\xff", b"BM", b"GIF8", b"RIFF", b"P2", b"P3", b"P5", b"P6")
_TIFFS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NIBABEL = (".hdr", ".img", ".mgz", ".mgh", ".mnc", ".par", ".rec", ".head", ".brik", ".nii")
_DICOM_ADVICE = "convert the series to NIfTI first, for example with `dcm2niix -z y -o OUT FOLDER`"


def read_header(source: Source, name: str = "the image") -> Header:
    """Read and check a header, and none of the voxels. Raises InputError."""
    from claire_mpi.io.formats.nifti import usable

    with reading(name_of(source, name)), hushed():
        if is_path(source):
            header = _from_file(*split_dataset(source))
        elif hasattr(source, "dataobj"):
            header = nibabel_images.describe(source)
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
    from claire_mpi.io.formats import nifti

    path = os.path.abspath(path)
    _check_is_file(path)
    with open(path, "rb") as file:
        start = file.read(132)
    suffix = os.path.splitext(path.lower().removesuffix(".gz").removesuffix(".bz2"))[1]
    if header := nifti.read_header(path):
        return header
    if suffix in _NIBABEL and suffix != ".nii" or path.lower().endswith(".nii.bz2"):
        return nibabel_images.read_header(path)
    if start[128:] == b"DICM" or suffix in (".dcm", ".ima"):
        raise Unusable(f"is a DICOM file; {_DICOM_ADVICE}")
    if suffix in (".nrrd", ".nhdr", ".mha", ".mhd"):
        return simpleitk.read_header(path)
    if dataset or start.startswith((b"\x89HDF", b"MATLAB 7.3")) or suffix in (".h5", ".hdf5"):
        return datasets.read_header(path, dataset)
    if start.startswith(b"CDF"):
        return netcdf.read_header(path)
    if start.startswith(b"\x93NUMPY"):
        array = _mapped(path)
        header = _from_array(array)
        voxels = SlicedVoxels(partial(_mapped, path), f_axes(array.ndim), array.shape)
        return replace(header, voxels=voxels, geometry=Geometry(header.geometry.file_shape))
    if start.startswith(_TIFFS):
        return tiff.read_header(path)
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


def _mapped(path: str) -> Any:
    return np.load(path, mmap_mode="r")


def _from_array(source: Any) -> Header:
    if not hasattr(source, "__array__") and not isinstance(source, list | tuple):
        raise Unusable(f"expected a path, a nibabel image or an array, not {type(source).__name__}")
    array = np.asarray(source)
    voxels = SlicedVoxels(partial(np.asarray, array), f_axes(array.ndim), array.shape)
    check_shape(voxels.file_shape, voxels.frames)
    geometry = Geometry(voxels.file_shape, kind="array")
    return Header(geometry, array.dtype, voxels, voxels.frames, stated=Stated.NOTHING)
