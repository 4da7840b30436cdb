"""The result of optimal transport, and its files."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from claire_mpi.io.geometry import Geometry
from claire_mpi.io.sources import Source, files_of
from claire_mpi.io.storage import hdf5
from claire_mpi.io.storage.folder import SUMMARY, ResultFolder
from claire_mpi.io.storage.output import PathLike, to_json, write_json
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import Exchange
from claire_mpi.parallel.failure import on_root

if TYPE_CHECKING:
    from claire_mpi.optimal_transport.timeline import Timeline

FORMAT_VERSION = 1
FILES = ("transport.h5", "transport.gif")
# Formats whose usual readers, like those of pictures, give the file's fastest axis last.
_FASTEST_LAST = (".h5", ".hdf5", ".nc", ".tif", ".tiff")


class Transport:
    """The frames between two densities, and the velocity that moves them.

    Spatial axes are in the order of the source, as NumPy, nibabel, Pillow, tifffile or h5py give
    it. `summary` holds the figures of summary.json. The arrays are
    spread over the ranks until they are asked for, so all else here is collective.
    """

    def __init__(
        self,
        timeline: Timeline,
        geometry: Geometry,
        ends: tuple[Array, Array],
        fields: tuple[Array, Array],
        summary: dict[str, Any],
        inputs: list[Source],
    ) -> None:
        self.summary = summary
        self._timeline, self._geometry, self._inputs = timeline, geometry, inputs
        self._source, self._target = ends
        self._states, self._velocity = fields
        self._fastest_last = geometry.kind == "picture" or any(
            file.lower().endswith(_FASTEST_LAST) for file in files_of(inputs[0])
        )

    @cached_property
    def density(self) -> Array:
        """(time steps + 1, *shape), in the source's units. The first frame is the source."""
        first = self._turned(self._source[None].astype(np.float32))
        return np.concatenate([first, *self._timeline.comm.allgather(self._turned(self._states))])

    @cached_property
    def velocity(self) -> Array:
        """(time steps, ndim, *shape), in voxels per unit time. Entry k takes frame k to k + 1."""
        return np.concatenate(self._timeline.comm.allgather(self._turned(self._velocity)))

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write transport.h5, transport.gif and summary.json into `folder`."""
        comm = self._timeline.comm
        with ResultFolder(folder, comm, FILES, self._inputs, overwrite).staging() as stage:
            self._write_fields(stage / FILES[0])
            self._write_animation(stage / FILES[1])
            on_root(comm, lambda: write_json(stage / SUMMARY, self.summary))

    def _turned(self, fields: Array) -> Array:
        """Frames or velocities, time first, with their axes and components in the user's order."""
        if self._fastest_last:
            return fields
        lead = fields.ndim - self._geometry.ndim
        fields = fields.transpose(*range(lead), *reversed(range(lead, fields.ndim)))
        return np.ascontiguousarray(fields[:, ::-1] if lead == 2 else fields)

    def _write_fields(self, path: Path) -> None:
        timeline, steps = self._timeline, self._timeline.steps
        source = self._turned(self._source[None])[0]
        frames = timeline.layout(steps + 1, *source.shape)
        maps = [lambda k: np.maximum(k - 1, 0), *[None] * source.ndim]
        states = timeline.layout(steps, *source.shape)
        # A rank without steps holds a block that is empty along every axis.
        owned = self._turned(self._states).reshape(states.local_shape)
        density = Exchange(states, frames, maps)(owned)
        if timeline.comm.rank == 0:
            density[0] = source
        layout = timeline.layout(steps, source.ndim, *source.shape)
        velocity = self._turned(self._velocity).reshape(layout.local_shape)
        datasets = {
            "density": (frames, density),
            "velocity": (layout, velocity),
            "time": np.linspace(0, 1, steps + 1),
        }
        attributes = {
            "format": "claire_mpi transport",
            "format_version": FORMAT_VERSION,
            "axes": "kji" if self._fastest_last else "ijk",
            "geometry": to_json(self._geometry.to_dict()),
            "settings": to_json(self.summary["settings"]),
        }
        hdf5.write_file(path, timeline.comm, datasets, attributes)

    def _write_animation(self, path: Path) -> None:
        from claire_mpi.optimal_transport.animation import View, write_gif

        comm, geometry = self._timeline.comm, self._geometry
        view = View(np.multiply(geometry.shape, geometry.spacing), not self._fastest_last)
        pairs = zip(self._states, self._velocity, strict=True)
        parts = comm.gather([(view.panel(y), view.motion(y, m)) for y, m in pairs])

        def write() -> None:
            panels, motions = zip(*(step for part in parts or [] for step in part), strict=True)
            write_gif(path, [view.panel(self._source), *panels], motions, view.panel(self._target))

        on_root(comm, write)
