"""`claire transport`: the motion of mass between two densities, and the frames in between."""

from __future__ import annotations

import argparse
from math import prod
from typing import TYPE_CHECKING

from claire_mpi.cli.flags import add_flags, from_flags
from claire_mpi.optimal_transport.settings import PRESETS, Settings

if TYPE_CHECKING:
    from mpi4py import MPI

_VOXELS_PER_RANK = 100_000  # with fewer, starting a rank costs more than it saves


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="the density at time 0")
    parser.add_argument("target", metavar="TARGET", help="the density to reach at time 1")
    parser.add_argument(
        "-o", "--output", metavar="DIR", required=True, help="the folder for the result"
    )
    parser.add_argument(
        "--frames",
        nargs="+",
        default=[],
        metavar="FRAME",
        help="densities to pass through, evenly spaced in time between SOURCE and TARGET",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing result")
    parser.add_argument("--quiet", action="store_true", help="print warnings and errors only")
    common = "model", "regularizer", "beta", "gamma", "time_steps", "resolution"
    add_flags(parser, Settings, PRESETS, common)


def useful_ranks(args: argparse.Namespace) -> int:
    from claire_mpi.io.headers import read_header

    return prod(read_header(args.source).geometry.shape) // _VOXELS_PER_RANK


def run(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    from claire_mpi.io.storage.folder import ResultFolder
    from claire_mpi.optimal_transport.api import transport
    from claire_mpi.optimal_transport.result import FILES
    from claire_mpi.progress import Progress

    inputs = [args.source, *args.frames, args.target]
    given = from_flags(args, Settings)
    with ResultFolder(args.output, comm, FILES, inputs, args.overwrite):
        result = transport(
            args.source, args.target, frames=args.frames, comm=comm, quiet=args.quiet, **given
        )
        result.save(args.output, overwrite=args.overwrite)
    mismatch = result.summary["relative_mismatch"]
    left = "the images are the same" if mismatch is None else f"{mismatch:.1%} of the mismatch left"
    Progress(comm, args.quiet).line(f"{left}, {result.summary['seconds']:.1f} s: {args.output}")
