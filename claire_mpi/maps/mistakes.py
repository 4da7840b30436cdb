"""Warnings for two easy mistakes: labels moved as an image, and points in the wrong frame."""

from functools import partial

import numpy as np
from mpi4py import MPI

from claire_mpi.io.boxes import whole
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.images import Image
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.failure import on_root
from claire_mpi.text import flag

_PIECES, _FEW_LABELS = 6, 8
_FLAT = 0.6
"""In a label map, at least this fraction of the foreground's voxels equal their neighbour."""


def looks_like_labels(image: Image, comm: MPI.Comm, fill: float | None) -> bool:
    """Whether an image holds whole numbers in flat regions. A few pieces decide it. Collective."""
    if image.colour or image.frames > 1:
        return False
    pieces = image.pieces(whole(image.geometry.shape))
    nothing = whole([0] * image.geometry.ndim)
    for piece in pieces[:: -(-len(pieces) // _PIECES)]:
        values = image.read_box(comm, nothing if comm.rank else piece, missing=fill)
        answer = on_root(comm, partial(_is_piecewise_constant, values))
        if answer is not None:
            return answer
    return False


def _is_piecewise_constant(values: Array) -> bool | None:
    """Return None if the values are all background."""
    rows = values.reshape(-1, values.shape[-1])
    rows = rows[(rows != rows[0, 0]).any(axis=1)]
    if not len(rows):
        return None
    rows = rows[:: len(rows) // 1000 + 1]
    ids, counts = np.unique(rows, return_counts=True)
    steps = np.abs(np.diff(rows))[rows[:, 1:] != ids[counts.argmax()]]
    if not np.array_equal(ids, np.rint(ids)) or not steps.size or np.mean(steps == 0) < _FLAT:
        return False
    # A smooth image of integers is flat in places too, but climbs in steps of one.
    return bool(len(ids) <= _FEW_LABELS or np.median(steps[steps > 0]) > 1)


def wrong_frame(points: Array, grid: Geometry, space: str, owner: str) -> str:
    """Return a warning if RAS points (3, n) all miss a grid, but fit it in the other frame."""
    if grid.holds(points).any() or not grid.holds(LPS[:3, :3] @ points).any():
        return ""
    other = "lps" if space == "ras" else "ras"
    return (
        f"the points all lie outside {owner}, but within it if they are {other.upper()};"
        f" if they are, pass {flag('--space', other)}"
    )
