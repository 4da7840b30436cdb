"""Points that travel to the rank that holds their cell, and their values that travel back."""

import numpy as np
from mpi4py import MPI

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import in_messages
from claire_mpi.parallel.reductions import total
from claire_mpi.parallel.waiting import wait
from claire_mpi.timing import count_message, timed

_COUNT_TAG, _DATA_TAG = 2, 3


class Census:
    """The number of points that each rank will send and receive.

    It takes one collective reduction.
    """

    def __init__(self, comm: MPI.Comm, owners: Array) -> None:
        self.mine = np.bincount(owners, minlength=comm.size)
        table = np.stack([self.mine, self.mine > 0, np.zeros_like(self.mine)])
        table[2, comm.rank] = len(owners)
        self.arriving, self.senders, self.leaving = total(comm, table).astype(np.int64)


class Scatter:
    """Sends points[:, i] to owners[i]. A rank talks only to those that it shares points with.

    `guests` are the points that arrived here. Making the plan and each `reply` are collective.
    A `census` of the same owners saves a reduction, if no other plan was made since it was taken.
    """

    @timed("communication")
    def __init__(
        self, comm: MPI.Comm, points: Array, owners: Array, census: Census | None = None
    ) -> None:
        self.comm, census = comm, census or Census(comm, owners)
        self.order = np.argsort(owners, kind="stable")
        """The place in `points` of each value that `reply` returns."""
        self._hosts = {int(rank): int(census.mine[rank]) for rank in np.flatnonzero(census.mine)}
        self._guests = _announce(comm, self._hosts, census.senders[comm.rank])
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
        wait(requests)
        return inbox[0] if len(inbox) == 1 else np.concatenate([data[:, :0], *inbox], axis=1)


def _announce(comm: MPI.Comm, counts: dict[int, int], senders: int) -> dict[int, int]:
    """Learn who sends how many. The next plan's census keeps its messages apart from these."""
    inbox = np.empty((senders, 2), np.int64)
    outbox = np.array([(comm.rank, n) for n in counts.values()], np.int64)
    requests = [comm.Irecv(note, MPI.ANY_SOURCE, _COUNT_TAG) for note in inbox]
    requests += [comm.Isend(note, to, _COUNT_TAG) for to, note in zip(counts, outbox, strict=True)]
    count_message("points", outbox.nbytes, len(outbox))
    wait(requests)
    return dict(sorted(map(tuple, inbox.tolist())))
