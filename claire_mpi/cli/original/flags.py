"""Parsing the original's flags: one dash, and the value after a space. Imports without MPI."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from claire_mpi.cli.launch import launcher
from claire_mpi.cli.parser import Parser
from claire_mpi.errors import InputError
from claire_mpi.progress import Progress
from claire_mpi.text import read_text, suggestion

if TYPE_CHECKING:
    from mpi4py import MPI
from claire_mpi.cli.original.tables import Table


class OriginalParser(Parser):
    """Its result holds only the flags that were given, under their own names, and `ranks`."""

    def __init__(self, prog: str, usage: str, table: Table) -> None:
        super().__init__(
            prog=prog,
            usage=f"{prog} {usage} [flags]",
            description="The original CLAIRE's flags, with defaults in brackets. Sizes are N or\n"
            "N1xN2xN3, where x1 is a NIfTI file's third axis and x3 its first.",
            add_help=False,
        )
        self.add_argument("-help", "-h", "--help", "-advanced", action="help", help="show this")
        launcher.add_ranks_flag(self)
        for heading, flags in table.items():
            group = self.add_argument_group(heading, argument_default=argparse.SUPPRESS)
            for name, (form, text) in flags.items():
                group.add_argument(f"-{name}", dest=name, help=text, **form)

    def parse_command(self, words: Sequence[str]) -> argparse.Namespace:
        args = super().parse_command(words)
        if "np" in args:
            args.ranks = args.ranks or math.prod(args.np)
        return args

    def with_config(self, words: Sequence[str]) -> list[str]:
        """The words, with those of each -config file in front, so that the others override them."""
        stored, rest = [], list(words)
        while "-config" in rest[:-1]:
            at = rest.index("-config")
            try:
                stored += read_text(rest[at + 1]).split()
            except InputError as error:
                self.error(str(error))
            del rest[at : at + 2]
        if "-config" in stored:
            self.error("a -config file cannot name another")
        return stored + rest

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see `{self.prog} -help`)\n")

    def _check_flag(self, word: str) -> None:
        # argparse would take -xfile for -x file, and -vel for -velocity.
        known = self._option_string_actions
        if re.match(r"--?[A-Za-z]", word) and word not in known and not re.match(r"-j\d", word):
            self.error(f"unknown flag {word}{suggestion(word, known)}")


class Flags:
    """The flags of one run. It notes which are asked for, so that none is ignored in silence."""

    def __init__(self, args: argparse.Namespace, comm: MPI.Intracomm) -> None:
        self.comm, self.progress = comm, Progress(comm)
        self._given = {name: value for name, value in vars(args).items() if name != "ranks"}
        self._read: set[str] = set()

    def __contains__(self, name: str) -> bool:
        """Whether a flag was given. This does not count as using it."""
        return name in self._given

    def get(self, name: str, default: Any = None) -> Any:
        self._read.add(name)
        return self._given.get(name, default)

    def need(self, name: str, purpose: str) -> Any:
        if name not in self:
            raise InputError(f"-{name} is missing: it names {purpose}")
        return self.get(name)

    def one_of(self, names: Collection[str]) -> str | None:
        """Which of some flags that exclude one another was given."""
        found = [name for name in names if name in self]
        if len(found) > 1:
            raise InputError(f"-{found[0]} and -{found[1]} exclude each other")
        self._read.update(found)
        return found[0] if found else None

    def counted(self, name: str) -> list[str]:
        """The files of a flag such as -mrc 2 A B."""
        count, *paths = self.need(name, "the images, after their number")
        if not paths or count != str(len(paths)):
            raise InputError(f"-{name} {count}: needs a number and that many files")
        return list(paths)

    def among(self, name: str, *available: Any) -> Any:
        """A flag's value if it is available. If not it is reported, and the first one is taken."""
        value = self.get(name, available[0])
        if value in available:
            return value
        self.progress.warn(f"-{name} {value} is not available; using -{name} {available[0]}")
        return available[0]

    def report_unused(self) -> None:
        for name in self._given:
            if name not in self._read:
                self.progress.warn(f"-{name} has no effect in this run")
