"""HDF5 files of distributed arrays, written and read by all ranks at once.

Rank 0 lets HDF5 lay the file out, with contiguous datasets, and every rank then writes its blocks
straight to their places. That is parallel whether or not h5py was built with MPI, and a full disk
is an ordinary error, where MPI-IO would leave ranks waiting in a collective close.
"""

import io
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from claire_mpi.io.storage.output import PathLike, atomic
from claire_mpi.io.storage.streams import opened, put, put_block
from claire_mpi.io.voxels import Unusable, reading
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.failure import collectively, on_root
from claire_mpi.parallel.layout import Layout
from claire_mpi.timing import timed


class Description(NamedTuple):
    """A dataset without its values."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attributes: Mapping[str, Any] = {}


@timed("io")
def write_file(
    path: PathLike,
    comm: MPI.Comm,
    datasets: Mapping[str, Any],
    attributes: Mapping[str, Any] | None = None,
) -> None:
    """Write a file atomically, and through to the disk. Collective.

    A dataset is a tuple (layout, block), whose leading axes such as components go along, or a small
    array, of which rank 0's counts. Attributes are text, numbers or small arrays.
    """
    blocks = {name: item for name, item in datasets.items() if isinstance(item, tuple)}
    content: dict[str, Any] = dict(datasets)
    for name, (layout, block) in blocks.items():
        lead = block.shape[: block.ndim - layout.ndim]
        if block.shape != lead + layout.local_shape:
            raise ValueError(f"{name}: a block of {block.shape} does not fit its layout")
        content[name] = Description(lead + layout.shape, block.dtype)
    with atomic(path, comm) as partial:
        offsets = on_root(comm, lambda: lay_out(partial, content, attributes or {}))
        with opened(partial, comm) as descriptor:
            for name, (layout, block) in blocks.items():
                put_block(descriptor, offsets[name], layout, block)
            os.fsync(descriptor)


def lay_out(
    path: Path, datasets: Mapping[str, Description | Array], attributes: Mapping[str, Any]
) -> dict[str, int]:
    """Write all but the values of the described datasets, and return where those begin."""
    import h5py

    draft, offsets = _Draft(), {}
    with h5py.File(draft, "w", libver=("v108", "v108")) as file:
        file.attrs.update(attributes)
        for name, item in datasets.items():
            if not isinstance(item, Description):
                file.create_dataset(name, data=item, track_times=False)
                continue
            plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            plan.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            plan.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = file.create_dataset(name, *item[:2], dcpl=plan, track_times=False)
            dataset.attrs.update(item.attributes)
            offsets[name] = dataset.id.get_offset() or 0
    with open(path, "r+b", buffering=0) as target:
        for offset, data in draft.pieces:
            put(target.fileno(), offset, data)
        target.truncate(draft.size)
    return offsets


class _Draft(io.RawIOBase):
    """A sparse file in memory. HDF5 does not recover from a failed write, so it writes here."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = self.position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def write(self, data: Any) -> int:
        self.pieces.append((self.position, bytes(data)))
        self.size = max(self.size, self.seek(len(data), os.SEEK_CUR))
        return len(data)

    def readinto(self, buffer: Any) -> int:
        start, found = self.position, bytearray(len(buffer))
        for offset, data in self.pieces:
            low, high = max(offset, start), min(offset + len(data), start + len(found))
            if low < high:
                found[low - start : high - start] = data[low - offset : high - offset]
        memoryview(buffer).cast("B")[:] = found
        self.position += len(found)
        return len(found)

    def truncate(self, size: int | None = None) -> int:
        self.size = self.position if size is None else size
        return self.size


@contextmanager
def open_file(path: PathLike) -> Iterator[Any]:
    """An h5py file for reading, on this rank alone. Any failure in the block is an InputError."""
    import h5py

    # Cluster file systems often lack locks, and files here are never changed in place.
    with reading(path), h5py.File(path, "r", locking=False) as file:
        yield file


@timed("io")
def read_contents(
    path: PathLike, comm: MPI.Comm, arrays: Iterable[str] = ()
) -> tuple[dict[str, Any], dict[str, tuple[int, ...]]]:
    """The file's attributes together with the small `arrays`, and every dataset's shape.

    Collective.
    """

    def read() -> tuple[dict[str, Any], dict[str, tuple[int, ...]]]:
        shapes: dict[str, tuple[int, ...]] = {}
        with open_file(path) as file:
            file.visititems(
                lambda name, item: shapes.update({name: item.shape} if _is_array(item) else {})
            )
            values = {
                n: v.item() if isinstance(v, np.generic) else v for n, v in file.attrs.items()
            }
            return values | {name: _dataset(file, name)[()] for name in arrays}, shapes

    return on_root(comm, read)


@timed("io")
def read_block(path: PathLike, name: str, layout: Layout, dtype: DTypeLike | None = None) -> Array:
    """This rank's block of a dataset, on any layout, with its leading axes whole. Collective."""
    with collectively(layout.comm), open_file(path) as file:
        dataset = _dataset(file, name)
        if dataset.shape[-layout.ndim :] != layout.shape:
            raise Unusable(f"its dataset {name} has shape {dataset.shape}, not {layout.shape}")
        shape = dataset.shape[: -layout.ndim] + layout.local_shape
        block = np.empty(shape, dataset.dtype if dtype is None else dtype)
        if block.size:
            dataset.read_direct(block, (..., *layout.slices))
    return block


def _is_array(item: Any) -> bool:
    return hasattr(item, "shape")


def _dataset(file: Any, name: str) -> Any:
    if not _is_array(file.get(name)):
        raise Unusable(f"has no dataset {name}")
    return file[name]
