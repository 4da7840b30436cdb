"""Lists of pairs, as people and spreadsheets write them. Imports without NumPy or MPI.

A row is FIXED, MOVING and perhaps DIR, separated by tabs, commas or semicolons. Under a header that
names fixed and moving, they may stand in any order and among other columns. Blank rows, rows that
begin with # and whatever is above the header are passed over.
"""

import csv
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product

from claire_mpi.errors import InputError
from claire_mpi.options import fields_of
from claire_mpi.registration.settings import Settings
from claire_mpi.text import read_text

DELIMITERS = "\t,;"
FOLDER_NAMES = ("dir", "directory", "folder", "out", "output", "result")
OWN_OPTIONS = ("fixed_mask", "moving_mask", "initial")
"""Columns that give a row a setting of its own."""
_CELL = rf' *+(?:"(?:[^"]|"")*+"|(?!"))[^{DELIMITERS}\n]*+'
_RECORD = re.compile(rf"[ \t]*#[^\n]*\n|{_CELL}(?:[{DELIMITERS}]{_CELL})*+\n")


@dataclass(frozen=True)
class Row:
    """`fault` says what is wrong with it, if anything is. `others` names its unused cells."""

    line: int
    fixed: str = ""
    moving: str = ""
    folder: str = ""
    options: dict[str, str] = field(default_factory=dict)
    fault: str = ""
    others: tuple[str, ...] = ()


def read_pairs(path: str | os.PathLike[str], folders: bool = False) -> list[Row]:
    """The rows. With `folders`, each must name its DIR."""
    lines = [(number, line) for number, line in _records(path) if line.strip(" " + DELIMITERS)]
    header, delimiters, names = _find_header(path, lines, folders)
    needed = ["fixed", "moving", "dir"][: 2 + folders]
    rows = []
    for number, line in (entry for entry in lines if entry[0] > header):
        splits = (_cells(line, delimiter) for delimiter in delimiters)
        tried = (dict(zip(names, s, strict=False)) for s in splits if len(s) <= len(names))
        cells = next((cells for cells in tried if all(map(cells.get, needed))), None)
        if cells is None:
            expected = ", ".join(needed).upper()
            rows.append(Row(number, fault=f"{path}, line {number}: expected {expected}"))
            continue
        options = {name: cells[name] for name in OWN_OPTIONS if cells.get(name)}
        others = tuple(name for name in cells if cells[name] and name not in (*needed, *options))
        named = cells["fixed"], cells["moving"], cells.get("dir", "")
        rows.append(Row(number, *named, options, others=others))
    if not rows:
        raise InputError(f"{path}: holds no pairs")
    return rows


def unused_settings(rows: list[Row]) -> str:
    """Return a warning if columns name settings that a row cannot have for itself."""
    settings = {*fields_of(Settings), "config"} - {*OWN_OPTIONS}
    unused = ", ".join(sorted(settings & {name for row in rows for name in row.others}))
    return unused and f"these columns are passed over, though they name settings: {unused}"


def _records(path: str | os.PathLike[str]) -> Iterator[tuple[int, str]]:
    """Yield each row's first line number and its text. A quoted cell may hold line breaks."""
    text, start, number = read_text(path) + "\n", 0, 1
    while start < len(text):
        record = _RECORD.match(text, start)
        if record is None:
            raise InputError(f"{path}, line {number}: a quotation mark is not closed")
        if not record[0].lstrip().startswith("#"):
            yield number, record[0][:-1]
        start, number = record.end(), number + record[0].count("\n")


def _find_header(
    path: str | os.PathLike[str], lines: list[tuple[int, str]], folders: bool
) -> tuple[int, str, list[str]]:
    """Its line or 0, the delimiters to try, and the columns' names, that of the folders as dir."""
    for (number, line), delimiter in product(lines, DELIMITERS):
        names = [n.replace("-", "_").replace(" ", "_") for n in _cells(line.lower(), delimiter)]
        names = [re.sub(r"^(fixed|moving)_(image|file|path)$", r"\1", name) for name in names]
        if "fixed" in names and "moving" in names:
            others = [name for name in names if name not in ("", "fixed", "moving", *OWN_OPTIONS)]
            found = [name for name in others if name in FOLDER_NAMES] or others * folders
            if len(found) > 1 or (folders and not found):
                raise InputError(f"{path}, line {number}: name the column of folders dir")
            return number, delimiter, ["dir" if name in found else name for name in names]
    return 0, DELIMITERS, ["fixed", "moving", "dir"]


def _cells(line: str, delimiter: str) -> list[str]:
    """Without the empty ones at the end, which spreadsheets leave."""
    reader = csv.reader([line.rstrip(" " + delimiter)], delimiter=delimiter, skipinitialspace=True)
    try:
        return [cell.strip() for cell in next(reader)]
    except csv.Error:
        return []
