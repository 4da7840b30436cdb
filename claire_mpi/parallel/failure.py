"""Failures that only some ranks see, raised on all so that none is left waiting."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI

from claire_mpi.errors import ClaireError
from claire_mpi.parallel.reductions import total

T = TypeVar("T")


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank the lowest rank's ClaireError or OSError. Collective.

    The block itself must not communicate: a rank that fails would skip its part.
    """
    failure: Exception | None = None
    try:
        yield
    except (ClaireError, OSError) as error:
        failure = error
    first = int(total(comm, comm.size if failure is None else comm.rank, MPI.MIN))
    if first < comm.size:
        shared = comm.bcast(failure, root=first)
        raise failure if failure is not None and first == comm.rank else shared


def on_root(comm: MPI.Comm, function: Callable[[], T]) -> T:
    """Run a function on rank 0 and give every rank its result, or its failure. Collective."""
    result = None
    with collectively(comm):
        if comm.rank == 0:
            result = function()
    shared: T = comm.bcast(result)
    return shared
