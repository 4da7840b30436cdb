"""The volumes of labels, and how a map changes them. All is collective."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.boxes import size_of
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import Image
from claire_mpi.kernels.library import Array
from claire_mpi.maps.confidence import Confidence
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.warping import Tile, Warps


def volume_rows(
    chain: Transformation, labels: Image, confidence: Confidence | None
) -> list[dict[str, Any]]:
    """Return a row for each label but 0 of a label map in the fixed space.

    A label's volume in the moving space is the integral of the determinant over it.
    """
    labels.require_one_frame()

    def part(tile: Tile) -> tuple[Array, list[Array]]:
        ids = labels.read_label_box(chain.comm, tile.box)
        fields = [tile.determinant() if size_of(tile.box) else np.zeros(0)]
        if confidence is not None:
            fields.append(confidence.in_box(labels.geometry, tile.box))
        return ids, fields

    found = label_means(chain.comm, map(part, Warps(chain, labels.geometry, keep=0).tiles()))
    if not found:
        raise InputError(f"{labels.name}: holds no label but 0")
    voxel = voxel_volume(labels.geometry)
    return [
        {
            "label": label,
            "fixed_volume": rounded(count * voxel),
            "moving_volume": rounded(count * voxel * ratio),
            "change_percent": round(100 * (ratio - 1), 4) + 0.0,
            "confidence": round(mean[0], 3) if mean else None,
        }
        for label, (count, ratio, *mean) in found.items()
    ]


def label_means(
    comm: MPI.Comm, parts: Iterable[tuple[Array, list[Array]]]
) -> dict[int, list[float]]:
    """Return, for each label but 0, its number of voxels and the mean of each field over them.

    Each of this rank's `parts` is a block of labels with the fields in that block.
    """
    sums: dict[int, Any] = defaultdict(float)
    for labels, fields in parts:
        ids, places = np.unique(labels.ravel(), return_inverse=True)
        columns = [np.bincount(places), *(np.bincount(places, f.ravel()) for f in fields)]
        for label, row in zip(ids.tolist(), np.transpose(columns), strict=True):
            sums[label] += row
    totals: dict[int, Any] = defaultdict(float)
    for label, row in comm.allreduce(list(sums.items())):
        totals[label] += row
    return {
        label: [float(row[0]), *(row[1:] / row[0]).tolist()]
        for label, row in sorted(totals.items())
        if label
    }


def voxel_volume(geometry: Geometry) -> float:
    """Return it in mm³, or a pixel's area in mm². The axes may be sheared."""
    return float(np.prod(np.linalg.svd(geometry.to_world[:3, :-1], compute_uv=False)))


def rounded(volume: float) -> float:
    return float(f"{volume:.7g}")
