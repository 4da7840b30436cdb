"""The first alignment: a search on thumbnails of the two images, and then a fit on finer grids.

A matrix here is 4 x 4, and takes fixed world points to moving ones. All is collective.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import degrees, prod
from typing import Any

import numpy as np

from claire_mpi.io.geometry import Geometry, corners
from claire_mpi.kernels.library import Array
from claire_mpi.registration.images.pairs import Pair
from claire_mpi.registration.start import motions
from claire_mpi.registration.start.candidates import LARGER, NODES, Search
from claire_mpi.registration.start.fit import fit
from claire_mpi.registration.start.views import alike, overlaps, scans
from claire_mpi.text import sides


@dataclass(frozen=True)
class Alignment:
    matrix: Array
    agreement: float | None = None
    """After a search, the share of edges that line up: 1 for copies, and about 0 by chance."""
    mirror_fits_better: bool = False
    """Whether the mirror image of a 3D scan would fit clearly better. It is never taken."""


def align(pair: Pair, kind: str, say: Callable[[str], None]) -> Array:
    return find(pair, kind, say).matrix


def find(
    pair: Pair,
    kind: str,
    say: Callable[[str], None],
    *,
    exact: bool = False,
    start: Array | None = None,
    axes: Sequence[int] | None = None,
) -> Alignment:
    """The alignment of the kind "center", "rigid", "similarity" or "affine".

    An `exact` one is a result in itself, and is fitted on a finer grid too. There is no search
    from a given `start`, nor if the motion is bound to some `axes` of the fixed array.
    """
    if kind == "center":
        fixed, moving = (side.channels[0].center_of_mass() for side in (pair.fixed, pair.moving))
        shift = moving - fixed
        if axes is not None:
            along = pair.fixed.channels[0].geometry.directions[:, list(axes)]
            shift = along @ np.linalg.pinv(along) @ shift
        return Alignment(motions.homogeneous(np.eye(3), shift))

    spaces = _Spaces(pair, keep_order=axes is not None)
    nodes, generators = NODES[spaces.ndim], motions.generators(kind, spaces.ndim, axes)
    found, rounds = Alignment(np.eye(4)), [nodes.coarse, nodes.fine]
    if start is not None:
        matrix = motions.nearest(kind, spaces.within(start))
    elif axes is not None:
        matrix = spaces.headers
    else:
        best, mirrored = Search(spaces.scans, pair.shares, spaces.headers).best(kind)
        matrix, found, rounds = best.matrix, Alignment(best.matrix, best.agreement, mirrored), []

    finest = nodes.exact if exact else nodes.last
    views = alike(overlaps(spaces.scans, matrix), matrix, finest, LARGER * finest)
    done: list[tuple[int, ...]] = [views[0].box.shape]
    for count in [*rounds, nodes.last]:
        coarse = alike(views, matrix, count, LARGER * count)
        if count < finest and coarse[0].box.shape not in done:
            done.append(coarse[0].box.shape)
            matrix = fit(coarse, pair.shares, matrix, generators, 0.03)
    matrix = fit(views, pair.shares, matrix, generators, 0.003)
    say(f"  {kind} fit on {sides(views[spaces.swapped].box.shape[::-1])}")
    return replace(found, matrix=spaces.in_world(matrix))


def figures(matrix: Array, fixed: Geometry) -> dict[str, Any]:
    """A matrix in plain terms. The shift is that of the fixed image's centre, along RAS."""
    center, axes = corners(fixed).mean(axis=1), motions.nearest_turn(fixed.directions)
    linear = matrix[:3, :3]
    stretches = np.linalg.svd(linear @ axes, compute_uv=False)
    return {
        "turn_degrees": degrees(motions.angle_of(matrix)),
        "shift_mm": (linear @ center + matrix[:3, 3] - center).tolist(),
        "scale": float(prod(stretches) ** (1 / fixed.ndim)),
        "stretches": stretches.tolist(),
        "mirrored": motions.mirrors(matrix),
    }


class _Spaces:
    """The two scans, the larger one first: which of them is the fixed one then makes no odds."""

    def __init__(self, pair: Pair, keep_order: bool) -> None:
        both = [pair.fixed, pair.moving]
        contents = [side.foreground() for side in both]
        self.ndim, self.scans = both[0].channels[0].grid.ndim, scans(both, contents)
        sizes = [
            (np.float32(prod(scan.box.lengths)), main.grid.sum(main.values))
            for scan, main in zip(self.scans, (side.channels[0] for side in both), strict=True)
        ]
        self.swapped = bool(sizes[0] < sizes[1]) and not keep_order
        if self.swapped:
            self.scans = scans(both[::-1], contents[::-1])
        self._used = np.ix_(*[[*range(self.ndim), 3]] * 2)

    @property
    def headers(self) -> Array:
        """Where the files put the images. Tilted slices are turned into one plane."""
        return motions.homogeneous(np.eye(self.ndim), self.within(np.eye(4))[:-1, -1])

    def within(self, world: Array) -> Array:
        """The matrix from the first space to the second."""
        first, second = self.scans
        world = np.linalg.inv(world) if self.swapped else world
        return np.asarray((np.linalg.inv(second.frame) @ world @ first.frame)[self._used])

    def in_world(self, matrix: Array) -> Array:
        (first, second), full = self.scans, np.eye(4)
        full[self._used] = matrix
        world = second.frame @ full @ np.linalg.inv(first.frame)
        return np.asarray(np.linalg.inv(world) if self.swapped else world)
