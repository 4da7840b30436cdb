"""`claire export`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from claire_mpi.maps.choices import PRODUCTS

if TYPE_CHECKING:
    from mpi4py import MPI


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="DIR", help="the folder that register wrote, or its registration.h5")
    add("what", metavar="WHAT", help="one of the products below")
    add("-o", "--output", metavar="OUTPUT", required=True, help="the file to write")
    add("--fixed", metavar="FILE", help="the fixed labels for overlap, or image for residual")
    add("--moving", metavar="FILE", help="the moving labels for overlap and ravens, or image")
    parser.epilog = "products:\n" + "\n".join(f"  {n:<22}{text}" for n, text in PRODUCTS.items())


def run(args: argparse.Namespace, comm: MPI.Comm) -> None:
    from claire_mpi.maps.mapping import load_map

    load_map(args.result, comm).export(args.what, args.output, fixed=args.fixed, moving=args.moving)
