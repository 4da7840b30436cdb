"""The planes of a report as a Matplotlib figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from claire_mpi.report import figures
from claire_mpi.report.planes import Plane

_INCHES = 3.0


def plot(planes: Sequence[Plane], title: str, deforms: bool = True) -> Any:
    """Draw a row for each plane: the overlays before and after, and any change of volume."""
    from matplotlib import colors, pyplot

    titles = ["before (fixed is magenta)", "after"]
    if deforms:
        titles.append("volume")
    heights = [min(1 / plane.aspect, 2.0) for plane in planes]
    figure, rows = pyplot.subplots(
        len(planes),
        len(titles),
        figsize=(len(titles) * _INCHES + 1, _INCHES * sum(heights) + 1),
        height_ratios=heights,
        squeeze=False,
        layout="constrained",
    )
    fixed_window, moving_window, limit = figures.Scales.of(planes)
    ramp = colors.LinearSegmentedColormap.from_list("volume", figures.SHRINK_TO_GROW).with_extremes(
        bad=figures.FOLDED
    )
    for plane, row in zip(planes, rows, strict=True):
        fixed = figures.grey(plane.fixed[plane.start], *fixed_window)
        extent = 0, plane.aspect, 0, 1
        for axes, image in zip(row, (plane.before, plane.warped), strict=False):
            moving = figures.beside(fixed, image[plane.start], moving_window)
            axes.imshow(figures.overlay(fixed, moving), extent=extent)
        if deforms:
            change = np.ma.log(plane.determinant[plane.start]) / np.log(2)
            shown = row[2].imshow(change, ramp, vmin=-limit, vmax=limit, extent=extent)
        row[0].set_ylabel(plane.title)
        for axes in row:
            axes.set(xticks=[], yticks=[])
            if plane.sides:
                axes.set_xlabel(" ↔ ".join(plane.sides[:2]))
    for axes, name in zip(rows[0], titles, strict=True):
        axes.set_title(name)
    if deforms:
        figure.colorbar(shown, ax=rows[:, 2], label="log₂ of the determinant", shrink=0.8)
    figure.suptitle(title, wrap=True, parse_math=False)
    return figure
