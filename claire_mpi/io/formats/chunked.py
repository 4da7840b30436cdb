"""Arrays in Zarr and N5 stores, through tensorstore. No MPI here."""

import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from math import prod
from typing import Any

import numpy as np

from claire_mpi.io.formats import n5_lz4
from claire_mpi.io.voxels import (
    SlicedVoxels,
    Unusable,
    check_shape,
    check_stored,
    fewest_stored,
    library,
    private,
    shortened,
)
from claire_mpi.kernels.library import Array

_METADATA = {"zarr": ".zarray", "zarr3": "zarr.json", "n5": "attributes.json"}
_COMPRESSORS = ("blosc", "zstd", "gzip", "zlib", "bz2", "bzip2", "xz", "raw")
_MOST_UNWRITTEN = 2**27  # voxels
_MOST_FRAMES = 2**20
_MOST_CHUNK_BYTES = 2**31
_LETTERS = {"x": "i", "y": "j", "z": "k", "t": "t", "time": "t", "frame": "t"}
_LETTERS |= dict.fromkeys(("c", "c^", "ch", "channel", "channels"), "h")
# The ranks are the parallelism, and no two of them write one chunk.
_CONTEXT = {
    "data_copy_concurrency": {"limit": 1},
    "file_io_concurrency": {"limit": 4},
    "file_io_locking": {"mode": "none"},
}


def opened(path: str, driver: str, metadata: dict[str, Any] | None = None) -> Any:
    """Open an array with tensorstore, or create one if `metadata` are given."""
    tensorstore = library("tensorstore", "Zarr or N5")
    store = {"driver": "file", "path": os.path.join(path, "")}
    spec: dict[str, Any] = {"driver": driver, "kvstore": store, "context": _CONTEXT}
    spec |= {"metadata": metadata, "create": True} if metadata else {}
    try:
        return tensorstore.open(spec).result()
    except ValueError:
        if metadata:
            raise
    found = read_json(path, _METADATA[driver])
    if driver == "n5" and found.get("compression", {}).get("type") == "lz4":
        return n5_lz4.opened(path, found)
    return tensorstore.open(spec | {"metadata": _plain(found)}, assume_metadata=True).result()


def _plain(metadata: Any) -> Any:
    """Return an array's metadata with the compressors' settings reduced to what tensorstore needs.

    It refuses settings that it does not know, and programs keep adding some. They only steer the
    packing: a packed chunk describes itself.
    """
    if isinstance(metadata, list):
        return [_plain(item) for item in metadata]
    if not isinstance(metadata, dict):
        return metadata
    for key in "id", "type", "name":  # in Zarr 2, N5 and Zarr 3
        name = str(metadata.get(key)).removeprefix("numcodecs.")
        if name in _COMPRESSORS:
            settings: dict[str, Any] = {"cname": "lz4", "clevel": 1} if name == "blosc" else {}
            if key == "name":
                settings |= {"shuffle": "noshuffle", "blocksize": 0} if settings else {"level": 1}
                return {key: name, "configuration": settings}
            settings |= {"shuffle": 0} if settings else {}
            return {key: name, **settings} | {k: metadata[k] for k in {"useZlib"} & {*metadata}}
    return {k: v if k == "attributes" else _plain(v) for k, v in metadata.items()}


def cause(error: Exception) -> str:
    """Return tensorstore's message without its list of source locations."""
    return shortened(re.split(r" \[(?:source locations|tensorstore_spec)", str(error))[0])


@dataclass
class _Chunks:
    path: str
    driver: str

    def __call__(self) -> "_Chunks":
        return _Chunks(self.path, self.driver)

    @cached_property
    def _array(self) -> Any:
        return opened(self.path, self.driver)

    def __getitem__(self, index: Any) -> Array:
        try:
            return np.asarray(self._array[index].read().result())
        except Unusable:
            raise
        except ValueError as error:
            why = private(cause(error))
            raise Unusable(f"a chunk is damaged or cannot be read ({why})") from None


