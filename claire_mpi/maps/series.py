"""A series' folder as a map: one map for each frame. All is collective."""

import csv
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

from claire_mpi.io.content import Content
from claire_mpi.io.images import Image
from claire_mpi.io.sources import MOTION as MOTION
from claire_mpi.io.sources import is_path
from claire_mpi.io.voxels import reading
from claire_mpi.maps import stored
from claire_mpi.maps.parts import Part
from claire_mpi.maps.transformation import Transformation
from claire_mpi.parallel.failure import on_root
from claire_mpi.text import counted

FRAME_MAPS = tuple(f"maps/{'[0-9]' * digits}.h5" for digits in range(3, 8))
"""Patterns for the names of the frames' maps."""


def frame_map_name(time: int, times: int) -> str:
    return f"maps/{time:0{max(3, len(str(times - 1)))}d}.h5"


def time_points(image: Image) -> int:
    """The pages of a stack that does not say what they are count as time points."""
    return image.metadata.times if image.metadata.times > 1 else image.frames


def open_series(folder: Any, comm: MPI.Comm) -> Part | None:
    """Return the part for a series' folder, or None if this is no such folder.

    Both its ends are the series' reference. Its `frames` lead on from there into each frame.
    """

    def count() -> int:
        if not (Path(folder, MOTION).is_file() and not Path(folder, stored.RESULT).exists()):
            return 0
        with reading(Path(folder, MOTION)), open(Path(folder, MOTION), encoding="utf-8") as file:
            return sum(1 for _ in csv.DictReader(file))

    times = on_root(comm, count) if is_path(folder) else 0
    if not times:
        return None
    name = os.fspath(folder)
    paths = (Path(folder, frame_map_name(time, times)) for time in range(times))
    parts = [Part.of(name, *stored.read_result(path, comm)) for path in paths]
    flagged = sum(bool(part.warnings) for part in parts)
    warnings = [f"{name} has {counted(flagged, 'flagged frame')}"] if flagged else []
    own, reference = parts[0].moving, parts[0].fixed
    assert own.grid is not None
    frames = {
        "grid": own.grid.to_dict(),
        "spacing": own.spacing,
        "chains": [p.chain for p in parts],
    }
    return Part(
        name, replace(parts[0].chain, transforms=()), reference, reference, warnings, frames=frames
    )


def frame_by_frame(
    shared: Transformation,
    frames: Sequence[Transformation],
    carry: Callable[[Transformation], Content],
) -> Content:
    """Return a series whose frames each pass their own map and the `shared` one, in one go."""

    @lru_cache(maxsize=1)
    def at(time: int) -> Content:
        return carry(shared.then(frames[time].transforms))

    return replace(at(0), block=lambda frame, box: at(frame % len(frames)).block(frame, box))
