"""Converts the values of slices to greys, colours and lines."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.report.planes import Plane

SHRINK_TO_GROW = ("#1c4f9c", "#6fa3d6", "#f6f4ef", "#ee9566", "#b01f2b")
FOLDED, CONFIRMED, CONTRADICTED = "#00e050", "#2f8cff", "#ff5a1f"

_GRID_LINES, _GRID_SAMPLES = 22, 48
_SAMPLES, _TINTS = 30_000, 8


class Scales(NamedTuple):
    """The values that are black and white in each image, and the largest |log₂ det| in colour."""

    fixed: tuple[float, float]
    moving: tuple[float, float]
    limit: float

    @classmethod
    def of(cls, planes: Sequence[Plane]) -> "Scales":
        def some(name: str) -> Array:
            stacks = [getattr(plane, name) for plane in planes]
            return np.concatenate(
                [s.flat[:: s.size // _SAMPLES * 2 + 1] for s in stacks], dtype=float
            )

        determinants = some("determinant")
        changes = np.abs(np.log2(np.append(determinants[determinants > 0], 1)))
        limit = min(4.0, max(0.25, ceil(4 * np.percentile(changes, 99.5)) / 4))
        return cls(*windows(some("fixed"), some("warped")), limit)


def windows(fixed: Array, warped: Array) -> tuple[tuple[float, float], tuple[float, float]]:
    """Return the intensity window of each image: the values that are shown as black and white.

    Images of similar contrast get the same grey for the same tissue. Their darkest pixels are
    ignored for this, as a scan's surroundings are often filled with a value far below all tissue.
    """
    shown = np.isfinite(warped)
    first, second = _window(fixed), _window(warped[shown] if shown.any() else fixed)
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
    """Map a window to 8-bit greys. NaN is black."""
    levels = (image - low) * (255 / (high - low)) + 0.5
    return np.asarray(np.fmin(np.fmax(levels, 0), 255).astype(np.uint8))


def beside(fixed: Array, moving: Array, window: tuple[float, float]) -> Array:
    """Return the moving image in grey, and the `fixed` greys outside it, so no tint shows there."""
    return np.where(np.isnan(moving), fixed, grey(moving, *window))


def overlay(fixed: Array, moving: Array) -> Array:
    """Overlay in magenta and green, which add up to grey where both images agree."""
    return np.dstack([fixed, moving, fixed])


def volume_change(determinant: Array, limit: float) -> Array:
    """Colour log₂ of the determinant, from -limit to limit."""
    place = np.log2(np.maximum(determinant, 1e-30)) / limit
    colours, stops = np.array([rgb(colour) for colour in SHRINK_TO_GROW]), len(SHRINK_TO_GROW)
    ramp = [np.interp(np.linspace(0, stops - 1, 256), range(stops), c) for c in colours.T]
    image = np.array(ramp, np.uint8).T[grey(place, -1, 1)]
    image[determinant <= 0] = rgb(FOLDED)
    return np.asarray(image)


def confidence_tints(confidence: Array) -> tuple[Array, list[list[int]]]:
    """Return indices and their palette, which is transparent where the confidence is unknown."""
    steps = range(-_TINTS, _TINTS + 1)
    palette = [
        [*rgb(CONFIRMED if n > 0 else CONTRADICTED), abs(n) * (9 if n > 0 else 24)] for n in steps
    ]
    return np.rint(confidence.clip(0, 1) * 2 * _TINTS).astype(np.uint8), palette


def rgb(colour: str) -> list[int]:
    return list(bytes.fromhex(colour[1:]))


def deformed_grid(displacement: Array, aspect: float) -> str:
    """Return the SVG path of a deformed square grid, in a box of 1000 x 1000.

    `displacement` has the shape (2, rows, columns).
    """
    shape = np.array(displacement.shape[1:])
    cell = (1000 / shape)[:, None, None]
    places = (np.indices(displacement.shape[1:]) + displacement + 0.5) * cell
    counts = _GRID_LINES * np.array([1, aspect]) / max(1, aspect)
    paths = []
    for axis, lines in enumerate((places[::-1], places[::-1].transpose(0, 2, 1))):
        step = max(1, round(shape[axis] / counts[axis]))
        along = np.unique(np.linspace(0, lines.shape[2] - 1, _GRID_SAMPLES).astype(int))
        points = np.rint(np.clip(lines[:, step // 2 :: step][..., along], -1e4, 1e4)).astype(int)
        for line in np.diff(points, prepend=0).transpose(1, 2, 0):
            x, y, *rest = line.ravel().tolist()
            paths.append(f"M{x} {y}l" + " ".join(map(str, rest)).replace(" -", "-"))
    return "".join(paths)
