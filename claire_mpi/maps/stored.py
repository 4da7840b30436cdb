"""The stored form of a map, registration.h5, and the notes that checkpoints share. Collective."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.locations import from_stored, to_stored
from claire_mpi.io.sources import RESULT as RESULT
from claire_mpi.io.storage import hdf5
from claire_mpi.io.storage.output import to_json
from claire_mpi.io.voxels import reading
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.transforms import Field, Flow, Matrix, Transform
from claire_mpi.options import PRECISIONS
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.grid import Grid

VERSIONS = {"registration": 3, "checkpoint": 2}
"""The newest of each kind. All earlier ones are read too."""


def write_result(path: Path, transformation: Transformation, notes: Mapping[str, Any]) -> None:
    """Store the map, and each of the `notes` as an attribute of JSON text.

    A flow and a matrix keep the form of version 1, which every release opens.
    """
    datasets: dict[str, Any] = {"affine": transformation.affine}
    form: dict[str, Any]
    match transformation.transforms:
        case Flow(inverted=False) as flow, Matrix() if "settings" in notes["summary"]:
            datasets["velocity"], version = (flow.grid, flow.velocity), 1
            form = {"flow": _stepping(flow), "velocity_geometry": flow.geometry.to_dict()}
        case transforms:
            described = [
                _described(transform, f"link{n}", datasets)
                for n, transform in enumerate(transforms)
            ]
            form, version = {"links": described, "dtype": np.dtype(transformation.dtype).name}, 2
    if frames := notes.get("frames"):  # Earlier releases would pass over the frames' own maps.
        chains = [
            [
                _described(link, f"frame{time}link{n}", datasets)
                for n, link in enumerate(own.transforms)
            ]
            for time, own in enumerate(frames["chains"])
        ]
        form["frames"], version = frames | {"chains": chains}, 3
    form |= on_root(transformation.comm, lambda: _stored_files(notes.get("files", {}), path))
    stamped = attributes("registration", {**notes, **form}) | {"format_version": version}
    hdf5.write_file(path, transformation.comm, datasets, stamped)


def read_result(path: Path, comm: MPI.Comm) -> tuple[Transformation, dict[str, Any]]:
    notes = read_notes("registration", path, comm)
    with reading(path):
        if "links" in notes:
            dtype, described = notes["dtype"], notes["links"]
        else:
            dtype = PRECISIONS[notes["summary"]["settings"]["precision"]]
            flow = {"kind": "flow", "dataset": "velocity", "geometry": notes["velocity_geometry"]}
            described = [flow | notes["flow"], {"kind": "matrix", "matrix": notes["affine"]}]

        def chain(entries: list[dict[str, Any]]) -> Transformation:
            return Transformation(
                comm, dtype, tuple(_transform(path, comm, dtype, **e) for e in entries)
            )

        whole = chain(described)
        if "frames" in notes:
            notes["frames"]["chains"] = list(map(chain, notes["frames"]["chains"]))
        notes["files"] |= on_root(comm, lambda: _found_files(notes, path))
    return whole, notes


def _stored_files(files: Mapping[str, str | None], path: Path) -> dict[str, Any]:
    pairs = {side: to_stored(file, path) for side, file in files.items() if file is not None}
    return {
        "files": {**files, **{side: typed for side, (typed, _) in pairs.items()}},
        "locations": {side: location for side, (_, location) in pairs.items()},
    }


def _found_files(notes: Mapping[str, Any], path: Path) -> dict[str, str]:
    """Results without locations hold absolute paths, which stay as they are."""
    with reading(path):
        return {
            side: from_stored(notes["files"][side], path, **location)
            for side, location in notes.get("locations", {}).items()
        }


def _stepping(flow: Flow) -> dict[str, Any]:
    return {"steps": flow.steps, "order": flow.order, "periodic": flow.periodic}


def _described(transform: Transform, name: str, datasets: dict[str, Any]) -> dict[str, Any]:
    """Return a transform as plain values. Its vectors join the `datasets`."""
    if isinstance(transform, Matrix):
        return {"kind": "matrix", "matrix": transform.matrix.tolist()}
    common = {
        "dataset": name,
        "geometry": transform.geometry.to_dict(),
        "inverted": transform.inverted,
    }
    if isinstance(transform, Flow):
        datasets[name] = transform.grid, transform.velocity
        return {"kind": "flow", **common, **_stepping(transform)}
    datasets[name] = transform.grid, transform.displacement
    return {"kind": "field", **common, "name": transform.name}


def _transform(path: Path, comm: MPI.Comm, dtype: str, kind: str, **entry: Any) -> Transform:
    if kind == "matrix":
        matrix = np.array(entry["matrix"], float).reshape(4, 4)
        if not np.isfinite(matrix).all() or not np.linalg.det(matrix):
            raise InputError(f"{path}: its matrix is damaged")
        return Matrix(matrix)
    geometry, name = Geometry.from_dict(entry.pop("geometry")), entry.pop("dataset")
    grid = Grid(comm, geometry.shape, dtype)
    vectors = hdf5.read_block(path, name, grid, grid.dtype)
    if len(vectors) != grid.ndim or grid.sum(~np.isfinite(vectors)):
        raise InputError(f"{path}: its {name} is damaged")
    transform: Transform = {"flow": Flow, "field": Field}[kind](grid, geometry, vectors, **entry)
    return transform


def read_identity(path: Path, comm: MPI.Comm) -> dict[str, Any] | None:
    """Return what a result was made from, if its run could have been resumed."""
    return read_notes("registration", path, comm).get("identity")


def attributes(kind: str, notes: Mapping[str, Any]) -> dict[str, Any]:
    texts = {name: json.dumps(json.loads(to_json(note))) for name, note in notes.items()}
    return {"format": f"claire_mpi {kind}", "format_version": VERSIONS[kind], **texts}


def read_notes(kind: str, path: Path, comm: MPI.Comm) -> dict[str, Any]:
    found, _ = hdf5.read_contents(path, comm)
    if found.pop("format", None) != f"claire_mpi {kind}":
        raise InputError(f"{path}: is not a {kind} that claire_mpi wrote")
    version = found.pop("format_version", None)
    if version not in range(1, VERSIONS[kind] + 1):
        raise InputError(
            f"{path}: has format version {version}, and this claire_mpi reads up to"
            f" version {VERSIONS[kind]}; upgrade claire_mpi"
        )
    affine = hdf5.read_contents(path, comm, ["affine"])[0]["affine"]
    with reading(path):
        return {name: json.loads(text) for name, text in found.items()} | {"affine": affine}
