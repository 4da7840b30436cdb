"""NRRD. pynrrd parses the header, and the voxels are read in parts. No MPI here."""

import os
import re
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from claire_mpi.io import units
from claire_mpi.io.formats import simpleitk
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.metadata import KEY, LABEL, VECTOR, Metadata
from claire_mpi.io.packed import stored_voxels
from claire_mpi.io.voxels import (
    BEST_RATIOS,
    Header,
    Picked,
    SlicedVoxels,
    Stated,
    Unusable,
    Voxels,
    check_room,
    check_shape,
    library,
    private,
)
from claire_mpi.kernels.library import Array

_PACKINGS = {"raw": "raw", "gz": "gzip", "gzip": "gzip", "bz2": "bzip2", "bzip2": "bzip2"}
_IN_SPACE, _IN_TIME = ("domain", "space", "???", "none"), ("list", "time")
_FRAMES = {"ras": (1, 1), "right-anterior-superior": (1, 1)}
_FRAMES |= {"las": (-1, 1), "left-anterior-superior": (-1, 1)}


def read_header(path: str) -> Header:
    nrrd, lines = library("nrrd", "NRRD", "pynrrd"), []
    with open(path, "rb") as file:
        while (line := file.readline(2**24)).strip():
            lines.append(line.decode(errors="replace"))
        start = file.tell()
    if any(re.match(r"data ?file: *(LIST|.*%\d*d)|encoding: *hex", line) for line in lines):
        return simpleitk.read_header(path)
    fields = {key.replace(" ", ""): value for key, value in nrrd.read_header(lines).items()}
    if absent := {"type", "sizes", "encoding"} - set(fields):
        raise Unusable(f"the header is damaged or truncated: it lacks {min(absent)!r}")
    sizes, dtype = fields["sizes"].tolist(), nrrd.reader._determine_datatype(fields)
    kinds = [kind.lower() for kind in fields.get("kinds", ["???"] * len(sizes))]
    directions = list(fields.get("spacedirections", [0] * len(sizes)))
    spatial = [
        axis
        for axis, (kind, direction) in enumerate(zip(kinds, directions, strict=True))
        if kind in _IN_SPACE and direction is not None and not np.isnan(direction).any()
    ][:3]
    others = [axis for axis in range(len(sizes)) if axis not in spatial]
    times = [axis for axis in others if kinds[axis] in _IN_SPACE + _IN_TIME]
    parts = [axis for axis in others if axis not in times]
    check_shape([sizes[axis] for axis in spatial], prod(sizes[axis] for axis in others))
    notices: list[str] = []
    geometry, stated = _geometry(fields, spatial, notices)
    kind = kinds[parts[0]] if parts else ""
    metadata = Metadata.of(
        prod(sizes[axis] for axis in times),
        channels := prod(sizes[axis] for axis in parts),
        intent=VECTOR * (kind.endswith("vector") and dtype.kind == "f" and channels <= 3),
        colour=kind == "rgb-color",
        native={"nrrd": kind, "components": _measured_along(fields)},
    )
    if times and "spacedirections" in fields and np.size(directions[times[0]]) > 3:
        metadata = replace(metadata, time_step=float(directions[times[0]][3]))
    if "Segment0_ID" in fields:  # 3D Slicer's segmentations
        metadata = replace(metadata, intent=LABEL)
    metadata = metadata.noted(fields.get(KEY), metadata.frames)

    voxels: Voxels
    packing, first = _PACKINGS.get(fields["encoding"].lower()), spatial[0]
    data = os.path.join(os.path.dirname(path), fields.get("datafile", path))
    if not os.path.isfile(data):
        raise Unusable(f"its data file, {private(fields['datafile'])}, is missing")
    skip, start = fields.get("byteskip", 0), start * (data == path)
    in_order = [*spatial, *times, *parts]
    simple = list(range(first, len(sizes))) + [0] * (first == 1) == in_order
    if packing and simple and (skip >= 0 or packing == "raw"):
        with open(data, "rb") as file:
            file.seek(start)
            start += sum(len(file.readline()) for _ in range(min(fields.get("lineskip", 0), 2**20)))
        if skip < 0:
            start, skip = max(start, os.path.getsize(data) - prod(sizes) * dtype.itemsize), 0
        samples, count = sizes[0] * first, prod(sizes[axis] for axis in others if axis)
        check_room(data, prod(sizes) * dtype.itemsize, BEST_RATIOS[packing])
        cell = np.dtype((dtype, (samples,) * first))
        voxels = stored_voxels(data, skip, cell, geometry.shape, count, packing, start)
        if first and kind in ("rgb-color", "rgba-color") and parts == [0]:
            metadata = Metadata.of(count, time_step=metadata.time_step)
            return Header(
                geometry, dtype, voxels, count, 3, metadata=metadata, notices=notices, stated=stated
            )
        voxels = Picked(voxels, range(count), samples)
    else:
        check_room(data, prod(sizes), BEST_RATIOS[packing or "raw"])
        letters = dict(zip(spatial, "ijk", strict=False)) | dict.fromkeys(times, "t")
        axes = "".join(letters.get(axis, "h") for axis in range(len(sizes)))
        voxels = SlicedVoxels(partial(_whole, path), axes, tuple(sizes), sequential=True)
    return Header(
        geometry, dtype, voxels, metadata.frames, metadata=metadata, notices=notices, stated=stated
    )


