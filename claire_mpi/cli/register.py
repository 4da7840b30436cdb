"""`claire register`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from claire_mpi.cli.flags import add_flags, add_warp_flag, from_flags
from claire_mpi.registration.method import COMMON, PRESETS, Settings, resolve

if TYPE_CHECKING:
    from mpi4py import MPI

    from claire_mpi.registration.resources.plan import Plan

FLAGGED = 3
"""The exit status of --strict for a result that is not trusted."""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fixed", metavar="FIXED", help="the reference image, which stays in place")
    add("moving", metavar="MOVING", help="the image that is aligned with it")
    add("-o", "--output", metavar="DIR", required=True, help="the folder for the result")
    add("--overwrite", action="store_true", help="replace an existing result")
    add("--resume", action="store_true", help="continue from the checkpoint in DIR, if any")
    add("--dry-run", action="store_true", help="print the grid, schedule and memory, and stop")
    add("--strict", action="store_true", help="exit with status 3 if the result is flagged")
    add("--no-report", action="store_true", help="leave out report.html")
    add_warp_flag(parser)
    add("--quiet", action="store_true", help="print warnings and errors only")
    add(
        "--checkpoint-interval",
        type=float,
        default=120.0,
        metavar="SECONDS",
        help="the time between checkpoints (default: 120)",
    )
    add_flags(parser, Settings, PRESETS, COMMON)


def useful_ranks(args: argparse.Namespace) -> int:
    return _plan(args).useful_ranks()


def run(args: argparse.Namespace, comm: MPI.Comm) -> int:
    from claire_mpi.parallel.failure import on_root

    if args.dry_run:
        on_root(comm, lambda: print("\n".join(_plan(args).lines(args.ranks))))
        return 0
    from claire_mpi.registration.api import register

    result = register(
        args.fixed,
        args.moving,
        args.output,
        comm=comm,
        resume=args.resume,
        overwrite=args.overwrite,
        report=not args.no_report,
        warp=args.warp,
        quiet=args.quiet,
        checkpoint_interval=args.checkpoint_interval,
        **from_flags(args, Settings),
    )
    return FLAGGED if args.strict and not result.summary["trusted"] else 0


def _plan(args: argparse.Namespace) -> Plan:
    from claire_mpi.io.headers import read_header
    from claire_mpi.maps.grids import with_spacing
    from claire_mpi.registration.resources.plan import Plan

    fixed, moving = read_header(args.fixed).geometry, read_header(args.moving).geometry
    settings = resolve(fixed.shape, **from_flags(args, Settings))
    if settings.fixed_spacing:
        fixed = with_spacing(fixed, settings.fixed_spacing, "--fixed-spacing")
    if settings.moving_spacing:
        moving = with_spacing(moving, settings.moving_spacing, "--moving-spacing")
    return Plan(fixed, moving, settings)
