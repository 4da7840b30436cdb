"""What a run tells its user. Rank 0 prints, and no call is collective."""

from __future__ import annotations

import os
import re
import shutil
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from mpi4py import MPI

# The launcher's word to its ranks: the width of its terminal, or 0 if it writes to none.
TERMINAL_VARIABLE = "CLAIRE_TERMINAL_WIDTH"


def terminal_width() -> int:
    """Return the width of the terminal that shows standard output, or 0 for a log."""
    if TERMINAL_VARIABLE in os.environ:
        return int(os.environ[TERMINAL_VARIABLE])
    # Open MPI gives its ranks a pseudo-terminal wherever their output ends up.
    if "OMPI_COMM_WORLD_SIZE" in os.environ or os.environ.get("TERM") == "dumb":
        return 0
    return shutil.get_terminal_size().columns if sys.stdout and sys.stdout.isatty() else 0


class Progress:
    """Lines for standard output and warnings for standard error.

    `quiet` silences all but the warnings, which are also kept in `warnings`.
    """

    def __init__(self, comm: MPI.Comm, quiet: bool = False) -> None:
        self.quiet = quiet
        self.warnings: list[str] = []
        self._is_root = comm.rank == 0
        self._width = terminal_width()
        self._step_shown = False

    def line(self, text: str) -> None:
        """Print a line that stays."""
        self._step_shown = False
        if not self.quiet:
            self._write(sys.stdout, text)

    def stage(self, title: str) -> None:
        """Print the heading of the steps that follow."""
        self.line(f"\x1b[1m{title}\x1b[0m" if self._width else title)

    def step(self, text: str) -> None:
        """Print a line that, on a terminal, replaces the step just before it."""
        if self._width:
            # Lines always end, so that mpirun passes them on at once: go up and erase.
            text = ("\x1b[A\x1b[K" if self._step_shown else "") + text[: self._width - 1]
        self.line(text)
        # PETSc's monitors print between our steps, and must not be erased in their place.
        self._step_shown = not re.search("monitor|view|reason", os.environ.get("PETSC_OPTIONS", ""))

    def warn(self, text: str) -> None:
        """Print and keep a warning, once."""
        if text not in self.warnings:
            self.warnings.append(text)
            self._step_shown = False
            self._write(sys.stderr, f"warning: {text}")

    def _write(self, stream: TextIO, text: str) -> None:
        if self._is_root:
            # A closed pipe or a full log must not cost the solve.
            with suppress(OSError):
                print(text + "\n", end="", file=stream, flush=True)
