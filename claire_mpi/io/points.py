"""Tables of points: columns x, y and perhaps z, among any others."""

import csv
import io
import math
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Any

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.io import markups, units
from claire_mpi.io.storage.output import PathLike, write_text
from claire_mpi.io.voxels import Unusable, reading
from claire_mpi.kernels.library import Array
from claire_mpi.text import flag, read_text

Row = tuple[int, list[str]]
"""A line number and the cells on that line."""

_DELIMITERS = ("\t", ";", "|", ",", " ")
_PREAMBLE = 50  # rows that may stand above the table
_WRITTEN = (".csv", ".tsv", ".txt", ".fcsv", ".mrk.json", ".pts")
_AXIS = re.compile(
    r"#?\s*(?:(?:centroid|cent(?:er|re)|pos(?:ition)?|coord(?:inate)?)[\s_.]*)?([xyz])"
    r"(?:\s*[(\[](?P<sure>[^()\[\]]+)[)\]]|(?:\s+in)?[\s_/.]+(?P<bare>[^\W\d_]+)\.?)?"
)
_AMBIGUOUS = ("in", "u", "mu", "ang", "ft", "pm", "dm")  # as in x_in, which may be "input"
_OTHER_CODES = ("m", "cm", "nm", "index", "foot", "feet")  # that a column of labels may hold
_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:([ '’])\d{3})+(?:[.,]\d+)?")
_TWO_MARKS = re.compile(r"[+-]?[1-9]\d{0,2}(?:([.,])\d{3})+(?!\1)[.,]\d+")
_NUMBERED = ("0 1 ", "0 1 2 ", "_ 0 1 ", "_ 0 1 2 ")  # pandas' header for columns without names
_TOTALS = "(grand |sub)?totale?s?|sum(me|a)?|gesamt|mean|average|avg|mittelwert|moyenne|median"
_EXTREMES = r"min(imum)?|max(imum)?|sd|std\.? ?(dev)?|stdev|count|\d\d%"
_SIGNS = {"ras": np.array([[1], [1], [1]]), "lps": np.array([[-1], [-1], [1]])}


@dataclass(frozen=True)
class PointTable:
    """`points` is (3, n) in RAS mm, with z = 0 if the file has none. The rest is the file's."""

    points: Array
    space: str
    header: list[str]
    rows: list[list[str]]
    columns: list[int]
    kind: str = "table"
    """Or "elastix", "fcsv" or "json"."""
    document: Any = None
    notices: tuple[str, ...] = ()

    @property
    def ndim(self) -> int:
        return len(self.columns)


def read_points(path: PathLike, space: str = "ras", ndim: int = 2) -> PointTable:
    """Read a table in the frame `space` that has at least `ndim` coordinates. Not collective."""
    text, kind, document = read_text(path), "table", None
    notices: tuple[str, ...] = ()
    with reading(path):
        if text.lstrip().startswith("{") or os.fspath(path).lower().endswith(".json"):
            kind, (document, stated, found) = "json", markups.from_json(text)
            _require_frame(stated, space)
            header, rows, text = ["label", "x", "y", "z"], list(enumerate(found, 1)), ""
        else:
            _require_frame(markups.stated_frame(text) or space, space)
            if markups.is_elastix(text):
                kind, text = "elastix", markups.from_elastix(text)
            header, rows = _find_table(text)
            if version := re.match(r"# Markups fiducial file version = (\S+)", text):
                kind, document, header[0] = "fcsv", version[1], header[0].rpartition("= ")[2]
                # Slicer 5 writes more cells than it names.
                header += [""] * (max(len(cells) for _, cells in rows) - len(header))
        _require_frame(_lettered_frame(header) or space, space)
        columns, words = _coordinate_columns(_as_xyz(header))
        if len(columns) < ndim:
            raise Unusable("has columns x and y, but points of a volume also need z")
        if kind == "table" and (footer := _summary_rows(rows)):
            line, rows = footer[0][0], rows[: -len(footer)]
            notices = (
                f"{path}: from line {line} on it holds totals, which are not read as points",
            )
        cells = [_fitted(row, len(header)) for row in rows]
        scales = _scales(words, header, cells, text)
        points = np.zeros((3, len(rows)))
        points[: len(columns)] = (_coordinates(cells, columns) * scales).T
    contents = [row for _, row in cells]
    points *= _SIGNS[space]
    return PointTable(points, space, header, contents, columns, kind, document, notices)


def as_rows(points: Any, space: str, name: str) -> Array:
    """Return points from Python as rows of x, y and perhaps z, in mm.

    Named columns, as in a DataFrame, a dict or a record array, are taken by their names.
    """
    fields = getattr(getattr(points, "dtype", None), "names", None)
    keys = list(fields or getattr(points, "columns", points if isinstance(points, dict) else ()))
    header = [str(key) for key in keys]
    try:
        if not any(map(_axis, _as_xyz(header))):
            return np.array(points, float, ndmin=2)
        _require_frame(_lettered_frame(header) or space, space)
        columns, words = _coordinate_columns(_as_xyz(header))
        if any(words) and not all(words):
            raise Unusable("states the unit of some coordinates only; state it for each")
        scales = [units.millimetres(word or "mm") for word in words]
        return np.column_stack([np.array(points[keys[at]], float) for at in columns]) * scales
    except Unusable as error:
        raise InputError(f"{name}: {error}") from None
    except (TypeError, ValueError):
        raise InputError(f"{name} must be rows of x, y, z, all of them numbers") from None


def check_name(path: PathLike) -> str:
    """The suffix of a file of points that is to be written."""
    suffix = next((s for s in _WRITTEN if os.fspath(path).lower().endswith(s)), None)
    if suffix is None:
        raise InputError(f"{path}: the name of a table must end in one of {', '.join(_WRITTEN)}")
    return suffix


def write_points(path: PathLike, table: PointTable, points: Array) -> None:
    """Write the table with `points` (3, n; RAS mm) as its coordinates, from this rank alone.

    The file is UTF-8 with decimal points, and has commas, or tabs if its name ends in .tsv.
    """
    suffix, text = check_name(path), io.StringIO()
    values = (np.round(points * _SIGNS[table.space], 9) + 0.0).T.tolist()
    lowered = [name.lower() for name in table.header]
    named = next((lowered.index(name) for name in ("label", "name", "id") if name in lowered), None)
    labels = [f"P{n}" if named is None else row[named] for n, row in enumerate(table.rows, 1)]
    if suffix == ".mrk.json":
        document = table.document if table.kind == "json" else None
        return write_text(path, markups.to_json(document, table.space, labels, values))
    if suffix == ".pts" or (suffix == ".txt" and table.kind == "elastix"):
        in_lps = (np.round(points * _SIGNS["lps"], 9) + 0.0).T[:, : table.ndim]
        return write_text(path, markups.to_elastix(in_lps.tolist()))

    writer = csv.writer(text, delimiter="\t" if suffix == ".tsv" else ",", lineterminator="\n")
    rows, columns = table.rows, table.columns
    if suffix != ".fcsv":
        unit = " (mm)" if _other_unit(table.header, list(enumerate(rows))) else ""
        rows = [table.header, *rows]
        values.insert(0, [axis + unit for axis in _lettered_frame(table.header) or "xyz"])
    elif table.kind == "fcsv" and table.header[:14] == markups.FCSV_COLUMNS:
        # Before 4.11, Slicer took every such file for RAS.
        text.write(
            markups.fcsv_head(
                table.space,
                table.document if table.space == "ras" or table.document[0] > "4" else "4.11",
            )
        )
    else:
        text.write(markups.fcsv_head(table.space, "4.11"))
        rows = [[str(n), *"0000001110", label, "", ""] for n, label in enumerate(labels, 1)]
        columns = [1, 2, 3]
    for row, coordinates in zip(rows, values, strict=True):
        cells = list(row) if suffix == ".fcsv" else [as_cell(cell) for cell in row]
        for column, value in zip(columns, coordinates, strict=False):
            cells[column] = str(value)
        writer.writerow(cells)
    write_text(path, text.getvalue())


def as_cell(cell: str) -> str:
    """An apostrophe keeps a spreadsheet from running a cell as a formula."""
    bare = cell.strip()
    formula = bare.startswith(("=", "+", "-", "@")) and len(bare) > 1
    return f"'{cell}" if formula and not _NUMBER.fullmatch(bare) else cell


def _scales(words: list[str | None], header: list[str], rows: list[Row], text: str) -> list[float]:
    """The millimetres in each coordinate's unit. One that may or may not be theirs is refused."""
    scales = [units.millimetres(word or "mm") or 1.0 for word in words]
    if all(words):
        return scales
    if set(scales) != {1}:
        raise Unusable("states the unit of some coordinates only; state it for each")
    if other := _other_unit(header, rows):
        raise _in_doubt(*other)
    for line, remark in enumerate(text.split("\n", rows[0][0])[: rows[0][0] - 1], 1):
        if stated := re.fullmatch(
            r"\W*(?:\w+[ _])?units?\s*[:=,;\t]\s*([^,;\t]+?)\W*", remark, re.I
        ):
            if scale := units.millimetres(stated[1]):
                return [scale] * len(words)
            raise _in_doubt(line, stated[1])
        for word in re.findall(r"[^\W\d_]{2,}|(?:(?<=\bin )|(?<=[(\[]))m\b", remark):
            # One that the header holds is about another column.
            is_header = any(word in re.findall(r"[^\W\d_]+", name) for name in header)
            if (
                not is_header
                and word.lower() not in _AMBIGUOUS
                and units.millimetres(word) not in (None, 1)
            ):
                raise _in_doubt(line, word)
    return scales


def _in_doubt(line: int, unit: str) -> Unusable:
    example = f"x ({unit}) or x (mm)" if units.millimetres(unit) else "x (mm), and convert them"
    return Unusable(
        f"line {line} has the unit {unit}; state that of the coordinates in the header, as in"
        f" {example}"
    )


def _require_frame(frame: str, space: str) -> None:
    if frame != space:
        raise Unusable(f"says that its points are {frame.upper()}; pass {flag('--space', frame)}")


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
                if _have_row_names(rows, len(header), text):
                    header = ["name", *header] if "name" not in header else ["", *header]
                return _without_empty_columns(header, rows)
    for delimiter, start in starts.items():
        if (
            start
            and start[0][1][1:]
            and (names := "".join(f"{c.strip() or '_'} " for c in start[0][1])) in _NUMBERED
        ):
            rows = list(islice(_rows(text, delimiter), 1, None))
            if names[0] != "_" and not any("." in cell for _, cells in rows for cell in cells):
                raise Unusable(
                    f"its first line, {','.join(names.split())}, may be a point or the numbers"
                    " of the columns; start the file with a line such as x,y,z"
                )
            return [
                dict(zip("012", "xyz", strict=True)).get(c.strip(), "") for c in start[0][1]
            ], rows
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
        raise Unusable(f"gives x in {unknown[1]!r}, which is not a unit of length")
    raise Unusable("has no columns named x and y; start it with a line such as x,y,z")


def _summary_rows(rows: list[Row]) -> list[Row]:
    """The rows of totals or means that a spreadsheet or ImageJ puts below a table."""

    def named(row: Row, words: str) -> bool:
        return any(re.fullmatch(rf"({words})\W*", _plain(cell), re.I) for cell in row[1])

    footer = list(takewhile(lambda row: named(row, f"{_TOTALS}|{_EXTREMES}"), rows[:0:-1]))[::-1]
    # On its own, "Max" may well be a landmark's name.
    return footer if any(named(row, _TOTALS) for row in footer) else []


def _have_row_names(rows: list[Row], columns: int, text: str) -> bool:
    """R's write.table begins each row with a name, for which the header has no cell."""
    names = [cells[0] for _, cells in rows]
    if len(set(names)) < len(rows) or any(len(c) != columns + 1 or not c[-1] for _, c in rows):
        return False
    # A bare number may as well be the first half of a coordinate with a decimal comma.
    quoted = len(re.findall(r'^"', text, re.M)) >= len(rows)
    counted = len(rows) > 1 and names == [str(n) for n in range(1, len(rows) + 1)]
    return quoted or counted or not _count_numbers(names)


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
    match = _AXIS.fullmatch(_plain(cell).lower())
    word = match and (match["sure"] or match["bare"])
    known = not word or (units.millimetres(word) and match and match["bare"] not in _AMBIGUOUS)
    return match if known else None


def _coordinate_columns(header: list[str]) -> tuple[list[int], list[str | None]]:
    matches = [(at, m) for at, m in enumerate(map(_axis, header)) if m]
    # Beside x, a column such as "centroid x" is another one.
    matches = [(at, m) for at, m in matches if not m[0][: m.start(1)].strip("# ")] or matches
    found = sorted((m[1], at, m["sure"] or m["bare"]) for at, m in matches)
    if not {"x", "y"} <= {axis for axis, _, _ in found}:
        raise Unusable("has no columns named x and y")
    if "".join(axis for axis, _, _ in found) not in ("xy", "xyz"):
        raise Unusable("has several columns for one of x, y and z; rename all but one")
    return [at for _, at, _ in found], [unit for _, _, unit in found]


def _other_unit(header: list[str], rows: list[Row]) -> tuple[int, str] | None:
    """The first line, and its unit, on which a column of units names a length other than mm."""
    for column, name in enumerate(header):
        # Under another name, it shows by one unit in every row.
        words = {_plain(cells[column]).lower() for _, cells in rows}
        alike = len(words) == 1 and words.isdisjoint((*_AMBIGUOUS, *_OTHER_CODES))
        if not (alike or re.search(r"(?<![a-z])(units?|uom)\b", name.lower())):
            continue
        for line, cells in rows:
            unit = _plain(cells[column])
            if units.millimetres(unit) not in (None, 1) or units.counts_voxels(unit):
                return line, unit
    return None


def _fitted(row: Row, width: int) -> Row:
    line, cells = row
    if "".join(cells[width:]).strip():
        raise Unusable(
            f"line {line} has {len(cells)} cells instead of {width};"
            " with decimal commas, separate the columns by semicolons"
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
