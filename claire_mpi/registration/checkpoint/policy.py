"""Decides when a run is saved, and whether a saved one may resume. All is collective."""

import json
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import Any

from mpi4py import MPI

from claire_mpi.errors import InputError, Interrupted
from claire_mpi.io.storage.folder import SUMMARY
from claire_mpi.io.storage.output import to_json
from claire_mpi.io.storage.ownership import check_replaceable
from claire_mpi.maps.stored import RESULT, read_identity
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.reductions import total
from claire_mpi.parallel.signals import StopRequest
from claire_mpi.registration.affine.alignment import Alignment
from claire_mpi.registration.checkpoint import file, identity
from claire_mpi.registration.checkpoint.file import StagePlan
from claire_mpi.registration.method import Method
from claire_mpi.registration.solve.continuation import Restart
from claire_mpi.text import flag, is_available

COST_FRACTION = 0.05
"""However short the interval, at most this fraction of the time goes into writing."""


class Checkpoints:
    """The checkpoint in one output folder. It is written every `interval` seconds and on a stop.

    A run that has `finished` counts as its own last checkpoint, unless it is to be overwritten.
    """

    def __init__(
        self, folder: Path, comm: MPI.Comm, interval: float, resume: bool, overwrite: bool
    ) -> None:
        if not interval >= 0:
            raise InputError(
                f"{flag('--checkpoint-interval')} must be 0 or more seconds, not {interval}"
            )
        self._path, self._comm, self._interval = folder / file.CHECKPOINT, comm, interval
        if not resume:
            on_root(comm, lambda: check_replaceable([self._path]))
        exists, whole = on_root(comm, lambda: (self._path.exists(), (folder / SUMMARY).exists()))
        if exists and not (resume or overwrite):
            remedy = f"{flag('--overwrite', True)} to start again"
            if is_available("--resume"):
                remedy = f"{flag('--resume', True)} to continue it, or {remedy}"
            raise InputError(f"{folder}: holds an unfinished run; pass {remedy}")
        self._resume_flags = flag("--resume", True)
        if whole:
            self._resume_flags += f" {flag('--overwrite', True)}"
        self._saved = file.read_checkpoint(self._path, comm) if exists and resume else None
        self._before = None if self._saved is None else self._saved["identity"]
        result = folder / RESULT
        self.finished = resume and whole and not overwrite and on_root(comm, result.exists)
        if self.finished:
            self._before = read_identity(result, comm)
            self.finished = self._before is not None
        self.identity: dict[str, Any] = {}
        """What the map depends on: the settings, and fingerprints of the inputs."""
        self._written = self.resumed
        self._due = monotonic() + interval

    @property
    def resumed(self) -> bool:
        return self._saved is not None

    @property
    def alignment(self) -> Alignment | None:
        return None if self._saved is None else file.alignment_in(self._saved)

    @property
    def choices(self) -> dict[str, Any]:
        """The choices that a resumed run made from the images, if its settings still hold."""
        if self._saved is None or identity.differences(self._saved["identity"], self.identity):
            return {}
        return dict(self._saved["record"].get("choices", {}))

    def require_settings(self, values: dict[str, Any], chosen: set[str]) -> None:
        """Record the settings, and refuse a saved run that was started with other ones."""
        values = {name: value for name, value in values.items() if name not in identity.FREE}
        self.identity |= {"settings": _plain(values), "chosen": sorted(chosen & {*values})}
        if self._before is not None:
            self._refuse("settings", identity.changes(self._before, self.identity))

    def require_inputs(self, prints: dict[str, Any]) -> None:
        """Record the inputs' fingerprints, and refuse a saved run that had other inputs."""
        self.identity["inputs"] = now = _plain(prints)
        before = now if self._before is None else self._before["inputs"]
        self._refuse("inputs", [name for name in before | now if now.get(name) != before.get(name)])

    def kept(self, name: str, value: float, before: float) -> float:
        """Return `value`, or the saved run's. A saved run that lacks it used `before`."""
        value = value if self._before is None else self._before.get(name, before)
        self.identity[name] = value
        return value

    def state(self, plan: StagePlan, settings: Method) -> Restart | None:
        if self._saved is None:
            return None
        same = not identity.differences(self._saved["identity"], self.identity)
        return file.read_state(self._path, self._saved, plan, settings, same)

    def watch(self, stop: StopRequest, plan: StagePlan, restart: Callable[[], Restart]) -> None:
        """Save the `restart` point if it is time to, and end the run if it was told to stop."""
        stopping = stop.requested()
        if stopping or total(self._comm, monotonic() >= self._due):
            self._write(plan, restart)
        if stopping:
            message = f"stopped by a signal; {self._path} is saved"
            if is_available("--resume"):
                message += f": continue with {self._resume_flags}"
            raise Interrupted(message)

    def solved(self, plan: StagePlan, state: Restart) -> None:
        """Save the end of a long solve, so that a failure to write the result cannot lose it."""
        if self._written:
            self._write(plan, lambda: state)

    def remove(self) -> None:
        """Remove the checkpoint, and the draft of one that a killed run left."""
        # Beside a finished result may lie the checkpoint of another run, which is to replace it.
        if self.finished and self._saved and self._saved["identity"] != self._before:
            return

        def unlink() -> None:
            for path in (*self._path.parent.glob(f".claire-*-{self._path.name}"), self._path):
                path.unlink(missing_ok=True)

        on_root(self._comm, unlink)

    def _refuse(self, part: str, names: list[str]) -> None:
        changed = ", ".join(names)
        if changed and self.finished:
            raise InputError(
                f"{self._path.parent}: already holds a result, and these {part} have changed:"
                f" {changed}; choose another folder, or pass {flag('--overwrite', True)}"
            )
        if changed:
            raise InputError(
                f"{self._path}: cannot resume, as these {part} have changed: {changed};"
                f" pass {flag('--overwrite', True)} without {flag('--resume', True)} to start again"
            )

    def _write(self, plan: StagePlan, restart: Callable[[], Restart]) -> None:
        began = monotonic()
        file.write_checkpoint(self._path, self._comm, restart(), plan, self.identity)
        self._written = True
        self._due = monotonic() + max(self._interval, (monotonic() - began) / COST_FRACTION)


def _plain(values: dict[str, Any]) -> Any:
    return json.loads(to_json(values))
