"""OME-Zarr's metadata, as they are read, up to version 0.5. No MPI here."""

import os
from math import prod
from typing import Any

import numpy as np

from claire_mpi.io import units
from claire_mpi.io.boxes import grown
from claire_mpi.io.formats.chunked import Stored, named_axes, only_image, read_json
from claire_mpi.io.formats.zarr_orientation import frame_of
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.metadata import KEY, LABEL, VERSION, Metadata
from claire_mpi.io.voxels import Header, SlicedVoxels, Stated, Unusable, c_axes
from claire_mpi.kernels.library import Array

MARKS = (".zattrs", ".zgroup", ".zarray", "zarr.json")
_PATCH = 24  # voxels on each side of the middle
AXIS_KINDS = {"t": "time", "c": "channel"}


def is_zarr(folder: str) -> bool:
    return any(os.path.isfile(os.path.join(folder, mark)) for mark in MARKS)


def _attributes(folder: str) -> dict[str, Any]:
    found = read_json(folder, "zarr.json").get("attributes") or read_json(folder, ".zattrs")
    return dict(found | found.get("ome", {}))


def _driver(folder: str) -> str | None:
    """Return the name of tensorstore's driver for an array, or None if the folder is no array."""
    if read_json(folder, "zarr.json").get("node_type") == "array":
        return "zarr3"
    return "zarr" if os.path.isfile(os.path.join(folder, ".zarray")) else None


def read_header(path: str) -> Header:
    """Read the header of an image, one of its levels, a bare array, or a group
    with one of these.
    """
    if not _driver(path) and "multiscales" not in _attributes(path):
        kind = "an OME-Zarr plate" if "plate" in _attributes(path) else "a Zarr group"
        try:
            path = only_image(
                path, lambda at: _driver(at) or "multiscales" in _attributes(at), kind
            )
        except Unusable as error:
            hint = ': its attributes have no "multiscales"' * str(error).endswith("no image")
            raise Unusable(f"{error}{hint}") from None
    try:
        if not (driver := _driver(path)):
            return _image(path)
        for group in (os.path.dirname(path), os.path.dirname(os.path.dirname(path))):
            for scales in _attributes(group).get("multiscales", [])[:1]:
                names = [os.path.normpath(level["path"]) for level in scales["datasets"]]
                if os.path.relpath(path, group) in names:
                    return _image(group, names.index(os.path.relpath(path, group)))
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        lack = f"they lack {error}" if isinstance(error, KeyError) else "one is of the wrong kind"
        raise Unusable(f"its OME-Zarr attributes are not valid: {lack}") from None
    stored = Stored.at(path, driver)
    axes = read_json(path, "zarr.json").get("dimension_names")
    axes = axes or _attributes(path).get("_ARRAY_DIMENSIONS")  # as xarray writes them
    voxels = stored.voxels(named_axes(axes, len(stored.shape)) or c_axes(len(stored.shape)))
    notices, geometry = stored.check(voxels), Geometry(voxels.file_shape, LPS)
    header = Header(geometry, stored.dtype, voxels, voxels.frames, notices=notices)
    header.stated, header.metadata = Stated.NOTHING, Metadata.of(voxels.times, voxels.channels)
    return header


def _image(path: str, first: int = 0) -> Header:
    attributes = _attributes(path)
    if not attributes["multiscales"] or not attributes["multiscales"][0]["datasets"]:
        raise Unusable('is not valid OME-Zarr: its "multiscales" list no image')
    scales = attributes["multiscales"][0]
    version = str(scales.get("version") or attributes.get("version") or "0.4")
    if "coordinateSystems" in scales:
        raise Unusable(f"is OME-Zarr {version}; versions up to 0.5 are read")
    axes = [{"name": a} if isinstance(a, str) else a for a in scales.get("axes", "tczyx")]
    letters, notices = _letters(axes), list[str]()
    lengths = {
        at: units.length(axes[letters.index(at)].get("unit"), notices)
        for at in "ijk"
        if at in letters
    }
    oriented = frame_of([axes[letters.index(at)] for at in lengths], notices)
    frame = LPS if oriented is None else oriented
    levels = [_level(path, level, scales, letters, lengths, frame) for level in scales["datasets"]]
    full, levels = levels[0][1], levels[first:]
    stored, geometry, voxels, scale = levels[0]
    notices += stored.check(voxels)
    time = letters.find("t")
    tick = (units.seconds(axes[time].get("unit")) or 1.0) if time >= 0 else 1.0
    shown = (attributes.get("omero") or {}).get("channels", [])
    metadata = Metadata.of(
        voxels.times,
        voxels.channels,
        time_step=float(scale[time]) * tick if time >= 0 else 1.0,
        time_unit=tick,
        names=tuple(str(channel.get("label") or "") for channel in shown),
        intent=LABEL * ("image-label" in attributes),
        native={
            "zarr": {
                "version": version,
                "axes": letters,
                "channels": shown,
                "oriented": oriented is not None,
            }
        },
    )
    sized = any(lengths.values()) or set(geometry.spacing) != {1}
    if sized and not any(axes[letters.index(at)].get("unit") for at in lengths):
        notices.append("states its voxel sizes without a unit; millimetres are taken")
    placed = oriented is not None or geometry.affine[:3, 3].any()
    stated = Stated.PLACE if placed else Stated.ORIGIN if sized else Stated.NOTHING
    header = Header(geometry, stored.dtype, voxels, voxels.frames, notices=notices, stated=stated)
    header.metadata = metadata
    header.levels = [
        (grid, coarse)
        for other, grid, coarse, _ in levels[1:]
        if (other.dtype, coarse.frames, grid.file_axes)
        == (stored.dtype, voxels.frames, geometry.file_axes)
        and other.is_written
    ]
    _centre_levels(header)
    return _with_note(header, attributes.get(KEY), full)


