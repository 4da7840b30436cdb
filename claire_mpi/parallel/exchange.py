"""Moving blocks from one layout to another: ghost layers, crops, shifts and gathers alike."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.layout import Layout
from claire_mpi.timing import count_message, timed

IndexMap = Callable[[Array], Array]
Box = tuple[slice, ...]

_TAG = 1
_MESSAGE_BYTES = 2**30  # MPI counts are 32-bit


class _Run(NamedTuple):
    """Along one axis: consecutive nodes, or one repeated, that go from one block to another."""

    sender: int
    receiver: int
    source: slice
    target: slice


class Exchange:
    """The plan for target[i, j, ...] = source[maps[0](i), maps[1](j), ...], in global indices.

    Each target block is widened by `ghost` nodes on both sides. Nodes that map outside the source
    get a fill value. A map sees one block's indices at a time, and may answer with more or fewer.
    Making the plan needs no communication.
    """

    def __init__(
        self,
        source: Layout,
        target: Layout,
        maps: Sequence[IndexMap | None] | None = None,
        ghost: int | Sequence[int] = 0,
        purpose: str = "redistribution",
    ) -> None:
        self.comm, self.ndim, self.purpose = source.comm, source.ndim, purpose
        widths = [int(width) for width in np.broadcast_to(ghost, self.ndim)]
        axes = zip(target.edges, maps or [None] * self.ndim, widths, strict=True)
        wanted = [_wanted(*axis) for axis in axes]
        self.shape = target.local_shape
        if target.place is not None and all(self.shape):
            self.shape = tuple(len(nodes[p]) for nodes, p in zip(wanted, target.place, strict=True))
        runs = [_runs(*axis) for axis in zip(source.edges, wanted, strict=True)]
        self._sends = _boxes(runs, source.place, "sender", "receiver", target.mesh)
        self._receives = _boxes(runs, target.place, "receiver", "sender", source.mesh)
        self._kept = self._sends.pop(self.comm.rank, [])
        written = [box for boxes in self._receives.values() for _, box in boxes]
        self._has_gaps = sum(prod(_shape(box)) for box in written) < prod(self.shape)
        self._receives.pop(self.comm.rank, None)

    @timed("communication")
    def __call__(self, block: Array, fill: float = 0, out: Array | None = None) -> Array:
        """This rank's target block. Leading axes, such as components, go along. Collective."""
        lead = block.shape[: block.ndim - self.ndim]
        if out is None:
            out = np.empty(lead + self.shape, block.dtype)
        inbox = {
            rank: np.empty(prod(lead) * sum(prod(_shape(box)) for box, _ in boxes), block.dtype)
            for rank, boxes in self._receives.items()
        }
        outbox = {
            rank: np.concatenate([block[(..., *box)].reshape(-1) for box, _ in boxes])
            for rank, boxes in self._sends.items()
        }
        requests = [
            post(piece, rank, _TAG)
            for post, buffers in ((self.comm.Irecv, inbox), (self.comm.Isend, outbox))
            for rank, buffer in buffers.items()
            for piece in in_messages(buffer)
        ]
        count_message(self.purpose, sum(b.nbytes for b in outbox.values()), len(outbox))
        if self._has_gaps:
            out[...] = fill
        for source, target in self._kept:
            out[(..., *target)] = block[(..., *source)]
        MPI.Request.Waitall(requests)
        for rank, buffer in inbox.items():
            for source, target in self._receives[rank]:
                shape = lead + _shape(source)
                out[(..., *target)] = buffer[: prod(shape)].reshape(shape)
                buffer = buffer[prod(shape) :]
        return out


def gather(layout: Layout, block: Array) -> Array:
    """The whole of a small array on rank 0, and an empty block elsewhere. Collective."""
    return Exchange(layout, _on_root(layout))(block)


def scatter(layout: Layout, array: Array | None) -> Array:
    """Each rank's block of a small array that rank 0 holds. Collective."""
    described = None if array is None else (array.shape[: array.ndim - layout.ndim], array.dtype)
    lead, dtype = layout.comm.bcast(described)
    if array is None or layout.comm.rank:
        array = np.empty(lead + (0,) * layout.ndim, dtype)
    return Exchange(_on_root(layout), layout)(array)


def in_messages(buffer: Array) -> list[Array]:
    """A contiguous array as byte views that MPI can count."""
    data = buffer.reshape(-1).view(np.uint8)
    return [data[at : at + _MESSAGE_BYTES] for at in range(0, data.size, _MESSAGE_BYTES)]


def _on_root(layout: Layout) -> Layout:
    return Layout(layout.comm, layout.shape, (1,) * layout.ndim)


def _shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def _wanted(edges: Array, index_map: IndexMap | None, ghost: int) -> dict[int, Array]:
    """The source nodes that each non-empty target block wants along one axis."""
    blocks = np.flatnonzero(np.diff(edges)).tolist()
    nodes = {p: np.arange(edges[p] - ghost, edges[p + 1] + ghost) for p in blocks}
    return nodes if index_map is None else {p: index_map(block) for p, block in nodes.items()}


def _runs(source: Array, receivers: dict[int, Array]) -> list[_Run]:
    """All runs along one axis, from the edges of the source's blocks."""
    runs = []
    for receiver, nodes in receivers.items():
        senders = (np.searchsorted(source, nodes, "right") - 1).tolist()
        wanted, first = nodes.tolist(), 0
        while first < len(wanted):
            sender, end = senders[first], first + 1
            step = int(end == len(wanted) or wanted[end] != wanted[first])
            while (
                end < len(wanted)
                and senders[end] == sender
                and wanted[end] - wanted[end - 1] == step
            ):
                end += 1
            if 0 <= sender < len(source) - 1:
                low, high = (wanted[at] - int(source[sender]) for at in (first, end - 1))
                runs.append(_Run(sender, receiver, slice(low, high + 1), slice(first, end)))
            first = end
    return runs


def _boxes(
    runs: list[list[_Run]], place: tuple[int, ...] | None, me: str, peer: str, mesh: Sequence[int]
) -> dict[int, list[tuple[Box, Box]]]:
    """The (source, target) boxes in which this rank has the role `me`, by the peer's rank."""
    boxes: dict[int, list[tuple[Box, Box]]] = defaultdict(list)
    if place is not None:
        mine = [
            [r for r in axis if getattr(r, me) == p] for axis, p in zip(runs, place, strict=True)
        ]
        for box in product(*mine):
            rank = int(np.ravel_multi_index([getattr(run, peer) for run in box], mesh))
            boxes[rank].append((tuple(r.source for r in box), tuple(r.target for r in box)))
    return dict(boxes)
