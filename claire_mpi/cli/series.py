"""`claire series`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from claire_mpi.cli.groups import add_group_flags, group_keywords

if TYPE_CHECKING:
    from mpi4py import MPI


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("series", metavar="SERIES", help="a 4D scan, a time-lapse or a stack of sections")
    add(
        "--reference",
        metavar="N|mean|IMAGE",
        help="what the frames are aligned with: a frame's number, their mean or an image"
        " (default: 0, and mean for sections)",
    )
    add(
        "--sections",
        action="store_true",
        help="the frames are serial sections: align each with its neighbours, and stack them",
    )
    add_group_flags(parser, transform="rigid")


def run(args: argparse.Namespace, comm: MPI.Comm) -> None:
    from claire_mpi.workflows.series import series

    series(
        args.series,
        reference=args.reference,
        sections=args.sections,
        comm=comm,
        **group_keywords(args),
    )
