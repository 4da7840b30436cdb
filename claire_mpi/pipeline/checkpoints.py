"""When a run is saved, and whether a saved one may go on. All is collective."""

import json
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import Any

from mpi4py import MPI

from claire_mpi.errors import InputError, Interrupted
from claire_mpi.io.output import to_json
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.grid import Grid
from claire_mpi.parallel.signals import StopRequest
from claire_mpi.pipeline import stored
from claire_mpi.registration.continuation import State

COST_SHARE = 0.05
"""However short the interval, at most this share of the time goes into writing."""


class Checkpoints:
    """The checkpoint in one output folder. It is written every `interval` seconds and on a stop."""

    def __init__(
        self, folder: Path, comm: MPI.Comm, interval: float, resume: bool, overwrite: bool
    ) -> None:
        self._path, self._comm, self._interval = folder / stored.CHECKPOINT, comm, interval
        exists = on_root(comm, self._path.exists)
        if exists and not (resume or overwrite):
            raise InputError(
                f"{folder}: holds an unfinished run; pass --resume to go on with it,"
                " or --overwrite to start again"
            )
        self._saved = stored.read_checkpoint(self._path, comm) if exists and resume else None
        self._identity: dict[str, Any] = {}
        self._due = monotonic() + interval

    @property
    def resumed(self) -> bool:
        return self._saved is not None

    @property
    def affine(self) -> Array | None:
        return None if self._saved is None else self._saved["affine"]

    def require_same(self, part: str, values: dict[str, Any]) -> None:
        """Note what the run depends on, and refuse a checkpoint that was made with other values."""
        self._identity[part] = values = json.loads(to_json(values))
        before = values if self._saved is None else self._saved[part]
        # A setting that the checkpoint lacks was added since, and its default changes nothing.
        names = before if part == "settings" else before | values
        if changed := [name for name in names if values.get(name) != before.get(name)]:
            raise InputError(
                f"{self._path}: cannot resume, as these {part} have changed: {', '.join(changed)};"
                " pass --overwrite without --resume to start again"
            )

    def state(self, grid: Grid) -> State | None:
        return None if self._saved is None else stored.read_state(self._path, self._saved, grid)

    def watch(self, stop: StopRequest, affine: Array, restart: Callable[[], State]) -> None:
        stopping = stop.requested()
        if stopping or self._comm.bcast(monotonic() >= self._due):
            began = monotonic()
            stored.write_checkpoint(self._path, self._comm, restart(), affine, self._identity)
            self._due = monotonic() + max(self._interval, (monotonic() - began) / COST_SHARE)
        if stopping:
            raise Interrupted(f"stopped by a signal; {self._path} is saved: go on with --resume")

    def remove(self) -> None:
        on_root(self._comm, lambda: self._path.unlink(missing_ok=True))
