"""Ending all ranks when a script fails on one, as the others would wait until the time limit.

`python -m mpi4py` means to see to that, but PETSc's exit handlers run before its own, and wait for
the other ranks. The handler that is registered last runs first, so ours is, as the script dies.
"""

import atexit
import sys
import time
from contextlib import suppress
from typing import Any

from mpi4py import MPI

GRACE_SECONDS = 1.0
"""The time for other failing ranks to tidy up, and for the launcher to pass on their messages."""


def on_uncaught_failure() -> None:
    """From now on, end all ranks if this one exits by an exception. A lone rank is unaffected."""
    show = sys.excepthook

    def excepthook(*exception: Any) -> None:
        if not (sys.flags.inspect or hasattr(sys, "ps1")):
            _note(1)
        show(*exception)

    sys.excepthook = excepthook
    # No hook hears of `sys.exit`, but `python -m mpi4py` catches it and calls this function.
    runner: Any = sys.modules.get("mpi4py.run")
    if tell := getattr(runner, "set_abort_status", None):

        def set_abort_status(status: object) -> object:
            _note(status.code if isinstance(status, SystemExit) else status)
            return tell(status)

        runner.set_abort_status = set_abort_status


def _note(status: object) -> None:
    if status is not None and status != 0:
        atexit.register(_abort, status if isinstance(status, int) else 1)


def _abort(status: int) -> None:
    if MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1:
        for stream in sys.stdout, sys.stderr:
            with suppress(AttributeError, OSError, ValueError):
                stream.flush()
        time.sleep(GRACE_SECONDS)
        MPI.COMM_WORLD.Abort(status)
