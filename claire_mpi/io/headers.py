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

from claire_mpi.io.formats import (
    datasets,
    dicom,
    metaimage,
    n5,
    netcdf,
    nibabel_images,
    nrrd_files,
    ome_zarr,
    pictures,
    tiff,
)
from claire_mpi.io.formats.dicom_slices import is_dicom
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.metadata import Metadata
from claire_mpi.io.sources import Source, is_path, name_of, split_choices, split_dataset
from claire_mpi.io.voxels import (
    Header,
    Picked,
    SlicedVoxels,
    Stated,
    Unusable,
    check_shape,
    f_axes,
    private,
    reading,
)
from claire_mpi.text import suggestion

_PICTURES = (b"\x89PNG", b"\xff\xd8\xff", b"BM", b"GIF8", b"RIFF", b"P2", b"P3", b"P5", b"P6")
_TIFFS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NIBABEL = (".hdr", ".img", ".mgz", ".mgh", ".mnc", ".par", ".rec", ".head", ".brik", ".nii")
_MICROSCOPES = (".czi", ".nd2", ".lif", ".oib", ".oir", ".vsi", ".mrxs")


def read_header(source: Source, name: str = "the image") -> Header:
    """Read and check a header, and none of the voxels. Raises InputError."""
    from claire_mpi.io.formats.nifti import usable

    with reading(name_of(source, name)), hushed():
        if is_path(source):
            path, choices = split_choices(source)
            header = _from_file(*split_dataset(path), choices)
            header = _chosen(header, choices) if choices else header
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
        itk = header.geometry.itk_affine
        itk = None if itk is None else usable(itk, header.geometry.file_shape)
        return replace(header, geometry=replace(header.geometry, affine=affine, itk_affine=itk))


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


def _chosen(header: Header, choices: dict[str, str]) -> Header:
    """Select one channel or one time point, by its name or by its number from 0."""
    if "series" in choices:
        raise Unusable("holds no series to choose from; only DICOM and TIFF do")
    flat = header.flat
    if flat and "channel" in choices and flat.metadata.channels > header.metadata.channels:
        header, flat = flat, None
    metadata, picks = header.metadata, {}
    for kind, count, names in (
        ("time", metadata.times, ()),
        ("channel", metadata.channels, metadata.names),
    ):
        picks[kind], word = range(count), choices.get(kind)
        if word is None:
            continue
        lowered = [name.lower() for name in names]
        number = int(word) if word.isdecimal() and len(word) < 12 else count
        number = (
            lowered.index(word.lower()) if word.lower() in lowered and number >= count else number
        )
        if number >= count:
            named = f": {', '.join(names[:40])}" if names else ""
            raise Unusable(f"has no {kind} {word}, only 0 to {count - 1}{named}")
        picks[kind] = range(number, number + 1)
    frames = [
        time + metadata.times * channel for channel in picks["channel"] for time in picks["time"]
    ]
    whole = "channel" not in choices
    metadata = replace(
        metadata,
        shape=Metadata.of(len(picks["time"]), len(picks["channel"])).shape,
        names=metadata.names[picks["channel"].start : picks["channel"].stop],
        intent=metadata.intent * whole,
        colour=metadata.colour and whole,
    )
    levels: list[Any] = [(geometry, Picked(voxels, frames)) for geometry, voxels in header.levels]
    flat = _chosen(flat, choices) if flat and "time" not in choices else None
    voxels = Picked(header.voxels, frames)
    return replace(
        header, voxels=voxels, frames=len(frames), metadata=metadata, levels=levels, flat=flat
    )


def _from_folder(path: str, choices: dict[str, str]) -> Header:
    if ome_zarr.is_zarr(path):
        return ome_zarr.read_header(path)
    if n5.is_n5(path):
        return n5.read_header(path)
    names = sorted(name for name in os.listdir(path) if not name.startswith("."))
    slices = [name for name in names if name.lower().endswith((".tif", ".tiff"))]
    # Scanners leave previews beside their slices, and those need have no extension.
    others = (os.path.join(path, name) for name in sorted({*names} - {*slices}))
    if slices and not any(map(dicom.is_dicom_file, filter(os.path.isfile, others))):
        return tiff.read_slices(path, slices)
    if dicom.holds_dicom(path):
        return dicom.read_header(path, choices.pop("series", None))
    if path.lower().endswith(".zarr"):
        raise Unusable("is not a Zarr store: it lacks .zattrs or zarr.json; copy hidden files too")
    held = f"its files are such as {private(names[0])}" if names else "it is empty"
    raise Unusable(f"is a folder without DICOM files, TIFF slices, or a Zarr or N5 store; {held}")


def _from_file(path: str, dataset: str | None, choices: dict[str, str]) -> Header:
    """Read the header of a file or folder.

    A format that has series removes that key from `choices`.
    """
    from claire_mpi.io.formats import nifti

    if "://" in path and not os.path.exists(path):
        raise Unusable("is an address; only files and folders are read, so copy it first")
    path = os.path.abspath(path)
    if os.path.basename(path) in (*ome_zarr.MARKS, n5.MARK):
        path = os.path.dirname(path)
    if os.path.isdir(path):
        return _from_folder(path, choices)
    _check_is_file(path)
    with open(path, "rb") as file:
        start = file.read(132)
    suffix = os.path.splitext(path.lower().removesuffix(".gz").removesuffix(".bz2"))[1]
    if header := nifti.read_header(path):
        return header
    if suffix in _NIBABEL and suffix != ".nii" or path.lower().endswith(".nii.bz2"):
        return nibabel_images.read_header(path)
    if start[128:] == b"DICM" or suffix in (".dcm", ".ima"):
        return dicom.read_header(path, choices.pop("series", None))
    if start.startswith(b"NRRD") or suffix in (".nrrd", ".nhdr"):
        return nrrd_files.read_header(path)
    if start.startswith((b"ObjectType", b"NDims")) or suffix in (".mha", ".mhd"):
        return metaimage.read_header(path)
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
        return tiff.read_header(path, choices.pop("series", None))
    if start.startswith(_PICTURES):
        return pictures.read_header(path)
    if start.startswith(b"version https://git-lfs"):
        raise Unusable("is a Git LFS pointer, not the image; run `git lfs pull`")
    if suffix == ".nii":
        raise Unusable("has no NIfTI header: the file is truncated, or of another format")
    if is_dicom(start):
        return dicom.read_header(path, choices.pop("series", None))
    if suffix in _MICROSCOPES:
        raise Unusable(f"is a microscope's own {suffix} file; export it as OME-TIFF or OME-Zarr")
    if start.startswith(b"PK"):
        raise Unusable("is a ZIP archive; unpack it first")
    raise Unusable(
        "not an image in a known format (NIfTI, DICOM, Analyze, MGZ, MINC, netCDF, HDF5, NumPy,"
        " NRRD, MetaImage, OME-Zarr, N5, TIFF, PNG, JPEG)"
    )


def _check_is_file(path: str) -> None:
    folder, name = os.path.split(path)
    if not os.path.exists(path):
        near = os.listdir(folder)[:2000] if os.access(folder, os.R_OK) else []
        hint = suggestion(name, near)
        raise Unusable("no such file" + (hint and private(hint)))
    status = os.stat(path)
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
    metadata = Metadata(array.shape[3:])
    return Header(
        geometry, array.dtype, voxels, voxels.frames, metadata=metadata, stated=Stated.NOTHING
    )
