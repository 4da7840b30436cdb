"""Many ranks writing one run of bytes, so that no two of them ever touch the same page.

An NFS client writes back whole pages, and so undoes what another node wrote beside its own bytes.
Each page therefore has one writer for the life of a file. A page that a run covers goes to the rank
that holds its first byte. The ragged ends go to rank 0, which also writes every header and trailer.

MPI-IO would lock pages instead, which some mounts do not allow, and on a full disk it leaves ranks
waiting in a collective close.
"""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.failure import collectively
from claire_mpi.timing import count_message

PAGE = 2**16
"""The largest in common use, on Arm and POWER."""
STRIPE = 2**20
"""Lustre's usual unit. Long runs go by these, which keeps writers off each other's locks."""

_TAG = 4


def write_run(path: Path, comm: MPI.Comm, offset: int, data: Array, sizes: Sequence[int]) -> None:
    """Write the bytes `data` of all ranks, of these `sizes`, one after another. Collective.

    A rank makes a few writes, and passes on less than two stripes.
    """
    held = offset + np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])
    written, writers = _shares(held)
    start, stop = held[comm.rank : comm.rank + 2].tolist()
    pieces, requests = [], []
    for share, low, high in _overlaps(written, start, stop):
        piece, writer = data[low - start : high - start], int(writers[share])
        if writer == comm.rank:
            pieces.append((low, piece))
        else:
            requests.append(comm.Isend(piece, writer, _TAG))
            count_message("files", piece.size)
    for share in np.flatnonzero(writers == comm.rank):
        first, last = written[share : share + 2].tolist()
        # A share may begin with its writer's own bytes. The rest is joined into one piece.
        first = max(first, stop)
        if first < last:
            pieces.append((first, joined := np.empty(last - first, np.uint8)))
            for holder, low, high in _overlaps(held, first, last):
                requests.append(comm.Irecv(joined[low - first : high - first], holder, _TAG))
    MPI.Request.Waitall(requests)
    with collectively(comm):
        write_pieces(path, pieces)


def write_pieces(path: Path, pieces: Iterable[tuple[int, Any]]) -> None:
    """Write contiguous buffers at their offsets, from this rank alone."""
    if pieces := list(pieces):
        with open(path, "r+b", buffering=0) as file:
            for offset, data in pieces:
                rest = memoryview(data).cast("B")
                while rest:
                    count = os.pwrite(file.fileno(), rest[: 2**30], offset)
                    rest, offset = rest[count:], offset + count


def _shares(held: Array) -> tuple[Array, Array]:
    """The edges of the ranges to write and the rank for each, from the edges of what ranks hold."""
    begin, end = held[0], held[-1]
    unit = STRIPE if end - begin >= 16 * STRIPE else PAGE
    last_whole = max(end // unit * unit, begin)
    edges = np.minimum(-(-held // unit) * unit, last_whole)
    return np.concatenate([[begin], edges, [end]]), np.array([0, *range(len(held) - 1), 0])


def _overlaps(edges: Array, start: int, stop: int) -> list[tuple[int, int, int]]:
    """Each range between `edges` that meets start .. stop, with the ends of what they share."""
    low, high = np.maximum(edges[:-1], start), np.minimum(edges[1:], stop)
    return [(int(n), int(low[n]), int(high[n])) for n in np.flatnonzero(low < high)]
