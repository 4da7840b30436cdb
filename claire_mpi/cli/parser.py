"""Argument parsing: one short message for a mistake, and PETSc's options passed on to it."""

import argparse
import os
import re
import sys
from collections.abc import Collection, Sequence
from typing import Any, NoReturn

from claire_mpi.parallel.stack import assigned_rank
from claire_mpi.text import suggestion

_PETSC_OPTION = r"-(info|[a-z][a-z0-9]*_[a-z0-9_]+)"
# These stand alone, or take a viewer such as :log.txt, so a file name after them is not theirs.
_PETSC_SWITCH = r"-info|.*_(view|monitor|reason|left|dump|debug)(_.*)?"
_PETSC_SWITCH_VALUE = r"(ascii|binary|draw|saws)?:.*|ascii|draw|stdout|true|false|[01]"


class _Formatter(argparse.RawDescriptionHelpFormatter):
    """A layout with room for most flags beside their help, which keeps the list short."""

    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=28)


class Parser(argparse.ArgumentParser):
    """An ArgumentParser that suggests the nearest flag, and speaks once however many ranks run."""

    def __init__(self, **details: Any) -> None:
        details.setdefault("formatter_class", _Formatter)
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **details)
        # argparse alone takes -1e-3 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def shorten_usage(self) -> None:
        """Leave the optional flags to the list below the usage line."""
        required = [
            action for action in self._actions if action.required or not action.option_strings
        ]
        formatter = argparse.HelpFormatter(self.prog, width=200)
        formatter.add_usage(None, required, [], prefix="")
        self.usage = f"{formatter.format_help().strip()} [options]"

    def parse_command(self, words: Sequence[str]) -> argparse.Namespace:
        """Parse a command's arguments, moving PETSc's options to the variable that it reads."""
        words = list(words)
        end = words.index("--") if "--" in words else len(words)
        ours, petsc = split_petsc_options(words[:end])
        for word in ours:
            self._check_flag(word)
        for word in petsc:
            if (flag := "-" + word.replace("_", "-")) in self._option_string_actions:
                self.error(f"unknown option {word}; did you mean {flag}?")
        if petsc:
            quoted = [f'"{word}"' if " " in word else word for word in petsc]
            # PETSc passes over a misspelt option in silence, unless asked to list the unused ones.
            before = os.environ.get("PETSC_OPTIONS", "")
            os.environ["PETSC_OPTIONS"] = " ".join([before, "-options_left", *quoted])
        return self.parse_args(ours + words[end:])

    def answer(self, words: Sequence[str], commands: Collection[str]) -> NoReturn:
        """Deal with arguments that name no command: print the help, the version or the mistake."""
        if not words:
            self.print_help(sys.stderr)
            self.exit(2)
        if words[0] == "help" or words[0] in self._option_string_actions:
            self.parse_args(["--help" if words[0] == "help" else words[0]])
        if words[0].startswith("-") and set(words) & set(commands):
            self.error("the command comes first, then its options")
        known = [*commands, *self._option_string_actions]
        self.error(f"unknown command {words[0]!r}{suggestion(words[0], known)}")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"claire: error: {message} (see `{self.prog} --help`)\n")

    def exit(self, status: int = 0, message: str | None = None) -> NoReturn:
        # Rank 0 alone fails: mpirun would kill it before it has spoken, if another failed first.
        super().exit(status if _is_first_rank() else 0, message)

    def _print_message(self, message: str, file: Any = None) -> None:
        if _is_first_rank():
            super()._print_message(message, file)

    def _check_flag(self, word: str) -> None:
        flags = self._option_string_actions
        name = word.partition("=")[0]
        if not re.fullmatch(r"--?[A-Za-z][\w-]*", name) or name in flags:
            return
        # -j4 is a short flag with its value, but -overwrite is not -o verwrite.
        if name[:2] not in flags or "-" + name in flags:
            self.error(f"unknown option {name}{suggestion(name.replace('_', '-'), flags)}")


def split_petsc_options(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the arguments that are ours, and PETSc's options with their values."""
    ours: list[str] = []
    petsc: list[str] = []
    for before, word in zip(["", *words], words, strict=False):
        is_petsc = re.fullmatch(_PETSC_OPTION, word) or _is_petsc_value(before, word)
        (petsc if is_petsc else ours).append(word)
    return ours, petsc


def _is_petsc_value(option: str, word: str) -> bool:
    if not re.fullmatch(_PETSC_OPTION, option):
        return False
    if re.fullmatch(_PETSC_SWITCH, option):
        return bool(re.fullmatch(_PETSC_SWITCH_VALUE, word))
    return not re.match(r"--?[A-Za-z]", word)


def _is_first_rank() -> bool:
    rank, _ = assigned_rank() or (0, 1)
    return rank == 0
