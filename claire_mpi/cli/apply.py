"""`claire apply`."""

from __future__ import annotations

import argparse
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING

from claire_mpi.maps.choices import INTERPOLATIONS, POINT_SUFFIXES

if TYPE_CHECKING:
    from mpi4py import MPI

_KEYWORDS = ("labels", "inverse", "interpolation", "smoothing", "reference", "fill", "modulate")
_VOXELS_PER_RANK = 4_000_000
"""With fewer, resampling an image once is not worth another rank."""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="DIR", help="the folder that register wrote, or its registration.h5")
    add("input", metavar="INPUT", help="an image, series, label map or .csv in the moving space")
    add("-o", "--output", metavar="OUTPUT", required=True, help="the file to write")
    add("--inverse", action="store_true", help="go from the fixed space to the moving one")
    add("--labels", action="store_true", help="INPUT holds label ids, which are never mixed")
    add("--interpolation", choices=INTERPOLATIONS, help="default: linear, or nearest for labels")
    add("--smoothing", type=float, default=0.0, metavar="VOXELS", help="of each label's outline")
    add("--reference", metavar="IMAGE", help="write on this image's grid")
    add("--fill", type=float, help="the value beyond INPUT, and in its NaN patches")
    add("--modulate", action="store_true", help="multiply by the determinant, to preserve mass")
    add(
        "--space",
        type=str.lower,
        choices=("ras", "lps"),
        default="ras",
        help="the frame of points (default: ras)",
    )


def useful_ranks(args: argparse.Namespace) -> int:
    from claire_mpi.io.headers import read_header

    if Path(args.input).suffix.lower() in POINT_SUFFIXES:
        return 1
    return max(1, prod(read_header(args.input).geometry.shape) // _VOXELS_PER_RANK)


def run(args: argparse.Namespace, comm: MPI.Comm) -> None:
    from claire_mpi.maps.mapping import load_map

    keywords = {name: getattr(args, name) for name in _KEYWORDS}
    load_map(args.result, comm).apply(args.input, args.output, space=args.space, **keywords)
