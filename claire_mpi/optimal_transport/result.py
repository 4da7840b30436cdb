"""The result of optimal transport, and its files."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from claire_mpi.io.geometry import Geometry
from claire_mpi.io.sources import Source, files_of
from claire_mpi.io.storage import hdf5
from claire_mpi.io.storage.folder import SUMMARY, ResultFolder
from claire_mpi.io.storage.output import PathLike, to_json, write_json
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import Exchange, gather
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.layout import Layout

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
        layout: Layout,
        geometry: Geometry,
        target: Array,
        fields: tuple[Array, Array],
        summary: dict[str, Any],
        inputs: list[Source],
    ) -> None:
        self.summary = summary
        self._layout, self._geometry, self._inputs = layout, geometry, inputs
        self._target = target
        self._density, self._velocity = fields
        self._fastest_last = geometry.kind == "picture" or any(
            file.lower().endswith(_FASTEST_LAST) for file in files_of(inputs[0])
        )

    @cached_property
    def density(self) -> Array:
        """(time steps + 1, *shape), in the source's units. The first frame is the source."""
        return self._whole(self._density)

    @cached_property
    def velocity(self) -> Array:
        """(time steps, ndim, *shape), in voxels per unit time. Entry k takes frame k to k + 1."""
        return self._whole(self._velocity)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write transport.h5, transport.gif and summary.json into `folder`."""
        comm = self._layout.comm
        with ResultFolder(folder, comm, FILES, self._inputs, overwrite).staging() as stage:
            self._write_fields(stage / FILES[0])
            self._write_animation(stage / FILES[1])
            on_root(comm, lambda: write_json(stage / SUMMARY, self.summary))

    def _transposed(self, fields: Array) -> tuple[Layout, Array]:
        """Frames or velocities, time first, with their axes and components in the user's order.

        They are in slabs again, each of which is one piece of a frame in the file.
        """
        layout = self._layout
        if self._fastest_last:
            return layout, fields
        lead = fields.ndim - layout.ndim
        fields = fields.transpose(*range(lead), *reversed(range(lead, fields.ndim)))
        fields = fields[:, ::-1] if lead == 2 else fields
        shape = layout.shape[::-1]
        slabs = Layout(layout.comm, shape, (min(layout.mesh[0], shape[0]), *layout.mesh[1:]))
        exchange = Exchange(Layout(layout.comm, shape, layout.mesh[::-1]), slabs)
        result = np.empty(fields.shape[:lead] + slabs.local_shape, fields.dtype)
        for index in np.ndindex(fields.shape[:lead]):
            exchange(np.ascontiguousarray(fields[index]), out=result[index])
        return slabs, result

    def _whole(self, fields: Array) -> Array:
        layout, blocks = self._transposed(fields)
        whole = np.empty(blocks.shape[: -layout.ndim] + layout.shape, blocks.dtype)
        for index in np.ndindex(blocks.shape[: -layout.ndim]):
            frame = gather(layout, blocks[index])
            if layout.comm.rank == 0:
                whole[index] = frame
            layout.comm.Bcast(whole[index])
        return whole

    def _write_fields(self, path: Path) -> None:
        datasets = {
            "density": self._transposed(self._density),
            "velocity": self._transposed(self._velocity),
            "time": np.linspace(0, 1, len(self._density)),
        }
        attributes = {
            "format": "claire_mpi transport",
            "format_version": FORMAT_VERSION,
            "axes": "kji" if self._fastest_last else "ijk",
            "geometry": to_json(self._geometry.to_dict()),
            "settings": to_json(self.summary["settings"]),
        }
        hdf5.write_file(path, self._layout.comm, datasets, attributes)

    def _write_animation(self, path: Path) -> None:
        from claire_mpi.optimal_transport.animation import View, write_gif

        layout, geometry = self._layout, self._geometry
        view = View(layout, np.multiply(geometry.shape, geometry.spacing), not self._fastest_last)
        *panels, goal = (view.panel(field) for field in (*self._density, self._target))
        motions = [
            view.motion(y, m) for y, m in zip(self._density[1:], self._velocity, strict=True)
        ]
        on_root(layout.comm, lambda: write_gif(path, panels, motions, goal))
