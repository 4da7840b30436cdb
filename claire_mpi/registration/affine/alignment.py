"""The initial alignment: a search on thumbnails of both images, and then a fit on finer grids.

A matrix here is 4 x 4, and takes fixed world points to moving ones. All is collective.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import degrees, prod

import numpy as np

from claire_mpi.io.geometry import Geometry, corners, nearest_orthogonal
from claire_mpi.kernels.library import Array
from claire_mpi.registration.affine import landmarks, motions
from claire_mpi.registration.affine.candidates import LARGER, NODES, Search
from claire_mpi.registration.affine.fit import fit
from claire_mpi.registration.affine.views import Scan, View, alike, overlaps, scans
from claire_mpi.registration.images.pairs import Pair
from claire_mpi.registration.images.thumbnails import Thumbnails
from claire_mpi.registration.matching import voting
from claire_mpi.text import sides

FITS = ("rigid", "similarity", "affine")
TOLERANCE = {2: 0.004, 3: 0.02}
"""The step, in cells, that ends the last fit, unless the matrix is to be the result itself."""
LANDMARK_WEIGHT = {False: 0.1, True: 10.0}
"""The landmarks' weight per squared cell, by whether the matrix is the final result.

The images' term is about 1.
"""


@dataclass(frozen=True)
class Alignment:
    matrix: Array
    agreement: float | None = None
    """After a search, the fraction of edges that line up: 1 for copies, about 0 by chance."""
    mirror_fits_better: bool = False
    """Whether a reflection fits clearly better but was not used. In 3D it is never used."""


@dataclass(frozen=True)
class Motion:
    """A matrix in plain terms. The translation is that of the fixed image's centre, along RAS."""

    turn_degrees: float
    shift_mm: list[float]
    scale: float
    stretches: list[float]
    mirrored: bool
    agreement: float | None
    mirror_fits_better: bool


def find(
    pair: Pair,
    kind: str,
    say: Callable[[str], None],
    *,
    exact: bool = False,
    start: Array | None = None,
) -> Alignment:
    """Find the alignment of the kind "center", "rigid", "similarity" or "affine".

    An `exact` one is a result in itself, and is fitted on a finer grid too. There is no search
    from a given `start`, nor if the pair has landmarks or may only move along some axes.
    """
    guides = pair.guides
    if kind == "center":
        fixed, moving = (side.channels[0].center_of_mass() for side in (pair.fixed, pair.moving))
        along = np.eye(3) if guides.directions is None else guides.directions
        translation = along @ np.linalg.pinv(along) @ (moving - fixed)
        return Alignment(motions.homogeneous(np.eye(3), translation))

    spaces = _Spaces(pair)
    channel_weights = np.divide(pair.channel_weights, sum(pair.channel_weights)).tolist()
    nodes, points = NODES[spaces.ndim], spaces.landmarks
    found = Alignment(spaces.headers)
    rounds = [nodes.coarse, nodes.fine, nodes.last]
    if start is not None:
        found = Alignment(motions.nearest(kind, spaces.within(start)))
    elif spaces.directions is None and points:
        voxel = float(spaces.scans[0].box.spacing.max())
        matrix, mirrored = landmarks.procrustes(points[0], points[1], kind != "rigid", voxel)
        found = Alignment(matrix, mirror_fits_better=mirrored)
    elif spaces.directions is None:
        best, mirrored = Search(spaces.scans, channel_weights, spaces.headers).best(kind)
        found = Alignment(best.matrix, best.agreement, mirrored)
        rounds = [nodes.last]
    generators = motions.generators(kind, spaces.ndim, spaces.directions)

    def fitted(views: Sequence[View], matrix: Array, tolerance: float) -> Array:
        weight = LANDMARK_WEIGHT[exact] / prod(views[0].box.spacing) ** (2 / spaces.ndim)
        pulls = landmarks.pulls(points[0], points[1], weight, matrix) if points else []
        return fit(views, channel_weights, matrix, generators, tolerance, pulls)

    matrix = found.matrix
    finest = nodes.exact if exact else nodes.last
    views = alike(overlaps(spaces.scans, matrix), matrix, finest, LARGER * finest)
    done = [views[0].box.shape]
    for count in (count for count in rounds if count < finest):
        coarse = alike(views, matrix, count, LARGER * count)
        if coarse[0].box.shape not in done:
            done.append(coarse[0].box.shape)
            matrix = fitted(coarse, matrix, 0.03)
    if exact and start is not None and len(done) == 1:
        matrix = fitted(views, matrix, 0.03)  # a fit compares the overlap at its start
    matrix = fitted(views, matrix, 0.002 if exact else TOLERANCE[spaces.ndim])
    say(f"  {kind} fit on {sides(views[spaces.swapped].box.shape[::-1])}")
    return replace(found, matrix=spaces.in_world(matrix))


