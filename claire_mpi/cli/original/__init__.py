"""The command lines and files of the original CLAIRE: `claire -mr ...` and `clairetools ...`.

This module, `flags` and `tables` import without NumPy or MPI.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from math import prod
from typing import TYPE_CHECKING

from claire_mpi.cli.launch import launcher
from claire_mpi.cli.original.flags import Flags, OriginalParser
from claire_mpi.cli.original.tables import CLAIRE, TOOLS

if TYPE_CHECKING:
    from mpi4py import MPI


def main(words: Sequence[str]) -> int:
    """Run `claire` with the original's flags, and return its exit status."""
    parser = OriginalParser("claire", "-mr REFERENCE -mt TEMPLATE -x PREFIX", CLAIRE)
    words = parser.with_config(words)
    return launcher.execute(_register, parser.parse_command(words), main, words, _solver_ranks)


def tools_main(argv: Sequence[str] | None = None) -> int:
    """Run `clairetools`, and return its exit status."""
    parser = OriginalParser("clairetools", "ACTION", TOOLS)
    words = parser.with_config(sys.argv[1:] if argv is None else argv)
    return launcher.execute(_act, parser.parse_command(words), tools_main, words, _tool_ranks)


def _register(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    from claire_mpi.cli.original.solve import register

    register(Flags(args, comm))


def _act(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    from claire_mpi.cli.original.tools import act

    act(Flags(args, comm))


def _solver_ranks(args: argparse.Namespace, effort: float = 1.0) -> int:
    """The ranks that the first input can keep busy."""
    from claire_mpi.io.headers import read_header
    from claire_mpi.registration.resources.plan import VOXELS_PER_RANK

    given = vars(args)
    if "nx" in given:
        return int(effort * prod(args.nx) / VOXELS_PER_RANK)
    paths = [given[name] for name in ("mr", "v1", "ifile") if name in given]
    if paths and not paths[0].endswith(".bin"):
        return int(effort * prod(read_header(paths[0]).geometry.shape) / VOXELS_PER_RANK)
    return sys.maxsize if {"mrc", "mrf"} & given.keys() else 1


def _tool_ranks(args: argparse.Namespace) -> int:
    return _solver_ranks(args, effort=0.1)
