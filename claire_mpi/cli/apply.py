"""`claire apply`."""

from __future__ import annotations

import argparse
from math import prod
from typing import TYPE_CHECKING, Any

from claire_mpi.io.sources import is_table
from claire_mpi.maps.choices import COMPONENTS, INTERPOLATIONS

if TYPE_CHECKING:
    from mpi4py import MPI

_KEYWORDS = (
    "labels",
    "inverse",
    "interpolation",
    "smoothing",
    "reference",
    "fill",
    "modulate",
    "space",
    "spacing",
    "output_spacing",
    "components",
)
_VOXELS_PER_RANK = 4_000_000
"""With fewer, resampling an image once is not worth another rank."""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="DIR", help="a result's folder, an ITK field or a linear transform")
    add("input", metavar="INPUT", help="an image, label map, table or mesh in the moving space")
    add("-o", "--output", metavar="OUTPUT", required=True, help="the file to write")
    add("--inverse", action="store_true", help="map from the fixed space to the moving one")
    add("--labels", action="store_true", help="INPUT holds label ids, which are never mixed")
    add(
        "--interpolation",
        choices=INTERPOLATIONS,
        help="how INPUT is resampled (default: linear, or a mean onto coarser voxels;"
        " nearest for labels)",
    )
    add(
        "--smoothing",
        type=float,
        default=0.0,
        metavar="VOXELS",
        help="smooth each label's outline by this much",
    )
    add("--reference", metavar="IMAGE", help="write on this image's grid")
    sizes: dict[str, Any] = {"type": float, "nargs": "+", "metavar": "MM"}
    add("--spacing", help="INPUT's voxel sizes, if it lacks them or states them wrongly", **sizes)
    add("--output-spacing", help="the voxel sizes of the output", **sizes)
    add(
        "--components",
        choices=COMPONENTS,
        metavar="KIND",
        help=f"what INPUT's volumes are, so that they rotate with the tissue:"
        f" {', '.join(COMPONENTS)} (default: as its header says)",
    )
    add("--fill", type=float, help="the value outside INPUT, and where it is NaN")
    add("--modulate", action="store_true", help="multiply by the determinant, to preserve mass")
    add(
        "--space",
        type=str.lower,
        choices=("ras", "lps"),
        default="ras",
        help="the coordinate system of points, and of meshes that state none (default: ras)",
    )


def useful_ranks(args: argparse.Namespace) -> int:
    from claire_mpi.io.headers import read_header
    from claire_mpi.maps.meshes import is_mesh

    if is_table(args.input) or is_mesh(args.input):
        return 1
    return max(1, prod(read_header(args.input).geometry.shape) // _VOXELS_PER_RANK)


def run(args: argparse.Namespace, comm: MPI.Comm) -> None:
    from claire_mpi.maps.mapping import load_map

    keywords = {name: getattr(args, name) for name in _KEYWORDS}
    load_map(args.result, comm, args.reference).apply(args.input, args.output, **keywords)
