"""Waiting for other ranks.

MPI waits by spinning. That is right on a cluster, where each rank has a core to itself. Beside
other programs it spends the rank's share of the core, and yielding gives the share away. A rank
that naps keeps it, so the ranks that our launcher starts do that.
"""

import os
from time import perf_counter, sleep

from mpi4py import MPI

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.stack import NAP_VARIABLE

NAPPING = os.environ.get(NAP_VARIABLE) == "1"
SPIN_SECONDS, NAP_SECONDS = 2e-4, 1e-5


def wait(requests: list[MPI.Request]) -> None:
    if not NAPPING:
        MPI.Request.Waitall(requests)
        return
    tired = perf_counter() + SPIN_SECONDS
    while not MPI.Request.Testall(requests):
        if perf_counter() > tired:
            sleep(NAP_SECONDS)


def allreduce(comm: MPI.Comm, values: Array, operation: MPI.Op) -> None:
    """Reduce in place. Ranks that spin make the blocking call, for which
    clusters tune their MPI.
    """
    if NAPPING:
        wait([comm.Iallreduce(MPI.IN_PLACE, values, operation)])
    else:
        comm.Allreduce(MPI.IN_PLACE, values, operation)
