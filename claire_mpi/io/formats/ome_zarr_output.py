"""The metadata of the OME-Zarr stores that we write. No MPI here."""

import json
from math import prod
from typing import Any

import numpy as np

from claire_mpi.io import units
from claire_mpi.io.formats.ome_zarr import AXIS_KINDS
from claire_mpi.io.formats.zarr_orientation import stated_for
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.metadata import KEY, VERSION, Metadata
from claire_mpi.kernels.library import Array

_COLOURS = ("FF0000", "00FF00", "0000FF", "FF00FF", "00FFFF", "FFFF00")


def axes_for(geometry: Geometry, metadata: Metadata) -> str:
    """Return the names of the axes to write, which include those of length one
    that the input had.
    """
    had = metadata.native.get("zarr", {}).get("axes", "")
    wanted = metadata.times > 1 or "t" in had, metadata.channels > 1 or "h" in had
    deep = geometry.itk_ndim == 3 and prod(geometry.file_shape[2:]) > 1 or "k" in had
    return "".join(axis for axis, has in zip("tczyx", (*wanted, deep, 1, 1), strict=True) if has)


def is_version_5(metadata: Metadata) -> bool:
    return bool(metadata.native.get("zarr", {}).get("version") == "0.5")


def array_metadata(
    shape: list[int], chunk: list[int], dtype: np.dtype[Any], axes: str, metadata: Metadata
) -> dict[str, Any]:
    found, packing = {"shape": shape, "fill_value": 0}, {"cname": "zstd", "clevel": 1}
    if not is_version_5(metadata):
        found |= {"dtype": dtype.str, "chunks": chunk, "dimension_separator": "/"}
        return found | {"compressor": {"id": "blosc", "shuffle": 1, **packing}}
    found["chunk_grid"] = {"name": "regular", "configuration": {"chunk_shape": chunk}}
    found["codecs"] = [
        {"name": "bytes", "configuration": {"endian": "little"}},
        {"name": "blosc", "configuration": packing},
    ]
    return found | {"data_type": dtype.name, "dimension_names": list(axes)}


def group_files(
    geometry: Geometry,
    metadata: Metadata,
    factors: list[dict[str, int]],
    ranges: Array,
    labels: bool,
) -> dict[str, str]:
    """Return the text of each file. A level's `factors` are by axis; `ranges`
    has each channel's ends.
    """
    names = axes_for(geometry, metadata)
    unit, _, unit_name = units.named(geometry.unit)
    tick, _, tick_name = units.named_time(metadata.time_unit)
    n, unrotated = len(set(names) & set("xyz")), np.eye(4)
    unrotated[range(n), range(n)] = np.linalg.norm(geometry.affine[:3, :n], axis=0)
    frame, orientations = LPS, dict[str, Any]()
    if metadata.native.get("zarr", {}).get("oriented"):
        frame, stated = stated_for(geometry.affine, n)
        orientations = dict(zip("xyz", stated, strict=False))
    unrotated[:n, 3] = (frame.T @ geometry.affine)[:n, 3]
    sizes = dict(zip("xyz", np.diag(unrotated) / unit, strict=False)) | {
        "t": metadata.time_step / tick
    }
    origin = dict(zip("xyz", unrotated[:3, 3] / unit, strict=True))
    axes = [
        {"name": name, "type": AXIS_KINDS.get(name, "space")}
        | {"t": {"unit": tick_name}, "c": {}}.get(name, {"unit": unit_name})
        | orientations.get(name, {})
        for name in names
    ]
    datasets = []
    for number, by in enumerate(factors):
        steps = [(sizes.get(a, 1), by.get(a, 1), origin.get(a, 0)) for a in names]
        scale = {"type": "scale", "scale": [float(f"{size * f:.14g}") for size, f, _ in steps]}
        translation = [float(f"{first + size * (f - 1) / 2:.14g}") for size, f, first in steps]
        moves = [scale, {"type": "translation", "translation": translation}]
        datasets.append({"path": str(number), "coordinateTransformations": moves})
    scales: dict[str, Any] = {
        "name": "",
        "axes": axes,
        "datasets": datasets,
        "type": "mode" if labels else "mean",
    }
    shown: list[Any] = metadata.native.get("zarr", {}).get("channels", [])
    if len(shown) != metadata.channels or not all("window" in channel for channel in shown):
        shown = [
            {"color": _COLOURS[at % 6] if metadata.channels > 1 else "FFFFFF", "active": True}
            | {"window": {"min": low, "start": low, "max": high, "end": high}}
            | ({"label": metadata.names[at]} if metadata.names else {})
            for at, (low, high) in enumerate(np.nan_to_num(ranges).tolist())
        ]
    ome: dict[str, Any] = {"multiscales": [scales]}
    ome |= {"image-label": {}} if labels and not metadata.names else {"omero": {"channels": shown}}
    note: dict[str, Any] = {"version": VERSION, "meaning": metadata.note()}
    if not np.allclose(frame @ unrotated, geometry.affine):  # The format cannot state a rotation.
        note |= {"geometry": geometry.to_dict(), "unturned": (frame @ unrotated).tolist()}
    if is_version_5(metadata):
        attributes: dict[str, Any] = {"ome": {"version": "0.5", **ome}, KEY: note}
        files = {"zarr.json": {"zarr_format": 3, "node_type": "group", "attributes": attributes}}
    else:
        scales["version"] = "0.4"
        files = {".zgroup": {"zarr_format": 2}, ".zattrs": ome | {KEY: note}}
    return {name: json.dumps(content, indent=2) for name, content in files.items()}
