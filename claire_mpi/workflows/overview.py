"""The overview of many registrations, the worst first: summary.csv and report.html."""

import csv
import io
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any
from urllib.parse import quote

import numpy as np

from claire_mpi import __version__
from claire_mpi.io.points import as_cell
from claire_mpi.io.storage.output import write_text

TABLE, PAGE = "summary.csv", "report.html"
FIGURES = ("relative_mismatch", "det_min", "det_max", "folded_voxels", "seconds")
STATUS_STYLES = {"failed": "bad", "doubted": "doubtful", "trusted": "good"}
"""The statuses of a registration, the worst first, and their colours on the page."""
FEWEST_PEERS, DEVIATIONS, LEAST_GAP = 5, 4.0, 0.15
"""An outlier lies below the median by so many robust standard deviations, and by at least this."""


@dataclass(frozen=True)
class Entry:
    """One registration. A `summary` with nothing but a verdict is that of one that failed.

    `folder` is where its result lies within the output, and `line` its place among the inputs.
    """

    folder: str
    fixed: str
    moving: str
    line: int
    summary: Mapping[str, Any]
    thumbnail: str = ""
    dice: float | None = None
    outlier: str = ""

    @property
    def status(self) -> str:
        return {None: "failed", False: "doubted", True: "trusted"}[self.summary.get("trusted")]

    @property
    def shown_status(self) -> str:
        """The status in the words of the messages. summary.csv keeps the value "doubted"."""
        return "flagged" if self.status == "doubted" else self.status

    @property
    def row(self) -> dict[str, Any]:
        """Its row of summary.csv."""
        return {
            "status": self.status,
            "trusted": self.status == "trusted",
            **{name: getattr(self, name) for name in ("folder", "fixed", "moving", "line")},
            **{name: self.summary.get(name) for name in (*FIGURES, "verdict")},
            "warnings": " | ".join(self.summary.get("warnings", [])),
            **{name: self.summary.get(name) for name in ("confirmed", "contradicted")},
            "dice": self.dice,
            "outlier": self.outlier,
        }


def ranked(entries: Sequence[Entry]) -> list[Entry]:
    """Return the entries with their outliers marked, and the worst first."""
    rows = [entry.row for entry in entries]
    remarks = zip(_outliers(rows, "confirmed"), _outliers(rows, "dice"), strict=True)
    marked = [
        replace(entry, outlier="; ".join(filter(None, found)))
        for entry, found in zip(entries, remarks, strict=True)
    ]

    def rank(entry: Entry) -> tuple[Any, ...]:
        scores = (1 if s is None else s for s in (entry.dice, entry.summary.get("confirmed")))
        return list(STATUS_STYLES).index(entry.status), not entry.outlier, *scores

    return sorted(marked, key=rank)


def tally(entries: Sequence[Entry]) -> str:
    statuses = [entry.shown_status for entry in entries]
    names = [name for name in ("failed", "flagged", "trusted") if name in statuses]
    text = ", ".join(f"{statuses.count(name)} {name}" for name in names)
    outliers = sum(bool(entry.outlier) for entry in entries)
    return f"{text}; {outliers} far from the rest" if outliers else text


def write_overview(stage: Path, top: Path, job: str, title: str, entries: Sequence[Entry]) -> None:
    """Write both files for `ranked` entries into `stage`, from the calling rank alone.

    The entries' folders count from `top`.
    """
    write_csv(stage / TABLE, [entry.row for entry in entries])
    cells = [_figures(entry.row) for entry in entries]
    shown = [name for name in cells[0] if any(row[name] for row in cells)]
    lines = (
        _line(entry, [row[name] for name in shown], top)
        for entry, row in zip(entries, cells, strict=True)
    )
    words = {
        "job": job,
        "title": escape(title),
        "tally": tally(entries),
        "mood": _style(entries[0]),
        "columns": "".join(f"<th>{name}</th>" for name in shown),
        "rows": "".join(lines),
        "style": files("claire_mpi.report").joinpath("page.css").read_text("utf-8"),
        "version": escape(__version__),
    }
    page = files("claire_mpi.workflows").joinpath("overview.html").read_text("utf-8")
    write_text(stage / PAGE, Template(page).substitute(words))


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows with the same keys, from the calling rank alone."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows([as_cell(_plain(value, 6)) for value in row.values()] for row in rows)
    write_text(path, text.getvalue())


def _outliers(rows: list[dict[str, Any]], column: str) -> Iterator[str]:
    """Yield for each row a remark if its score is far below the others', or else nothing."""
    scores = np.array([row[column] for row in rows if row[column] is not None])
    median = limit = -np.inf
    if len(scores) >= FEWEST_PEERS:
        median = np.median(scores)
        limit = median - max(DEVIATIONS * 1.4826 * np.median(np.abs(scores - median)), LEAST_GAP)
    for score in (row[column] for row in rows):
        low = score is not None and score < limit
        yield f"{column} is {score:.2f}, where the median is {median:.2f}" if low else ""


def _figures(row: Mapping[str, Any]) -> dict[str, str]:
    """The HTML of a row's figures, by the heading of their column."""
    confirmed, ends = row["confirmed"], [row[key] for key in ("det_min", "det_max")]
    linear = None in ends or np.isclose(ends[0], ends[1], rtol=1e-3)
    meter = f'{confirmed or 0:.0%}<meter value="{confirmed or 0:.3f}"></meter>'
    return {
        "Confirmed": "" if confirmed is None else meter,
        "Contradicted": "" if row["contradicted"] is None else f"{row['contradicted']:.0%}",
        "Dice": "" if row["dice"] is None else f"{row['dice']:.3f}",
        "Determinant": "" if linear else " to ".join(_plain(end, 2) for end in ends),
    }


def _line(entry: Entry, figures: list[str], top: Path) -> str:
    name, report = escape(entry.folder or f"line {entry.line}"), f"{entry.folder}/{PAGE}"
    if entry.status != "failed" and os.path.exists(top / report):
        name = f'<a href="./{quote(os.fsencode(report))}">{name}</a>'
    picture = entry.thumbnail and f'<img src="{entry.thumbnail}" alt="" loading="lazy">'
    # The verdict of a trusted result says the same in every row, and that of a flagged one
    # repeats its warnings.
    remarks = [entry.outlier, *entry.summary.get("warnings", [])]
    if entry.status != "trusted" and not remarks[1:]:
        remarks.append(entry.summary["verdict"])
    status = f"{entry.shown_status}<br>outlier" if entry.outlier else entry.shown_status
    return (
        f'<tr class="{_style(entry)}"><th>{status}</th>'
        f"<td>{picture}</td><td>{name}<p>{escape(entry.moving)} → {escape(entry.fixed)}</p>"
        + "".join(f'<p class="remark">{escape(remark)}</p>' for remark in remarks if remark)
        + f"</td>{''.join(f'<td>{figure}</td>' for figure in figures)}</tr>\n"
    )


def _style(entry: Entry) -> str:
    flagged = entry.outlier and entry.status == "trusted"
    return STATUS_STYLES["doubted" if flagged else entry.status]


def _plain(value: Any, digits: int) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value + 0.0:.{digits}g}"
    return "" if value is None else str(value)
