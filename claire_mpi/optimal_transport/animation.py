"""The animation of a result: the moving density, its velocity as arrows, and the target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import gather
from claire_mpi.parallel.layout import Layout

_SIDE = 288  # pixels along a panel's longer side
_CAPTION = 18
_ARROWS = 18  # along that side
_GREYS = 255  # The palette's last entry is the arrows' colour.
_SECONDS = 2.0


@dataclass(frozen=True)
class View:
    """Flattens fields of a box with sides `lengths` to panels. Volumes are averaged along axis 0.

    With `upward`, rows count from the bottom, as in a medical viewer. Fields are blocks of
    `layout`, in slabs. Making a panel is collective, and only rank 0's is of use.
    """

    layout: Layout
    lengths: Array
    upward: bool

    @property
    def size(self) -> tuple[int, int]:
        height, width = self.lengths[-2:]
        scale = _SIDE / max(height, width)
        return max(round(width * scale), _SIDE // 4), max(round(height * scale), _SIDE // 16)

    def panel(self, field: Array) -> Array:
        layout = self.layout
        if layout.ndim == 2:
            plane = gather(layout, field)
        else:
            part = np.zeros(layout.shape[1:]) if layout.place is None else field.sum(axis=0)
            plane = layout.total(part) / layout.shape[0]
        if layout.comm.rank:
            return np.ones(self.size[::-1], np.float32)
        plane = np.ascontiguousarray(plane[::-1] if self.upward else plane, np.float32)
        return np.asarray(Image.fromarray(plane).resize(self.size, Image.Resampling.BILINEAR))

    def motion(self, density: Array, velocity: Array) -> Array:
        """Return the mass-weighted velocity (right, down), in panel pixels per unit time."""
        mass = np.abs(density) / self.layout.max(np.abs(density))
        weight = self.panel(mass)
        # Where there is hardly any mass the velocity means little: let the arrows fade.
        weight = weight + 0.02 * weight.max()
        right = self.panel(mass * velocity[-1]) * self.size[0] / self.layout.shape[-1]
        down = self.panel(mass * velocity[-2]) * self.size[1] / self.layout.shape[-2]
        return np.array([right, -down if self.upward else down]) / weight


def write_gif(path: Path, panels: Sequence[Array], motions: Sequence[Array], goal: Array) -> None:
    """Write the animation. `panels` has one more entry than `motions`: the source."""
    peak = max(panels[0].max(), goal.max())
    gap = _SIDE // _ARROWS
    fastest = max(np.percentile(np.hypot(*motion), 99.5) for motion in motions)
    # Arrows never outgrow the true motion by more than a few times, lest noise look like flow.
    stretch = min(1.5 * gap / max(fastest, 1e-9), 4.0)
    height, width = goal.shape
    palette = [round(255 * n / (_GREYS - 1)) for n in range(_GREYS) for _ in "rgb"] + [255, 160, 0]
    frames = []
    for k, panel in enumerate(panels):
        row = np.hstack([panel, 0.6 * panel, goal]) / peak
        row = np.pad(np.clip(row, 0, 1) * (_GREYS - 1), ((_CAPTION, 0), (0, 0)))
        frame = Image.fromarray(np.rint(row).astype(np.uint8))
        frame.putpalette(palette)
        pen = ImageDraw.Draw(frame)
        for place, text in enumerate([f"t = {k / len(motions):.2f}", "velocity", "target"]):
            pen.text((place * width + 4, 3), text, fill=_GREYS - 1)
        motion = motions[max(k - 1, 0)]
        for y in range(gap // 2, height, gap):
            for x in range(gap // 2, width, gap):
                _arrow(pen, complex(width + x, _CAPTION + y), stretch * complex(*motion[:, y, x]))
        frames.append(frame)
    pause = max(round(1000 * _SECONDS / len(motions)), 20)
    durations = [600, *[pause] * (len(frames) - 2), 1200]
    frames[0].save(path, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0)


def _arrow(pen: ImageDraw.ImageDraw, start: complex, step: complex) -> None:
    if abs(step) >= 1.5:
        tip, barb = start + step, step / abs(step) * min(abs(step) / 2, 4)
        points = [start, tip, tip - barb * (0.9 + 0.5j), tip, tip - barb * (0.9 - 0.5j)]
        pen.line([(point.real, point.imag) for point in points], fill=_GREYS)
