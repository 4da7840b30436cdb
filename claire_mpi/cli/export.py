"""`claire export`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from claire_mpi.maps.choices import PRODUCTS
from claire_mpi.text import unavailable

if TYPE_CHECKING:
    from mpi4py import MPI


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="DIR", help="a result's folder, its registration.h5 or an ITK field")
    add("what", metavar="WHAT", help="one of the products below")
    add("-o", "--output", metavar="OUTPUT", required=True, help="the file to write")
    add(
        "--fixed",
        metavar="FILE",
        help="the fixed label map for overlap and volumes, or the fixed image for residual",
    )
    add(
        "--moving",
        metavar="FILE",
        help="the moving label map for overlap and ravens, or the moving image for residual",
    )
    add(
        "--without-affine",
        action="store_true",
        help="leave the affine part out of a warp, a Jacobian or the volumes",
    )
    parser.epilog = "products:\n" + "\n".join(f"  {n:<22}{text}" for n, text in PRODUCTS.items())


def run(args: argparse.Namespace, comm: MPI.Comm) -> None:
    from claire_mpi.maps.mapping import load_map

    keywords = {name: getattr(args, name) for name in ("fixed", "moving", "without_affine")}
    with unavailable("--reference"):
        load_map(args.result, comm).export(args.what, args.output, **keywords)