def _level(
    path: str, level: Any, scales: Any, letters: str, lengths: dict[str, float | None], frame: Array
) -> tuple[Stored, Geometry, SlicedVoxels, Array]:
    """Open one of the `scales`' datasets, and return it with its scale on each axis.

    `lengths` are the axes' units, and `frame` takes the axes to RAS.
    """
    folder, invalid = os.path.join(path, level["path"]), "is not valid OME-Zarr: its level"
    if not (driver := _driver(folder)):
        raise Unusable(f"{invalid} {level['path']!r} is missing")
    stored = Stored.at(folder, driver)
    if len(stored.shape) != len(letters):
        counts = f"{len(stored.shape)} dimensions, and the image {len(letters)} axes"
        raise Unusable(f"{invalid} {level['path']!r} has {counts}")
    scale, translation = scale_and_translation([level, scales], len(letters))
    unit, affine = next(filter(None, lengths.values()), 1.0), np.eye(4)
    for row, (letter, length) in enumerate(lengths.items()):
        at = letters.index(letter)
        affine[row, [row, 3]] = np.multiply([scale[at], translation[at]], length or unit)
    voxels = stored.voxels(letters)
    if prod(voxels.file_shape[2:]) == 1:
        return (
            stored,
            Geometry(voxels.file_shape[:2], frame @ affine, "picture", unit),
            voxels,
            scale,
        )
    return stored, Geometry(voxels.file_shape, frame @ affine, unit=unit), voxels, scale


def _letters(axes: list[dict[str, Any]]) -> str:
    """Return SlicedVoxels' letters. Axes in space go by their names, or else are z, y, x."""
    names = [str(axis["name"]).lower() for axis in axes]
    kinds = [
        axis.get("type") or ("space" if name in ("x", "y", "z") else AXIS_KINDS.get(name))
        for axis, name in zip(axes, names, strict=True)
    ]
    space = [name for name, kind in zip(names, kinds, strict=True) if kind == "space"]
    if len(set(space)) != len(space) or not 2 <= len(space) <= 3:
        raise Unusable("is not valid OME-Zarr: an image needs two or three distinct axes in space")
    order = sorted(space) if set(space) <= set("xyz") else space[::-1]
    return "".join(
        "ijk"[order.index(name)] if kind == "space" else "t" if kind == "time" else "h"
        for name, kind in zip(names, kinds, strict=True)
    )


def scale_and_translation(owners: list[dict[str, Any]], ndim: int) -> tuple[Array, Array]:
    """Return the scale and the translation that result from all the coordinate transformations."""
    scale, translation = np.ones(ndim), np.zeros(ndim)
    for step in (s for owner in owners for s in owner.get("coordinateTransformations") or []):
        if (kind := step["type"]) == "identity":
            continue
        if kind not in ("scale", "translation") or len(step.get(kind, [])) != ndim:
            raise Unusable(
                f"its transformation {kind!r} is not a scale or a translation of {ndim} numbers"
            )
        values = np.array(step[kind], float)
        scale, translation = (
            (scale * values, translation * values)
            if kind == "scale"
            else (scale, translation + values)
        )
    return scale, translation


def _centre_levels(header: Header) -> None:
    """Correct the origins of averaged levels, whose offset of half a voxel many programs leave out.

    So a level that is said to start where the image does is compared with a patch of the image.
    """
    if not header.levels:
        return
    fine, (grid, voxels) = header.geometry, header.levels[0]
    if not np.allclose(fine.to_index[:-1] @ grid.to_world[:, -1], 0, atol=1e-6):
        return
    steps = np.maximum(np.rint(np.divide(grid.spacing, fine.spacing)).astype(int), 1)
    ends = np.minimum(grid.shape, fine.shape // steps).tolist()
    box = grown(tuple(slice(n // 2, n // 2 + 1) for n in ends), _PATCH // int(steps.max()), ends)
    below = tuple(slice(p.start * s, p.stop * s) for p, s in zip(box, steps.tolist(), strict=True))
    coarse = voxels.read(0, box).astype(float)
    patch = header.voxels.read(0, below).astype(float)
    patch = patch.reshape(np.column_stack([coarse.shape, steps]).ravel())
    within = tuple(range(1, 2 * fine.ndim, 2))
    picked = patch[tuple(0 if axis in within else slice(None) for axis in range(patch.ndim))]
    with np.errstate(all="ignore"):
        if np.abs(coarse - picked).sum() < np.abs(coarse - patch.mean(within)).sum():
            return
    for at, (grid, voxels) in enumerate(header.levels):
        steps = np.divide(grid.spacing, fine.spacing)
        header.levels[at] = fine.regridded(grid.shape, steps, (steps - 1) / 2), voxels


def _with_note(header: Header, note: Any, full: Geometry) -> Header:
    """Restore the orientation that we noted in a store, unless its `full` grid
    has been edited since.
    """
    if not isinstance(note, dict) or note.get("version") != VERSION:
        return header
    header.metadata = header.metadata.noted(note.get("meaning"), header.frames)
    if "geometry" not in note or not np.allclose(note["unturned"], full.affine, 1e-9, 1e-12):
        return header
    known = Geometry.from_dict(note["geometry"])

    def rotated(level: Geometry) -> Geometry:
        change = full.to_index @ level.to_world
        return known.regridded(level.shape, np.diag(change)[:-1], change[:-1, -1])

    header.geometry, header.stated = rotated(header.geometry), Stated.PLACE
    header.levels = [(rotated(level), voxels) for level, voxels in header.levels]
    return header
