"""A series as one plain file for each frame and channel, which any group of ranks can read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi import __version__
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import Image, open_image
from claire_mpi.io.storage.folder import SCRATCH
from claire_mpi.io.writers import write_image
from claire_mpi.kernels.library import Array
from claire_mpi.maps import stored
from claire_mpi.maps.grids import with_spacing
from claire_mpi.maps.parts import Part, Space
from claire_mpi.maps.series import frame_map_name
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.transforms import Transform
from claire_mpi.parallel.communicator import communicator
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.result import Result, load

BLANK = "Check this frame: it is blank, and was left."


@dataclass(frozen=True)
class Frames:
    """The files lie in the scratch folder of `stage`. All methods but the paths are collective.

    The files have the grid `header`, with the input's own voxel sizes: each registration states the
    user's sizes itself, so that masks on that grid follow them. `options` are those of the
    registrations, and `blank` frames have nothing to align.
    """

    stage: Path
    times: int
    channels: int
    header: Geometry
    options: dict[str, Any]
    blank: frozenset[int] = frozenset()

    def unpacked(self, world: MPI.Comm, read: Callable[[Grid, int, int], Array]) -> "Frames":
        """Write the files, from a function that reads a channel at a time point."""
        grid, blank = Grid(world, self.header.shape), set()
        for channel, time in product(range(self.channels), range(self.times)):
            self.write("frame", time, grid, read(grid, time, channel), channel)
        for time in range(self.times):
            paths = (self.path("frame", time, channel) for channel in range(self.channels))
            values = sum((open_image(path, world).read(grid) for path in paths), grid.zeros())
            if self.channels > 1:
                write_image(self.grey(time), grid, values / self.channels, self.header)
            if grid.min(values) == grid.max(values):
                blank.add(time)
        return replace(self, blank=frozenset(blank))

    @property
    def scratch(self) -> Path:
        return self.stage / SCRATCH

    @property
    def geometry(self) -> Geometry:
        return self.space().grid or self.header

    @property
    def filled(self) -> list[int]:
        return [time for time in range(self.times) if time not in self.blank]

    def path(self, kind: str, time: int = 0, channel: int = 0) -> Path:
        return self.scratch / f"{kind}-{time}-{channel}.nii"

    def grey(self, time: int) -> Path:
        """Return the file with the mean of a frame's channels."""
        return self.path("frame" if self.channels == 1 else "grey", time)

    def write(self, kind: str, time: int, grid: Grid, values: Array, channel: int = 0) -> Path:
        write_image(self.path(kind, time, channel), grid, values, self.header)
        return self.path(kind, time, channel)

    def space(self, side: str = "moving", header: Geometry | None = None) -> Space:
        """Return the frames' grid, or another, with the voxel sizes that the user stated."""
        grid, sizes = header or self.header, self.options.get(f"{side}_spacing", ())
        return Space(with_spacing(grid, sizes) if sizes else grid, spacing=sizes)

    def made(
        self, group: MPI.Comm, transforms: list[Transform], summary: dict[str, Any], fixed: Space
    ) -> Result:
        """Return a frame's map that no single registration found."""
        chain = Transformation(communicator(group), np.float32, ()).then(transforms)
        known = {"warnings": [], "format_version": 1, "claire_mpi_version": __version__}
        return Result(chain, Part("", chain, fixed, self.space()).notes(known | summary))

    def save(self, time: int, result: Result) -> None:
        notes = result._notes | {"files": {"fixed": None, "moving": None}}
        path = self.stage / frame_map_name(time, self.times)
        stored.write_result(path, result._transformation, notes)

    def load(self, time: int, group: MPI.Comm) -> Result:
        return load(self.stage / frame_map_name(time, self.times), comm=group)


def scratch_header(image: Image) -> Geometry:
    """Return an image's grid as it was placed, but with the voxel sizes of its file."""
    geometry = with_spacing(image.geometry, image._header.geometry.spacing[::-1])
    return replace(geometry, space=1, itk_affine=None)
