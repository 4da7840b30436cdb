"""How well two label maps agree, as a table."""

from pathlib import Path
from typing import Any

import numpy as np

from claire_mpi.io.images import Image
from claire_mpi.io.storage.output import write_json, write_text
from claire_mpi.kernels.library import Array
from claire_mpi.maps.sampling import carried
from claire_mpi.maps.transformation import Transformation
from claire_mpi.operators.statistics import distinct
from claire_mpi.parallel.grid import Grid


def overlap_rows(chain: Transformation, fixed: Image, moving: Image) -> list[dict[str, Any]]:
    """Return the `agreement` of two label maps, once the map has carried the
    moving one. Collective.
    """
    grid = Grid(chain.comm, fixed.geometry.shape)
    moved = carried(chain, moving, fixed.geometry, labels=True).block(0, grid.slices)
    return agreement(grid, fixed.read_labels(grid), moved)


def agreement(grid: Grid, fixed: Array, moved: Array) -> list[dict[str, Any]]:
    """Return Dice and the false positive and negative rates, for each label but 0 and for their
    union.

    The false positive rate is a fraction of the moved label, the false negative one of the fixed.
    Collective.
    """

    def sizes(labels: Array) -> dict[int, float]:
        ids = distinct(grid, labels)
        found = np.bincount(np.searchsorted(ids, labels.ravel()), minlength=len(ids))
        return dict(zip(ids.tolist(), grid.total(found), strict=True))

    parts = [sizes(labels) for labels in (fixed, moved, fixed[fixed == moved])]
    ids = sorted({*parts[0], *parts[1]} - {0})
    counts = {str(label): [part.get(label, 0.0) for part in parts] for label in ids}
    masks = fixed != 0, moved != 0
    counts["union"] = [grid.sum(mask) for mask in (*masks, masks[0] & masks[1])]

    def fraction(part: float, whole: float) -> float | None:
        return round(float(part / whole), 6) if whole else None

    return [
        {
            "label": label,
            "dice": fraction(2 * both, target + source),
            "false_positive_rate": fraction(source - both, source),
            "false_negative_rate": fraction(target - both, target),
        }
        for label, (target, source, both) in counts.items()
    ]


def write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write rows as JSON if the name says so, and otherwise as CSV, from the calling rank alone."""
    if path.suffix.lower() == ".json":
        write_json(path, rows)
        return
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    cells = (("" if value is None else str(value) for value in line) for line in lines)
    write_text(path, "".join(",".join(line) + "\n" for line in cells))
