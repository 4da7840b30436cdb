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
from claire_mpi.kernels.library import Array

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
    axes = _axes(chain[0], len(stored.shape))
    voxels, spatial = stored.voxels(axes), [axes.index(a) for a in "ijk" if a in axes]
    notices, affine = stored.check(voxels), np.eye(4)
    sizes, first, words, stated = _placed(chain, os.path.basename(path), len(axes))
    if stated and not words[spatial[0]]:
        notices.append("states its voxel sizes without a unit; micrometres are taken")
        words = ["um"] * len(axes)
    lengths = [units.length(words[at], notices) or 1.0 for at in spatial]
    for row, (at, length) in enumerate(zip(spatial, lengths, strict=True)):
        affine[row, [row, 3]] = sizes[at] * length, first[at] * length
    kind: Any = "volume" if len(spatial) > 2 else "picture"
    geometry = Geometry(voxels.file_shape, LPS @ affine, kind, lengths[0])
    channels = stored.shape[axes.index("h")] if "h" in axes else 1
    header = Header(geometry, stored.dtype, voxels, voxels.frames, notices=notices, stated=stated)
    header.meaning = Meaning.of(voxels.frames // channels, channels)
    return header


def _axes(own: dict[str, Any], ndim: int) -> str:
    """Beside COSEM's transform, names are in the reverse order, as all of its lists are."""
    names = [str(name)[:1].lower() for name in own.get("axes", [])]
    named = len(set(names)) == ndim and {"x", "y"} <= set(names) <= set(_LETTERS)
    if not named or "transform" in own:
        return f_axes(ndim)
    return "".join(_LETTERS[name] for name in names)


def _placed(
    chain: list[dict[str, Any]], name: str, ndim: int
) -> tuple[Array, Array, list[Any], Stated]:
    """By axis: the voxel size, the first voxel's place, and their unit.

    `chain` has the attributes of the dataset `name`, and then those of the groups above it.
    """

    def inherited(*keys: str) -> Any:
        return next((found[key] for found in chain for key in keys if key in found), None)

    def by_axis(values: Any, default: Any) -> Array:
        return np.array([*np.ravel([] if values is None else values), *[default] * ndim][:ndim])

    if "scale" in (transform := chain[0].get("transform") or {}):
        turn = -1 if transform.get("ordering", "C") == "C" else 1
        sizes = by_axis(transform["scale"][::turn], 1.0)
        first = by_axis(transform.get("translate", [])[::turn], 0.0)
        stated = Stated.PLACE if np.any((first > sizes / 2) | (first < 0)) else Stated.ORIGIN
        return sizes, first, by_axis(transform.get("units", [])[::turn], "").tolist(), stated

    factors, scales = (
        chain[0].get("downsamplingFactors"),
        inherited("scales", "downsamplingFactors"),
    )
    if factors is None and _LEVEL.fullmatch(name) and np.ndim(scales) == 2:
        factors = (scales[int(name[1:]) :] or [None])[0]
    found, offset = inherited("pixelResolution", "resolution"), by_axis(inherited("offset"), 0.0)
    sizes = by_axis(found.get("dimensions") if isinstance(found, dict) else found, 1.0)
    factors = by_axis(factors, 1.0)
    if "resolution" not in chain[0] or "pixelResolution" in chain[0]:  # Those are the full level's.
        sizes = sizes * factors
    described = [a["pixelResolution"] for a in chain if isinstance(a.get("pixelResolution"), dict)]
    word = described[0].get("unit") if described else inherited("units", "unit")
    words = [word] * ndim if isinstance(word, str) else by_axis(word, "").tolist()
    stated = Stated.PLACE if offset.any() else Stated.NOTHING if found is None else Stated.ORIGIN
    return sizes, offset + sizes * (factors - 1) / factors / 2, words, stated
