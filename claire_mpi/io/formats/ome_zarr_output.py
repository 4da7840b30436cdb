"""The metadata of the OME-Zarr stores that we write. No MPI here."""

import json
from math import prod
from typing import Any

import numpy as np

from claire_mpi.io import units
from claire_mpi.io.formats.ome_zarr import AXIS_KINDS
from claire_mpi.io.formats.zarr_orientation import stated_for
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.meaning import KEY, VERSION, Meaning
from claire_mpi.kernels.library import Array

_COLOURS = ("FF0000", "00FF00", "0000FF", "FF00FF", "00FFFF", "FFFF00")


def axes_for(geometry: Geometry, meaning: Meaning) -> str:
    """Those of the input, also where they have length one."""
    had = meaning.native.get("zarr", {}).get("axes", "")
    wanted = meaning.times > 1 or "t" in had, meaning.channels > 1 or "h" in had
    deep = geometry.itk_ndim == 3 and prod(geometry.file_shape[2:]) > 1 or "k" in had
    return "".join(axis for axis, has in zip("tczyx", (*wanted, deep, 1, 1), strict=True) if has)


def is_version_5(meaning: Meaning) -> bool:
    return bool(meaning.native.get("zarr", {}).get("version") == "0.5")


def array_metadata(
    shape: list[int], chunk: list[int], dtype: np.dtype[Any], axes: str, meaning: Meaning
) -> dict[str, Any]:
    found, packing = {"shape": shape, "fill_value": 0}, {"cname": "zstd", "clevel": 1}
    if not is_version_5(meaning):
        found |= {"dtype": dtype.str, "chunks": chunk, "dimension_separator": "/"}
        return found | {"compressor": {"id": "blosc", "shuffle": 1, **packing}}
    found["chunk_grid"] = {"name": "regular", "configuration": {"chunk_shape": chunk}}
    found["codecs"] = [
        {"name": "bytes", "configuration": {"endian": "little"}},
        {"name": "blosc", "configuration": packing},
    ]
    return found | {"data_type": dtype.name, "dimension_names": list(axes)}


def group_files(
    geometry: Geometry, meaning: Meaning, factors: list[dict[str, int]], ranges: Array, labels: bool
) -> dict[str, str]:
    """The text of each file. A level's `factors` are by axis; `ranges` has each channel's ends."""
    names = axes_for(geometry, meaning)
    unit, _, unit_name = units.named(geometry.unit)
    tick, _, tick_name = units.named_time(meaning.time_unit)
    n, unturned = len(set(names) & set("xyz")), np.eye(4)
    unturned[range(n), range(n)] = np.linalg.norm(geometry.affine[:3, :n], axis=0)
    frame, orientations = LPS, dict[str, Any]()
    if meaning.native.get("zarr", {}).get("oriented"):
        frame, stated = stated_for(geometry.affine, n)
        orientations = dict(zip("xyz", stated, strict=False))
    unturned[:n, 3] = (frame.T @ geometry.affine)[:n, 3]
    sizes = dict(zip("xyz", np.diag(unturned) / unit, strict=False)) | {
        "t": meaning.time_step / tick
    }
    origin = dict(zip("xyz", unturned[:3, 3] / unit, strict=True))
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
        shift = [float(f"{first + size * (f - 1) / 2:.14g}") for size, f, first in steps]
        moves = [scale, {"type": "translation", "translation": shift}]
        datasets.append({"path": str(number), "coordinateTransformations": moves})
    scales: dict[str, Any] = {
        "name": "",
        "axes": axes,
        "datasets": datasets,
        "type": "mode" if labels else "mean",
    }
    shown: list[Any] = meaning.native.get("zarr", {}).get("channels", [])
    if len(shown) != meaning.channels or not all("window" in channel for channel in shown):
        shown = [
            {"color": _COLOURS[at % 6] if meaning.channels > 1 else "FFFFFF", "active": True}
            | {"window": {"min": low, "start": low, "max": high, "end": high}}
            | ({"label": meaning.names[at]} if meaning.names else {})
            for at, (low, high) in enumerate(np.nan_to_num(ranges).tolist())
        ]
    ome: dict[str, Any] = {"multiscales": [scales]}
    ome |= {"image-label": {}} if labels and not meaning.names else {"omero": {"channels": shown}}
    note: dict[str, Any] = {"version": VERSION, "meaning": meaning.note()}
    if not np.allclose(frame @ unturned, geometry.affine):  # The format cannot state a rotation.
        note |= {"geometry": geometry.to_dict(), "unturned": (frame @ unturned).tolist()}
    if is_version_5(meaning):
        attributes: dict[str, Any] = {"ome": {"version": "0.5", **ome}, KEY: note}
        files = {"zarr.json": {"zarr_format": 3, "node_type": "group", "attributes": attributes}}
    else:
        scales["version"] = "0.4"
        files = {".zgroup": {"zarr_format": 2}, ".zattrs": ome | {KEY: note}}
    return {name: json.dumps(content, indent=2) for name, content in files.items()}
