"""An image that is made a box at a time while it is written, so that no rank need hold much."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.io.boxes import Box, common, shape_of, size_of, whole, within
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.metadata import Metadata
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.layout import Layout

SLAB_VOXELS = 2**24
"""The voxels that a rank holds at a time while it writes, unless one plane is larger."""


@dataclass(frozen=True)
class Content:
    """An image whose values come from `block(frame, box)`, which is collective: each rank names its
    own box, which may be empty. The values are rounded and clipped to `dtype`. `labels` are never
    averaged.
    """

    comm: MPI.Comm
    geometry: Geometry
    dtype: np.dtype[Any]
    block: Callable[[int, Box], Array]
    metadata: Metadata = field(default_factory=Metadata)
    labels: bool = False

    def values(self, frame: int, box: Box) -> Array:
        return cast(self.block(frame, box), self.dtype)


def slabs(comm: MPI.Comm, shape: Sequence[int], depth: int = 1) -> Iterator[tuple[Layout, Box]]:
    """Yield the slabs in order, each as its layout and this rank's box of it.

    `depth` frames are held at once.
    """
    each = max(1, SLAB_VOXELS // (depth * prod(shape[1:])))
    step = -(-shape[0] // -(-shape[0] // (each * comm.size)))
    for first in range(0, shape[0], step):
        count = min(step, shape[0] - first)
        layout = Layout(comm, (count,), (min(count, comm.size),))
        own = layout.slices[0]
        yield layout, (slice(first + own.start, first + own.stop), *whole(shape[1:]))


def fetched(layout: Layout, block: Array, box: Box) -> Array:
    """Return a box of a distributed array. Collective: each rank names its own."""
    comm, mine = layout.comm, layout.slices

    def part(wanted: Box) -> Array | None:
        shared = common(wanted, mine)
        return block[within(shared, mine)] if size_of(shared) else None

    if comm.allreduce(size_of(common(box, mine)) == size_of(box), MPI.LAND):
        return block[within(box, mine)] if size_of(box) else np.empty(shape_of(box), block.dtype)
    holders, boxes = zip(*comm.allgather((mine, box)), strict=True)
    found = np.empty(shape_of(box), block.dtype)
    for theirs, values in zip(holders, comm.alltoall(list(map(part, boxes))), strict=True):
        if values is not None:
            found[within(common(theirs, box), box)] = values
    return found


def cast(block: Array, dtype: np.dtype[Any]) -> Array:
    if dtype.kind in "iu" and block.dtype.kind == "f":
        limits = np.iinfo(dtype)
        # The largest integer of a wide type rounds up as a float, and would then wrap.
        top = block.dtype.type(limits.max)
        top = top if int(top) == limits.max else np.nextafter(top, block.dtype.type(0))
        block = np.clip(block, block.dtype.type(limits.min), top)
        np.rint(block, out=block)
    return block.astype(dtype, copy=False)
