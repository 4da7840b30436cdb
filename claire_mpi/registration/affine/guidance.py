"""Reads the landmarks, label maps and axes that guide a registration. All is collective."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import LPS, Geometry, transformed
from claire_mpi.io.images import Image
from claire_mpi.io.points import as_rows, read_points
from claire_mpi.io.sources import Source, is_path, name_of
from claire_mpi.kernels.library import Array
from claire_mpi.maps.transformation import Transformation
from claire_mpi.operators.statistics import distinct
from claire_mpi.parallel.exchange import Exchange
from claire_mpi.parallel.failure import on_root
from claire_mpi.progress import Progress
from claire_mpi.registration.images.guides import MOST_LABEL_CHANNELS, Guides
from claire_mpi.registration.images.pairs import Files, Pair, Side
from claire_mpi.registration.images.volumes import Volume
from claire_mpi.registration.method import Settings
from claire_mpi.text import flag

MOST_LABELS = 5000


def guided(pair: Pair, files: Sequence[Files], landmarks: Array | None) -> Pair:
    """Return the pair with its landmarks, label channels and axes, and their fingerprints."""
    sides, images = [pair.fixed, pair.moving], len(pair.fixed.channels)
    if landmarks is not None:
        sides = [
            _with(side, [], f"landmarks {zlib.crc32(points.tobytes()):x}")
            for side, points in zip(sides, landmarks, strict=True)
        ]
    if labels := [side.labels for side in files if side.labels is not None]:
        sides = [
            _with(side, channels, "labels " + " ".join(c.fingerprint() for c in channels))
            for side, channels in zip(sides, _label_channels(labels, sides), strict=True)
        ]
    directions = _directions(pair.settings.axes, files[0].channels[0])
    guides = Guides(landmarks, len(sides[0].channels) - images, directions)
    return replace(pair, fixed=sides[0], moving=sides[1], guides=guides)


def read_landmarks(files: Sequence[Files], settings: Settings, comm: MPI.Comm) -> Array | None:
    """Return the landmarks as (fixed or moving, 3, n) in RAS, within the plane of a 2D image."""
    if settings.landmarks is None:
        return None
    found, names, space = [], [], settings.space
    for source, side, own in zip(settings.landmarks, ("fixed", "moving"), files, strict=True):
        geometry, name = own.channels[0].geometry, name_of(source, f"the {side} landmarks")
        points = _points(source, name, space, geometry.itk_ndim, comm)
        indices = transformed(geometry.to_index, points)
        beyond = ((indices < -1) | (indices > np.reshape(geometry.shape, (-1, 1)))).any(axis=0)
        if beyond.any():
            other = "lps" if space == "ras" else "ras"
            fits = geometry.holds(transformed(LPS, points)).all()
            raise InputError(
                f"{name}: point {beyond.argmax() + 1} lies outside the {side} image; "
                + (f"try {flag('--space', other)}" if fits else "give world coordinates in mm")
            )
        found.append(transformed(geometry.to_world, indices))
        names.append(name)
    if found[0].shape != found[1].shape:
        raise InputError(
            f"{names[0]} and {names[1]}: hold {found[0].shape[1]} and {found[1].shape[1]} points,"
            " but their rows must correspond"
        )
    return np.array(found)


def landmark_errors(
    landmarks: Array, transformation: Transformation, moving: Geometry
) -> tuple[list[float], list[float]]:
    """Return how far each pair of landmarks ends apart, in the moving image's mm and voxels."""
    fixed, targets = landmarks
    gaps = moving.to_index[:-1, :3] @ (transformation.points(fixed) - targets)
    lengths = np.linalg.norm(moving.to_world[:3, :-1] @ gaps, axis=0)
    return lengths.tolist(), np.linalg.norm(gaps, axis=0).tolist()


def label_codes(count: int) -> Array:
    """Return a code for the background and each label, as (1 + count, channels).

    The codes are points of a unit cube that lie far apart, and the background's is 0.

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


def _points(source: Source, name: str, space: str, ndim: int, comm: MPI.Comm) -> Array:
    """Return points (3, n) in RAS, from a table or from rows of numbers."""
    if is_path(source):
        table = on_root(comm, lambda: read_points(source, space, ndim))
        for notice in table.notices:
            Progress(comm).warn(notice)
        return table.points
    rows = as_rows(source, space, name)
    if not (
        rows.ndim == 2 and len(rows) and ndim <= rows.shape[1] <= 3 and np.isfinite(rows).all()
    ):
        raise InputError(f"{name}: must be a table, or rows of finite x, y, z")
    points = np.zeros((3, len(rows)))
    points[: rows.shape[1]] = rows.T
    return transformed(LPS, points) if space == "lps" else points


def _label_channels(images: Sequence[Image], sides: Sequence[Side]) -> list[list[Volume]]:
    """Encode each side's labels in a few channels. A label that one side lacks is background."""
    maps = list(map(_read_labels, images, sides))
    ids = [np.setdiff1d(distinct(labels.grid, labels.values), [0]) for labels in maps]
    shared = np.intersect1d(ids[0], ids[1])
    if not 0 < len(shared) <= MOST_LABELS:
        raise InputError(
            f"{images[0].name} and {images[1].name}: share {len(shared)} labels,"
            f" but 1 to {MOST_LABELS} are needed"
        )
    for image, own in zip(images, ids, strict=True):
        if lone := np.setdiff1d(own, shared).tolist():
            listed = ", ".join(map(str, lone[:8]))
            if len(lone) > 8:
                listed += ", ..."
            image.note(f"has labels that the other map lacks, which are not matched: {listed}")
    codes, found = label_codes(len(shared)).T, []
    for labels in maps:
        places = np.searchsorted(shared, labels.values).clip(max=len(shared) - 1)
        places = np.where(shared[places] == labels.values, places + 1, 0)
        found.append([replace(labels, values=c.astype(labels.grid.dtype)[places]) for c in codes])
    return found


def _read_labels(image: Image, side: Side) -> Volume:
    """Read a label map, subsampled like its image if that was too large to be read whole."""
    main, geometry = side.channels[0], image.geometry
    grid = main.grid.resized(geometry.shape)
    values = image.read_labels(grid)
    if main.geometry.shape == side.geometry.shape:
        return Volume(grid, geometry, values)
    coarse = geometry.coarsened(min(main.geometry.spacing))
    rows = (geometry.to_index @ coarse.to_world)[:-1]
    picks = [partial(_nearest, row[axis], row[-1]) for axis, row in enumerate(rows)]
    fewer = grid.resized(coarse.shape)
    return Volume(fewer, coarse, Exchange(grid, fewer, picks)(values))


def _nearest(step: float, offset: float, nodes: Array) -> Array:
    return np.asarray(np.round(offset + step * nodes), int)


def _directions(names: Sequence[str], fixed: Image) -> Array | None:
    """Return the world directions of the named axes, or None if motion is unconstrained.

    x, y and z are the first, second and third axis of the file, as a scanner's i, j and k.
    """
    axes, own = sorted({"xyz".index(name) for name in names}), fixed.geometry.file_axes
    if missing := set(axes) - set(own):
        name = "xyz"[min(missing)]
        raise InputError(
            f"{fixed.name}: does not extend along {name}, which {flag('--axes')} names"
        )
    if len(axes) in (0, len(own)):
        return None
    return fixed.geometry.directions[:, [own.index(axis) for axis in axes]]
