"""Curves as inline SVG."""

import math
from collections.abc import Sequence
from html import escape
from itertools import groupby

_WIDTH, _HEIGHT, _LEFT, _TOP, _BOTTOM = 520, 230, 46, 26, 34


def chart(title: str, stages: Sequence[str], values: Sequence[float | None]) -> str:
    """Plot values by iteration, with a band per stage; on a log scale if they span a decade."""
    known = [value for value in values if value is not None]
    if not known:
        return ""
    positive = [value for value in known if value > 0]
    logarithmic = min(known) >= 0 and bool(positive) and max(positive) > 10 * min(positive)
    if logarithmic:
        low, high = math.floor(math.log10(min(positive))), math.ceil(math.log10(max(positive)))
        ticks = [10.0**power for power in range(low, high + 1, -((low - high) // 6))]
        if ticks[-1] < 10.0**high:
            ticks.append(10.0**high)
    else:
        ticks = _round_ticks(min(0, *known), max(0, *known) or 1)
    scale = (lambda v: math.log10(max(v, ticks[0]))) if logarithmic else float

    def y(value: float) -> float:
        fraction = (scale(value) - scale(ticks[0])) / (scale(ticks[-1]) - scale(ticks[0]))
        return _HEIGHT - _BOTTOM - fraction * (_HEIGHT - _BOTTOM - _TOP)

    def x(step: float) -> float:
        return _LEFT + (step + 0.5) / len(values) * (_WIDTH - _LEFT - 8)

    bands, lines = [], []
    for number, (stage, group) in enumerate(groupby(range(len(values)), stages.__getitem__)):
        steps = list(group)
        left, width = x(steps[0] - 0.5), x(len(steps)) - x(0)
        bands.append(
            f'<rect class="band{number % 2}" x="{left:.1f}" y="{_TOP}" width="{width:.1f}"'
            f' height="{_HEIGHT - _BOTTOM - _TOP}"><title>{escape(stage)}</title></rect>'
            + _label(left + width / 2, _TOP - 8, str(number + 1) if width > 12 else "")
        )
        points = [f"{x(s):.1f} {y(v):.1f}" for s in steps if (v := values[s]) is not None]
        if points:
            lines.append(f'<path class="curve" d="M{" ".join(points)}"/>')
            lines.append(f'<path class="dots" d="M{points[-1]}h0"/>')
    for tick in ticks:
        bands.append(f'<path class="rule" d="M{_LEFT} {y(tick):.1f}H{_WIDTH - 8}"/>')
        bands.append(_label(_LEFT - 6, y(tick) + 4, f"{tick:g}", "end"))
    for step in _round_ticks(0, len(values)):
        if step < len(values) and step == int(step):
            bands.append(_label(x(step), _HEIGHT - _BOTTOM + 15, f"{step:g}"))
    bands.append(_label((_LEFT + _WIDTH) / 2, _HEIGHT - 3, "iteration"))
    return (
        f"<figure><figcaption>{escape(title)}</figcaption>"
        f'<svg class="chart" role="img" viewBox="0 0 {_WIDTH} {_HEIGHT}">'
        f"{''.join(bands + lines)}</svg></figure>"
    )


def _round_ticks(low: float, high: float) -> list[float]:
    power = 10.0 ** math.floor(math.log10((high - low) / 6))
    step = next(m * power for m in (1, 2, 5, 10, 20) if (high - low) / (m * power) <= 6)
    return [n * step for n in range(math.floor(low / step), math.ceil(high / step) + 1)]


def _label(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'
