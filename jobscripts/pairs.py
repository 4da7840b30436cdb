"""Read a list of registrations: `pairs.py LIST` counts its rows, `pairs.py LIST N` prints row N.

The list is read as `claire batch` reads it. Each row needs FIXED, MOVING and DIR, which are printed
as they stand, ending in NUL. Other columns are passed over.
"""

import os
import sys

from claire_mpi.errors import InputError
from claire_mpi.workflows.pairs import Row, read_pairs


def checked_rows(path: str) -> list[Row]:
    """A job array is refused whole, before it waits in the queue."""
    rows: dict[str, Row] = {}
    for row in read_pairs(path, folders=True):
        if row.fault:
            raise InputError(row.fault)
        if rows.setdefault(os.path.realpath(row.folder), row) is not row:
            raise InputError(f"{path}, line {row.line}: an earlier row also writes to {row.folder}")
    return list(rows.values())


def main(path: str, number: str | None = None) -> int:
    try:
        rows = checked_rows(path)
        if number is not None and not 1 <= int(number) <= len(rows):
            raise InputError(f"{path}: has rows 1 to {len(rows)}, not {number}")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    if number is None:
        print(len(rows))
    else:
        row = rows[int(number) - 1]
        # The locale of a batch job may not know the names' letters.
        sys.stdout.buffer.write(f"{row.fixed}\0{row.moving}\0{row.folder}\0".encode())
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
