"""The files of one run: inputs on one grid, and outputs that appear together. All is collective."""

import os
import re
import struct
from collections.abc import Sequence
from contextlib import ExitStack
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from claire_mpi.cli.original.flags import Flags
from claire_mpi.errors import InputError
from claire_mpi.io import writers
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import Image, open_image
from claire_mpi.io.storage.output import atomic, check_output
from claire_mpi.io.voxels import Header, RawVoxels, Unusable, reading
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.grid import Grid
from claire_mpi.text import sides

VELOCITY = ("v1", "v2", "v3")
_SUFFIXES = {"nifti": ".nii.gz", "netcdf": ".nc", "binary": ".bin", "hdf5": ".hdf5"}
# A .bin file is a PETSc vector: this number, the length and the values, all big-endian.
_PETSC_VECTOR, _PETSC_HEADER = 1211214, struct.Struct(">ii")


class Files:
    """The first input sets `grid` and the outputs' `geometry`. Use it in a `with` block.

    Outputs replace older files only when the block ends well, so that the components of a field
    never come from two runs.
    """

    grid: Grid
    geometry: Geometry

    def __init__(self, flags: Flags) -> None:
        self.flags, self.comm = flags, flags.comm
        self._inputs: list[Image] = []
        self._drafts = ExitStack()
        flags.among("nthreads", 1)

    def __enter__(self) -> "Files":
        return self

    def __exit__(self, *exception: Any) -> None:
        self._drafts.__exit__(*exception)

    def place(self, geometry: Geometry) -> None:
        mesh = self.flags.get("np")
        if mesh and prod(mesh) > self.comm.size:
            raise InputError(
                f"-np {mesh[0]}x{mesh[1]} needs {prod(mesh)} ranks, and there are"
                f" {self.comm.size}; start them with -j or mpirun"
            )
        self.geometry, self.grid = geometry, Grid(self.comm, geometry.shape, mesh=mesh)

    def open(self, path: str) -> Image:
        image = self._open_binary(path) if path.endswith(".bin") else open_image(path, self.comm)
        if image.geometry.ndim != 3 or image.frames > 1:
            raise InputError(
                f"{path}: is not one 3D volume, as the original's flags need;"
                " see `claire register` and `claire apply`"
            )
        if not hasattr(self, "grid"):
            self.place(image.geometry)
        first = self._inputs[0].name if self._inputs else "the problem"
        if image.geometry.shape != self.grid.shape:
            sizes = [sides(g.file_shape) for g in (image.geometry, self.geometry)]
            raise InputError(f"{path}: has {sizes[0]} voxels, but {first} has {sizes[1]}")
        if self._inputs and not image.geometry.same_grid(self.geometry):
            self.flags.progress.warn(
                f"{path}: lies elsewhere in the world than {first}; they are matched voxel by voxel"
            )
        self._inputs.append(image)
        return image

    def read(self, image: Image, dtype: DTypeLike = np.float32) -> Array:
        values = image.read(self.grid, dtype)
        for notice in image.notices:
            self.flags.progress.warn(notice)
        return values

    def velocity(self) -> Array:
        """-v1, -v2 and -v3, in the unit in which each axis is 2π long."""
        paths = [self.flags.need(name, "a component of the velocity") for name in VELOCITY]
        images = [self.open(path) for path in paths]
        velocity = np.stack([image.read(self.grid, missing=0.0) for image in images])
        for notice in (notice for image in images for notice in image.notices):
            self.flags.progress.warn(notice)
        return velocity

    def suffix(self, default: str = ".nii.gz") -> str:
        if self.flags.one_of(("usenc", "format")) == "usenc":
            return ".nc"
        return _SUFFIXES.get(self.flags.get("format"), default)

    def prefixed(self, name: str, suffix: str | None = None) -> str:
        """The path that -x and -format give an output."""
        prefix = self.flags.need("x", "where the outputs go, as in -x results/")
        if os.path.basename(prefix) and on_root(self.comm, lambda: os.path.isdir(prefix)):
            self.flags.progress.warn(
                f"-x {prefix} has no final /, so the outputs lie beside that folder, not in it"
            )
        return f"{prefix}{name}{suffix or self.suffix()}"

    def check(self, path: str, replaceable: Sequence[str] = ()) -> str:
        """Refuse a path that cannot be written, or is an input other than the `replaceable`."""
        if not path.endswith((".bin", ".log")):
            writers.check_format(path, self.geometry)
        check_output(path, self.comm, {image.name for image in self._inputs} - {*replaceable})
        return path

    def write(self, path: str, values: Array, dtype: DTypeLike | None = None) -> None:
        """Write a field to a checked path. For an integer `dtype` it is rounded and clipped."""
        draft = self._drafts.enter_context(atomic(path, self.comm))
        if not path.endswith(".bin"):
            writers.write_image(draft, self.grid, values, self.geometry, dtype)
        elif self.grid.size >= 2**31:
            raise InputError(f"{path}: a .bin file cannot hold {self.grid.size:,} values")
        else:
            header = _PETSC_HEADER.pack(_PETSC_VECTOR, self.grid.size)
            writers.write_stream(draft, self.grid, [values.astype(">f4")], lambda frames: header)

    def write_text(self, path: str, text: str, append: bool = False) -> None:
        draft = self._drafts.enter_context(atomic(path, self.comm))

        def write() -> None:
            old = b""
            if append and os.path.exists(path):
                with open(path, "rb") as file:
                    old = file.read()
            draft.write_bytes(old + text.encode())

        on_root(self.comm, write)

    def _open_binary(self, path: str) -> Image:
        known = self.grid.shape if hasattr(self, "grid") else None
        shape = self.flags.get("nx", known) or self.flags.need("nx", f"the size of {path}")
        geometry = self.geometry if shape == known else Geometry(shape[::-1])

        def header() -> Header:
            with reading(path), open(path, "rb") as file:
                start = _PETSC_HEADER.unpack(file.read(_PETSC_HEADER.size))
                width = (os.path.getsize(path) - _PETSC_HEADER.size) / prod(shape)
                if start != (_PETSC_VECTOR, prod(shape)) or width not in (4, 8):
                    raise Unusable(f"is not a PETSc vector of {'x'.join(map(str, shape))} values")
                stored = np.dtype(f">f{width:.0f}")
                return Header(geometry, stored, RawVoxels(path, _PETSC_HEADER.size, stored, shape))

        return Image(path, on_root(self.comm, header))


def split(path: str) -> tuple[str, str]:
    """("a/b", ".nii.gz") for "a/b.nii.gz"."""
    suffix = re.search(r"(\.[^./]+(\.gz)?)?$", path, re.IGNORECASE)
    assert suffix is not None
    return path[: suffix.start()], suffix[0]


def numbered(path: str, count: int, always: bool = False) -> list[str]:
    """One path for each channel: name-000.nii.gz, name-001.nii.gz, ..., or the path itself."""
    stem, suffix = split(path)
    return [f"{stem}-{n:03d}{suffix}" for n in range(count)] if always or count > 1 else [path]
