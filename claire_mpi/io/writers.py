"""Images as output, in the format that the file's name asks for."""

import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from claire_mpi.errors import InputError
from claire_mpi.io.formats import netcdf, pictures, tiff
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.storage import hdf5
from claire_mpi.io.storage.output import PathLike, atomic
from claire_mpi.io.storage.streams import GzipStream, PlainStream
from claire_mpi.io.voxels import Unusable
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import gather, in_messages
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.layout import Layout
from claire_mpi.timing import timed

Frames = Array | Iterable[Array]
"""One local block, or the blocks of a series or of the colours, which may be made one by one."""

PICTURES = (".png", ".jpg", ".jpeg", ".bmp")
_TIFFS = (".tif", ".tiff")
SUFFIXES = (".nii.gz", ".nii", ".h5", ".hdf5", ".nc", ".npy", *_TIFFS, *PICTURES)


def check_format(path: PathLike, geometry: Geometry) -> str:
    """The suffix that names the format. Raises InputError if an image cannot be written so."""
    suffix = next((s for s in SUFFIXES if os.fspath(path).lower().endswith(s)), None)
    if suffix is None:
        raise InputError(f"{path}: the name of an image must end in one of {', '.join(SUFFIXES)}")
    if suffix in PICTURES and geometry.ndim > 2:
        raise InputError(f"{path}: a {suffix} file cannot hold a volume; use .nii.gz or .tif")
    return suffix


def natural_suffix(geometry: Geometry, dtype: DTypeLike, channels: int = 1) -> str:
    """The usual format for values of this type on this grid."""
    if geometry.kind != "picture":
        return ".nii.gz"
    fits = np.dtype(dtype) == np.uint8 or (np.dtype(dtype) == np.uint16 and channels <= 1)
    return ".png" if fits else ".tif"


def write_image(
    path: PathLike,
    layout: Layout,
    frames: Frames,
    geometry: Geometry,
    dtype: DTypeLike | None = None,
    time_step: float = 1.0,
) -> None:
    """Write an image atomically. Collective.

    The values keep their type unless a `dtype` is given; for integers they are then rounded and
    clipped. In a picture, three or four frames are its colours.
    """
    suffix = check_format(path, geometry)
    stored, blocks = _blocks(layout, frames, geometry, dtype)
    with atomic(path, layout.comm) as draft:
        if suffix.startswith(".nii"):
            header = partial(_nifti_header, geometry, stored, time_step)
            write_stream(draft, layout, blocks, header, compress=suffix.endswith(".gz"))
        elif suffix == ".npy":
            write_stream(draft, layout, blocks, partial(_npy_header, geometry, stored))
        elif suffix == ".nc":
            _write_netcdf(draft, layout, list(blocks), geometry)
        elif suffix in PICTURES:
            whole = np.stack([gather(layout, block) for block in blocks])
            on_root(layout.comm, lambda: _write_picture(draft, whole, suffix, path))
        else:
            _write_laid_out(draft, layout, list(blocks), geometry, suffix in _TIFFS)


def to_array(layout: Layout, frames: Frames, geometry: Geometry, dtype: Any = None) -> Array:
    """The whole image on every rank, indexed (i, j, k) or (i, j, k, frame). Collective."""
    comm, whole = layout.comm, []
    for block in _blocks(layout, frames, geometry, dtype)[1]:
        volume = gather(layout, block)
        volume = volume if comm.rank == 0 else np.empty(layout.shape, block.dtype)
        for message in in_messages(volume):
            comm.Bcast(message)
        whole.append(volume.reshape(geometry.file_shape[::-1]))
    if len(whole) == 1:
        return whole[0].T
    return np.stack(whole).T.reshape((*geometry.file_shape, 1)[:3] + (len(whole),))


def to_nibabel(
    layout: Layout, frames: Frames, geometry: Geometry, dtype: Any = None, time_step: float = 1.0
) -> Any:
    """The whole image on every rank, with the header that `write_image` gives it. Collective."""
    import nibabel

    from claire_mpi.io.formats import nifti

    array = to_array(layout, frames, geometry, dtype)
    fields = nifti.make_header(geometry, array.dtype, array.shape[3:], time_step)
    fields["vox_offset"] = 0
    kind = nibabel.Nifti2Image if isinstance(fields, nibabel.Nifti2Header) else nibabel.Nifti1Image
    return kind(array, fields.get_best_affine(), fields)


