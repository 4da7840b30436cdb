"""Load balancing for interpolation: idle ranks take over points, with a copy of the owner's block.

Points crowd where a map sends much of one grid into little of another: beyond the edge of an image,
or into a small field of view. The rank that holds that place would need the memory of them all.
"""

import numpy as np
from mpi4py import MPI

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import in_messages
from claire_mpi.parallel.scatter import Census
from claire_mpi.parallel.waiting import wait
from claire_mpi.timing import count_message, timed

_TAG = 5


class LoadBalancer:
    """Gives each rank that would receive more than `limit` points a team of the least loaded ranks.

    No rank may have more than `limit` points to send. There are then enough ranks for each to help
    one at most, and each member of a team gets `limit` points at most.
    """

    def __init__(self, comm: MPI.Comm, census: Census, limit: int) -> None:
        self.comm, self._census = comm, census
        self._members = np.maximum(-(-census.arriving // limit), 1)
        self._first = np.cumsum(self._members - 1) - (self._members - 1)
        self._helpers = np.argsort(census.arriving, kind="stable")[: (self._members - 1).sum()]
        self.helped: int | None = None
        """The rank whose block this one borrows."""
        self._seat = 0
        for place in np.flatnonzero(self._helpers == comm.rank):
            self.helped = int(np.searchsorted(self._first, place, "right")) - 1
            self._seat = int(place - self._first[self.helped]) + 1

    @timed("communication")
    def helpers(self, owners: Array) -> Array:
        """Return the rank that interpolates each point in place of its owner, or -1. Collective."""
        mine, found = self._census.mine, np.full(len(owners), -1, np.int32)
        through = np.empty_like(mine)
        self.comm.Scan(mine, through)  # type: ignore[attr-defined]
        for host in np.flatnonzero((mine > 0) & (self._members > 1)):
            # All ranks' points stand in one queue, which is cut into equal parts.
            queue = np.arange(through[host] - mine[host], through[host])
            part = -(-self._census.arriving[host] // self._members[host])
            found[owners == host] = np.array([-1, *self._team(host)[1:]])[queue // part]
        return found

    @timed("communication")
    def borrow(self, own: Array, shape: tuple[int, ...]) -> Array:
        """Send this rank's block to its team, and return that of `helped`, of this `shape`.
        Collective.

        It is handed on along a binary tree, so that no rank sends it more than twice.
        """
        borrowed = np.empty(shape, own.dtype)
        requests = self._hand_on(own, self._team(self.comm.rank)[1:3])
        if self.helped is not None:
            team = self._team(self.helped)
            for piece in in_messages(borrowed):
                self.comm.Recv(piece, team[(self._seat - 1) // 2], _TAG)
            requests += self._hand_on(borrowed, team[2 * self._seat + 1 :][:2])
        wait(requests)
        return borrowed

    def _team(self, host: int) -> list[int]:
        return [int(host), *self._helpers[self._first[host] :][: self._members[host] - 1].tolist()]

    def _hand_on(self, block: Array, ranks: list[int]) -> list[MPI.Request]:
        count_message("points", block.nbytes * len(ranks), len(ranks))
        pieces = in_messages(np.ascontiguousarray(block)) if ranks else []
        return [self.comm.Isend(piece, rank, _TAG) for rank in ranks for piece in pieces]
