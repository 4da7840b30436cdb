"""Images as output, in the format that the file's name asks for."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from claire_mpi.errors import InputError
from claire_mpi.io.content import Content, cast, fetched, slabs
from claire_mpi.io.formats import (
    metaimage,
    netcdf,
    nibabel_images,
    nrrd_files,
    pictures,
    tiff_metadata,
)
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.metadata import KEY, Metadata
from claire_mpi.io.pyramids import write_pyramid
from claire_mpi.io.storage import hdf5
from claire_mpi.io.storage.output import PathLike, atomic
from claire_mpi.io.storage.streams import GzipStream, PlainStream
from claire_mpi.io.voxels import Unusable, library, reading
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import in_messages
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.layout import Layout
from claire_mpi.timing import timed

Frames = Array | Iterable[Array]
"""One local block, or the blocks of a series or of the colours, which may be made one by one."""

PICTURES = (".png", ".jpg", ".jpeg", ".bmp")
_TIFFS = (".tif", ".tiff")
_VOLUMES = (
    ".nii.gz",
    ".nii",
    ".mgz",
    ".mgh",
    ".nrrd",
    ".mha",
    ".zarr",
    ".h5",
    ".hdf5",
    ".nc",
    ".npy",
)
SUFFIXES = (*_VOLUMES, *_TIFFS, *PICTURES)
_BY_FRAME, _BY_VOXEL = "ctzyx", "tzyxc"


def check_format(path: PathLike, geometry: Geometry) -> str:
    """The suffix that names the format. Raises InputError if an image cannot be written so."""
    name = os.fspath(path).lower().rstrip(os.sep)
    suffix = next((s for s in SUFFIXES if name.endswith(s)), None)
    if suffix is None:
        raise InputError(f"{path}: the name of an image must end in one of {', '.join(SUFFIXES)}")
    if suffix in PICTURES and geometry.ndim > 2:
        raise InputError(f"{path}: a {suffix} file cannot hold a volume; use .nii.gz or .tif")
    if suffix == ".zarr":
        with reading(path):
            library("tensorstore", "OME-Zarr")
    return suffix


def natural_suffix(geometry: Geometry, dtype: DTypeLike, channels: int = 1) -> str:
    """The usual format for values of this type on this grid."""
    if geometry.kind != "picture":
        return ".nii.gz"
    fits = np.dtype(dtype) == np.uint8 or (np.dtype(dtype) == np.uint16 and channels <= 1)
    return ".png" if fits and set(geometry.spacing) == {1} else ".tif"


def write(path: PathLike, content: Content) -> None:
    """Write an image atomically, a few planes or chunks at a time. Collective."""
    comm, geometry, metadata, dtype = (
        content.comm,
        content.geometry,
        content.metadata,
        content.dtype,
    )
    suffix = check_format(path, geometry)
    with atomic(path, comm, folder=suffix == ".zarr") as draft:
        if suffix == ".zarr":
            write_pyramid(draft, content)
        elif suffix in PICTURES:
            whole = _gathered(content)
            on_root(comm, lambda: _write_picture(draft, whole, suffix, path))
        elif suffix in _TIFFS:
            described = geometry, dtype, metadata, os.path.basename(path)
            start = on_root(comm, lambda: tiff_metadata.lay_out(draft, *described))
            write_flat(draft, content, start, tiff_metadata.order_for(*described)[1])
        elif suffix in (".h5", ".hdf5"):
            write_flat(draft, content, on_root(comm, lambda: _lay_out_hdf5(draft, content)))
        elif suffix.startswith(".nii"):
            fields = _nifti_fields(geometry, dtype, metadata)
            order = _BY_VOXEL if fields.get_data_dtype().names else _BY_FRAME
            write_flat(draft, content, _nifti().to_bytes(fields), order, suffix == ".nii.gz")
        elif suffix in (".mgz", ".mgh"):
            content = _narrowed(content, nibabel_images.mgh_type(dtype), path)
            header, footer = nibabel_images.mgh_ends(geometry, content.dtype, metadata)
            write_flat(draft, content, header, compress=suffix == ".mgz", footer=footer)
        elif suffix == ".nc":
            content = replace(content, dtype=netcdf.stored_type(dtype))
            padding = -prod(geometry.shape) * metadata.frames * content.dtype.itemsize % 4
            header = netcdf.make_header(geometry, content.dtype, metadata)
            write_flat(draft, content, header, footer=bytes(padding))
        elif suffix == ".npy":
            write_flat(draft, content, _npy_header(geometry, dtype, metadata))
        else:
            module = nrrd_files if suffix == ".nrrd" else metaimage
            write_flat(draft, content, module.make_header(geometry, dtype, metadata), _BY_VOXEL)


def write_flat(
    path: Path,
    content: Content,
    header: bytes | int,
    order: str = _BY_FRAME,
    compress: bool = False,
    footer: bytes = b"",
) -> None:
    """Write the voxels with their axes in `order`, after a header or from a byte on. Collective."""
    comm, shape, metadata = content.comm, content.geometry.shape, content.metadata
    space, counts = "zyx"[-len(shape) :], {"t": metadata.times, "c": metadata.channels}
    outer, inner = order.replace("z", "z" * (len(shape) - 2)).split(space[0])
    mixed = [axis for axis in inner if axis in counts]
    size = len(header) if isinstance(header, bytes) else header
    stream = (GzipStream if compress else PlainStream)(path, Layout(comm, shape), size)

    def frames(axes: Iterable[str]) -> list[int]:
        steps = (np.arange(counts[a]) * (metadata.times if a == "c" else 1) for a in axes)
        return [int(sum(parts)) for parts in product(*steps)]

    for first in frames(outer):
        for run, box in slabs(comm, shape, len(frames(mixed))):
            blocks = [content.values(first + frame, box) for frame in frames(mixed)]
            block = np.stack(blocks, dtype=content.dtype) if blocks[1:] else blocks[0]
            block = block.reshape([counts[axis] for axis in mixed] + list(blocks[0].shape))
            block = block.transpose([[*mixed, *space].index(axis) for axis in space[0] + inner])
            with timed("io"):
                stream.append(block, run)
            del blocks, block
    if footer:
        alone = Layout(comm, (len(footer),), (1,))
        stream.append(np.frombuffer(footer, np.uint8)[alone.slices], alone)
    if isinstance(header, bytes):
        stream.finish(header)


def as_array(content: Content) -> Array:
    """The whole image on every rank, indexed (i, j, k) and then as its meaning says. Collective."""
    whole, geometry = _gathered(content), content.geometry
    if content.comm.rank:
        whole = np.empty((content.metadata.frames, *geometry.shape), content.dtype)
    for message in in_messages(whole):
        content.comm.Bcast(message)
    return whole.reshape(_array_shape(geometry, content.metadata)[::-1]).T


def as_nibabel(content: Content) -> Any:
    """The whole image on every rank, with the header that `write` gives it. Collective."""
    import nibabel

    fields = _nifti().make_header(content.geometry, content.dtype, content.metadata)
    fields["vox_offset"] = 0
    kind = nibabel.Nifti2Image if isinstance(fields, nibabel.Nifti2Header) else nibabel.Nifti1Image
    return kind(as_array(content), fields.get_best_affine(), fields)


def held(
    layout: Layout,
    frames: Frames,
    geometry: Geometry,
    dtype: DTypeLike | None = None,
    metadata: Metadata | None = None,
) -> Content:
    """An image that the ranks hold. Without `metadata`, 3 or 4 frames of a bitmap are colours."""
    stored, blocks = _blocks(layout, frames, geometry, dtype)
    kept, metadata = list(blocks), metadata or Metadata()
    if geometry.kind == "picture" and len(kept) in (3, 4) and not metadata.shape:
        metadata = Metadata.of(1, len(kept), colour=True)

    def block(frame: int, box: tuple[slice, ...]) -> Array:
        return fetched(layout, kept[frame], box)

    return Content(layout.comm, geometry, stored, block, metadata.fitted(len(kept)))


def write_image(
    path: PathLike,
    layout: Layout,
    frames: Frames,
    geometry: Geometry,
    dtype: DTypeLike | None = None,
    time_step: float = 1.0,
    metadata: Metadata | None = None,
) -> None:
    """Write what the ranks hold, atomically. Collective.

    The values keep their type unless a `dtype` is given; for integers they are then rounded and
    clipped. A series goes into NIfTI frame by frame; for other formats all frames are held.
    """
    suffix, known = check_format(path, geometry), metadata or Metadata(time_step=time_step)
    if not suffix.startswith(".nii") or known.colour:
        write(path, held(layout, frames, geometry, dtype, known))
        return
    stored, blocks = _blocks(layout, frames, geometry, dtype)

    def header(count: int) -> bytes:
        fitted = known if known.shape else known.fitted(count)
        return bytes(_nifti().to_bytes(_nifti_fields(geometry, stored, fitted)))

    with atomic(path, layout.comm) as draft:
        write_stream(draft, layout, blocks, header, compress=suffix.endswith(".gz"))


def to_array(layout: Layout, frames: Frames, geometry: Geometry, dtype: Any = None) -> Array:
    """As `as_array`, for what the ranks hold: (i, j, k) or (i, j, k, frame)."""
    content = held(layout, frames, geometry, dtype)
    return as_array(replace(content, metadata=Metadata.of(content.metadata.frames)))


def to_nibabel(
    layout: Layout, frames: Frames, geometry: Geometry, dtype: Any = None, time_step: float = 1.0
) -> Any:
    """As `as_nibabel`, for what the ranks hold."""
    content = held(layout, frames, geometry, dtype)
    metadata = Metadata.of(content.metadata.frames, time_step=time_step)
    return as_nibabel(replace(content, metadata=metadata))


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


def writable(dtype: DTypeLike) -> np.dtype[Any]:
    """The nearest type that formats know."""
    native = np.dtype(dtype).newbyteorder("=")
    return np.dtype({"?": np.uint8, "e": np.float32, "g": np.float64}.get(native.char, native))


def _blocks(
    layout: Layout, frames: Frames, geometry: Geometry, dtype: DTypeLike | None
) -> tuple[np.dtype[Any], Iterator[Array]]:
    """The type to store, and the frames in it."""
    if layout.shape != geometry.shape:
        raise ValueError(f"a layout of {layout.shape} does not fit an image of {geometry.shape}")
    single = isinstance(frames, np.ndarray) and frames.ndim == layout.ndim
    rest = iter([np.asarray(frames)] if single else frames)
    first = next(rest)
    stored = writable(first.dtype if dtype is None else dtype)
    return stored, (cast(block, stored) for block in chain(iter([first]), rest))


def _gathered(content: Content) -> Array:
    """All frames on rank 0, and nothing elsewhere."""
    comm, shape, frames = content.comm, content.geometry.shape, content.metadata.frames
    whole = np.empty((frames * (comm.rank == 0), *shape), content.dtype)
    for frame, (_, box) in product(range(frames), slabs(comm, shape)):
        part = box, content.values(frame, box)
        for place, values in [part] if comm.size == 1 else comm.gather(part) or []:
            whole[frame][place] = values
    return whole


def _narrowed(content: Content, dtype: np.dtype[Any], path: PathLike) -> Content:
    """In a type that may not hold all the integers of the content's own."""

    def block(frame: int, box: tuple[slice, ...]) -> Array:
        values = content.values(frame, box)
        if dtype.kind != "f" and content.comm.allreduce(
            bool(np.any(values.astype(dtype) != values))
        ):
            raise InputError(f"{path}: cannot hold integers of over 32 bits; use .nii.gz")
        return values

    return replace(content, dtype=dtype, block=block)


