"""Moving blocks from one layout to another: ghost layers, crops, shifts and gathers alike."""

from collections.abc import Callable, Sequence
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from claire_mpi.kernels.copy import Copy
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.layout import Layout
from claire_mpi.parallel.waiting import wait
from claire_mpi.timing import count_message, timed

IndexMap = Callable[[Array], Array]

_TAG = 1
_MESSAGE_BYTES = 2**30  # MPI counts are 32-bit


class _Overlap(NamedTuple):
    """Along one axis, the nodes that one block gives to another, in the local indices of each."""

    peer: int
    source: Array
    target: Array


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
        self._source_shape = source.local_shape
        sends = _parcels(_given, source.place, source.edges, wanted, target.mesh)
        receives = _parcels(_taken, target.place, source.edges, wanted, source.mesh)
        self._has_gaps = sum(prod(_sizes(p)) for p in receives.values()) < prod(self.shape)
        sends.pop(self.comm.rank, None)
        kept = receives.pop(self.comm.rank, None)
        self._keep = kept and Copy([s.source for s in kept], [s.target for s in kept])
        self._packs = {
            rank: (_sizes(p), Copy([s.source for s in p], list(map(np.arange, _sizes(p)))))
            for rank, p in sends.items()
        }
        self._unpacks = {
            rank: (_sizes(p), Copy(list(map(np.arange, _sizes(p))), [s.target for s in p]))
            for rank, p in receives.items()
        }

    def parcels(self) -> list[int]:
        """Return how many nodes go to each of the other ranks that get any from this one."""
        return [prod(shape) for shape, _ in self._packs.values()]

    def __call__(self, block: Array, fill: float = 0, out: Array | None = None) -> Array:
        """Return this rank's target block.

        Leading axes, such as components, are kept. Collective.
        """
        lead = block.shape[: block.ndim - self.ndim]
        out = np.empty(lead + self.shape, block.dtype) if out is None else out
        fits = block.shape == lead + self._source_shape and out.shape == lead + self.shape
        if not fits and (block.size or prod(self._source_shape) or prod(self.shape)):
            raise ValueError(f"a block of {block.shape} does not fit {self._source_shape}")
        self._move({...: block}, out, fill)
        return out

    def stacked(self, blocks: Sequence[Array]) -> Array:
        """Return the target blocks of several fields, which share their messages. Collective."""
        out = np.empty((len(blocks), *self.shape), blocks[0].dtype)
        if prod(self._source_shape) and any(b.shape != self._source_shape for b in blocks):
            raise ValueError(f"a block does not fit {self._source_shape}")
        self._move(dict(enumerate(blocks)), out, 0)
        return out

    @timed("communication")
    def _move(self, blocks: dict[Any, Array], out: Array, fill: float) -> None:
        """Fill out[key] from each of the `blocks`."""
        lead = out.shape[: out.ndim - self.ndim]
        inbox, outbox = (
            {rank: np.empty(lead + shape, out.dtype) for rank, (shape, _) in parcels.items()}
            for parcels in (self._unpacks, self._packs)
        )
        for rank, (_, pack) in self._packs.items():
            for key, block in blocks.items():
                pack(block, outbox[rank][key])
        requests = [
            post(piece, rank, _TAG)
            for post, buffers in ((self.comm.Irecv, inbox), (self.comm.Isend, outbox))
            for rank, buffer in buffers.items()
            for piece in in_messages(buffer)
        ]
        count_message(self.purpose, sum(b.nbytes for b in outbox.values()), len(outbox))
        if self._has_gaps:
            out[...] = fill
        if self._keep:
            for key, block in blocks.items():
                self._keep(block, out[key])
        wait(requests)
        for rank, (_, unpack) in self._unpacks.items():
            unpack(inbox[rank], out)


def gather(layout: Layout, block: Array) -> Array:
    """Return the whole of a small array on rank 0, and an empty block elsewhere. Collective."""
    return Exchange(layout, _on_root(layout))(block)


def replicated(layout: Layout, block: Array) -> Array:
    """Return the whole of a small array on every rank. Collective."""
    return np.asarray(layout.comm.bcast(gather(layout, block)))


def scatter(layout: Layout, array: Array | None) -> Array:
    """Return each rank's block of a small array that rank 0 holds. Collective."""
    described = None if array is None else (array.shape[: array.ndim - layout.ndim], array.dtype)
    lead, dtype = layout.comm.bcast(described)
    if array is None or layout.comm.rank:
        array = np.empty(lead + (0,) * layout.ndim, dtype)
    return Exchange(_on_root(layout), layout)(array)


def in_messages(buffer: Array) -> list[Array]:
    """Split a contiguous array into byte views that are short enough for MPI's counts."""
    data = buffer.reshape(-1).view(np.uint8)
    return [data[at : at + _MESSAGE_BYTES] for at in range(0, data.size, _MESSAGE_BYTES)]


def _on_root(layout: Layout) -> Layout:
    return Layout(layout.comm, layout.shape, (1,) * layout.ndim)


def _sizes(parcel: Sequence[_Overlap]) -> tuple[int, ...]:
    return tuple(len(overlap.source) for overlap in parcel)


def _wanted(edges: Array, index_map: IndexMap | None, ghost: int) -> dict[int, Array]:
    """Return the source nodes that each non-empty target block wants along one axis."""
    blocks = np.flatnonzero(np.diff(edges)).tolist()
    nodes = {p: np.arange(edges[p] - ghost, edges[p + 1] + ghost) for p in blocks}
    return nodes if index_map is None else {p: index_map(block) for p, block in nodes.items()}


def _given(place: int, edges: Array, wanted: dict[int, Array]) -> list[_Overlap]:
    """Return what the source block at `place` gives along one axis."""
    overlaps = (_overlap(peer, edges[place : place + 2], nodes) for peer, nodes in wanted.items())
    return [overlap for overlap in overlaps if overlap.source.size]


def _taken(place: int, edges: Array, wanted: dict[int, Array]) -> list[_Overlap]:
    """Return what the target block at `place` takes along one axis."""
    nodes = wanted.get(place, edges[:0])
    peers = (
        np.unique(np.searchsorted(edges, nodes[(nodes >= 0) & (nodes < edges[-1])], "right")) - 1
    )
    return [_overlap(int(peer), edges[peer : peer + 2], nodes) for peer in peers]


def _overlap(peer: int, ends: Array, nodes: Array) -> _Overlap:
    target = np.flatnonzero((nodes >= ends[0]) & (nodes < ends[1]))
    return _Overlap(peer, nodes[target] - ends[0], target)


def _parcels(
    overlaps: Callable[[int, Array, dict[int, Array]], list[_Overlap]],
    place: tuple[int, ...] | None,
    edges: list[Array],
    wanted: list[dict[int, Array]],
    mesh: Sequence[int],
) -> dict[int, tuple[_Overlap, ...]]:
    """Return one overlap per axis for each peer: blocks are products, and so are their overlaps."""
    if place is None:
        return {}
    parcels = product(*map(overlaps, place, edges, wanted))
    return {int(np.ravel_multi_index([s.peer for s in p], mesh)): p for p in parcels}
