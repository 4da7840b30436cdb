"""Points that travel to the rank that holds their cell, and their values that travel back."""

import numpy as np
from mpi4py import MPI

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import in_messages
from claire_mpi.timing import count_message, timed

_COUNT_TAG, _DATA_TAG = 2, 3


class Scatter:
    """Sends points[:, i] to owners[i]. A rank talks only to those that it shares points with.

    `guests` are the points that arrived here. Making the plan and each `reply` are collective.
    """

    @timed("communication")
    def __init__(self, comm: MPI.Comm, points: Array, owners: Array) -> None:
        self.comm = comm
        self.order = np.argsort(owners, kind="stable")
        """The place in `points` of each value that `reply` returns."""
        counts = np.bincount(owners)
        self._hosts = {int(rank): int(counts[rank]) for rank in np.flatnonzero(counts)}
        self._guests = _announce(comm, self._hosts)
        self.guests = self._swap(points.take(self.order, axis=1), self._hosts, self._guests)

    @timed("communication")
    def reply(self, values: Array) -> Array:
        """Return values (fields, guests) to where the points came from."""
        return self._swap(values, self._guests, self._hosts)

    def _swap(self, data: Array, sends: dict[int, int], receives: dict[int, int]) -> Array:
        inbox = [np.empty((len(data), n), data.dtype) for n in receives.values()]
        parts = np.split(data, np.cumsum([*sends.values()], dtype=int), axis=1)
        outbox = [np.ascontiguousarray(part) for part in parts[:-1]]
        requests = [
            post(piece, rank, _DATA_TAG)
            for post, ranks, buffers in (
                (self.comm.Irecv, receives, inbox),
                (self.comm.Isend, sends, outbox),
            )
            for rank, buffer in zip(ranks, buffers, strict=True)
            for piece in in_messages(buffer)
        ]
        count_message("points", data.nbytes, len(sends))
        MPI.Request.Waitall(requests)
        return inbox[0] if len(inbox) == 1 else np.concatenate([data[:, :0], *inbox], axis=1)


def _announce(comm: MPI.Comm, counts: dict[int, int]) -> dict[int, int]:
    """Learn who sends how many, by non-blocking consensus rather than an all-to-all."""
    arrivals: dict[int, int] = {}
    outbox = {rank: np.array([n], np.int64) for rank, n in counts.items()}
    sends = [comm.Issend(count, rank, _COUNT_TAG) for rank, count in outbox.items()]
    count_message("points", 8 * len(sends), len(sends))
    status, count, barrier = MPI.Status(), np.empty(1, np.int64), None
    while barrier is None or not barrier.Test():
        if comm.Iprobe(MPI.ANY_SOURCE, _COUNT_TAG, status):
            comm.Recv(count, status.source, _COUNT_TAG)
            arrivals[status.source] = int(count[0])
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = comm.Ibarrier()
    # No rank may announce its next plan while another still listens for this one.
    comm.Barrier()
    return dict(sorted(arrivals.items()))
