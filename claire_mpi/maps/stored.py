"""The stored form of a map, registration.h5, and the notes that checkpoints share. Collective."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.storage import hdf5
from claire_mpi.io.storage.output import to_json
from claire_mpi.io.voxels import reading
from claire_mpi.maps.transformation import Transformation
from claire_mpi.options import PRECISIONS
from claire_mpi.parallel.grid import Grid

RESULT = "registration.h5"
VERSIONS = {"registration": 1, "checkpoint": 1}


def write_result(path: Path, transformation: Transformation, notes: Mapping[str, Any]) -> None:
    """Store the map, and each of the `notes` as an attribute of JSON text."""
    t = transformation
    flow = {"steps": t.steps, "order": t.order, "periodic": t.periodic}
    notes = {**notes, "flow": flow, "velocity_geometry": t.geometry.to_dict()}
    datasets = {"velocity": (t.grid, t.velocity), "affine": t.affine}
    hdf5.write_file(path, t.grid.comm, datasets, attributes("registration", notes))


def read_result(path: Path, comm: MPI.Comm) -> tuple[Transformation, dict[str, Any]]:
    notes = read_notes("registration", path, comm)
    with reading(path):
        geometry, flow = Geometry.from_dict(notes["velocity_geometry"]), notes["flow"]
        grid = Grid(comm, geometry.shape, PRECISIONS[notes["summary"]["settings"]["precision"]])
    velocity = hdf5.read_block(path, "velocity", grid, grid.dtype)
    if len(velocity) != grid.ndim or grid.sum(~np.isfinite(velocity)):
        raise InputError(f"{path}: its velocity is damaged")
    return Transformation(notes["affine"], grid, geometry, velocity, **flow), notes


def read_identity(path: Path, comm: MPI.Comm) -> dict[str, Any] | None:
    """What a result was made from, if its run could have been resumed."""
    return read_notes("registration", path, comm).get("identity")


def attributes(kind: str, notes: Mapping[str, Any]) -> dict[str, Any]:
    texts = {name: json.dumps(json.loads(to_json(note))) for name, note in notes.items()}
    return {"format": f"claire_mpi {kind}", "format_version": VERSIONS[kind], **texts}


def read_notes(kind: str, path: Path, comm: MPI.Comm) -> dict[str, Any]:
    found, _ = hdf5.read_contents(path, comm)
    if found.pop("format", None) != f"claire_mpi {kind}":
        raise InputError(f"{path}: is not a {kind} that claire_mpi wrote")
    version = found.pop("format_version", None)
    if version != VERSIONS[kind]:
        raise InputError(
            f"{path}: has format version {version}, and this claire_mpi reads version"
            f" {VERSIONS[kind]}; upgrade claire_mpi"
        )
    affine = hdf5.read_contents(path, comm, ["affine"])[0]["affine"]
    with reading(path):
        return {name: json.loads(text) for name, text in found.items()} | {"affine": affine}