@dataclass
class Stored:
    """What the metadata of one array say."""

    path: str
    driver: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunk: tuple[int, ...]
    in_file: int
    """The voxels of a chunk, or of a shard of them."""

    @classmethod
    def at(cls, path: str, driver: str) -> "Stored":
        try:
            array = opened(path, driver)
        except Unusable:
            raise
        except ValueError as error:
            name, why = private(os.path.basename(path)), private(cause(error))
            raise Unusable(f"its array {name} cannot be opened ({why})") from None
        chunk = tuple(array.chunk_layout.read_chunk.shape)
        dtype, in_file = (
            np.dtype(array.dtype.numpy_dtype),
            prod(n or m for n, m in zip(array.chunk_layout.write_chunk.shape, chunk, strict=True)),
        )
        stored = cls(path, driver, tuple(array.shape), dtype, chunk, in_file)
        if prod(chunk) * stored.dtype.itemsize > _MOST_CHUNK_BYTES:
            raise Unusable(f"claims chunks of {prod(chunk):,} voxels; the limit is 2 GB")
        return stored

    def voxels(self, axes: str) -> SlicedVoxels:
        """Return a reader of the array, whose `axes` are named as in SlicedVoxels."""
        spatial = [axes.index(a) for a in "kji" if a in axes and self.shape[axes.index(a)] > 1]
        grain = tuple(self.chunk[at] for at in spatial)
        return SlicedVoxels(_Chunks(self.path, self.driver), axes, self.shape, grain=grain)

    @property
    def is_written(self) -> bool:
        return self._files(1) > 0

    def _files(self, most: int) -> int:
        """Return the number of files of voxels, counted up to `most`."""
        names = (name for _, _, names in os.walk(self.path, followlinks=True) for name in names)
        chunks = (name for name in names if name[0].isdigit() or name.startswith("c."))
        return sum(1 for _ in islice(chunks, most))

    def check(self, voxels: SlicedVoxels) -> list[str]:
        """Refuse a hollow array, and return notices.

        Chunks of the fill value alone need not be stored.
        """
        check_shape(voxels.file_shape, voxels.frames)
        if voxels.frames > _MOST_FRAMES:
            raise Unusable(f"claims {voxels.frames:,} times and channels; the limit is 2^20")
        if files := self._files(1 + fewest_stored(prod(self.shape)) // self.in_file):
            check_stored(prod(self.shape), files * self.in_file)
            return []
        if prod(self.shape) > _MOST_UNWRITTEN:
            raise Unusable(f"claims {prod(self.shape):,} voxels, but none was ever written")
        return ["holds no chunk, so it is blank; was it copied in full?"]


def named_axes(names: Any, ndim: int) -> str | None:
    """Return SlicedVoxels' letters for names such as x or channel, if each axis
    has one of its own.
    """
    letters = [_LETTERS.get(str(name).lower(), "?") for name in names or []]
    sound = len(letters) == len({*letters} - {"?"}) == ndim and {"i", "j"} <= {*letters}
    return "".join(letters) if sound else None


def read_json(folder: str, name: str) -> dict[str, Any]:
    """Return the attributes in a JSON file, or an empty dict if there is no such file."""
    try:
        with open(os.path.join(folder, name), "rb") as file:
            content = json.loads(file.read(2**26))
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except ValueError as error:
        raise Unusable(f"its {name} is not valid JSON ({error})") from None
    if not isinstance(content, dict):
        raise Unusable(f"its {name} holds no attributes")
    return content


def only_image(folder: str, is_image: Any, kind: str) -> str:
    """Return the path of the only image below a group. Several are refused, with a list."""

    def images(path: str, depth: int) -> Iterator[str]:
        for entry in sorted(os.scandir(path), key=lambda entry: entry.name)[:400]:
            if entry.is_dir() and entry.name != "labels":
                if is_image(entry.path):
                    yield entry.path
                elif depth and not os.path.exists(os.path.join(entry.path, ".zarray")):
                    yield from images(entry.path, depth - 1)

    found = list(images(folder, 3))
    if not found:
        raise Unusable(f"is {kind} that holds no image")
    if len(found) > 1:
        names = ", ".join(os.path.relpath(path, os.path.dirname(folder)) for path in found[:8])
        raise Unusable(f"is {kind} of {len(found)} images; name one, such as {private(names)}")
    return found[0]
