"""A finished registration: its map, its figures, and the way to save it."""

from typing import Any

from mpi4py import MPI

from claire_mpi.io.storage.folder import ResultFolder
from claire_mpi.io.storage.output import PathLike
from claire_mpi.maps.mapping import Map
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.warping import Warp
from claire_mpi.registration.saving import FILES, Inputs, write_folder


class Result(Map):
    """The map that `register` found or `load` read. Every method is collective.

    `summary` holds the figures of summary.json.
    """

    def __init__(
        self, transformation: Transformation, notes: dict[str, Any], inputs: Inputs | None = None
    ) -> None:
        super().__init__(transformation, notes)
        self._inputs = inputs
        self.summary: dict[str, Any] = notes["summary"]

    def __repr__(self) -> str:
        return f"<claire_mpi.Result: {self.summary['verdict']}>"

    def save(self, folder: PathLike, *, overwrite: bool = False, report: bool = True) -> None:
        """Write the result's files, all or none. A loaded result has no images to warp or show."""
        sources = [] if self._inputs is None else self._inputs.sources
        target = ResultFolder(folder, self._comm, FILES, sources, overwrite)
        warp = Warp(self._transformation, self._fixed)
        write_folder(target, self._transformation, self._notes, self._inputs, report, warp)


def load(folder: PathLike, *, comm: MPI.Comm | None = None) -> Result:
    """Read a result from its folder, or from its registration.h5 alone. Collective."""
    return Result._load(folder, comm)
