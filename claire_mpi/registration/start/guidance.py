"""Reads the landmarks, label maps and axes that guide a registration. All is collective."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import LPS, Geometry, transformed
from claire_mpi.io.images import open_image
from claire_mpi.io.placement import place_like
from claire_mpi.io.points import read_points
from claire_mpi.io.sources import Source, is_path, name_of
from claire_mpi.kernels.library import Array
from claire_mpi.maps.transformation import Transformation
from claire_mpi.operators.statistics import distinct
from claire_mpi.parallel.failure import on_root
from claire_mpi.registration.images.guides import Guides
from claire_mpi.registration.images.pairs import Pair, Side
from claire_mpi.registration.images.volumes import Volume

SIDES = ("fixed", "moving")
MOST_LABEL_CHANNELS, MOST_LABELS = 5, 5000


def guided(pair: Pair, warn: Callable[[str], None]) -> Pair:
    """The pair with the guides that its settings name. They count among its fingerprints."""
    settings, sides = pair.settings, [pair.fixed, pair.moving]
    mains, images = [side.channels[0] for side in sides], len(pair.fixed.channels)
    landmarks = None
    if settings.landmarks is not None:
        landmarks = _landmarks(settings.landmarks, settings.space, mains)
        sides = [
            _with(side, [], f"landmarks {zlib.crc32(points.tobytes()):x}")
            for side, points in zip(sides, landmarks, strict=True)
        ]
    if settings.match_labels is not None:
        sides = [
            _with(side, channels, "labels " + " ".join(c.fingerprint() for c in channels))
            for side, channels in zip(
                sides, _label_channels(settings.match_labels, mains, warn), strict=True
            )
        ]
    directions = _directions(settings.axes, mains[0].geometry)
    guides = Guides(landmarks, len(sides[0].channels) - images, directions)
    return replace(pair, fixed=sides[0], moving=sides[1], guides=guides)


def landmark_figures(
    landmarks: Array, transformation: Transformation, moving: Geometry
) -> dict[str, Any]:
    """How far each pair of landmarks ends apart, in the moving image's mm and in its voxels."""
    fixed, aims = landmarks
    gaps = moving.to_index[:-1, :3] @ (transformation.points(fixed) - aims)
    return {
        "landmark_errors_mm": np.linalg.norm(moving.to_world[:3, :-1] @ gaps, axis=0).tolist(),
        "landmark_errors_voxels": np.linalg.norm(gaps, axis=0).tolist(),
    }


def label_codes(count: int) -> Array:
    """(1 + count, channels): points of a unit cube far from each other, the background's at 0.

    A channel for each label would be exact, but an atlas has hundreds.
    """
    channels = min(count, MOST_LABEL_CHANNELS)
    steps = max(2, int(np.ceil((1 + count) ** (1 / channels) - 1e-9)))
    lattice = np.indices((steps,) * channels).reshape(channels, -1).T / (steps - 1)
    chosen, gaps = [0], np.full(len(lattice), np.inf)
    for _ in range(count):
        gaps = np.minimum(gaps, ((lattice - lattice[chosen[-1]]) ** 2).sum(axis=1))
        # Capped, so that up to five labels get a channel each.
        chosen.append(int(np.argmax(np.minimum(gaps, 1) - 1e-6 * lattice.sum(axis=1))))
    return np.asarray(lattice[chosen])


def _with(side: Side, channels: list[Volume], fingerprint: str) -> Side:
    return replace(
        side, channels=side.channels + channels, fingerprints=(*side.fingerprints, fingerprint)
    )


def _landmarks(sources: Sequence[Source], space: str, mains: Sequence[Volume]) -> Array:
    names = [name_of(s, f"the {side} landmarks") for s, side in zip(sources, SIDES, strict=True)]
    found = []
    for source, name, side, main in zip(sources, names, SIDES, mains, strict=True):
        geometry = main.geometry
        points = _points(source, name, space, geometry.itk_ndim, main.grid.comm)
        indices = transformed(geometry.to_index, points)
        beyond = ((indices < -1) | (indices > np.reshape(geometry.shape, (-1, 1)))).any(axis=0)
        if beyond.any():
            other = "lps" if space == "ras" else "ras"
            fits = geometry.holds(transformed(LPS, points)).all()
            raise InputError(
                f"{name}: point {beyond.argmax() + 1} lies outside the {side} image; "
                + (f"try --space {other}" if fits else "give world coordinates in mm")
            )
        found.append(transformed(geometry.to_world, indices))
    counts = [points.shape[1] for points in found]
    if counts[0] != counts[1]:
        raise InputError(
            f"{names[0]} and {names[1]}: hold {counts[0]} and {counts[1]} points,"
            " but their rows must correspond"
        )
    return np.array(found)


def _points(source: Source, name: str, space: str, ndim: int, comm: MPI.Comm) -> Array:
    """(3, n) in RAS, from a table or from rows of numbers."""
    if is_path(source):
        return on_root(comm, lambda: read_points(source, space, ndim)).points
    try:
        rows = np.array(source, float, ndmin=2)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if not (
        rows.ndim == 2 and len(rows) and ndim <= rows.shape[1] <= 3 and np.isfinite(rows).all()
    ):
        raise InputError(f"{name}: must be a table, or rows of finite x, y, z")
    points = np.zeros((3, len(rows)))
    points[: rows.shape[1]] = rows.T
    return transformed(LPS, points) if space == "lps" else points


def _label_channels(
    sources: Sequence[Source], mains: Sequence[Volume], warn: Callable[[str], None]
) -> list[list[Volume]]:
    """Each side's labels as a few channels. A label that one side lacks is background on both."""
    maps, ids, names = [], [], []
    for source, side, main in zip(sources, SIDES, mains, strict=True):
        image = open_image(source, main.grid.comm, f"the {side} labels")
        if image.frames > 1 or image.geometry.ndim != main.grid.ndim:
            raise InputError(f"{image.name}: must be one {main.grid.ndim}D map, as its image is")
        place_like(image, main.geometry, f"the {side} image")
        grid = main.grid.resized(image.geometry.shape)
        maps.append(Volume(grid, image.geometry, image.read_labels(grid)))
        ids.append(np.setdiff1d(distinct(grid, maps[-1].values), [0]))
        names.append(image.name)
        for notice in image.notices:
            warn(notice)
    shared, both = np.intersect1d(*ids), " and ".join(names)
    if not 0 < len(shared) <= MOST_LABELS:
        raise InputError(f"{both}: share {len(shared)} labels, but 1 to {MOST_LABELS} are needed")
    if len(lone := np.setxor1d(*ids)):
        listed = ", ".join(map(str, lone[:8].tolist())) + ", ..." * (len(lone) > 8)
        warn(f"{both}: labels that only one of them has are not matched ({listed})")
    codes, found = label_codes(len(shared)).T, []
    for labels in maps:
        places = np.searchsorted(shared, labels.values).clip(max=len(shared) - 1)
        places = np.where(shared[places] == labels.values, places + 1, 0)
        found.append([replace(labels, values=c.astype(labels.grid.dtype)[places]) for c in codes])
    return found


def _directions(names: Sequence[str], fixed: Geometry) -> Array | None:
    """x, y and z are the first, second and third axis of the file, as a scanner's i, j and k."""
    axes = sorted({"xyz".index(name) for name in names})
    for axis in set(axes) - set(fixed.file_axes):
        raise InputError(f"axes: the fixed image is 2D, and does not extend along {'xyz'[axis]}")
    if len(axes) in (0, fixed.ndim):
        return None
    return fixed.directions[:, [fixed.file_axes.index(axis) for axis in axes]]
