"""`claire export`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from claire_mpi.maps.choices import PRODUCTS

if TYPE_CHECKING:
    from mpi4py import MPI


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="DIR", help="a result's folder, its registration.h5 or an ITK field")
    add("what", metavar="WHAT", help="one of the products below")
    add("-o", "--output", metavar="OUTPUT", required=True, help="the file to write")
    add("--fixed", metavar="FILE", help="the fixed labels for overlap and volumes, or image")
    add("--moving", metavar="FILE", help="the moving labels for overlap and ravens, or image")
    add(
        "--without-affine",
        action="store_true",
        help="of a warp, a Jacobian or volumes: leave it out",
    )
    parser.epilog = "products:\n" + "\n".join(f"  {n:<22}{text}" for n, text in PRODUCTS.items())


def run(args: argparse.Namespace, comm: MPI.Comm) -> None:
    from claire_mpi.maps.mapping import load_map

    keywords = {name: getattr(args, name) for name in ("fixed", "moving", "without_affine")}
    load_map(args.result, comm).export(args.what, args.output, **keywords)
