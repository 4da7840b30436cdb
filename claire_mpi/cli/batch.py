"""`claire batch`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from claire_mpi.cli.flags import add_warp_flag
from claire_mpi.cli.groups import add_group_flags, group_keywords
from claire_mpi.cli.register import FLAGGED

if TYPE_CHECKING:
    from mpi4py import MPI


def configure(parser: argparse.ArgumentParser, output: bool = True) -> None:
    add = parser.add_argument
    add(
        "pairs",
        metavar="PAIRS.csv",
        help="a table with the columns fixed, moving and optionally dir",
    )
    add(
        "--resume",
        action="store_true",
        help="keep finished pairs (the default without --overwrite)",
    )
    add("--no-report", action="store_true", help="leave out each pair's report.html")
    add_warp_flag(parser)
    add("--strict", action="store_true", help="exit with status 3 if a result is flagged")
    add_group_flags(parser, output)


def run(args: argparse.Namespace, comm: MPI.Comm) -> int:
    from claire_mpi.workflows.batch import batch

    how = {"resume": args.resume, "report": not args.no_report, "warp": args.warp}
    return exit_status(batch(args.pairs, comm=comm, **how, **group_keywords(args)), args.strict)


def exit_status(entries: list[dict[str, Any]], strict: bool) -> int:
    """Return the exit status for the worst row, which comes first."""
    worst = entries[0]["status"]
    if worst == "failed":
        return 1
    return FLAGGED if strict and worst == "doubted" else 0
