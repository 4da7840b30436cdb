"""The life of one rank of a command: start MPI, work, and end together with the others."""

from __future__ import annotations

import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, TextIO

from claire_mpi.cli.launch import lifeline
from claire_mpi.errors import ClaireError, InputError, Interrupted
from claire_mpi.parallel import signals, stack

if TYPE_CHECKING:
    from mpi4py import MPI

# How long a failed rank waits for the others to end too, before it aborts them.
PATIENCE_SECONDS = 3.0


class _Signalled(KeyboardInterrupt):
    """A stop signal, whose number is the argument, reached a command that has nothing to save."""


def live(work: Callable[[MPI.Intracomm], int | None], resumable: bool) -> int:
    """Call `work(comm)` and return this process's exit status. One rank reports a failure.

    If `resumable`, stop signals wait for a `StopRequest`; if not, they end the work at once.
    """
    for number in signals.STOP_SIGNALS:
        signal.signal(number, signals.defer if resumable else _stop_at_once)
    # PETSc would put its own handler of SIGTERM in the place of ours.
    os.environ["PETSC_OPTIONS"] = os.environ.get("PETSC_OPTIONS", "") + " -no_signal_handler"
    assigned, _ = stack.assigned_rank() or (0, 1)
    lifeline.attach(assigned)
    keep_freed_memory()
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]

    try:
        comm = stack.start_mpi()
        if any(name in os.environ["PETSC_OPTIONS"] for name in ("-log_view", "-options_left")):
            # These should print, and cover the whole run, whether or not the solver needs PETSc.
            stack.need_petsc("an option with one dash, such as -ksp_monitor,")
            stack.check_petsc()
            stack.require("petsc4py.PETSc")
    except (ClaireError, KeyboardInterrupt) as error:
        # The ranks cannot talk. The first speaks for all, and must not be killed before it has.
        return _deliver(report(error)) if assigned == 0 else 0

    # The work may fail in the middle of a collective call on `comm`, so the end has its own.
    ending = comm.Dup()
    failure: BaseException | None = None
    try:
        status = work(comm) or 0
    except (Exception, KeyboardInterrupt) as error:
        failure, status = error, _exit_status(error)
    for number in signals.STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    for stream in (sys.stdout, sys.stderr):
        _write(stream, "")
    return _end_together(ending, status, failure)


def keep_freed_memory(largest: int = 2**28, spare: int = 2**30) -> None:
    """Make glibc reuse freed arrays of up to `largest` bytes, and hold `spare` bytes for that.

    By default it returns each large array to the system, and the next pays a fault for every page.
    """
    if sys.platform != "linux" or any(name.startswith("MALLOC_") for name in os.environ):
        return
    import ctypes

    trim_threshold, mmap_threshold = -1, -3
    with suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        # Before version 2.35, glibc takes no more than 32 MiB.
        if mallopt(mmap_threshold, largest) or mallopt(mmap_threshold, 2**25):
            mallopt(trim_threshold, spare)


def report(error: BaseException) -> int:
    """Tell the user what went wrong, and return the exit status for it."""
    if isinstance(error, Interrupted):
        text = f"claire: {error}"
    elif isinstance(error, ClaireError | OSError):
        text = f"claire: error: {error}"
    elif isinstance(error, MemoryError):
        text = f"claire: error: out of memory. {error}"
    elif isinstance(error, KeyboardInterrupt):
        text = "claire: stopped by a signal"
    else:
        import traceback

        text = "".join(traceback.format_exception(error)) + "claire: error: unexpected failure"
    _write(sys.stderr, text + "\n")
    return _exit_status(error)


def _write(stream: TextIO, text: str) -> None:
    try:
        print(text, end="", file=stream, flush=True)
    except OSError:
        # Python would try again as it exits, and change the exit status on failing.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _exit_status(error: BaseException) -> int:
    if isinstance(error, Interrupted):
        return 75
    if isinstance(error, KeyboardInterrupt):
        return 128 + (error.args[0] if isinstance(error, _Signalled) else signal.SIGINT)
    return 2 if isinstance(error, InputError) else 1


def _stop_at_once(number: int, frame: object) -> None:
    # Tidying up may wait for ranks that were not signalled: the alarm then ends this one.
    signal.alarm(2 * lifeline.GRACE_SECONDS)
    for other in signals.STOP_SIGNALS:
        signal.signal(other, signal.SIG_IGN)
    raise _Signalled(number)


def _end_together(comm: MPI.Comm, status: int, failure: BaseException | None) -> int:
    """Agree on the exit status, report the first failure, and abort if a rank never arrives."""
    statuses = bytearray(comm.size)
    request = comm.Iallgather(bytes([status]), statuses)
    if failure is None:
        request.Wait()
    else:
        # Rank 0 has a head start, so that one message comes of a failure of many.
        deadline = time.monotonic() + PATIENCE_SECONDS + (comm.rank > 0)
        while not request.Test():
            if time.monotonic() > deadline:
                lifeline.send_status(report(failure))
                # MPICH would add a line of its own to the message.
                os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
                comm.Abort(status)
            time.sleep(0.002)
    speaker = next((rank for rank, status in enumerate(statuses) if status), 0)
    status = statuses[speaker]
    if comm.rank == speaker and failure is not None:
        report(failure)
    code = _deliver(status) if comm.rank == speaker else None
    code = comm.bcast(code, root=speaker)
    comm.Free()
    return code


def _deliver(status: int) -> int:
    """Return the exit code: 0 if our launcher has the status, so that mpiexec stays silent."""
    return 0 if lifeline.send_status(status) else status
