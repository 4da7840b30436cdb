"""A finished flow, and the files that it can be written as."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.io.formats import pictures
from claire_mpi.io.formats.flo import write_flo
from claire_mpi.io.formats.itk import write_displacement
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.sources import Source
from claire_mpi.io.storage.output import PathLike, check_output, write_bytes, write_json
from claire_mpi.io.writers import to_array
from claire_mpi.kernels.library import Array
from claire_mpi.optical_flow.colour import colour_wheel
from claire_mpi.optical_flow.settings import FORMATS
from claire_mpi.parallel.exchange import Exchange, gather
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.layout import Layout


class Flow:
    """The motion that takes each pixel of the first image to its place in the second.

    It stays spread over the ranks, so both methods are collective. `summary` holds the figures
    of the solve.
    """

    def __init__(
        self,
        layout: Layout,
        pixels: Array,
        geometries: Sequence[Geometry],
        sources: Sequence[Source],
        summary: dict[str, Any],
    ) -> None:
        self._layout, self._pixels, self._sources = layout, pixels, sources
        self._geometry, self._target = geometries
        self.summary = summary

    def array(self) -> Array:
        """Return the whole flow in pixels, on every rank.

        It is indexed as the first image, (i, j) or (i, j, k), and then by the component along
        each of those axes. In a bitmap, i runs to the right and j down.
        """
        geometry = self._geometry
        whole = np.zeros((*geometry.file_shape, len(geometry.file_shape)), self._pixels.dtype)
        for axis, block in zip(geometry.file_axes, self._pixels, strict=True):
            whole[..., axis] = to_array(self._layout, block, geometry)
        return whole

    def save(self, path: PathLike) -> None:
        """Write the flow as the name asks.

        .flo is Middlebury's file, .nii.gz and .nii an ITK displacement field, .png the colour
        wheel (of a volume's middle slice), and .json the summary.
        """
        layout, comm = self._layout, self._layout.comm
        kind = check_target(path, layout, self._sources)
        if kind == "json":
            on_root(comm, lambda: write_json(path, self.summary))
        elif kind == "flo":
            vectors = self._plane()
            on_root(comm, lambda: write_flo(path, vectors))
        elif kind == "png":
            vectors = self._plane()
            on_root(comm, lambda: write_bytes(path, _png(vectors)))
        else:
            world = (np.tensordot(row, self._pixels, 1) for row in self._geometry.to_world[:3, :-1])
            write_displacement(path, layout, world, self._geometry, self._target)

    def _plane(self) -> Array:
        """On rank 0, (rows, columns, 2) vectors along i and j, of the middle slice if in 3D."""
        layout, in_plane = self._layout, self._pixels[-2:]
        if layout.ndim == 3:
            middle = layout.shape[0] // 2
            plane = Layout(layout.comm, (1, *layout.shape[1:]), (1, 1, 1))
            whole = Exchange(layout, plane, [lambda k: k + middle, None, None])(in_plane)
            whole = whole.sum(axis=1)
        else:
            whole = gather(layout, in_plane)
        return np.moveaxis(whole[::-1], 0, -1)


def check_target(path: PathLike, layout: Layout, inputs: Sequence[Source]) -> str:
    """Return the format that a name asks for.

    Raises InputError if it cannot be written. Collective.
    """
    kind = next((f for f in FORMATS if os.fspath(path).lower().endswith(f".{f}")), None)
    if kind is None:
        raise InputError(f"{path}: the name of a flow must end in one of .{', .'.join(FORMATS)}")
    if kind == "flo" and layout.ndim > 2:
        raise InputError(f"{path}: a .flo file cannot hold the flow of a volume; use .nii.gz")
    check_output(path, layout.comm, inputs)
    return kind


def _png(vectors: Array) -> bytes:
    return pictures.encode(np.moveaxis(colour_wheel(vectors), -1, 0), ".png")