def _nifti() -> Any:
    from claire_mpi.io.formats import nifti  # nibabel takes long to import

    return nifti


def _nifti_fields(geometry: Geometry, dtype: np.dtype[Any], metadata: Metadata) -> Any:
    return _nifti().make_header(geometry, _nifti().stored_type(dtype, metadata), metadata)


def _array_shape(geometry: Geometry, metadata: Metadata) -> tuple[int, ...]:
    return (*geometry.file_shape, 1)[:3] + metadata.shape if metadata.shape else geometry.file_shape


def _npy_header(geometry: Geometry, dtype: np.dtype[Any], metadata: Metadata) -> bytes:
    text = repr(
        {"descr": dtype.str, "fortran_order": True, "shape": _array_shape(geometry, metadata)}
    )
    return b"\x93NUMPY\x01\x00\xb6\x00" + text.encode().ljust(181) + b"\n"


def _lay_out_hdf5(path: Path, content: Content) -> int:
    geometry, metadata = content.geometry, content.metadata
    shape = _array_shape(geometry, Metadata.of(metadata.frames))[::-1]
    attributes = {"affine": geometry.affine} | ({KEY: metadata.note()} if metadata.note() else {})
    return hdf5.lay_out(path, {"data": hdf5.Description(shape, content.dtype, attributes)}, {})[
        "data"
    ]


@timed("io")
def _write_picture(path: Path, channels: Array, suffix: str, name: PathLike) -> None:
    try:
        path.write_bytes(pictures.encode(channels, suffix))
    except Unusable as error:
        raise InputError(f"{name}: {error}") from None
