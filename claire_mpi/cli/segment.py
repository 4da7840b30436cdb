"""`claire segment`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from claire_mpi.cli.groups import add_group_flags, group_keywords

if TYPE_CHECKING:
    from mpi4py import MPI


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE", help="the image that is to be labelled")
    parser.add_argument(
        "--atlas",
        nargs=2,
        action="append",
        required=True,
        metavar=("IMAGE", "LABELS"),
        help="an image and its label map; repeat it for each atlas",
    )
    add_group_flags(parser)


def run(args: argparse.Namespace, comm: MPI.Comm) -> None:
    from claire_mpi.workflows.segment import segment

    segment(args.image, args.atlas, comm=comm, **group_keywords(args))
