"""Lists of pairs, as people and spreadsheets write them. Imports without NumPy or MPI.

A row is FIXED, MOVING and perhaps DIR, separated by tabs, commas or semicolons. Under a header that
names fixed and moving, they may stand in any order and among other columns. Blank rows, rows that
begin with # and whatever is above the header are passed over.
"""

import csv
import os
import re
from dataclasses import dataclass, field
from itertools import product

from claire_mpi.errors import InputError
from claire_mpi.text import read_text

DELIMITERS = "\t,;"
FOLDER_NAMES = ("dir", "directory", "folder", "out", "output", "result")
OWN_OPTIONS = ("fixed_mask", "moving_mask", "initial")
"""Columns that give a row a setting of its own."""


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
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path).split("\n"), 1)
        if line.strip(" " + DELIMITERS) and not line.lstrip().startswith("#")
    ]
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