def outvoted(found: Alignment, thumbnails: Thumbnails, kind: str, exact: bool) -> Alignment | None:
    """Return the alignment that distinct block matches vote for, if they clearly prefer it.

    The search and the fit go by the images as a whole, in which shading can outweigh fine detail.
    """
    spaces = _Spaces(thumbnails.pair)

    def constrained(matrix: Array) -> Array:
        return spaces.in_world(motions.nearest(kind, spaces.within(matrix)))

    voted = voting.outvote(thumbnails, found.matrix, constrained)
    if voted is None:
        return None
    if exact:  # Votes are counted in whole voxels of the thumbnails.
        fitted = find(thumbnails.pair, kind, lambda line: None, exact=True, start=voted).matrix
        if voting.support(thumbnails, fitted) >= voting.support(thumbnails, voted):
            voted = fitted
    return replace(found, matrix=voted, mirror_fits_better=False)


def motion(found: Alignment, matrix: Array, fixed: Geometry) -> Motion:
    """Describe the matrix of a whole map, whose initial alignment was `found`."""
    center, axes = corners(fixed).mean(axis=1), nearest_orthogonal(fixed.directions)
    linear = matrix[:3, :3]
    stretches = np.linalg.svd(linear @ axes, compute_uv=False)
    return Motion(
        turn_degrees=degrees(motions.angle_of(matrix)),
        shift_mm=(linear @ center + matrix[:3, 3] - center).tolist(),
        scale=float(prod(stretches) ** (1 / fixed.ndim)),
        stretches=stretches.tolist(),
        mirrored=motions.mirrors(matrix),
        agreement=found.agreement,
        mirror_fits_better=found.mirror_fits_better,
    )


class _Spaces:
    """The two scans, larger first, so that swapping fixed and moving inverts the result."""

    def __init__(self, pair: Pair) -> None:
        both, directions = [pair.fixed, pair.moving], pair.guides.directions
        contents = [side.foreground() for side in both]
        self.ndim, self.scans = both[0].channels[0].grid.ndim, scans(both, contents)
        sizes = [
            (np.float32(prod(scan.box.lengths)), main.grid.sum(main.values))
            for scan, main in zip(self.scans, (side.channels[0] for side in both), strict=True)
        ]
        self.swapped = bool(sizes[0] < sizes[1]) and directions is None
        if self.swapped:
            self.scans = scans(both[::-1], contents[::-1])
        self._used = np.ix_(*[[*range(self.ndim), 3]] * 2)
        self.directions = None
        if directions is not None:
            self.directions = self.scans[0].to_world[:3, :-1].T @ directions
        self.landmarks: list[Array] = []
        if pair.guides.landmarks is not None:
            points = pair.guides.landmarks[:: -1 if self.swapped else 1]
            self.landmarks = list(map(Scan.from_world, self.scans, points))

    @property
    def headers(self) -> Array:
        """The alignment that the headers imply. Tilted slices are rotated into one plane."""
        return motions.homogeneous(np.eye(self.ndim), self.within(np.eye(4))[:-1, -1])

    def within(self, world: Array) -> Array:
        """Convert a world matrix to the one from the first space to the second."""
        first, second = self.scans
        world = np.linalg.inv(world) if self.swapped else world
        return np.asarray((np.linalg.inv(second.frame) @ world @ first.frame)[self._used])

    def in_world(self, matrix: Array) -> Array:
        (first, second), full = self.scans, np.eye(4)
        full[self._used] = matrix
        world = second.frame @ full @ np.linalg.inv(first.frame)
        return np.asarray(np.linalg.inv(world) if self.swapped else world)
