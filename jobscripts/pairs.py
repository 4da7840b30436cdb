"""Read a list of registrations: `pairs.py LIST` counts its rows, `pairs.py LIST N` prints row N.

A row is FIXED, MOVING, DIR, separated by tabs, commas or semicolons. Under a header that names
fixed and moving, they may stand in any order and among other columns. Blank rows, rows that begin
with # and whatever is above the header are passed over. Fields are printed ending in NUL.
"""

import csv
import os
import sys
from itertools import product

from claire_mpi.errors import InputError
from claire_mpi.text import read_text

DELIMITERS = "\t,;"
FOLDER_NAMES = ("dir", "directory", "folder", "out", "output", "result")


def read_pairs(path: str) -> list[list[str]]:
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path).split("\n"), 1)
        if line.strip(" " + DELIMITERS) and not line.lstrip().startswith("#")
    ]
    header, delimiters, columns, width = _find_header(path, lines)
    rows: dict[str, list[str]] = {}
    for number, line in lines:
        if number <= header:
            continue
        splits = (_cells(line, delimiter) for delimiter in delimiters)
        cells = next((split for split in splits if max(columns) < len(split) <= width), None)
        if cells is None or not all(row := [cells[column] for column in columns]):
            raise InputError(f"{path}, line {number}: expected FIXED, MOVING, DIR")
        if rows.setdefault(os.path.realpath(row[2]), row) is not row:
            raise InputError(f"{path}, line {number}: an earlier row also writes to {row[2]}")
    if not rows:
        raise InputError(f"{path}: holds no pairs")
    return list(rows.values())


def _find_header(path: str, lines: list[tuple[int, str]]) -> tuple[int, str, list[int], int]:
    """Its line or 0, the delimiters to try, the three columns, and how many there are in all."""
    for (number, line), delimiter in product(lines, DELIMITERS):
        names = _cells(line.lower(), delimiter)
        if "fixed" in names and "moving" in names:
            others = [name for name in names if name and name not in ("fixed", "moving")]
            folders = [name for name in others if name in FOLDER_NAMES] or others
            if len(folders) != 1:
                raise InputError(f"{path}, line {number}: name the column of folders dir")
            columns = [names.index(name) for name in ("fixed", "moving", *folders)]
            return number, delimiter, columns, len(names)
    return 0, DELIMITERS, [0, 1, 2], 3


def _cells(line: str, delimiter: str) -> list[str]:
    """Without the empty ones at the end, which spreadsheets leave."""
    row = next(
        csv.reader([line.rstrip(" " + delimiter)], delimiter=delimiter, skipinitialspace=True)
    )
    return [cell.strip() for cell in row]


def main(path: str, row: str | None = None) -> int:
    try:
        pairs = read_pairs(path)
        if row is not None and not 1 <= int(row) <= len(pairs):
            raise InputError(f"{path}: has rows 1 to {len(pairs)}, not {row}")
    except (InputError, csv.Error) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    if row is None:
        print(len(pairs))
    else:
        # The locale of a batch job may not know the names' letters.
        sys.stdout.buffer.write("".join(f"{name}\0" for name in pairs[int(row) - 1]).encode())
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
