"""The flags that the commands of many registrations share."""

import argparse
from typing import Any

from claire_mpi.cli.flags import add_flags, from_flags
from claire_mpi.registration.method import PRESETS, Settings


def add_group_flags(parser: argparse.ArgumentParser, output: bool = True, **defaults: Any) -> None:
    """`defaults` are the settings in which the command differs from register."""
    add = parser.add_argument
    if output:
        add("-o", "--output", metavar="DIR", required=True, help="the folder for the results")
    add("--overwrite", action="store_true", help="replace results, once the new ones are whole")
    add("--quiet", action="store_true", help="print warnings and errors only")
    add(
        "--ranks-each",
        type=int,
        metavar="N",
        help="the fewest ranks on one registration (default: as few as its memory needs)",
    )
    add_flags(parser, Settings, PRESETS | {"default": defaults})


def group_keywords(args: argparse.Namespace) -> dict[str, Any]:
    shared = {name: getattr(args, name) for name in ("output", "overwrite", "quiet", "ranks_each")}
    return shared | from_flags(args, Settings)
