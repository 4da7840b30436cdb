"""The report's page, filled in from small arrays and the run's summary."""

import base64
import hashlib
import math
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from itertools import groupby
from numbers import Integral, Real
from pathlib import PurePath
from string import Template
from typing import Any

import numpy as np

from claire_mpi import __version__
from claire_mpi.io.storage.output import PathLike, write_text
from claire_mpi.report.charts import chart
from claire_mpi.report.planes import Plane
from claire_mpi.report.viewer import resource, viewer

Summary = Mapping[str, Any]
History = Sequence[Mapping[str, Any]]

_SHOWN_APART = ("settings", "options", "choices", "warnings", "verdict", "time")
_LINEAR_FIGURES = (
    "trusted",
    "confirmed",
    "contradicted",
    "worst_region",
    "relative_mismatch",
    "distance",
    "motion",
    "evidence",
    "landmark_errors_mm",
    "landmark_errors_voxels",
    "seconds",
    "ranks",
    "peak_mb_per_rank",
)
_LINEAR_SETTINGS = (
    "transform",
    "initial",
    "fixed_mask",
    "moving_mask",
    "channel",
    "channel_weights",
    "landmarks",
    "match_labels",
    "axes",
    "clip",
    "rescale",
    "precision",
)
"""What the report of a linear transform lists. The rest describes the deformable solver."""
_COLUMNS = ("stage", "iteration", "objective", "mismatch", "gradient")


def write_report(
    path: PathLike,
    planes: Sequence[Plane],
    summary: Summary,
    history: History,
    names: Sequence[str],
    folder: str = "DIR",
) -> None:
    """Write the page atomically, from the calling rank alone.

    `summary` is what summary.json holds. Each entry of `history` has a stage, an iteration, an
    objective, a mismatch and a relative gradient. `names` are the fixed and the moving image's.
    """
    fixed, moving = (str(name) for name in names)
    settings, options = summary.get("settings", {}), summary.get("options", {})
    deforms = settings.get("transform", "deformable") == "deformable"
    verdict = summary.get("verdict", summary.get("stop_reason", ""))
    mood = "good" if summary.get("trusted", True) else "doubtful"
    slices, rules = viewer(planes, deforms)
    script = resource("viewer.js")
    command = ["claire", "register", fixed, moving, "-o", folder, *_flags(options)]
    others = {name: value for name, value in settings.items() if name not in options}
    figures = {name: value for name, value in summary.items() if name not in _SHOWN_APART}
    if not deforms:
        others = {name: value for name, value in others.items() if name in _LINEAR_SETTINGS}
        figures = {name: value for name, value in figures.items() if name in _LINEAR_FIGURES}
    page = Template(resource("page.html")).substitute(
        style=resource("page.css") + resource("viewer.css"),
        images=rules,
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        viewer=slices,
        version=escape(__version__),
        title=escape(f"{PurePath(moving).name} → {PurePath(fixed).name}"),
        fixed=escape(fixed),
        moving=escape(moving),
        mood="bad" if summary.get("folded_voxels") else mood,
        verdict=_text(verdict),
        warnings="".join(f"<li>{_text(warning)}</li>" for warning in summary.get("warnings", [])),
        cards=_cards(summary, deforms),
        convergence=_convergence(history) if deforms else "",
        command=escape(shlex.join(command)),
        options=_rows(_flat(options)) or _rows([["None: all are the defaults."]]),
        choices=_rows(_flat(summary.get("choices", {}))) or _rows([["Nothing."]]),
        settings=_rows(_flat(others)),
        figures=_rows(_flat(figures)),
        time=_time_bars(summary.get("time", {})),
    )
    write_text(path, page)


def _flags(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        flag, items = name.replace("_", "-"), value if isinstance(value, list) else [value]
        if isinstance(value, bool):
            yield f"--{flag}" if value else f"--no-{flag}"
        elif value is not None and items:
            for words in items if isinstance(items[0], list) else [items]:
                yield from (f"--{flag}", *map(str, words))


def _cards(summary: Summary, deforms: bool) -> str:
    cards, ranks = {}, summary.get("ranks")
    if summary.get("confirmed") is not None:
        title = f"of the image is confirmed, and {summary['contradicted']:.0%} contradicted"
        cards[title] = f"{summary['confirmed']:.0%}"
    if deforms:
        ends = (_text(summary.get(name), 3) for name in ("det_min", "det_max"))
        cards["change of volume"] = "×" + " to ×".join(ends)
        cards["folded voxels"] = _text(summary.get("folded_voxels"))
    if motion := summary.get("motion"):
        rotation, translation = motion["turn_degrees"], math.hypot(*motion["shift_mm"])
        title = "rotation, translation and scale" + (" (mirrored)" if motion["mirrored"] else "")
        cards[title] = f"{rotation:.1f}°, {translation:.3g} mm, ×{motion['scale']:.2f}"
    noun = "rank" if ranks == 1 else "ranks"
    cards[f"on {_text(ranks)} {noun}"] = f"{_text(summary.get('seconds'), 3)} s"
    return "".join(f"<div><b>{value}</b>{label}</div>" for label, value in cards.items())


def _convergence(history: History) -> str:
    stages = [str(entry.get("stage", "")) for entry in history]
    charts = "".join(
        chart(title, stages, [_finite(entry.get(key)) for entry in history])
        for key, title in (("mismatch", "Mismatch in each stage"), ("gradient", "Gradient"))
    )
    groups = groupby(history, lambda entry: entry.get("stage"))
    return Template(resource("convergence.html")).substitute(
        charts=charts or "<p>No steps were taken.</p>",
        stages="".join(f"<li>Stage {_text(n)}: {_stage([*own][-1])}</li>" for n, own in groups),
        steps=_rows([_COLUMNS, *([entry.get(key) for key in _COLUMNS] for entry in history)]),
    )


def _stage(last: Mapping[str, Any]) -> str:
    parts = [f"grid {' × '.join(map(_text, last['grid']))}"] if "grid" in last else []
    parts += [f"beta {_text(last['beta'], 3)}"] if "beta" in last else []
    count = last.get("iteration")
    steps = "1 iteration" if count == 1 else f"{_text(count)} iterations"
    return ", ".join([*parts, f"{steps} to a mismatch of {_text(last.get('mismatch'), 2)}"])


def _time_bars(seconds: Mapping[str, float]) -> str:
    longest = max([*seconds.values(), 1e-9])
    return "".join(
        f"<tr><td>{_text(name)}</td><td>{value:.2f} s</td>"
        f'<td class="bar"><i style="width:{100 * value / longest:.1f}%"></i></td></tr>'
        for name, value in sorted(seconds.items(), key=lambda item: -item[1])
        if value >= 0.005 * longest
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
    """Return any value as escaped text."""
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
