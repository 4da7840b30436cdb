"""`claire series`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from claire_mpi.cli.groups import add_group_flags, group_keywords

if TYPE_CHECKING:
    from mpi4py import MPI


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("series", metavar="SERIES", help="a 4D scan or a time-lapse")
    add(
        "--reference",
        default="0",
        metavar="N|IMAGE",
        help="the frame, counted from 0, or the image that stays (default: 0)",
    )
    add_group_flags(parser, transform="rigid")


def run(args: argparse.Namespace, comm: MPI.Comm) -> None:
    from claire_mpi.workflows.series import series

    series(args.series, reference=args.reference, comm=comm, **group_keywords(args))
