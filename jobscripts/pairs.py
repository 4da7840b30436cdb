"""A list of registrations, read as `claire batch` reads it. Each row needs FIXED, MOVING and DIR.

    pairs.py LIST                            count the rows
    pairs.py LIST N                          print row N and its own options, each ending in NUL
    pairs.py LIST dirs                       print every DIR in that way
    pairs.py LIST --ranks-each N [OPTIONS]   under srun or mpirun: register all the rows

The last deals the rows to groups of ranks as `claire batch` does, but leaves each DIR where it is.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from claire_mpi.cli import batch
from claire_mpi.cli.flags import from_flags
from claire_mpi.cli.launch import launcher
from claire_mpi.cli.parser import Parser
from claire_mpi.errors import InputError
from claire_mpi.options import explicit
from claire_mpi.registration.method import PRESETS, Settings, resolve
from claire_mpi.workflows.pairs import Row, read_pairs, unused_settings

if TYPE_CHECKING:
    from mpi4py import MPI


def checked_rows(path: str) -> list[Row]:
    """A job array is refused whole, before it waits in the queue."""
    rows: dict[str, Row] = {}
    for row in read_pairs(path, folders=True):
        if row.fault:
            raise InputError(row.fault)
        if rows.setdefault(os.path.realpath(row.folder), row) is not row:
            raise InputError(f"{path}, line {row.line}: an earlier row also writes to {row.folder}")
    return list(rows.values())


def show(path: str, which: str | None = None) -> int:
    try:
        rows = checked_rows(path)
        if which not in (None, "dirs") and not 1 <= int(which) <= len(rows):
            raise InputError(f"{path}: has rows 1 to {len(rows)}, not {which}")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    if which is None:
        if warning := unused_settings(rows):
            print(f"warning: {warning}", file=sys.stderr)
        print(len(rows))
        return 0
    cells = [row.folder for row in rows]
    if which != "dirs":
        row = rows[int(which) - 1]
        own = [f"--{name.replace('_', '-')}={value}" for name, value in row.options.items()]
        cells = [row.fixed, row.moving, row.folder, *own]
    # The locale of a batch job may not know the names' letters.
    sys.stdout.buffer.write("".join(f"{cell}\0" for cell in cells).encode())
    return 0


def register_all(args: argparse.Namespace, comm: MPI.Intracomm) -> int:
    from claire_mpi.parallel.failure import on_root
    from claire_mpi.workflows.batch import register_rows

    options = explicit(Settings, PRESETS, **from_flags(args, Settings))
    resolve(**options)
    rows = on_root(comm, lambda: checked_rows(args.pairs))
    how = {"resume": True, "overwrite": args.overwrite, "report": not args.no_report}
    how["warp"] = args.warp
    with ExitStack() as held:
        # Other lists may be running from the same folder.
        claims = on_root(comm, lambda: held.enter_context(TemporaryDirectory("", ".claire-", ".")))
        entries = register_rows(
            rows, Path(), Path(claims), comm, args.ranks_each, args.quiet, how, options
        )
    return batch.exit_status([entry.row for entry in entries], args.strict)


def main(words: Sequence[str]) -> int:
    if len(words) in (1, 2) and not words[-1].startswith("--"):
        return show(*words)
    parser = Parser(prog="pairs.py", description=__doc__)
    batch.configure(parser, output=False)
    parser.set_defaults(ranks=1)
    return launcher.execute(register_all, parser.parse_command(words), main, words)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
