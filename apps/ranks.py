"""How the programs here fail: on all ranks together, with one message."""

import argparse
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from io import StringIO

from mpi4py import MPI

from claire_mpi import ClaireError, InputError


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Wait for all ranks, and raise on all of them the first failure of any."""
    failure = None
    try:
        yield
    except (ClaireError, OSError) as error:
        failure = error
    for error in filter(None, comm.allgather(failure)):
        raise error


def main(
    name: str,
    parser: argparse.ArgumentParser,
    run: Callable[[MPI.Intracomm, argparse.Namespace], None],
) -> int:
    """Call `run` on all ranks, and return the exit status. The first rank speaks for all."""
    comm = MPI.COMM_WORLD
    with (
        redirect_stdout(StringIO() if comm.rank else sys.stdout),
        redirect_stderr(StringIO() if comm.rank else sys.stderr),
    ):
        try:
            args = parser.parse_args()
        except SystemExit as leaving:
            return 0 if comm.rank else int(leaving.code or 0)
    try:
        run(comm, args)
    except (ClaireError, OSError) as error:
        if comm.rank == 0:
            print(f"{name}: error: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
    except MemoryError as error:
        print(f"{name}: error: out of memory. {error}", file=sys.stderr, flush=True)
        comm.Abort(1)
    except Exception:
        traceback.print_exc()
        comm.Abort(1)
    return 0
