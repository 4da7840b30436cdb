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

_ERASE = "\x1b[A\x1b[K"  # Lines always end, so that mpirun passes them on at once: go up and erase.
_NOTEBOOK_WIDTH, _BAR_WIDTH = 100, 20
_HALF_STEPS = 12  # A stage does not know its length, and is taken to be half done after these.


def terminal_width() -> int:
    """Return the width of the terminal or notebook that shows standard output, or 0 for a log."""
    if TERMINAL_VARIABLE in os.environ:
        return int(os.environ[TERMINAL_VARIABLE])
    if _in_notebook():
        return _NOTEBOOK_WIDTH
    # Open MPI gives its ranks a pseudo-terminal wherever their output ends up.
    if "OMPI_COMM_WORLD_SIZE" in os.environ or os.environ.get("TERM") == "dumb":
        return 0
    return shutil.get_terminal_size().columns if sys.stdout and sys.stdout.isatty() else 0


def _in_notebook() -> bool:
    return any(kind.__module__.startswith("ipykernel") for kind in type(sys.stdout).__mro__)


class Screen:
    """Standard output, whose last line can be replaced.

    A notebook cannot go up a line, so there the line is left open until `end`.
    """

    def __init__(self) -> None:
        self._notebook = _in_notebook()
        self._open: int | None = None

    def show(self, line: str) -> None:
        """Take a line as it would be sent to a terminal."""
        if not self._notebook:
            _write(sys.stdout, line + "\n")
            return
        if line.startswith(_ERASE):
            line = line.removeprefix(_ERASE).ljust(self._open or 0)
            _write(sys.stdout, "\r")
        else:
            self.end()
        _write(sys.stdout, line)
        self._open = len(line)

    def end(self) -> None:
        if self._open is not None:
            _write(sys.stdout, "\n")
        self._open = None


class Progress:
    """Lines for standard output and warnings for standard error.

    `quiet` silences all but the warnings, which are also kept in `warnings`.
    """

    def __init__(self, comm: MPI.Comm, quiet: bool = False) -> None:
        self.quiet = quiet
        self.warnings: list[str] = []
        self._is_root = comm.rank == 0
        self._width, self._screen = terminal_width(), Screen()
        self._step_shown = False
        self._title = ""  # of the stage that the bar shows
        self._span, self._steps = (0.0, 0.0), 0

    def line(self, text: str) -> None:
        """Print a line that stays. It takes the place of the bar."""
        self._show(text, replace=bool(self._title))
        self._leave()

    def stage(self, title: str, share: float | None = None) -> None:
        """Begin the steps that follow, under a heading.

        With the `share` of the remaining work that it is expected to take, the stage is shown as
        part of one bar, unless the output is a log.
        """
        if share is None or not self._width:
            self.line(f"\x1b[1m{title}\x1b[0m" if self._width else title)
            self._title = ""
            return
        done = self._span[1]
        self._span, self._steps = (done, done + min(share, 0.95) * (1 - done)), 0
        self._title = title.partition(":")[0]
        self.step(title.partition(":")[2])

    def step(self, text: str) -> None:
        """Print a line that, on a terminal or in a notebook, replaces the step just before it."""
        if self._title:
            text = f"{self._bar()} {self._title}: {' '.join(text.split())}"
            self._steps += 1
        self._show(text[: self._width - 1] if self._width else text, replace=True)
        # PETSc's monitors print between our steps, and must not be erased in their place.
        self._step_shown = not re.search("monitor|view|reason", os.environ.get("PETSC_OPTIONS", ""))

    def warn(self, text: str) -> None:
        """Print and keep a warning, once."""
        if text not in self.warnings:
            self.warnings.append(text)
            self._leave()
            if self._is_root:
                print_warning(text)

    def _bar(self) -> str:
        start, end = self._span
        done = start + (end - start) * self._steps / (self._steps + _HALF_STEPS)
        return f"[{'#' * round(done * _BAR_WIDTH):.<{_BAR_WIDTH}}] {min(done, 0.99):3.0%}"

    def _show(self, text: str, replace: bool) -> None:
        if self._is_root and not self.quiet:
            self._screen.show(_ERASE * bool(replace and self._width and self._step_shown) + text)

    def _leave(self) -> None:
        self._step_shown = False
        self._screen.end()


def print_warning(text: str) -> None:
    _write(sys.stderr, f"warning: {text}\n")


def _write(stream: TextIO, text: str) -> None:
    # A closed pipe or a full log must not cost the solve.
    with suppress(OSError):
        print(text, end="", file=stream, flush=True)
