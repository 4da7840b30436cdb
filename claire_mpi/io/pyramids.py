"""Writing OME-Zarr from all ranks at once. Each chunk is a file that one rank writes."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.io.boxes import Box, dealt, size_of, split, whole
from claire_mpi.io.content import Content, cast
from claire_mpi.io.formats import chunked, ome_zarr
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.storage.output import write_text
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.failure import collectively, on_root
from claire_mpi.timing import timed

CHUNKS = {2: (512, 512), 3: (64, 128, 128)}
SMALLEST = 64
"""Levels follow one another until no side is longer."""
_BOX_VOXELS = 2**22


def write_pyramid(folder: Path, content: Content) -> None:
    """Fill an empty folder. Each level is made from the stored one before it. Collective."""
    comm, geometry, meaning = content.comm, content.geometry, content.meaning
    names, chunk = ome_zarr.axes_for(geometry, meaning), CHUNKS[geometry.ndim]
    space = ["xyz"[axis] for axis in geometry.file_axes]
    driver, levels = "zarr3" if ome_zarr.is_version_5(meaning) else "zarr", _factors(geometry)
    ranges = np.full((meaning.channels, 2), np.inf)  # the least, and the largest negated

    def index(frame: int, box: Box) -> tuple[Any, ...]:
        channel, time = divmod(frame, meaning.times)
        parts = {"t": time, "c": channel} | dict(zip(space, box, strict=True))
        return tuple(parts.get(name, 0) for name in names)

    def create(path: str, shape: Array) -> None:
        lengths = {"t": meaning.times, "c": meaning.channels} | dict(
            zip(space, shape.tolist(), strict=True)
        )
        sides = dict(zip(space, np.minimum(chunk, shape).tolist(), strict=True))
        full, parts = ([of.get(name, 1) for name in names] for of in (lengths, sides))
        with _storing():
            chunked.opened(
                path, driver, ome_zarr.array_metadata(full, parts, content.dtype, names, meaning)
            )

    finer: Any = None
    for number, factors in enumerate(levels):
        path, shape = str(folder / str(number)), -(-np.array(geometry.shape) // factors)
        on_root(comm, partial(create, path, shape))
        with collectively(comm), _storing():
            array = chunked.opened(path, driver)
        steps, most = factors // levels[max(number - 1, 0)], _BOX_VOXELS // (4 if number else 1)
        for box in dealt(
            comm, split(whole(shape.tolist()), min(most, int(shape.prod()) // comm.size), chunk)
        ):
            for frame in range(meaning.frames):
                values = None if number else content.values(frame, box)
                with collectively(comm), _storing(), timed("io"):
                    if not size_of(box):
                        continue
                    if values is None:
                        ends = -(-np.array(geometry.shape) // levels[number - 1])
                        below = zip(box, steps.tolist(), ends.tolist(), strict=True)
                        part = tuple(slice(p.start * s, min(p.stop * s, n)) for p, s, n in below)
                        values = finer[index(frame, part)].read().result()
                        values = cast(_halved(values, steps, content.labels), content.dtype)
                    else:
                        ends = np.array(
                            [np.fmin.reduce(values, None), np.fmax.reduce(values, None)], float
                        )
                        own = ranges[frame // meaning.times]
                        np.fmin(own, ends * [1, -1], out=own)
                    array[index(frame, box)].write(values).result()
        finer = array
    comm.Allreduce(MPI.IN_PLACE, ranges, MPI.MIN)
    by_axis = [dict(zip(space, factors.tolist(), strict=True)) for factors in levels]
    files = ome_zarr.group_files(geometry, meaning, by_axis, ranges * [1, -1], content.labels)
    for name, text in files.items():
        on_root(comm, partial(write_text, folder / name, text))


@contextmanager
def _storing() -> Iterator[None]:
    """tensorstore reports a full disk as a ValueError."""
    try:
        yield
    except ValueError as error:
        names = re.findall(r"\bE[A-Z]{2,}\b", str(error))
        code = next((getattr(errno, name) for name in names if hasattr(errno, name)), None)
        raise OSError(code, os.strerror(code) if code else chunked.cause(error)) from None


def _factors(geometry: Geometry) -> list[Array]:
    """For each level and axis, the voxels in one of its own. Thick slices wait for their turn."""
    shape, spacing = np.array(geometry.shape), np.array(geometry.spacing)
    levels = [np.ones(geometry.ndim, int)]
    while len(levels) < 2 or (shape / levels[-1]).max() > SMALLEST:
        sizes = np.where(shape / levels[-1] >= 4, spacing * levels[-1], np.inf)
        if np.isinf(sizes.min()):
            break
        levels.append(levels[-1] * np.where(sizes < 1.5 * sizes.min(), 2, 1))
    return levels


def _halved(values: Array, steps: Array, labels: bool) -> Array:
    """The mean of each cell, or its most frequent label."""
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
