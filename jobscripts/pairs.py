"""Read a list of registrations: `pairs.py LIST` counts its rows, `pairs.py LIST N` prints row N.

A row is FIXED, MOVING, DIR, separated by tabs, commas or semicolons. Blank rows, rows that begin
with # and a header that begins with "fixed" are passed over. Fields are printed ending in NUL.
"""

import csv
import os
import sys

from claire_mpi.errors import InputError
from claire_mpi.text import read_text


def read_pairs(path: str) -> list[list[str]]:
    rows: dict[str, list[str]] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if not line.strip(" \t,;") or line.lstrip().startswith("#"):
            continue
        splits = (next(csv.reader([line], delimiter=d, skipinitialspace=True)) for d in "\t,;")
        row = next(([word.strip() for word in split] for split in splits if len(split) == 3), [""])
        if not all(row):
            raise InputError(f"{path}, line {number}: expected FIXED, MOVING, DIR")
        if not rows and row[0].lower() == "fixed":
            continue
        if rows.setdefault(os.path.realpath(row[2]), row) is not row:
            raise InputError(f"{path}, line {number}: an earlier row also writes to {row[2]}")
    if not rows:
        raise InputError(f"{path}: holds no pairs")
    return list(rows.values())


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
        print(*pairs[int(row) - 1], sep="\0", end="\0")
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
