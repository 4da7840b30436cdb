"""The motion of a series, as a table and as a plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from claire_mpi.io.geometry import Geometry, corners, nearest_orthogonal, transformed
from claire_mpi.io.storage.output import write_bytes
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.grid import Grid

LATTICE = 16


@dataclass(frozen=True)
class Frame:
    """One frame's `affine` part, and where the reference's foreground `points` lie in it."""

    number: int
    affine: Array
    points: Array
    summary: dict[str, Any]


def stands_out(grid: Grid, values: Array) -> Array:
    """Return the brighter or the darker voxels, whichever are fewer. Collective."""
    bright = values > grid.sum(values) / grid.size
    return np.asarray(bright if grid.sum(bright) <= grid.size / 2 else ~bright)


def foreground(grid: Grid, geometry: Geometry, values: Array) -> Array:
    """Return RAS points (3, n) spread over what stands out of an image. Collective."""
    chosen = stands_out(grid, values)
    sparse = np.ones(grid.local_shape, bool)
    for index, n in zip(np.ogrid[grid.slices], grid.shape, strict=True):
        sparse &= index % max(1, n // LATTICE) == 0
    if grid.sum(sparse & chosen) >= LATTICE:
        sparse &= chosen
    nodes = np.vstack(grid.comm.allgather(np.argwhere(sparse) + grid.start))
    return transformed(geometry.to_world, nodes.T)


def table(
    frames: Sequence[Frame], points: Array, reference: Geometry, time_step: float
) -> list[dict[str, Any]]:
    """Return a row for each frame, with its motion. `points` lie on the reference's foreground."""
    from scipy.spatial.transform import Rotation

    frames = sorted(frames, key=lambda frame: frame.number)
    centre, rows = corners(reference).mean(axis=1, keepdims=True), []
    for before, frame in zip([frames[0], *frames], frames, strict=False):
        rotation = nearest_orthogonal(frame.affine[:3, :3], 1)
        turn = np.degrees(Rotation.from_matrix(rotation).as_rotvec())
        shift = (transformed(frame.affine, centre) - centre)[:, 0]
        figures = {
            "time": frame.number * time_step,
            **{f"shift_{axis}": value for axis, value in zip("xyz", shift, strict=True)},
            **{f"turn_{axis}": value for axis, value in zip("xyz", turn, strict=True)},
            "displacement": np.linalg.norm(frame.points - points, axis=0).mean(),
            "framewise_displacement": np.linalg.norm(frame.points - before.points, axis=0).mean(),
        }
        rows.append(
            {"frame": frame.number}
            | {name: round(float(value), 9) for name, value in figures.items()}
            | {name: frame.summary[name] for name in ("trusted", "verdict")}
        )
    return rows


def plot(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """Plot the rows, with the flagged frames shaded. Not collective."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    panels = {
        "shift (mm)": {f"shift_{axis}": f"along {axis}" for axis in "xyz"},
        "turn (degrees)": {f"turn_{axis}": f"about {axis}" for axis in "xyz"},
        "mean displacement (mm)": {
            "displacement": "from the reference",
            "framewise_displacement": "from the frame before",
        },
    }
    figure = Figure(figsize=(9, 7), layout="constrained")
    for axes, (title, lines) in zip(figure.subplots(3, sharex=True), panels.items(), strict=True):
        for column, label in lines.items():
            axes.plot([row[column] for row in rows], ".-", markersize=3, label=label)
        for number in (row["frame"] for row in rows if not row["trusted"]):
            axes.axvspan(number - 0.5, number + 0.5, color="tab:red", alpha=0.15, linewidth=0)
        axes.set_ylabel(title)
        axes.grid(alpha=0.3)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    axes.set_xlabel("frame" if all(row["trusted"] for row in rows) else "frame (red: flagged)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    picture = BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    write_bytes(path, picture.getvalue())
