"""The planes that a report shows, for which no volume need be held."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from claire_mpi.io.boxes import Box, dealt, split
from claire_mpi.io.geometry import Geometry
from claire_mpi.kernels.library import Array
from claire_mpi.operators.statistics import profiles
from claire_mpi.parallel.layout import Layout

_MOST_PIXELS = {2: 800, 3: 400}  # along a side, by the image's dimension
_BOX_PIXELS = 2**20
_TITLES = ("Sagittal", "Coronal", "Axial")
_ENDS = ("LR", "PA", "IS")


@dataclass(frozen=True)
class Plane:
    """Arrays (rows, columns), as they are to be seen.

    `aspect` is width over height in the world. `sides` names the left, right, top and bottom, if
    the image has an orientation. `shift` (2, rows, columns) is the map without its affine part,
    in rows and columns.
    """

    title: str
    aspect: float
    sides: str
    fixed: Array
    before: Array
    warped: Array
    determinant: Array
    shift: Array


def take_planes(
    comm: MPI.Comm, geometry: Geometry, centre: Array, sample: Callable[[Box], Array]
) -> list[Plane]:
    """The grid's planes through the node `centre`, on rank 0; one in 2D. Collective.

    `sample(box)` gives seven fields in each rank's own box: the fixed image, the unregistered and
    the warped moving one, the determinant, and the displacement in RAS mm.
    """
    ndim, views = geometry.ndim, _views(geometry)
    steps = [-(-n // _MOST_PIXELS[ndim]) for n in geometry.shape]
    nodes = [np.arange(0, n, step) for n, step in zip(geometry.shape, steps, strict=True)]
    cuts = [
        [nodes[a] if a in (view.down, view.across) else centre[a : a + 1] for a in range(ndim)]
        for view in views
    ]
    found = [_gathered(comm, cut, sample) for cut in cuts]
    if comm.rank:
        return []

    points = np.hstack([np.reshape(np.meshgrid(*cut, indexing="ij"), (ndim, -1)) for cut in cuts])
    samples = np.nan_to_num(np.hstack(found), posinf=0, neginf=0)
    shift = _without_affine(geometry, points, samples[4:]) / np.reshape(steps, (ndim, 1))
    planes, first = [], 0
    for view, cut in zip(views, cuts, strict=True):
        shape = [len(indices) for indices in cut]
        part = slice(first, first := first + int(np.prod(shape)))
        shifts = shift[[view.down, view.across], part] * np.reshape(view.signs, (2, 1))
        fields = np.vstack([samples[:4, part], shifts]).reshape(-1, *shape)
        fields = np.moveaxis(fields, (1 + view.down, 1 + view.across), (1, 2))
        fields = fields.reshape(fields.shape[:3])[:, :: view.signs[0], :: view.signs[1]]
        height, width = (geometry.shape[a] * geometry.spacing[a] for a in (view.down, view.across))
        images = (fields[0], fields[1], fields[2], fields[3])
        planes.append(Plane(view.title, width / height, view.sides, *images, fields[4:]))
    return planes


def _gathered(comm: MPI.Comm, cut: list[Array], sample: Callable[[Box], Array]) -> Array:
    """The fields (7, n) at the nodes of a cut, on rank 0."""
    plane, parts = tuple(slice(int(at[0]), int(at[-1]) + 1) for at in cut), []
    for box in dealt(comm, split(plane, _BOX_PIXELS)):
        ends = [
            (at, np.searchsorted(at, [p.start, p.stop])) for at, p in zip(cut, box, strict=True)
        ]
        where = tuple(slice(*pair) for _, pair in ends)
        local = np.ix_(*(at[w] - p.start for at, w, p in zip(cut, where, box, strict=True)))
        parts.append((where, sample(box)[:, *local]))
    fields = np.empty((7, *map(len, cut)))
    for where, values in (part for parts in comm.gather(parts) or [] for part in parts):
        fields[:, *where] = values
    return fields.reshape(7, -1)


@dataclass(frozen=True)
class _View:
    """Which axes of the grid run down and across the page, forwards (1) or backwards (-1)."""

    title: str
    down: int
    across: int
    signs: tuple[int, int] = (1, 1)
    sides: str = ""


def _views(geometry: Geometry) -> list[_View]:
    """Right is on the right, and superior or else anterior at the top."""
    if geometry.ndim == 2 and geometry.kind != "volume":
        return [_View("", 0, 1) if geometry.kind == "picture" else _View("", 1, 0)]
    directions, nearest = geometry.directions, geometry.world_axes
    oriented = geometry.kind == "volume" and geometry.space > 0
    views = []
    for right, up in ((0, 1), (0, 2), (1, 2)):
        if right in nearest and up in nearest:
            down, across = nearest.index(up), nearest.index(right)
            signs = (
                -1 if directions[up, down] > 0 else 1,
                1 if directions[right, across] > 0 else -1,
            )
            title = _TITLES[3 - right - up] if oriented else f"{'xyz'[right]}-{'xyz'[up]} plane"
            sides = (_ENDS[right] + _ENDS[up][::-1]) * oriented
            views.append(_View(title, down, across, signs, sides))
    return views


def centre_of(layout: Layout, image: Array) -> Array:
    """The node nearest to the centroid of the voxels brighter than the mean. Collective."""
    bright = image > layout.sum(image) / layout.size
    counts = profiles(layout, bright)
    if not counts[0].any():
        return np.array(layout.shape) // 2
    return np.array([round(np.average(np.arange(len(c)), weights=c)) for c in counts])


def _without_affine(geometry: Geometry, points: Array, displacement: Array) -> Array:
    """In indices: A⁻¹(y(x)) - x, where A is the affine map nearest to y on these points."""
    homogeneous = np.vstack([points, np.ones(points.shape[1])])
    targets = geometry.to_world[:3] @ homogeneous + displacement
    affine = targets @ homogeneous.T @ np.linalg.pinv(homogeneous @ homogeneous.T)
    return np.asarray(np.linalg.pinv(affine[:, :-1]) @ (targets - affine @ homogeneous))
