"""`claire flow`: optical flow between two images, or through a folder of frames."""

from __future__ import annotations

import argparse
import os
from itertools import pairwise
from math import prod
from typing import TYPE_CHECKING

from claire_mpi import options
from claire_mpi.cli.flags import add_flags, from_flags
from claire_mpi.errors import InputError
from claire_mpi.optical_flow.settings import FORMATS, PRESETS, FlowSettings

if TYPE_CHECKING:
    from mpi4py import MPI

_PIXELS_PER_RANK = 400_000  # with fewer, starting a rank costs more than it saves


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("first", metavar="FIRST", help="a 2D or 3D image, or a folder of frames")
    parser.add_argument(
        "second", metavar="SECOND", nargs="?", help="the image that the flow points into"
    )
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        action="append",
        help="a .flo file, a .nii.gz ITK field, a .png colour wheel or a .json summary; may be"
        " repeated. For a folder of frames, a folder",
    )
    parser.add_argument(
        "--formats",
        nargs="+",
        choices=FORMATS,
        metavar="|".join(FORMATS),
        help="what to write for each pair in a folder (default: flo, and nii.gz for volumes)",
    )
    parser.add_argument("--quiet", action="store_true", help="print warnings and errors only")
    add_flags(parser, FlowSettings, PRESETS, ("solver", "alpha", "penalty", "lighting"))


def useful_ranks(args: argparse.Namespace) -> int:
    from claire_mpi.io.headers import read_header

    return prod(read_header(_frames(args)[0][1]).geometry.shape) // _PIXELS_PER_RANK


def run(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    from claire_mpi.io.images import open_image
    from claire_mpi.optical_flow import inputs
    from claire_mpi.optical_flow.api import flow
    from claire_mpi.optical_flow.result import check_target
    from claire_mpi.parallel.failure import on_root

    given = from_flags(args, FlowSettings)
    settings = on_root(comm, lambda: options.build(FlowSettings, PRESETS, **given))
    names, paths = zip(*on_root(comm, lambda: _frames(args)), strict=True)
    grid = inputs.common_level([open_image(path, comm) for path in paths], comm, settings).grid
    outputs = on_root(comm, lambda: [_outputs(args, name, grid.ndim) for name in names[:-1]])
    jobs = list(zip(pairwise(paths), outputs, strict=True))

    # Whatever can be refused is refused before the first solve.
    for pair, targets in jobs:
        for target in targets:
            check_target(target, grid, pair)
    for path in paths if len(jobs) > 1 else ():
        image = open_image(path, comm)
        inputs.value_range(image, grid, image.read(grid, grid.dtype))

    for pair, targets in jobs:
        result = flow(*pair, comm=comm, quiet=args.quiet, **vars(settings))
        for target in targets:
            result.save(target)


def _frames(args: argparse.Namespace) -> list[tuple[str, str]]:
    """Return the name and the path of each frame."""
    from claire_mpi.optical_flow.sequence import frames_in

    if args.second is not None:
        return [("first", args.first), ("second", args.second)]
    return [(name, str(path)) for name, path in frames_in(args.first).items()]


def _outputs(args: argparse.Namespace, name: str, ndim: int) -> list[str]:
    """Return the files to write for the pair that begins with the frame `name`."""
    if args.second is not None:
        if args.formats:
            raise InputError("--formats is for a folder of frames; for one pair, repeat -o")
        return list(args.output)
    folder, *others = args.output
    if others or not folder or folder.lower().endswith(tuple(f".{kind}" for kind in FORMATS)):
        raise InputError(f"{args.first}: a folder of frames takes one -o, which names a folder")
    if os.path.realpath(folder) == os.path.realpath(args.first):
        raise InputError(f"{folder}: holds the frames; write the flows to another folder")
    formats = args.formats or ["flo" if ndim == 2 else "nii.gz"]
    return [os.path.join(folder, f"{name}_flow.{kind}") for kind in formats]
