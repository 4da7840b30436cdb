"""Reads and writes checkpoint.h5. All is collective.

Version 1 has one time interval, and no stage plan. In the file, the stage plan is called "course",
and the last feasible velocity "anchor".
"""

import json
from collections.abc import Mapping
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.io.geometry import Geometry
from claire_mpi.io.storage import hdf5
from claire_mpi.io.storage.output import to_json
from claire_mpi.maps.stored import attributes, read_notes
from claire_mpi.operators.fourier import Modes
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.affine.alignment import Alignment
from claire_mpi.registration.images.domain import Domain
from claire_mpi.registration.method import Method
from claire_mpi.registration.model.velocities import FourierVelocity
from claire_mpi.registration.solve.continuation import Record, Restart
from claire_mpi.registration.solve.conversion import to_transformation, to_velocity
from claire_mpi.registration.solve.schedule import Stage, Verdict, ladder

CHECKPOINT = "checkpoint.h5"


@dataclass(frozen=True)
class StagePlan:
    """The alignment, box and stages of a run. `grid` is that of the last stage's transport."""

    alignment: Alignment
    domain: Domain
    stages: list[Stage]
    grid: Grid

    @classmethod
    def of(
        cls, alignment: Alignment, domain: Domain, finest: Grid, settings: Method
    ) -> "StagePlan":
        stages = ladder(finest.shape, settings, finest.spacing.tolist())
        shape = stages[-1].velocity_shape if settings.transported == "map" else stages[-1].shape
        return cls(alignment, domain, stages, finest.resized(shape))

    def plain(self) -> Any:
        box = {"geometry": self.domain.geometry.to_dict(), "lengths": self.domain.lengths}
        return json.loads(to_json(box | {"stages": [astuple(stage) for stage in self.stages]}))


def write_checkpoint(
    path: Path, comm: MPI.Comm, state: Restart, plan: StagePlan, identity: Mapping[str, Any]
) -> None:
    both = {"velocity": state.velocity, "anchor": state.feasible}
    velocities = {name: s for name, s in both.items() if s is not None}
    datasets: dict[str, Any] = {
        name: (s.modes, np.stack([s.coefficients.real, s.coefficients.imag]))
        for name, s in velocities.items()
    }
    alignment = dict(vars(plan.alignment))
    datasets["affine"] = alignment.pop("matrix")
    notes = {
        "identity": identity,
        "record": vars(state.record),
        "limits": {name: s.modes.limits for name, s in velocities.items()},
        "alignment": alignment,
        "course": plan.plain(),
    }
    hdf5.write_file(path, comm, datasets, attributes("checkpoint", notes))


def read_checkpoint(path: Path, comm: MPI.Comm) -> dict[str, Any]:
    """Read the notes and the affine part. `read_state` reads the rest, given the stage plan."""
    return read_notes("checkpoint", path, comm)


def alignment_in(notes: Mapping[str, Any]) -> Alignment:
    return Alignment(notes["affine"], **_known(Alignment, notes.get("alignment", {})))


def read_state(
    path: Path, notes: Mapping[str, Any], plan: StagePlan, settings: Method, same_settings: bool
) -> Restart:
    """Read the restart point. If the plan has changed, keep only its resampled velocities."""
    record = Record(**_known(Record, notes["record"]))
    grid = plan.grid
    old = notes.get("course")
    if old is None:
        # Of what version 1 solved, only the paper's problem is still solved in the same steps.
        same = settings.preset == "claire" and settings.distance == "ssd"
        domain = plan.domain
    else:
        same = _alike(old, plan.plain())
        domain = _domain(old)
    if same and same_settings:
        stored = {name: _read(path, notes, name, grid) for name in notes["limits"]}
        return Restart(record, stored.get("velocity"), stored.get("anchor"))

    velocities = {}
    for name, limits in notes["limits"].items():
        own = Grid(grid.comm, [2 * k + 2 for k in limits], grid.dtype, domain.lengths)
        moved = to_transformation(np.eye(4), _read(path, notes, name, own), own, domain, settings)
        velocities[name] = to_velocity(moved, grid, plan.domain)
    done = min(len(record.verdicts), len(plan.stages) - 1) if "velocity" in velocities else 0
    record = Record([Verdict(0.0, True)] * done, work=record.work)
    return Restart(record, velocities.get("velocity"), velocities.get("anchor"))


def _read(path: Path, notes: Mapping[str, Any], name: str, grid: Grid) -> FourierVelocity:
    modes = Modes(grid, [2 * k + 1 for k in notes["limits"][name]])
    real, imaginary = hdf5.read_block(path, name, modes, grid.dtype)
    return FourierVelocity(modes, real + 1j * imaginary)


def _domain(plan: Mapping[str, Any]) -> Domain:
    return Domain(Geometry.from_dict(plan["geometry"]), tuple(plan["lengths"]))


def _alike(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    return old["stages"] == new["stages"] and _domain(old).geometry.same_grid(_domain(new).geometry)


def _known(cls: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    return {field.name: values[field.name] for field in fields(cls) if field.name in values}
