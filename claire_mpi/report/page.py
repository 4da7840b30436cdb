"""The report's page, filled in from small arrays and the run's summary."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from itertools import groupby
from numbers import Integral, Real
from pathlib import PurePath
from string import Template
from typing import Any

import numpy as np

from claire_mpi import __version__
from claire_mpi.io.storage.output import PathLike, write_text
from claire_mpi.kernels.library import Array
from claire_mpi.report import figures
from claire_mpi.report.planes import Plane

Summary = Mapping[str, Any]

_SHOWN_APART = ("settings", "warnings", "verdict", "time")


def write_report(
    path: PathLike,
    pictures: Sequence[Plane],
    summary: Summary,
    history: Sequence[Mapping[str, Any]],
    names: Sequence[str],
) -> None:
    """Write the page atomically, from the calling rank alone.

    `summary` is what summary.json holds. Each entry of `history` has a stage, an iteration, an
    objective, a mismatch and a relative gradient. `names` are the fixed and the moving image's.
    """
    fixed, moving = (str(name) for name in names)
    warnings = summary.get("warnings", [])
    mood = "good" if summary.get("converged") and not warnings else "doubtful"
    stages = [str(entry.get("stage", "")) for entry in history]
    charts = [
        figures.chart(title, stages, [_finite(entry.get(key)) for entry in history])
        for key, title in (("mismatch", "Relative mismatch"), ("gradient", "Relative gradient"))
    ]
    columns = ("stage", "iteration", "objective", "mismatch", "gradient")
    page = Template(_resource("page.html")).substitute(
        _picture_sections(pictures),
        style=_resource("page.css"),
        version=escape(__version__),
        title=escape(f"{PurePath(moving).name} → {PurePath(fixed).name}"),
        fixed=escape(fixed),
        moving=escape(moving),
        layout="single" if len(pictures) == 1 else "triple",
        mood="bad" if summary.get("folded_voxels") else mood,
        verdict=_text(summary.get("verdict", summary.get("stop_reason", ""))),
        warnings="".join(f"<li>{_text(warning)}</li>" for warning in warnings),
        cards=_cards(summary),
        charts="".join(charts) or "<p>No steps were taken.</p>",
        stages="".join(f"<li>{escape(stage)}</li>" for stage, _ in groupby(stages)),
        steps=_rows([columns, *([entry.get(key) for key in columns] for entry in history)]),
        time=_time_bars(summary.get("time", {})),
        settings=_rows(_flat(summary.get("settings", {}))),
        figures=_rows(_flat({k: v for k, v in summary.items() if k not in _SHOWN_APART})),
    )
    write_text(path, page)


def _resource(name: str) -> str:
    return files("claire_mpi.report").joinpath(name).read_text(encoding="utf-8")


def _picture_sections(planes: Sequence[Plane]) -> dict[str, str]:
    fixed_window, moving_window = figures.windows(
        np.concatenate([plane.fixed.ravel() for plane in planes]),
        np.concatenate([plane.warped.ravel() for plane in planes]),
    )
    determinants = np.concatenate([plane.determinant.ravel() for plane in planes])
    changes = np.abs(np.log2(np.append(determinants[determinants > 0], 1)))
    limit = min(4.0, max(0.25, math.ceil(4 * np.percentile(changes, 99.5)) / 4))
    rows = dict.fromkeys(("before", "after", "flip", "grid", "determinant"), "")
    for plane in planes:
        fixed = figures.grey(plane.fixed, *fixed_window)
        before, warped = (figures.grey(i, *moving_window) for i in (plane.before, plane.warped))
        layers = _image(fixed, "fixed") + _image(before, "moving") + _image(warped, "warped")
        grid = _image(fixed, "fixed") + figures.deformed_grid(plane.shift, plane.aspect)
        change = figures.volume_change(plane.determinant, limit, fixed)
        rows["before"] += _panel(plane, _image(figures.overlay(fixed, before), "before"))
        rows["after"] += _panel(plane, _image(figures.overlay(fixed, warped), "after"))
        rows["flip"] += _panel(plane, layers)
        rows["grid"] += _panel(plane, grid)
        rows["determinant"] += _panel(plane, _image(change, "log-determinant"))
    return rows | {
        "ramp": ",".join(figures.SHRINK_TO_GROW),
        "folded": figures.FOLDED,
        "ticks": "".join(f"<span>×{2 ** (limit * t / 2):.3g}</span>" for t in range(-2, 3)),
    }


def _image(pixels: Array, role: str) -> str:
    return f'<img alt="{role}" src="{figures.data_address(pixels)}">'


def _panel(plane: Plane, content: str) -> str:
    """Panels of a row grow by their aspect, and so are equally high."""
    sides = "".join(f'<b class="side{at}">{side}</b>' for at, side in enumerate(plane.sides))
    return (
        f'<div class="panel" style="--aspect:{plane.aspect:.4f}">{content}{sides}'
        f"<span>{escape(plane.title)}</span></div>"
    )


def _cards(summary: Summary) -> str:
    mismatch, ranks = _finite(summary.get("relative_mismatch")), summary.get("ranks")
    cards = {
        "of the mismatch left": "–" if mismatch is None else f"{100 * mismatch:.3g}%",
        "determinant": " to ".join(_text(summary.get(k), 3) for k in ("det_min", "det_max")),
        "folded voxels": _text(summary.get("folded_voxels")),
        "iterations": _text(summary.get("iterations")),
        f"on {_text(ranks)} rank{'s' * (ranks != 1)}": f"{_text(summary.get('seconds'), 3)} s",
    }
    return "".join(f"<div><b>{value}</b>{label}</div>" for label, value in cards.items())


def _time_bars(seconds: Mapping[str, float]) -> str:
    longest = max([*seconds.values(), 1e-9])
    return "".join(
        f"<tr><td>{_text(name)}</td><td>{value:.2f} s</td>"
        f'<td class="bar"><i style="width:{100 * value / longest:.1f}%"></i></td></tr>'
        for name, value in sorted(seconds.items(), key=lambda item: -item[1])
    )


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterable[tuple[str, Any]]:
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _rows(rows: Iterable[Iterable[Any]]) -> str:
    return "".join(f"<tr>{''.join(f'<td>{_text(v)}</td>' for v in row)}</tr>" for row in rows)


def _finite(value: Any) -> float | None:
    return float(value) if isinstance(value, Real) and math.isfinite(value) else None


def _text(value: Any, digits: int = 4) -> str:
    """Any value as escaped text."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, Real):
        return f"{value:,.0f}" if 100 <= abs(float(value)) < 1e9 else f"{value:.{digits}g}"
    if isinstance(value, Mapping):
        return "(" + ", ".join(f"{_text(k)} {_text(v)}" for k, v in value.items()) + ")"
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(_text(item, digits) for item in value) or "–"
    return "–" if value is None else escape(str(value))
