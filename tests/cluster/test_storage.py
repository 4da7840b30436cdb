"""Files that many ranks write: one writer for each page, few writes, and checksums."""

import gzip
import os
import zlib
from collections import defaultdict

import h5py
import numpy as np
import pytest
from blocks import block, noise
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from claire_mpi.errors import InputError
from claire_mpi.io.storage import hdf5, pages
from claire_mpi.io.storage.output import atomic
from claire_mpi.io.storage.streams import GzipStream, PlainStream
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.layout import Layout

pytestmark = pytest.mark.mpi


@pytest.fixture
def writes(monkeypatch):
    """The offset and the size of each write of this rank."""
    made, pwrite = [], os.pwrite

    def noted(file, data, offset):
        made.append((offset, len(data)))
        return pwrite(file, data, offset)

    monkeypatch.setattr(os, "pwrite", noted)
    monkeypatch.setattr(os, "fsync", lambda file: None)
    return made


def assert_one_writer_a_page(comm, writes, page):
    writers = defaultdict(set)
    for rank, made in enumerate(comm.allgather(writes)):
        for offset, size in made:
            for number in range(offset // page, (offset + size - 1) // page + 1):
                writers[number].add(rank)
    assert {len(ranks) for ranks in writers.values()} == {1}


def cut(comm, shape, axis):
    return Layout(comm, shape, [comm.size if a == axis else 1 for a in range(len(shape))])


@given(st.tuples(*[st.integers(1, 9)] * 3), st.integers(0, 2), st.integers(0, 150), st.booleans())
def test_no_two_ranks_write_into_one_page(
    comm, shared_tmp, monkeypatch, writes, shape, axis, header, packed
):
    monkeypatch.setattr(pages, "PAGE", 32)
    monkeypatch.setattr(pages, "STRIPE", 128)
    writes.clear()
    frames, layout = noise(3, *shape), cut(comm, shape, axis)
    other = cut(comm, (2, *shape[1:]), 1)
    with atomic(shared_tmp / "a", comm) as draft:
        stream = (GzipStream if packed else PlainStream)(draft, layout, header)
        for frame in frames:
            stream.append(block(layout, frame))
        stream.append(np.zeros(other.local_shape, np.uint8), other)
        stream.finish(b"h" * header, padding=3)
    found = (gzip.decompress if packed else bytes)((shared_tmp / "a").read_bytes())
    assert found == b"h" * header + frames.tobytes() + bytes(other.size + 3)
    assert_one_writer_a_page(comm, writes, 32)


def test_writes_are_few_however_the_array_is_cut(comm, shared_tmp, writes):
    """As a checkpoint's spectrum, which is cut along its last axis."""
    whole = noise(2, 3, 63, 63, 32).astype(np.float32)
    layout = cut(comm, whole.shape[2:], 2)
    hdf5.write_file(shared_tmp / "a.h5", comm, {"velocity": (layout, block(layout, whole))})
    assert len(writes) <= (6 * 2 if comm.rank else 6 * 4 + 10)
    assert sum(size for _, size in writes) < whole.nbytes / comm.size + 6 * 2 * pages.PAGE
    assert_one_writer_a_page(comm, writes, 2**16)
    with hdf5.open_file(shared_tmp / "a.h5") as file:
        assert_array_equal(file["velocity"], whole)
        assert file["velocity"].attrs["crc32"] == zlib.crc32(whole.tobytes())


@pytest.mark.parametrize("part", ["field", "small", "note text"])
def test_one_wrong_bit_is_found(comm, shared_tmp, part):
    path, whole, small = shared_tmp / "a.h5", noise(2, 5, 6, 7), noise(4, 4, seed=1)
    layout = cut(comm, whole.shape[1:], 1)
    datasets = {"field": (layout, block(layout, whole)), "small": small}
    hdf5.write_file(path, comm, datasets, {"text": '{"beta": 0.125}'})

    def read():
        assert set(hdf5.read_contents(path, comm, ["small"])[0]) == {"text", "small"}
        assert_array_equal(hdf5.read_block(path, "field", layout), block(layout, whole))

    def spoil():
        content = bytearray(path.read_bytes())
        marks = {"field": whole[1, 4, 5].tobytes(), "small": small.tobytes(), "note text": b"125}"}
        content[content.index(marks[part])] ^= 1
        path.write_bytes(content)

    read()
    on_root(comm, spoil)
    with pytest.raises(InputError, match=f"a.h5: its {part} is damaged"):
        read()


def test_a_file_without_checksums_opens(comm, shared_tmp):
    path, whole = shared_tmp / "a.h5", noise(2, 5, 6)
    layout = cut(comm, whole.shape[1:], 1)

    def write():
        with h5py.File(path, "w") as file:
            file["field"], file.attrs["text"] = whole, "old"

    on_root(comm, write)
    assert hdf5.read_contents(path, comm, ["field"])[0]["text"] == "old"
    assert_array_equal(hdf5.read_block(path, "field", layout), block(layout, whole))
