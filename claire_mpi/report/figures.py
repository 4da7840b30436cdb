"""Pictures as data addresses, and drawings as inline SVG."""

import base64
import io
import math
from collections.abc import Sequence
from html import escape
from itertools import groupby

import numpy as np

from claire_mpi.kernels.library import Array

SHRINK_TO_GROW = ("#1c4f9c", "#6fa3d6", "#f6f4ef", "#ee9566", "#b01f2b")
FOLDED = "#00e050"

_GRID_LINES, _GRID_SAMPLES = 28, 110
_WIDTH, _HEIGHT, _LEFT, _TOP, _BOTTOM = 520, 230, 46, 26, 34


def windows(fixed: Array, warped: Array) -> tuple[tuple[float, float], tuple[float, float]]:
    """For both images, the values to show as black and white.

    Images of like contrast get the same grey for the same tissue. Their darkest pixels do not
    count in that: a scan's surroundings are often filled with a value far below all tissue.
    """
    first, second = _window(fixed), _window(warped)
    both = (grey(fixed, *first) > 2) & (grey(warped, *second) > 2)
    f, w = fixed[both], warped[both]
    if f.size > 1 and f.std() * w.std() > 0 and np.corrcoef(f, w)[0, 1] > 0.7:
        low, high = (np.array(first) - f.mean()) * w.std() / f.std() + w.mean()
        second = low, high
    return first, second


def _window(values: Array) -> tuple[float, float]:
    low, high = np.percentile(values, [0.5, 99.7])
    low, high = (low, high) if high > low else (values.min(), values.max())
    return float(low), float(high if high > low else low + max(1, abs(low)))


def grey(image: Array, low: float, high: float) -> Array:
    return np.asarray(np.rint(255 * np.clip((image - low) / (high - low), 0, 1)).astype(np.uint8))


def overlay(fixed: Array, moving: Array) -> Array:
    """Magenta and green, which add up to grey where both agree."""
    return np.dstack([fixed, moving, fixed])


def volume_change(determinant: Array, limit: float, anatomy: Array) -> Array:
    """log₂ of the determinant, from -limit to limit, shaded by the anatomy."""
    place = np.log2(np.maximum(determinant, 1e-30)) / limit
    colours = np.array([_rgb(colour) for colour in SHRINK_TO_GROW])
    stops = np.linspace(-1, 1, len(colours))
    picture = np.dstack([np.interp(place, stops, channel) for channel in colours.T])
    picture *= 0.8 + 0.2 / 255 * anatomy[..., None]
    picture[determinant <= 0] = _rgb(FOLDED)
    return picture.astype(np.uint8)


def _rgb(colour: str) -> list[int]:
    return list(bytes.fromhex(colour[1:]))


def data_address(pixels: Array) -> str:
    from PIL import Image

    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "PNG", compress_level=1)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def deformed_grid(shift: Array, aspect: float) -> str:
    """A square grid, moved by `shift` (2, rows, columns), in a box that fills its picture."""
    shape = np.array(shift.shape[1:])
    places = (np.indices(shift.shape[1:]) + shift + 0.5) * (1000 / shape)[:, None, None]
    places = np.rint(np.clip(places, -1e4, 1e4)).astype(int)[::-1]
    counts = _GRID_LINES * np.array([1, aspect]) / max(1, aspect)
    paths = []
    for axis, lines in enumerate((places, places.transpose(0, 2, 1))):
        step = max(1, round(shape[axis] / counts[axis]))
        along = np.unique(np.linspace(0, lines.shape[2] - 1, _GRID_SAMPLES).astype(int))
        for line in lines[:, step // 2 :: step][..., along].transpose(1, 2, 0):
            paths.append("M" + " ".join(map(str, line.ravel().tolist())))
    return (
        '<svg class="grid" viewBox="0 0 1000 1000" preserveAspectRatio="none">'
        f'<path d="{"".join(paths)}"/></svg>'
    )


def chart(title: str, stages: Sequence[str], values: Sequence[float | None]) -> str:
    """Values against the step, a numbered band a stage; logarithmic if they span a decade."""
    known = [value for value in values if value is not None]
    if not known:
        return ""
    positive = [value for value in known if value > 0]
    logarithmic = min(known) >= 0 and bool(positive) and max(positive) > 10 * min(positive)
    if logarithmic:
        low, high = math.floor(math.log10(min(positive))), math.ceil(math.log10(max(positive)))
        ticks = [10.0**power for power in range(low, high + 1, -((low - high) // 6))]
        ticks += [10.0**high] * (ticks[-1] < 10.0**high)
    else:
        ticks = _round_ticks(min(0, *known), max(0, *known) or 1)
    scale = (lambda v: math.log10(max(v, ticks[0]))) if logarithmic else float

    def y(value: float) -> float:
        share = (scale(value) - scale(ticks[0])) / (scale(ticks[-1]) - scale(ticks[0]))
        return _HEIGHT - _BOTTOM - share * (_HEIGHT - _BOTTOM - _TOP)

    def x(step: float) -> float:
        return _LEFT + (step + 0.5) / len(values) * (_WIDTH - _LEFT - 8)

    bands, lines = [], []
    for number, (stage, group) in enumerate(groupby(range(len(values)), stages.__getitem__)):
        steps = list(group)
        left, width = x(steps[0] - 0.5), x(len(steps)) - x(0)
        bands.append(
            f'<rect class="band{number % 2}" x="{left:.1f}" y="{_TOP}" width="{width:.1f}"'
            f' height="{_HEIGHT - _BOTTOM - _TOP}"><title>{escape(stage)}</title></rect>'
            + _label(left + width / 2, _TOP - 8, str(number + 1) * (width > 12))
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
    bands.append(_label((_LEFT + _WIDTH) / 2, _HEIGHT - 3, "step"))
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
