"""`claire atlas`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from claire_mpi.cli.flags import add_warp_flag
from claire_mpi.cli.groups import add_group_flags, group_keywords

if TYPE_CHECKING:
    from mpi4py import MPI


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "images",
        nargs="+",
        metavar="IMAGE",
        help="the images; the first sets the template's grid and position",
    )
    add(
        "--rounds",
        type=int,
        default=4,
        metavar="N",
        help="rounds of registering and averaging (default: 4)",
    )
    add_warp_flag(parser)
    add_group_flags(parser)


def run(args: argparse.Namespace, comm: MPI.Comm) -> None:
    from claire_mpi.workflows.atlas import atlas

    atlas(args.images, rounds=args.rounds, comm=comm, warp=args.warp, **group_keywords(args))
