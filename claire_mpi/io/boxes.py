"""Boxes of voxels, by which a volume of any size is worked through in bounded memory."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from mpi4py import MPI

Box = tuple[slice, ...]
T = TypeVar("T")


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, n) for n in shape)


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(max(0, part.stop - part.start) for part in box)


def size_of(box: Box) -> int:
    return prod(shape_of(box))


def common(one: Box, two: Box) -> Box:
    starts = [max(a.start, b.start) for a, b in zip(one, two, strict=True)]
    ends = zip(starts, one, two, strict=True)
    return tuple(slice(start, max(start, min(a.stop, b.stop))) for start, a, b in ends)


def grown(box: Box, width: int, shape: Sequence[int]) -> Box:
    return common(tuple(slice(part.start - width, part.stop + width) for part in box), whole(shape))


def within(inner: Box, outer: Box) -> Box:
    """Return the index of `inner` in an array that holds `outer`."""
    pairs = zip(inner, outer, strict=True)
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)


def split(box: Box, most: int, grain: Sequence[int] | None = None) -> list[Box]:
    """Compact parts of at most `most` voxels, if cuts at multiples of `grain` can give such."""
    grain = grain or (1,) * len(box)
    cells = [range(p.start // g, -(-p.stop // g)) for p, g in zip(box, grain, strict=True)]
    axes = [axis for axis, along in enumerate(cells) if len(along) > 1]
    if size_of(box) <= most or not axes:
        return [box] if size_of(box) else []
    axis = max(axes, key=lambda axis: shape_of(box)[axis])
    cut = cells[axis][len(cells[axis]) // 2] * grain[axis]
    halves = slice(box[axis].start, cut), slice(cut, box[axis].stop)
    return [p for h in halves for p in split((*box[:axis], h, *box[axis + 1 :]), most, grain)]


def in_step(comm: MPI.Comm, items: list[T], idle: T) -> list[T]:
    """Pad this rank's tasks, so that all ranks make equally many collective calls. Collective."""
    return items + [idle] * (comm.allreduce(len(items), max) - len(items))


def dealt(comm: MPI.Comm, boxes: list[Box]) -> list[Box]:
    """Return this rank's part of the boxes, padded with empty ones to the
    length of the longest part.
    """
    longest = -(-len(boxes) // comm.size)
    first, last = (-(-len(boxes) * rank // comm.size) for rank in (comm.rank, comm.rank + 1))
    return (boxes[first:last] + [whole([0] * len(boxes[0]))] * longest)[:longest]
