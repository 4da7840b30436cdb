"""Tables of points: columns x, y and perhaps z, among any others."""

import csv
import io
import math
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from claire_mpi.io.storage.output import PathLike, write_text
from claire_mpi.io.voxels import Unusable, reading
from claire_mpi.kernels.library import Array
from claire_mpi.text import read_text

Row = tuple[int, list[str]]
"""A line number and the cells on that line."""

_DELIMITERS = ("\t", ";", "|", ",", " ")
_PREAMBLE = 50  # rows that may stand above the table
_MILLIMETRES = {None: 1.0, "mm": 1.0, "cm": 10.0, "m": 1e3, "um": 1e-3, "μm": 1e-3}
_AXIS = re.compile(r"#?\s*([xyz])(?:[\s_/(\[]+(mm|cm|m|um|μm)[)\]]?)?")
_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:([ '’])\d{3})+(?:[.,]\d+)?")
_TWO_MARKS = re.compile(r"[+-]?[1-9]\d{0,2}(?:([.,])\d{3})+(?!\1)[.,]\d+")
_SIGNS = {"ras": np.array([[1], [1], [1]]), "lps": np.array([[-1], [-1], [1]])}


@dataclass(frozen=True)
class PointTable:
    """`points` is (3, n) in RAS mm, with z = 0 if the file has none. The rest is the file's."""

    points: Array
    space: str
    header: list[str]
    rows: list[list[str]]
    columns: list[int]

    @property
    def ndim(self) -> int:
        return len(self.columns)


def read_points(path: PathLike, space: str = "ras", ndim: int = 2) -> PointTable:
    """Read a table in the frame `space` that has at least `ndim` coordinates. Not collective."""
    text = read_text(path)
    with reading(path):
        _check_frame(text, space)
        header, rows = _find_table(text)
        if frame := _lettered_frame(header):
            _require_frame(frame, space)
        columns, units = _coordinate_columns(_as_xyz(header))
        if len(columns) < ndim:
            raise Unusable("has columns x and y, but points of a volume also need z")
        cells = [_fitted(row, len(header)) for row in rows]
        # A column of units may be about another one, so only the coordinates' names settle it.
        if None in units and (other := _other_unit(header, cells)):
            line, unit = other
            raise Unusable(
                f"line {line} has the unit {unit}; state that of the coordinates in the header,"
                f" as in x ({unit}) or x (mm)"
            )
        scales = [_MILLIMETRES[unit] for unit in units]
        points = np.zeros((3, len(rows)))
        points[: len(columns)] = (_coordinates(cells, columns) * scales).T
    return PointTable(points * _SIGNS[space], space, header, [c for _, c in cells], columns)


def write_points(path: PathLike, table: PointTable, points: Array) -> None:
    """Write the table with `points` (3, n; RAS mm) as its coordinates, from this rank alone.

    The file is UTF-8 with decimal points, and has commas, or tabs if its name ends in .tsv.
    """
    text = io.StringIO()
    delimiter = "\t" if os.fspath(path).lower().endswith(".tsv") else ","
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    unit = " (mm)" if _other_unit(table.header, list(enumerate(table.rows))) else ""
    names = [axis + unit for axis in _lettered_frame(table.header) or "xyz"]
    values = (np.round(points * _SIGNS[table.space], 9) + 0.0).T.tolist()
    for row, coordinates in zip([table.header, *table.rows], [names, *values], strict=True):
        cells = [_as_text(cell) for cell in row]
        for column, value in zip(table.columns, coordinates, strict=False):
            cells[column] = str(value)
        writer.writerow(cells)
    write_text(path, text.getvalue())


def _as_text(cell: str) -> str:
    """An apostrophe keeps a spreadsheet from running a cell as a formula."""
    bare = cell.strip()
    formula = bare.startswith(("=", "+", "-", "@")) and len(bare) > 1
    return f"'{cell}" if formula and not _NUMBER.fullmatch(bare) else cell


def _check_frame(text: str, space: str) -> None:
    if re.match(r"\s*index\s*\n", text):
        raise Unusable("holds voxel indices, as its first line says; give world coordinates")
    stated = re.search(r"CoordinateSystem *= *(RAS|LPS|0|1)\b", text[:1000])
    if stated:
        _require_frame({"0": "ras", "1": "lps"}.get(stated[1], stated[1].lower()), space)


def _require_frame(frame: str, space: str) -> None:
    if frame != space:
        raise Unusable(f"says that its points are {frame.upper()}; pass --space {frame}")


def _lettered_frame(header: list[str]) -> str | None:
    """3D Slicer's tables name their columns r, a, s or l, p, s."""
    names = {_plain(cell).lower() for cell in header}
    return next((frame for frame in _SIGNS if names & {*frame, "x"} == {*frame}), None)


def _as_xyz(header: list[str]) -> list[str]:
    axes = dict(zip(_lettered_frame(header) or "", "xyz", strict=False))
    return [axes.get(_plain(cell).lower(), cell) for cell in header]


def _rows(text: str, delimiter: str, strict: bool = True) -> Iterator[Row]:
    """The rows that are not blank."""
    lines: Iterator[str] = io.StringIO(text)
    if delimiter == " ":
        lines = (" ".join(line.split()) + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if strict and any("\n" in cell for cell in cells) and text.count('"') % 2:
                raise csv.Error("a quotation mark is not closed")
            if any(cell.strip() for cell in cells):
                yield reader.line_num, cells
    except csv.Error as error:
        if strict:
            raise Unusable(f"line {reader.line_num}: {error}") from None


def _find_table(text: str) -> tuple[list[str], list[Row]]:
    """The header, made up if there is none, and the rows below it."""
    starts = {d: list(islice(_rows(text, d, strict=False), _PREAMBLE)) for d in _DELIMITERS}
    for delimiter, start in starts.items():
        for at, (_, cells) in enumerate(start):
            if {"x", "y"} <= {match[1] for match in map(_axis, _as_xyz(cells)) if match}:
                header = cells[1:] if cells[0] == "#" and delimiter == " " else cells
                rows = list(islice(_rows(text, delimiter), at + 1, None))
                rows = [row for row in rows if row[1] != cells and not _is_comment(row[1])]
                return _without_empty_columns(header, rows)
    for delimiter, start in starts.items():
        sound = [cells for _, cells in start if _made_up_header(cells)]
        if made_up := _made_up_header(max(sound, key=_count_numbers, default=[])):
            # Above the first row of numbers may stand titles, but not a header of other names.
            at = next(n for n, (_, row) in enumerate(start) if _count_numbers(row) > 1)
            above = [row for _, row in start[:at] if not _is_comment(row)]
            if all(sum(map(bool, row)) < sum(map(bool, made_up)) for row in above):
                rows = list(islice(_rows(text, delimiter), at, None))
                return _without_empty_columns(made_up, [r for r in rows if not _is_comment(r[1])])
    if unknown := re.search(r"\bx *[(\[]([^)\]\n]{1,20})[)\]]", text[:10_000], re.IGNORECASE):
        raise Unusable(f"gives x in {unknown[1]!r}, where mm, cm, m, um or no unit is expected")
    raise Unusable("has no columns named x and y; start it with a line such as x,y,z")


def _is_comment(cells: list[str]) -> bool:
    """A row whose first cell is a name such as #3 still has its coordinates."""
    return cells[0].startswith("#") and _count_numbers(cells) < 2


def _count_numbers(cells: list[str]) -> int:
    return sum(_number(cell) is not None for cell in cells)


def _without_empty_columns(header: list[str], rows: list[Row]) -> tuple[list[str], list[Row]]:
    if not rows:
        raise Unusable("holds no points")
    for column in reversed([at for at, name in enumerate(header) if not name.strip()]):
        if not any("".join(cells[column : column + 1]).strip() for _, cells in rows):
            for cells in (header, *(cells for _, cells in rows)):
                del cells[column : column + 1]
    return [name.strip() for name in header], rows


def _made_up_header(cells: list[str]) -> list[str] | None:
    """Names for a row of two or three numbers, with a name before or after them at most."""
    kinds = "".join("n" if _number(c) is not None else "t" if c.strip() else " " for c in cells)
    if not re.fullmatch(r" *(t?n{2,3}|n{2,3}t) *", kinds):
        return None
    axes = iter("xyz")
    return [next(axes) if kind == "n" else "name" if kind == "t" else "" for kind in kinds]


def _plain(cell: str) -> str:
    """Without wide digits, no-break spaces, invisible marks and typographic minus signs."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
        cell = "".join(c for c in cell if unicodedata.category(c) != "Cf")
    return cell.strip()


def _axis(cell: str) -> re.Match[str] | None:
    return _AXIS.fullmatch(_plain(cell).lower())


def _coordinate_columns(header: list[str]) -> tuple[list[int], list[str | None]]:
    found = sorted((m[1], at, m[2]) for at, m in enumerate(map(_axis, header)) if m)
    if "".join(axis for axis, _, _ in found) not in ("xy", "xyz"):
        raise Unusable("has several columns for one of x, y and z; rename all but one")
    return [at for _, at, _ in found], [unit for _, _, unit in found]


def _other_unit(header: list[str], rows: list[Row]) -> tuple[int, str] | None:
    """The first line, and its unit, on which a column of units names a length other than mm."""
    for column in (at for at, name in enumerate(header) if name.lower() in ("unit", "units")):
        for line, cells in rows:
            if _MILLIMETRES.get(unit := _plain(cells[column]).lower(), 1) != 1:
                return line, unit
    return None


def _fitted(row: Row, width: int) -> Row:
    line, cells = row
    if "".join(cells[width:]).strip():
        raise Unusable(
            f"line {line} has {len(cells)} cells instead of {width};"
            " with decimal commas, part the columns by semicolons"
        )
    return line, (cells + [""] * width)[:width]


def _number(cell: str) -> str | None:
    """A number without its marks between thousands, where those are beyond doubt."""
    cell = _plain(cell)
    if _NUMBER.fullmatch(cell):
        return cell
    grouped = _GROUPED.fullmatch(cell) or _TWO_MARKS.fullmatch(cell)
    return cell.replace(grouped[1], "") if grouped else None


def _coordinates(rows: list[Row], columns: list[int]) -> Array:
    values = []
    marks: dict[str, str] = {}
    for line, cells in rows:
        for axis, column in zip("xyz", columns, strict=False):
            number = _number(cells[column])
            value = math.inf if number is None else float(number.replace(",", "."))
            if number is None or abs(value) > 1e15:
                raise Unusable(f"line {line}: {axis} is {cells[column][:40]!r}, not a coordinate")
            marks |= {mark: f"{number} (line {line})" for mark in ".," if mark in number}
            values.append(value)
    if len(marks) > 1:
        raise Unusable(
            f"has both {marks['.']} and {marks[',']}; use one decimal mark, and none for thousands"
        )
    return np.reshape(values, (len(rows), len(columns)))
