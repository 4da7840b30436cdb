"""What a job ends with: a table, and a page of it. From the calling rank alone."""

import csv
import io
import os
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any
from urllib.parse import quote

from claire_mpi import __version__
from claire_mpi.io.points import as_cell
from claire_mpi.io.storage.output import write_text

Rows = Sequence[Mapping[str, Any]]

STATUS_STYLES = {"failed": "bad", "doubted": "doubtful", "trusted": "good"}
"""The statuses of a pair, the worst first, and their colours on a page."""


def write_csv(path: Path, rows: Rows) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows([as_cell(_plain(value, 6)) for value in row.values()] for row in rows)
    write_text(path, text.getvalue())


def tally(rows: Rows) -> str:
    statuses = [row["status"] for row in rows]
    return ", ".join(f"{statuses.count(name)} {name}" for name in STATUS_STYLES if name in statuses)


def write_page(path: Path, top: Path, title: str, rows: Rows) -> None:
    """The rows of a batch, the worst first, each with a link to its own report."""

    def line(row: Mapping[str, Any]) -> str:
        name, report = (
            escape(row["folder"] or f"line {row['line']}"),
            f"{row['folder']}/report.html",
        )
        if row["status"] != "failed" and (top / report).exists():
            name = f'<a href="./{quote(os.fsencode(report))}">{name}</a>'
        determinant = " to ".join(_plain(row[key], 3) for key in ("det_min", "det_max") if row[key])
        figures = _plain(row["relative_mismatch"], 3), determinant, _plain(row["seconds"], 3)
        remarks = "".join(f"<p>{escape(row[key])}</p>" for key in ("verdict", "warnings"))
        return (
            f'<tr class="{STATUS_STYLES[row["status"]]}"><th>{row["status"]}</th>'
            f"<td>{name}<p>{escape(row['moving'])} → {escape(row['fixed'])}</p></td>"
            f"{''.join(f'<td>{figure}</td>' for figure in figures)}<td>{remarks}</td></tr>\n"
        )

    page = Template(files("claire_mpi.workflows").joinpath("overview.html").read_text("utf-8"))
    style = files("claire_mpi.report").joinpath("page.css").read_text("utf-8")
    words = {"title": escape(title), "tally": tally(rows), "mood": STATUS_STYLES[rows[0]["status"]]}
    body = "".join(map(line, rows))
    write_text(path, page.substitute(words, style=style, rows=body, version=escape(__version__)))


def _plain(value: Any, digits: int) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value + 0.0:.{digits}g}"
    return "" if value is None else str(value)