def _whole(path: str) -> Array:
    return np.asarray(library("nrrd", "NRRD", "pynrrd").read(path)[0])


def _geometry(
    fields: dict[str, Any], spatial: list[int], notices: list[str]
) -> tuple[Geometry, Stated]:
    affine, n = np.eye(4), len(spatial)
    if "spacedirections" in fields:
        columns = np.array([fields["spacedirections"][axis] for axis in spatial]).T[:3]
        origin = np.nan_to_num(fields.get("spaceorigin", np.zeros(3))[:3])
        affine[: len(columns), :n], affine[: len(origin), 3] = columns, origin
        affine[:, 2] *= n == 3 or len(columns) == 2  # The normal of a slice is filled in later.
        stated = Stated.PLACE
    else:
        sizes = np.array(fields.get("spacings", np.full(spatial[-1] + 1, np.nan)))[spatial]
        affine[range(n), range(n)] = np.nan_to_num(sizes, nan=1)
        stated = Stated.NOTHING if np.isnan(sizes).all() else Stated.SIZES
    # Writers mix up the two fields.
    by_axis = [word for axis, word in enumerate(fields.get("units", [])) if axis in spatial]
    words = fields.get("spaceunits") or by_axis
    scales = [units.length(word, notices) or 1.0 for word in words[:3]] or [1.0]
    affine = _to_ras(fields) @ affine
    in_mm = np.diag([*(scales * 3)[:3], 1]) @ affine
    shape = tuple(fields["sizes"][spatial])
    return Geometry(shape, in_mm, unit=scales[0], itk_affine=affine), stated


def _to_ras(fields: dict[str, Any]) -> Array:
    space = fields.get("space", "").lower().removesuffix("-time").removesuffix("t")
    return np.diag([*_FRAMES.get(space, (-1, -1)), 1, 1])


def _measured_along(fields: dict[str, Any]) -> list[list[float]]:
    """Return the RAS directions of the components of a vector or a tensor, as columns."""
    frame = np.array(fields.get("measurementframe", []), float)
    sound = frame.shape == (3, 3) and np.allclose(frame @ frame.T, np.eye(3), atol=1e-2)
    return list((_to_ras(fields)[:3, :3] @ (frame.T if sound else np.eye(3))).tolist())


def unit_for_itk(geometry: Geometry) -> float:
    """Return the unit to write in. ITK takes every length for mm, so another unit is used only to
    overlay a file that has it.
    """
    unit = units.named(geometry.unit)[0]
    in_unit = np.diag([1 / unit] * 3 + [1]) @ geometry.affine
    return (
        unit if geometry.itk_affine is not None and np.allclose(geometry.itk_affine, in_unit) else 1
    )


def make_header(geometry: Geometry, dtype: np.dtype[Any], metadata: Metadata) -> bytes:
    """Return the header for raw voxels with the channels fastest and time
    slowest, as 3D Slicer and ITK read them.
    """
    n = geometry.itk_ndim
    unit, symbol, _ = units.named(unit_for_itk(geometry))
    columns = [f"({','.join(map(repr, c[:n].tolist()))})" for c in (LPS @ geometry.affine).T / unit]
    axes = [
        (size, "domain", c) for size, c in zip((*geometry.file_shape, 1)[:n], columns, strict=False)
    ]
    if metadata.channels > 1:
        kind = "RGB-color" if metadata.colour and metadata.channels == 3 else "vector"
        theirs = re.sub(r"^(\d)d-", r"\1D-", metadata.native.get("nrrd", ""))
        axes.insert(0, (metadata.channels, theirs or kind, "none"))
    if metadata.times > 1:
        axes.append((metadata.times, "list", "none"))
    sizes, kinds, directions = (" ".join(map(str, values)) for values in zip(*axes, strict=True))
    lines = [
        "NRRD0005",
        f"type: { {'f4': 'float', 'f8': 'double'}.get(dtype.str[1:], dtype.name) }",
        f"dimension: {len(axes)}",
        "space: left-posterior-superior" if n == 3 else "space dimension: 2",
        f"sizes: {sizes}",
        f"space directions: {directions}",
        f"kinds: {kinds}",
        "endian: little",
        "encoding: raw",
        "space units:" + f' "{symbol}"' * n,
        f"space origin: {columns[3]}",
    ]
    directed = metadata.intent == VECTOR or "matrix" in metadata.native.get("nrrd", "")
    if n == 3 and directed and "components" in metadata.native:
        # Without this line, 3D Slicer takes the components for RAS, whatever the space.
        frame = (LPS[:3, :3] @ metadata.native["components"] + 0.0).T.tolist()
        lines.append("measurement frame: " + " ".join(f"({x},{y},{z})" for x, y, z in frame))
    if metadata.note():
        lines.append(f"{KEY}:={metadata.note()}")
    return "\n".join([*lines, "", ""]).encode()
