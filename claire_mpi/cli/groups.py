"""The flags that the commands of many registrations share."""

import argparse
from typing import Any

from claire_mpi.cli.flags import add_flags, from_flags
from claire_mpi.registration.method import COMMON, PRESETS, Settings

_PER_PAIR = ("channel", "landmarks", "match_labels")
"""These options name both images of one pair, so only --help-all lists them here."""


def add_group_flags(parser: argparse.ArgumentParser, output: bool = True, **defaults: Any) -> None:
    """Add the shared flags. `defaults` are the settings in which the command differs."""
    add = parser.add_argument
    if output:
        add("-o", "--output", metavar="DIR", required=True, help="the folder for the results")
    add("--overwrite", action="store_true", help="replace existing results")
    add("--quiet", action="store_true", help="print warnings and errors only")
    add(
        "--ranks-each",
        type=int,
        metavar="N",
        help="the fewest ranks per registration (default: as few as its memory allows)",
    )
    common = [name for name in COMMON if name not in _PER_PAIR]
    add_flags(parser, Settings, PRESETS | {"default": defaults}, common)


def group_keywords(args: argparse.Namespace) -> dict[str, Any]:
    shared = {name: getattr(args, name) for name in ("output", "overwrite", "quiet", "ranks_each")}
    return shared | from_flags(args, Settings)