def write_stream(
    path: Path,
    layout: Layout,
    blocks: Iterable[Array],
    header: Callable[[int], bytes],
    compress: bool = False,
) -> None:
    """Write `header(number of frames)` and then the frames, as they come. Collective."""
    size = on_root(layout.comm, lambda: len(header(1)))
    stream = (GzipStream if compress else PlainStream)(path, layout, size)
    count = 0
    for block in blocks:
        with timed("io"):
            stream.append(block)
        count += 1
    start = on_root(layout.comm, lambda: header(count))
    if len(start) != size:
        raise InputError(f"a series of {count} frames is too long for NIfTI-1; write it as .h5")
    stream.finish(start)


def _blocks(
    layout: Layout, frames: Frames, geometry: Geometry, dtype: DTypeLike | None
) -> tuple[np.dtype[Any], Iterator[Array]]:
    """The type to store, and the frames in it."""
    if layout.shape != geometry.shape:
        raise ValueError(f"a layout of {layout.shape} does not fit an image of {geometry.shape}")
    single = isinstance(frames, np.ndarray) and frames.ndim == layout.ndim
    rest = iter([np.asarray(frames)] if single else frames)
    first = next(rest)
    stored = np.dtype(first.dtype if dtype is None else dtype).newbyteorder("=")
    stored = np.dtype({"?": np.uint8, "e": np.float32, "g": np.float64}.get(stored.char, stored))
    return stored, (_cast(block, stored) for block in chain(iter([first]), rest))


def _cast(block: Array, dtype: np.dtype[Any]) -> Array:
    if dtype.kind in "iu" and block.dtype.kind == "f":
        limits = np.iinfo(dtype)
        # The largest integer of a wide type rounds up as a float, and would then wrap.
        top = block.dtype.type(limits.max)
        top = top if int(top) == limits.max else np.nextafter(top, block.dtype.type(0))
        block = np.clip(block, block.dtype.type(limits.min), top)
        np.rint(block, out=block)
    return block.astype(dtype, copy=False)


def _nifti_header(geometry: Geometry, dtype: np.dtype[Any], time_step: float, frames: int) -> bytes:
    from claire_mpi.io.formats import nifti

    fields = nifti.make_header(geometry, dtype, (frames,) * (frames > 1), time_step)
    return bytes(fields.binaryblock) + bytes(4)


def _npy_header(geometry: Geometry, dtype: np.dtype[Any], frames: int) -> bytes:
    shape = (*geometry.file_shape, 1)[:3] + (frames,) if frames > 1 else geometry.file_shape
    text = repr({"descr": dtype.str, "fortran_order": True, "shape": shape})
    return b"\x93NUMPY\x01\x00\x76\x00" + text.encode().ljust(117) + b"\n"


@timed("io")
def _write_netcdf(path: Path, layout: Layout, blocks: list[Array], geometry: Geometry) -> None:
    stored = netcdf.stored_type(blocks[0].dtype)
    header = netcdf.make_header(geometry, stored, len(blocks))
    stream = PlainStream(path, layout, len(header))
    for block in blocks:
        stream.append(block.astype(stored))
    stream.finish(header, padding=-stream.end % 4)


@timed("io")
def _write_picture(path: Path, channels: Array, suffix: str, name: PathLike) -> None:
    try:
        path.write_bytes(pictures.encode(channels, suffix))
    except Unusable as error:
        raise InputError(f"{name}: {error}") from None


@timed("io")
def _write_laid_out(
    path: Path, layout: Layout, blocks: list[Array], geometry: Geometry, as_tiff: bool
) -> None:
    """A library lays out the file on rank 0, and every rank fills in its own part."""
    dtype, count = blocks[0].dtype, len(blocks)

    def lay_out() -> int:
        if as_tiff:
            return tiff.lay_out(path, geometry, dtype, count)
        spatial = (*geometry.file_shape, 1)[:3] if count > 1 else geometry.file_shape
        shape = (count,) * (count > 1) + spatial[::-1]
        image = hdf5.Description(shape, dtype, {"affine": geometry.affine})
        return hdf5.lay_out(path, {"data": image}, {})["data"]

    stream = PlainStream(path, layout, on_root(layout.comm, lay_out))
    for block in blocks:
        stream.append(block)
