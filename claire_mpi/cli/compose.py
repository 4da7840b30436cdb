"""`claire compose`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from claire_mpi.cli.flags import add_warp_flag

if TYPE_CHECKING:
    from mpi4py import MPI


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "links",
        nargs="+",
        metavar="TRANSFORM",
        help="a result's folder, an ITK field or a linear transform; inverse:PATH is its inverse."
        " The first may be a series' folder",
    )
    add("-o", "--output", metavar="DIR", required=True, help="the folder for the composed map")
    add("--reference", metavar="IMAGE", help="the output grid (default: the last transform's)")
    add("--overwrite", action="store_true", help="replace an existing result")
    add_warp_flag(parser)
    parser.epilog = (
        "List the transforms in the order in which they are applied to an image:\n"
        "  claire compose atlas_to_t1 inverse:scan_to_t1 -o atlas_to_scan"
    )


def run(args: argparse.Namespace, comm: MPI.Comm) -> None:
    from claire_mpi.progress import Progress
    from claire_mpi.workflows.compose import compose

    how = {"output": args.output, "reference": args.reference, "overwrite": args.overwrite}
    Progress(comm).line(compose(*args.links, comm=comm, warp=args.warp, **how).summary["verdict"])
