"""N5 datasets and pyramids, with the voxel sizes of Fiji's, Paintera's or COSEM's attributes."""

import os
import re
from typing import Any

import numpy as np

from claire_mpi.io import units
from claire_mpi.io.formats.chunked import Stored, only_image, read_json
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.meaning import Meaning
from claire_mpi.io.voxels import Header, Stated, f_axes

MARK = "attributes.json"
_LEVEL = re.compile(r"s\d+")
_LETTERS = {"x": "i", "y": "j", "z": "k", "c": "h", "t": "t"}


def is_n5(folder: str) -> bool:
    """Groups within a store need have no attributes."""
    marked = any(os.path.isfile(os.path.join(folder, at, MARK)) for at in ("", "s0"))
    return marked or any(part.lower().endswith(".n5") for part in folder.split(os.sep))


def _is_dataset(folder: str) -> bool:
    return "dimensions" in read_json(folder, MARK)


def read_header(path: str) -> Header:
    """A dataset, or a group of the levels s0, s1, ..., or a store that holds just one such."""

    def is_image(folder: str) -> bool:
        return _is_dataset(folder) or _is_dataset(os.path.join(folder, "s0"))

    path = path if is_image(path) else only_image(path, is_image, "an N5 group")
    path = path if _is_dataset(path) else os.path.join(path, "s0")
    header, (group, name) = _dataset(path), os.path.split(path)
    for other in os.listdir(group) if _LEVEL.fullmatch(name) else []:
        level = os.path.join(group, other)
        if _LEVEL.fullmatch(other) and int(other[1:]) > int(name[1:]) and _is_dataset(level):
            coarse = _dataset(level)
            alike = (coarse.stored, coarse.frames) == (header.stored, header.frames)
            if alike and coarse.notices == header.notices:
                header.levels.append((coarse.geometry, coarse.voxels))
    return header


def _dataset(path: str) -> Header:
    stored, chain, folder = Stored.at(path, "n5"), [read_json(path, MARK)], path
    while "n5" not in chain[-1] and len(chain) < 6 and not folder.lower().endswith(".n5"):
        chain.append(read_json(folder := os.path.dirname(folder), MARK))
    own, ndim = chain[0], len(stored.shape)
    names = "".join(str(name)[:1].lower() for name in own.get("axes", []))
    named = len(set(names)) == ndim and set(names) <= set(_LETTERS) and {"x", "y"} <= set(names)
    # Beside COSEM's transform, the names are in the reverse order, as all of its lists are.
    axes = (
        "".join(map(_LETTERS.__getitem__, names))
        if named and "transform" not in own
        else f_axes(ndim)
    )
    voxels = stored.voxels(axes)
    notices, spatial = stored.check(voxels), [axes.index(a) for a in "ijk" if a in axes]

    def inherited(*keys: str) -> Any:
        return next((found[key] for found in chain for key in keys if key in found), None)

    def along(values: Any, default: float) -> Any:
        return np.array(
            [*np.ravel(values if values is not None else []), *[default] * ndim], float
        )[spatial]

    level, scales = os.path.basename(path), inherited("scales", "downsamplingFactors")
    factors = own.get("downsamplingFactors")
    if factors is None and _LEVEL.fullmatch(level) and np.ndim(scales) == 2:
        factors = (scales[int(level[1:]) :] or [None])[0]
    factors, sizes = along(factors, 1), inherited("pixelResolution", "resolution")
    described = [a["pixelResolution"] for a in chain if isinstance(a.get("pixelResolution"), dict)]
    word = described[0].get("unit") if described else inherited("units", "unit")
    offset, stated = (
        along(inherited("offset"), 0),
        Stated.NOTHING if sizes is None else Stated.ORIGIN,
    )
    if "scale" in (transform := own.get("transform") or {}):
        turn = -1 if transform.get("ordering", "C") == "C" else 1
        sizes, first = (along(transform.get(key, [])[::turn], 0) for key in ("scale", "translate"))
        word, stated = transform.get("units", [None])[::turn], Stated.ORIGIN
        offset = first if np.any(first > sizes / 2) or np.any(first < 0) else 0 * first
    else:
        sizes = along(sizes.get("dimensions") if isinstance(sizes, dict) else sizes, 1)
        if "resolution" in own and "pixelResolution" not in own:  # that of this very level
            sizes = sizes / factors
        sizes, first = sizes * factors, offset + sizes * (factors - 1) / 2
    words: list[Any] = [word] * ndim if isinstance(word, str | None) else [*word, *[None] * ndim]
    if stated and not words[spatial[0]]:
        notices.append("states its voxel sizes without a unit; micrometres are taken")
        words = ["um"] * ndim
    scale = [units.length(words[at], notices) or 1.0 for at in spatial]
    affine, n = np.eye(4), len(spatial)
    affine[range(n), range(n)], affine[:n, 3] = sizes * scale, first * scale
    geometry = Geometry(voxels.file_shape, LPS @ affine, "volume" if n > 2 else "picture", scale[0])
    channels = stored.shape[axes.index("h")] if "h" in axes else 1
    return Header(
        geometry,
        stored.dtype,
        voxels,
        voxels.frames,
        meaning=Meaning.of(voxels.frames // channels, channels),
        notices=notices,
        stated=Stated.PLACE if offset.any() else stated,
    )
