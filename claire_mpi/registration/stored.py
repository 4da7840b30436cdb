"""The stored form of a point to restart from, checkpoint.h5. All is collective."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.io.storage import hdf5
from claire_mpi.kernels.library import Array
from claire_mpi.maps.stored import attributes, read_notes
from claire_mpi.operators.fourier import Modes
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.model.velocities import Series
from claire_mpi.registration.solve.continuation import Record, Restart

CHECKPOINT = "checkpoint.h5"


def write_checkpoint(
    path: Path, comm: MPI.Comm, state: Restart, affine: Array, notes: Mapping[str, Any]
) -> None:
    series = {"velocity": state.velocity, "anchor": state.anchor}
    datasets: dict[str, Any] = {
        name: (s.modes, np.stack([s.coefficients.real, s.coefficients.imag]))
        for name, s in series.items()
        if s is not None
    }
    record = vars(state.record)
    limits = {name: s.modes.limits for name, s in series.items() if s is not None}
    notes = {**notes, "record": record, "limits": limits}
    hdf5.write_file(path, comm, datasets | {"affine": affine}, attributes("checkpoint", notes))


def read_checkpoint(path: Path, comm: MPI.Comm) -> dict[str, Any]:
    """The notes, with the affine part. `read_state` gives the rest, once the grid is known."""
    return read_notes("checkpoint", path, comm)


def read_state(path: Path, notes: Mapping[str, Any], grid: Grid) -> Restart:
    series = {}
    for name, limits in notes["limits"].items():
        modes = Modes(grid, [2 * k + 1 for k in limits])
        real, imaginary = hdf5.read_block(path, name, modes, grid.dtype)
        series[name] = Series(modes, real + 1j * imaginary)
    return Restart(Record(**notes["record"]), **series)
