"""HDF5 files of distributed arrays, written and read by all ranks at once.

Rank 0 lets HDF5 lay the file out, with contiguous datasets, and the ranks then write the values
straight to their places. That is parallel whether or not h5py was built with MPI.

HDF5 guards its own structures by checksums, but neither values nor long texts. So each dataset has
the CRC-32 of its bytes as the attribute `crc32`, and the file's `crc32` lists those of its texts in
JSON. Both are verified on reading, where a file has them.
"""

import io
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from claire_mpi.io.storage import streams
from claire_mpi.io.storage.output import PathLike, atomic
from claire_mpi.io.storage.pages import write_pieces
from claire_mpi.io.voxels import Unusable, reading
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import Exchange
from claire_mpi.parallel.failure import collectively, on_root
from claire_mpi.parallel.layout import Layout
from claire_mpi.timing import timed

CHECKSUM = "crc32"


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
        content[name] = Description(lead + layout.shape, block.dtype, {CHECKSUM: np.uint32(0)})
    notes = dict(attributes or {})
    texts = {name: _text_checksum(text) for name, text in notes.items() if isinstance(text, str)}
    notes[CHECKSUM] = json.dumps(texts)
    with atomic(path, comm) as partial:
        offsets = on_root(comm, lambda: _drafted(content, notes)[1])
        for name, (layout, block) in blocks.items():
            stream = streams.PlainStream(partial, layout, offsets[name])
            for index in np.ndindex(block.shape[: block.ndim - layout.ndim]):
                stream.append(block[index])
            content[name] = content[name]._replace(
                attributes={CHECKSUM: np.uint32(stream.checksum)}
            )
        # The checksums are known only now. They take the room that was kept for them.
        if on_root(comm, lambda: lay_out(partial, content, notes)) != offsets:
            raise RuntimeError("HDF5 has laid out the same content in two ways")


def lay_out(
    path: Path, datasets: Mapping[str, Description | Array], attributes: Mapping[str, Any]
) -> dict[str, int]:
    """Write all but the values of the described datasets, and return where those begin."""
    draft, offsets = _drafted(datasets, attributes)
    write_pieces(path, draft.pieces)
    os.truncate(path, draft.size)
    return offsets


def _drafted(
    datasets: Mapping[str, Description | Array], attributes: Mapping[str, Any]
) -> tuple["_Draft", dict[str, int]]:
    import h5py

    draft, offsets = _Draft(), {}
    with h5py.File(draft, "w", locking=False, libver=("v108", "v108")) as file:
        file.attrs.update(attributes)
        for name, item in datasets.items():
            if not isinstance(item, Description):
                small = file.create_dataset(name, data=item, track_times=False)
                small.attrs[CHECKSUM] = np.uint32(_array_checksum(small[()]))
                continue
            plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            plan.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            plan.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = file.create_dataset(name, *item[:2], dcpl=plan, track_times=False)
            dataset.attrs.update(item.attributes)
            offsets[name] = dataset.id.get_offset() or 0
    return draft, offsets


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
            for name, expected in json.loads(values.pop(CHECKSUM, "{}")).items():
                if name in values:
                    _verify(f"note {name}", _text_checksum(str(values[name])), expected)
            for name in arrays:
                values[name] = _dataset(file, name)[()]
                _verify(name, _array_checksum(values[name]), file[name].attrs.get(CHECKSUM))
            return values, shapes

    return on_root(comm, read)


@timed("io")
def read_block(path: PathLike, name: str, layout: Layout, dtype: DTypeLike | None = None) -> Array:
    """This rank's block of a dataset, on any layout, with its leading axes whole. Collective."""
    comm, ordered = layout.comm, streams.in_file_order(layout)
    with collectively(comm), open_file(path) as file:
        dataset = _dataset(file, name)
        if dataset.shape[-layout.ndim :] != layout.shape:
            raise Unusable(f"its dataset {name} has shape {dataset.shape}, not {layout.shape}")
        lead, expected = dataset.shape[: -layout.ndim], dataset.attrs.get(CHECKSUM)
        block = np.empty(lead + ordered.local_shape, dataset.dtype)
        if block.size:
            dataset.read_direct(block, (..., *ordered.slices))
    found = 0
    for index in np.ndindex(lead):
        data = streams.as_bytes(block[index])
        found = streams.continued(found, *streams.each_rank(comm, streams.crc32(data), data.size))
    with collectively(comm), reading(path):
        _verify(name, found, expected)
        block = block.astype(block.dtype if dtype is None else dtype, copy=False)
    return block if ordered is layout else Exchange(ordered, layout)(block)


def _text_checksum(text: str) -> int:
    return streams.crc32(text.encode(errors="surrogateescape"))


def _array_checksum(values: Any) -> int:
    array = np.asarray(values)
    return streams.crc32(
        repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    )


def _verify(what: str, found: int, expected: int | None) -> None:
    if expected is not None and found != expected:
        raise Unusable(
            f"its {what} is damaged: it does not match the checksum that it was written with"
        )


def _is_array(item: Any) -> bool:
    return hasattr(item, "shape")


def _dataset(file: Any, name: str) -> Any:
    if not _is_array(file.get(name)):
        raise Unusable(f"has no dataset {name}")
    return file[name]
