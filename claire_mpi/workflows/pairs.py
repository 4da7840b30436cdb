"""Lists of pairs, as people and spreadsheets write them. Imports without NumPy or MPI.

A row is FIXED, MOVING and perhaps DIR, separated by tabs, commas or semicolons. Under a header that
names fixed and moving, they may stand in any order and among other columns. Blank rows, rows that
begin with # and whatever is above the header are passed over.
"""

import csv
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from claire_mpi.errors import InputError
from claire_mpi.io.sources import Source
from claire_mpi.options import fields_of
from claire_mpi.registration.method import Settings
from claire_mpi.text import read_text

DELIMITERS = "\t,;"
FOLDER_NAMES = ("dir", "directory", "folder", "out", "output", "result")
OWN_OPTIONS = ("fixed_mask", "moving_mask", "initial")
"""Columns that give a row a setting of its own."""
LABELS = ("fixed_labels", "moving_labels")
"""Columns with label maps, by which a row's result is scored."""
_CELL = rf' *+(?:"(?:[^"]|"")*+"|(?!"))[^{DELIMITERS}\n]*+'
_RECORD = re.compile(rf"[ \t]*#[^\n]*\n|{_CELL}(?:[{DELIMITERS}]{_CELL})*+\n")


@dataclass(frozen=True)
class Row:
    """One pair. `fault` says what is wrong with it, and `others` names its unused cells."""

    line: int
    fixed: Source = ""
    moving: Source = ""
    folder: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    labels: tuple[Source, ...] = ()
    fault: str = ""
    others: tuple[str, ...] = ()

    @classmethod
    def of(cls, where: str, line: int, cells: Mapping[str, Any]) -> "Row":
        """Make it from the cells that are not empty, by the names of their columns."""
        labels = tuple(cells[name] for name in LABELS if name in cells)
        if "fixed" not in cells or "moving" not in cells:
            return cls(line, fault=f"{where} {line}: expected FIXED, MOVING")
        if len(labels) == 1:
            return cls(line, fault=f"{where} {line}: give both {' and '.join(LABELS)}, or neither")
        options = {name: cells[name] for name in OWN_OPTIONS if name in cells}
        others = tuple({*cells} - {"fixed", "moving", "dir", *LABELS, *options})
        folder = str(cells.get("dir", ""))
        return cls(line, cells["fixed"], cells["moving"], folder, options, labels, others=others)


def listed_pairs(pairs: Any) -> list[Row]:
    """Return the rows of a list of tuples (fixed, moving[, dir]), or of dicts of columns."""
    if hasattr(pairs, "columns"):
        pairs = pairs.to_dict("records")
    if not isinstance(pairs, Iterable) or not (pairs := list(pairs)):
        raise InputError("pairs must be the path of a table, or a list of (fixed, moving)")
    rows = []
    for number, pair in enumerate(pairs, 1):
        if isinstance(pair, list | tuple) and len(pair) <= 3:
            pair = dict(zip(("fixed", "moving", "dir"), pair, strict=False))
        given = pair.items() if isinstance(pair, Mapping) else ()
        rows.append(Row.of("pair", number, {k: v for k, v in given if not _is_empty(v)}))
    return rows


def _is_empty(cell: Any) -> bool:
    """pandas gives NaN for an empty cell."""
    return cell is None or isinstance(cell, float) or (isinstance(cell, str) and not cell)


def read_pairs(path: str | os.PathLike[str], folders: bool = False) -> list[Row]:
    """Read the rows. With `folders`, each must name its DIR."""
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
        rows.append(Row.of(f"{path}, line", number, {k: v for k, v in cells.items() if v}))
    if not rows:
        raise InputError(f"{path}: holds no pairs")
    return rows


def unused_settings(rows: list[Row]) -> str:
    """Return a warning if columns name settings that a row cannot have for itself."""
    settings = {*fields_of(Settings), "config"} - {*OWN_OPTIONS}
    unused = ", ".join(sorted(settings & {name for row in rows for name in row.others}))
    return unused and f"these columns are ignored, although they name settings: {unused}"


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
    """Return the header's line or 0, the delimiters to try, and the columns' standard names."""
    for (number, line), delimiter in product(lines, DELIMITERS):
        names = [n.replace("-", "_").replace(" ", "_") for n in _cells(line.lower(), delimiter)]
        names = [re.sub(r"^(fixed|moving)_(image|file|path)$", r"\1", name) for name in names]
        names = [re.sub(r"^(fixed|moving)_(label|seg)$", r"\1_labels", name) for name in names]
        if "fixed" in names and "moving" in names:
            known = "", "fixed", "moving", *OWN_OPTIONS, *LABELS
            others = [name for name in names if name not in known]
            found = [name for name in others if name in FOLDER_NAMES] or others * folders
            if len(found) > 1 or (folders and not found):
                raise InputError(f"{path}, line {number}: name the column of folders dir")
            return number, delimiter, ["dir" if name in found else name for name in names]
    return 0, DELIMITERS, ["fixed", "moving", "dir"]


def _cells(line: str, delimiter: str) -> list[str]:
    """Split a row, and drop the empty cells that spreadsheets leave at its end."""
    reader = csv.reader([line.rstrip(" " + delimiter)], delimiter=delimiter, skipinitialspace=True)
    try:
        return [cell.strip() for cell in next(reader)]
    except csv.Error:
        return []
