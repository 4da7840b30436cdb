"""Writing OME-Zarr from all ranks at once. Each chunk is a file that one rank writes."""

import errno
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise, product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.io.boxes import Box, dealt, size_of, split, whole
from claire_mpi.io.content import Content, cast
from claire_mpi.io.formats import chunked, ome_zarr_output
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.storage.output import write_text
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.failure import collectively, on_root
from claire_mpi.timing import timed

CHUNKS = {2: (512, 512), 3: (64, 128, 128)}
SMALLEST = 64
"""Coarser levels are added until no side is longer than this."""
_BOX_VOXELS = 2**22


def write_pyramid(folder: Path, content: Content) -> None:
    """Fill an empty folder. Each level is made from the stored one before it. Collective."""
    comm, metadata, factors = content.comm, content.metadata, _factors(content.geometry)
    levels = [_Level(folder / str(number), content, by) for number, by in enumerate(factors)]
    ranges = np.full((metadata.channels, 2), np.inf)  # the least, and the largest negated
    for box, frame in levels[0].own_boxes(_BOX_VOXELS):
        values = content.values(frame, box)
        with collectively(comm):
            if size_of(box):
                levels[0].write(frame, box, values)
                ends = float(np.fmin.reduce(values, None)), -float(np.fmax.reduce(values, None))
                ranges[frame // metadata.times] = np.fmin(ranges[frame // metadata.times], ends)
    for finer, level in pairwise(levels):
        steps = level.factors // finer.factors
        with collectively(comm):
            for box, frame in level.own_boxes(_BOX_VOXELS // 4):
                if size_of(box):
                    values = _halved(finer.read(frame, box, steps), steps, content.labels)
                    level.write(frame, box, cast(values, content.dtype))
    comm.Allreduce(MPI.IN_PLACE, ranges, MPI.MIN)
    by_axis = [dict(zip(level.space, level.factors.tolist(), strict=True)) for level in levels]
    described = content.geometry, metadata, by_axis, ranges * [1, -1], content.labels
    for name, text in ome_zarr_output.group_files(*described).items():
        on_root(comm, partial(write_text, folder / name, text))


class _Level:
    """One level of the pyramid, whose voxels are `factors` times the image's.
    Making one is collective.
    """

    def __init__(self, path: Path, content: Content, factors: Array) -> None:
        geometry, metadata = content.geometry, content.metadata
        self._comm, self._meaning, self.factors = content.comm, metadata, factors
        self._names = ome_zarr_output.axes_for(geometry, metadata)
        self.space = ["xyz"[axis] for axis in geometry.file_axes]
        self._shape = (-(-np.array(geometry.shape) // factors)).tolist()
        self._chunk = np.minimum(CHUNKS[geometry.ndim], self._shape).tolist()
        shape = self._by_axis(self._shape, 1, t=metadata.times, c=metadata.channels)
        chunk, dtype = self._by_axis(self._chunk, 1), content.dtype
        described = ome_zarr_output.array_metadata(shape, chunk, dtype, self._names, metadata)
        driver = "zarr3" if ome_zarr_output.is_version_5(metadata) else "zarr"
        for my_turn in self._comm.rank == 0, self._comm.rank > 0:
            with collectively(self._comm), _storing():
                if my_turn:
                    self._array = chunked.opened(
                        str(path), driver, None if self._comm.rank else described
                    )

    def own_boxes(self, most: int) -> Iterator[tuple[Box, int]]:
        """Yield this rank's boxes of whole chunks, with each frame. All ranks get equally many."""
        most = min(most, prod(self._shape) // self._comm.size)
        boxes = dealt(self._comm, split(whole(self._shape), most, self._chunk))
        return product(boxes, range(self._meaning.frames))

    @timed("io")
    def write(self, frame: int, box: Box, values: Array) -> None:
        with _storing():
            self._array[self._index(frame, box)].write(values).result()

    @timed("io")
    def read(self, frame: int, box: Box, steps: Array) -> Array:
        """Return the voxels that lie under a box of a level that is coarser by `steps`."""
        parts = zip(box, steps.tolist(), self._shape, strict=True)
        below = tuple(slice(part.start * step, min(part.stop * step, n)) for part, step, n in parts)
        with _storing():
            return np.asarray(self._array[self._index(frame, below)].read().result())

    def _index(self, frame: int, box: Box) -> tuple[Any, ...]:
        channel, time = divmod(frame, self._meaning.times)
        return tuple(self._by_axis(box, 0, t=time, c=channel))

    def _by_axis(self, in_space: Sequence[Any], default: int, **others: int) -> list[Any]:
        known = others | dict(zip(self.space, in_space, strict=True))
        return [known.get(name, default) for name in self._names]


@contextmanager
def _storing() -> Iterator[None]:
    """Raise OSError where tensorstore reports a full disk as a ValueError."""
    try:
        yield
    except ValueError as error:
        names = re.findall(r"\bE[A-Z]{2,}\b", str(error))
        code = next((getattr(errno, name) for name in names if hasattr(errno, name)), None)
        raise OSError(code, os.strerror(code) if code else chunked.cause(error)) from None


def _factors(geometry: Geometry) -> list[Array]:
    """Return each level's downsampling factors. Axes with thick voxels are halved last."""
    shape, spacing = np.array(geometry.shape), np.array(geometry.spacing)
    levels = [np.ones(geometry.ndim, int)]
    while len(levels) < 2 or (shape / levels[-1]).max() > SMALLEST:
        sizes = np.where(shape / levels[-1] >= 4, spacing * levels[-1], np.inf)
        if np.isinf(sizes.min()):
            break
        levels.append(levels[-1] * np.where(sizes < 1.5 * sizes.min(), 2, 1))
    return levels


def _halved(values: Array, steps: Array, labels: bool) -> Array:
    """Return the mean of each cell, or its most frequent label."""
    values = np.pad(
        values, [(0, -n % step) for n, step in zip(values.shape, steps, strict=True)], "edge"
    )
    parts = [
        values[tuple(slice(at, None, step) for at, step in zip(corner, steps, strict=True))]
        for corner in np.ndindex(*steps)
    ]
    if not labels:
        total = np.zeros(parts[0].shape, np.result_type(values, np.float32))
        for part in parts:
            total += part
        return np.asarray(total / len(parts))
    stack = np.stack(parts)
    votes = np.stack([(stack == part).sum(axis=0, dtype=np.uint8) for part in stack])
    return np.asarray(np.take_along_axis(stack, votes.argmax(axis=0)[None], axis=0)[0])
