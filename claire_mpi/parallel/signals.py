"""Stopping at a safe point on SIGTERM, SIGUSR1 or Ctrl-C. Imports without MPI."""

from __future__ import annotations

import signal
import threading
import time
from types import FrameType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpi4py import MPI

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
ECHO_SECONDS = 1.0

# When each signal that no solver has yet acted on first came. Signals belong to the process.
_pending: dict[int, float] = {}


def defer(number: int, frame: FrameType | None = None) -> None:
    """Handle a signal by keeping it for the next `StopRequest.requested`.

    A second Ctrl-C does not wait. One within a second of the first is taken for its echo:
    tools like `timeout` signal both a process and its group.
    """
    first = _pending.setdefault(number, time.monotonic())
    if number == signal.SIGINT and time.monotonic() - first > ECHO_SECONDS:
        _pending.clear()
        raise KeyboardInterrupt


class StopRequest:
    """While entered, turns the stop signals into a request that all ranks see together.

        with StopRequest(comm) as stop:
            for step in steps:
                ...
                if stop.requested():
                    save()
                    raise Interrupted("...")

    A signal that came too late to be seen goes, on leaving, to the handler that was there before.
    Only the main thread can catch signals; in another, no stop is ever requested.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._seen = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> StopRequest:
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, defer) for number in STOP_SIGNALS}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            # A handler that C code installed shows as None, and cannot be put back.
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        unseen = [] if self._seen else list(_pending)
        _pending.clear()
        for number in unseen:
            signal.raise_signal(number)

    def requested(self) -> bool:
        """Return whether any rank has been signalled. Collective, and the same on all ranks."""
        from claire_mpi.parallel.reductions import total

        self._seen = self._seen or bool(total(self._comm, len(_pending)))
        return self._seen
