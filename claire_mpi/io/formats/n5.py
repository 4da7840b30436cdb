"""N5 datasets and pyramids, with voxel sizes as Fiji, Paintera, COSEM or OME state them."""

import os
import re
from typing import Any

import numpy as np

from claire_mpi.io import units
from claire_mpi.io.formats import spimdata
from claire_mpi.io.formats.chunked import Stored, named_axes, only_image, read_json
from claire_mpi.io.formats.ome_zarr import scale_and_translation
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.metadata import Metadata
from claire_mpi.io.voxels import Header, Stated, f_axes
from claire_mpi.kernels.library import Array

MARK = "attributes.json"
_LEVEL = re.compile(r"s\d+")

Place = tuple[Array, Array, list[Any], Stated]
"""Each axis's voxel size, origin and unit, and how much of the geometry was stated."""


def is_n5(folder: str) -> bool:
    """Recognise an N5 store, or a group within one, which need have no attributes."""
    marked = any(os.path.isfile(os.path.join(folder, at, MARK)) for at in ("", "s0"))
    return marked or any(part.lower().endswith(".n5") for part in folder.split(os.sep))


def _is_dataset(folder: str) -> bool:
    return "dimensions" in read_json(folder, MARK)


def read_header(path: str) -> Header:
    """Read the header of a dataset, a group of the levels s0, s1, ..., or a
    store with one of these.
    """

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
    name, ndim = os.path.basename(path), len(stored.shape)
    # BigStitcher's own `resolution` is always 1, 1, 1.
    view = re.fullmatch(r"(.*)/setup(\d+)/timepoint\d+/s\d+", path)
    if view and (size := spimdata.voxel_size(view[1], int(view[2]))):
        chain[0]["pixelResolution"] = {"dimensions": size[0], "unit": size[1]}
    axes, (sizes, first, words, stated) = (
        _from_imagej(chain[0], ndim)
        or _from_ome(chain, name, ndim)
        or (_axes(chain[0], ndim), _placed(chain, name, ndim))
    )
    voxels, spatial = stored.voxels(axes), [axes.index(a) for a in "ijk" if a in axes]
    notices, affine = stored.check(voxels), np.eye(4)
    if stated and not words[spatial[0]]:
        notices.append("states its voxel sizes without a unit; micrometres are taken")
        words = ["um"] * len(axes)
    lengths = [units.length(words[at], notices) or 1.0 for at in spatial]
    for row, (at, length) in enumerate(zip(spatial, lengths, strict=True)):
        affine[row, [row, 3]] = sizes[at] * length, first[at] * length
    kind: Any = "volume" if len(spatial) > 2 else "picture"
    geometry = Geometry(voxels.file_shape, LPS @ affine, kind, lengths[0])
    header = Header(geometry, stored.dtype, voxels, voxels.frames, notices=notices, stated=stated)
    header.metadata = Metadata.of(voxels.times, voxels.channels)
    return header


def _from_imagej(own: dict[str, Any], ndim: int) -> tuple[str, Place] | None:
    """Read the attributes of Fiji's export of a hyperstack, whose axes are x,
    y, channel, z and time.
    """
    if "pixelWidth" not in own:
        return None
    counts = {"h": "numChannels", "k": "numSlices", "t": "numFrames"}
    axes = "ij" + "".join(a for a, key in counts.items() if own.get(key, 1) > 1 or ndim == 5)
    axes = axes if len(axes) == ndim else f_axes(ndim)
    keys = {"i": "pixelWidth", "j": "pixelHeight", "k": "pixelDepth"}
    sizes, word = np.array([own.get(keys.get(a, ""), 1.0) for a in axes]), own.get("pixelUnit")
    stated = Stated.NOTHING if units.counts_voxels(word) and {*sizes} == {1} else Stated.ORIGIN
    return axes, (sizes, np.zeros(ndim), [word] * ndim, stated)


def _from_ome(chain: list[dict[str, Any]], name: str, ndim: int) -> tuple[str, Place] | None:
    """Read OME-Zarr's attributes on the group.

    Programs list axes from either end; N5 has x first.
    """
    scales = chain[1].get("multiscales", [{}])[0] if chain[1:] else {}
    level: dict[str, Any] = next(
        (one for one in scales.get("datasets", []) if one["path"] == name), {}
    )
    if "coordinateTransformations" not in level or "transform" in chain[0]:
        return None
    if not (axes := named_axes([axis["name"] for axis in scales["axes"]], ndim)):
        return None
    direction = 1 if axes.index("i") < axes.index("j") else -1
    sizes, first = (values[::direction] for values in scale_and_translation([level, scales], ndim))
    words = [axis.get("unit") for axis in scales["axes"]][::direction]
    return axes[::direction], (sizes, first, words, _stated(sizes, first))


def _stated(sizes: Array, first: Array) -> Stated:
    """Return how much is stated. An offset of up to half a voxel only tells how
    a level was averaged.
    """
    return Stated.PLACE if np.any((first > sizes / 2) | (first < 0)) else Stated.ORIGIN


def _axes(own: dict[str, Any], ndim: int) -> str:
    """Return the axes' letters. COSEM's transform lists their names in reverse,
    so it is not used.
    """
    return ("transform" not in own and named_axes(own.get("axes"), ndim)) or f_axes(ndim)


def _placed(chain: list[dict[str, Any]], name: str, ndim: int) -> Place:
    """Read the geometry from `chain`: the attributes of the dataset `name`,
    then those of its groups.
    """

    def inherited(*keys: str) -> Any:
        return next((found[key] for found in chain for key in keys if key in found), None)

    def by_axis(values: Any, default: Any) -> Array:
        return np.array([*np.ravel([] if values is None else values), *[default] * ndim][:ndim])

    if "scale" in (transform := chain[0].get("transform") or {}):
        direction = -1 if transform.get("ordering", "C") == "C" else 1
        sizes = by_axis(transform["scale"][::direction], 1.0)
        first = by_axis(transform.get("translate", [])[::direction], 0.0)
        words = by_axis(transform.get("units", [])[::direction], "").tolist()
        return sizes, first, words, _stated(sizes, first)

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
