"""The part of the page in which the reader moves through the slices.

Each stack is one tall image, held once in a style rule. The browser tints and overlays them.
"""

import base64
import io
from collections.abc import Iterator, Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.report import figures
from claire_mpi.report.figures import Scales
from claire_mpi.report.planes import Plane

_MOVING = ("before", "aligned", "warped")
_LOSSLESS_PIXELS = 150_000


def resource(name: str) -> str:
    return files("claire_mpi.report").joinpath(name).read_text(encoding="utf-8")


def viewer(planes: Sequence[Plane], deforms: bool) -> tuple[str, str]:
    """Return the HTML, and the style rules that hold its images."""
    scales = Scales.of(planes)
    # Where the affine part moves nothing, or is all there is, it would repeat another image.
    staged = deforms and not all(_same(p.before, p.aligned, scales) for p in planes)
    tabs, views, rules = "", "", ""
    first = int(np.argmax([plane.contradiction[plane.start] for plane in planes]))
    for number, plane in enumerate(planes):
        tabs += _pill("axis", str(number), escape(plane.title), number == first)
        views += _view(number, plane, scales, deforms, staged)
        for name, address in _images(plane, scales, deforms, staged):
            rules += f".axis{number} .{name} {{ background-image: url({address}); }}\n"
    tabs = f'<div class="pills tabs">{tabs}</div>' if len(planes) > 1 else ""
    return f'<div class="viewer">{tabs}{views}</div>', rules


def _same(one: Array, two: Array, scales: Scales) -> bool:
    return np.array_equal(figures.grey(one, *scales.moving), figures.grey(two, *scales.moving))


def _view(number: int, plane: Plane, scales: Scales, deforms: bool, staged: bool) -> str:
    def overlay(name: str, title: str) -> str:
        layers = "fixed magenta", f"{name} green", f"beyond-{name} veil"
        return f"<figure><figcaption>{title}</figcaption>{_panel(plane, title, layers)}</figure>"

    shown = ["fixed", "warped", "aligned", "before"] if staged else ["fixed", "warped", "before"]
    overlays = overlay("before", "Before")
    if staged:
        overlays += overlay("aligned", "After the affine stage")
    overlays += overlay("warped", "After")
    names = {"fixed": "Fixed", "warped": "Warped", "aligned": "Affine", "before": "Before"}
    flips = [f"{kind}{name} only-{name}" for name in shown[1:] for kind in ("", "beyond-")]
    pills = [_pill(f"show{number}", name, names[name], name == "fixed") for name in shown]
    count, maps = len(plane.numbers), ""
    if deforms:
        ticks = (2 ** (scales.limit * t / 2) for t in range(-2, 3))
        maps = Template(resource("map.html")).substitute(
            grid=_panel(plane, "The deformed grid", ["fixed faint"], _grids(plane)),
            change=_panel(plane, "The change of volume", ["change", "fixed relief"]),
            ramp=",".join(figures.SHRINK_TO_GROW),
            ticks="".join(f"<span>×{tick:.3g}</span>" for tick in ticks),
            folded=figures.FOLDED,
        )
    return Template(resource("view.html")).substitute(
        number=number,
        aspect=f"{plane.aspect:.4f}",
        count=count,
        last=count - 1,
        start=plane.start,
        slice=plane.numbers[plane.start],
        numbers=" ".join(map(str, plane.numbers)),
        hidden="hidden" if count == 1 else "",
        overlays=overlays,
        pills="".join(pills) + _pill(f"show{number}", "flicker", "Flicker", False),
        flip=_panel(plane, "Fixed against warped", ["fixed", *flips]),
        confidence=_confidence(plane),
        maps=maps,
    )


def _confidence(plane: Plane) -> str:
    if plane.confidence is None:
        return "<p>This result has no confidence map.</p>"
    return Template(resource("confidence.html")).substitute(
        panel=_panel(plane, "The confidence", ["fixed", "confidence", "beyond-warped veil"]),
        confirmed=figures.CONFIRMED,
        contradicted=figures.CONTRADICTED,
    )


def _pill(group: str, value: str, text: str, checked: bool) -> str:
    state = " checked" if checked else ""
    return f'<label><input type="radio" name="{group}" value="{value}"{state}>{text}</label>'


def _panel(plane: Plane, label: str, layers: Sequence[str], drawing: str = "") -> str:
    images = "".join(f'<i class="{classes}"></i>' for classes in layers)
    sides = "".join(f'<b class="side{at}">{side}</b>' for at, side in enumerate(plane.sides))
    return f'<div class="panel" role="img" aria-label="{label}">{images}{drawing}{sides}</div>'


def _grids(plane: Plane) -> str:
    lines = (
        figures.deformed_grid(np.array(s), plane.aspect)
        for s in zip(*plane.displacement, strict=True)
    )
    paths = (
        f'<path class="{"on" if n == plane.start else ""}" d="{d}"/>' for n, d in enumerate(lines)
    )
    return f'<svg viewBox="0 0 1000 1000" preserveAspectRatio="none">{"".join(paths)}</svg>'


def _images(plane: Plane, scales: Scales, deforms: bool, staged: bool) -> Iterator[tuple[str, str]]:
    def tall(stack: Array) -> Array:
        return stack.reshape(-1, stack.shape[-1])

    fixed = figures.grey(tall(plane.fixed), *scales.fixed)
    yield "fixed", _photograph(fixed)
    for name in (name for name in _MOVING if staged or name != "aligned"):
        values = tall(getattr(plane, name))
        moving = figures.beside(fixed, values, scales.moving)
        yield name, _photograph(moving)
        if (beyond := np.isnan(values)).any():
            yield f"beyond-{name}", _hatching(beyond)
    if plane.confidence is not None:
        yield "confidence", _paletted(*figures.confidence_tints(tall(plane.confidence)))
    if deforms:
        determinant = tall(plane.determinant)
        change = figures.volume_change(determinant, scales.limit)
        # JPEG would wash out a single folded voxel.
        yield "change", _address(change, "PNG") if determinant.min() <= 0 else _photograph(change)


def _photograph(pixels: Array) -> str:
    small = pixels.size <= _LOSSLESS_PIXELS
    return _address(pixels, "PNG") if small else _address(pixels, "JPEG", quality=82)


def _hatching(where: Array) -> str:
    period = max(4, where.shape[1] // 32)
    rows, columns = (np.arange(n, dtype=np.int32) % period for n in where.shape)
    stripes = np.equal.outer(rows, period - 1 - columns)
    return _paletted(
        where * (np.uint8(1) + stripes), [[0] * 4, [26, 32, 44, 255], [72, 84, 104, 255]]
    )


def _paletted(indices: Array, colours: list[list[int]]) -> str:
    return _address(indices, "PNG", bytes(np.ravel(colours).tolist()), compress_level=3)


def _address(pixels: Array, kind: str, palette: bytes = b"", **options: Any) -> str:
    from PIL import Image

    buffer, image = io.BytesIO(), Image.fromarray(np.ascontiguousarray(pixels))
    if palette:
        image.putpalette(palette, "RGBA")
    image.save(buffer, kind, **{"compress_level": 1} | options)
    return f"data:image/{kind.lower()};base64,{base64.b64encode(buffer.getvalue()).decode()}"
