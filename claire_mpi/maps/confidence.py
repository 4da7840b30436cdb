"""How well a map is supported at each place of the fixed image."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.boxes import Box, shape_of
from claire_mpi.io.content import Content
from claire_mpi.io.geometry import Geometry, transformed
from claire_mpi.kernels.library import Array
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.parallel.grid import Grid

UNKNOWN = 0.5
VERSION = 1


@dataclass(frozen=True)
class Confidence:
    """Values on a small grid of the fixed world, which every rank holds whole.

    They go from 0, where the map is contradicted, to 1, where it is confirmed. `UNKNOWN` means that
    there is no way to tell, and holds beyond the grid too.
    """

    geometry: Geometry
    values: Array

    def at(self, world: Array) -> Array:
        """Return the confidence at RAS points (3, n)."""
        return self._at_indices(transformed(self.geometry.to_index, world))

    def in_box(self, geometry: Geometry, box: Box) -> Array:
        """Return the confidence at the nodes of another grid that lie in a box."""
        matrix = (self.geometry.to_index @ geometry.to_world)[:-1].astype(np.float32)
        nodes = np.ix_(*(np.arange(part.start, part.stop, dtype=np.float32) for part in box))
        indices = np.empty((len(matrix), *shape_of(box)), np.float32)
        for index, row in zip(indices, matrix, strict=True):
            index[...] = row[-1] + sum(a * along for a, along in zip(row, nodes, strict=False))
        return self._at_indices(indices)

    def content(self, comm: MPI.Comm, geometry: Geometry) -> Content:
        """Return the image of the confidence on a grid of any size."""
        return Content(comm, geometry, np.dtype("float32"), lambda _, b: self.in_box(geometry, b))

    def to_dict(self) -> dict[str, Any]:
        percent = np.rint(100 * self.values).astype(int).tolist()
        return {"version": VERSION, "geometry": self.geometry.to_dict(), "percent": percent}

    @classmethod
    def of(cls, notes: Mapping[str, Any]) -> "Confidence | None":
        """Return the confidence among a result's notes, if it has one."""
        stored = notes.get("confidence")
        if stored is None:
            return None
        if stored["version"] > VERSION:
            raise InputError("this result's confidence map has a newer format; upgrade claire_mpi")
        return cls(Geometry.from_dict(stored["geometry"]), np.array(stored["percent"]) / 100)

    @classmethod
    def required(cls, notes: Mapping[str, Any]) -> "Confidence":
        found = cls.of(notes)
        if found is None:
            raise InputError(
                "this result has no confidence map, as it was composed, converted or made by an"
                " earlier release; register the images again to get one"
            )
        return found

    def _at_indices(self, indices: Array) -> Array:
        values = np.pad(self.values.astype(np.float32), 1, constant_values=UNKNOWN)
        grid = Grid(MPI.COMM_SELF, values.shape, values.dtype)
        return Interpolator(grid, indices + 1, 1, "edge")(values)
