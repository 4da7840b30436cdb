"""Calls from several threads, which take turns."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from claire_mpi.errors import ClaireError

_turn = threading.RLock()


@contextmanager
def in_turn(comm: MPI.Comm | None) -> Iterator[None]:
    """Let one thread in at a time, as PETSc, HDF5 and collective calls are not safe in threads."""
    alone = getattr(comm, "size", MPI.COMM_WORLD.size) == 1
    # Threads would get their turns in another order on each rank, and mix their images.
    if not _turn.acquire(blocking=alone):
        raise ClaireError("on several ranks, only one thread at a time may call claire_mpi")
    try:
        yield
    finally:
        _turn.release()
