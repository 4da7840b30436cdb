"""The maps that users bring: results, ITK's fields and linear transforms. Collective."""

import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import open_image
from claire_mpi.io.sources import INVERSE, MOTION, is_path, name_of
from claire_mpi.io.storage import hdf5
from claire_mpi.io.transforms import read_transform
from claire_mpi.io.voxels import reading
from claire_mpi.io.writers import SUFFIXES
from claire_mpi.kernels.library import Array
from claire_mpi.maps import stored
from claire_mpi.maps.fields import is_spm, read_composite, read_field, read_spm
from claire_mpi.maps.grids import carried
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.transforms import Matrix
from claire_mpi.parallel.failure import on_root
from claire_mpi.text import flag, is_available

_IMAGES = (*SUFFIXES, ".gz", ".bz2", ".hdr", ".img", ".mha", ".mhd", ".nrrd", ".nhdr")


@dataclass(frozen=True)
class Space:
    """One end of a map: the `grid` there, and the `file` that was registered, if they are known.

    With `itk`, the world is ITK's, which places a few files otherwise than
    we do. A `guessed` grid only shows where the map leads. `spacing` is what the user stated.
    """

    grid: Geometry | None = None
    file: str | None = None
    itk: bool = False
    guessed: bool = False
    spacing: tuple[float, ...] = ()

    @classmethod
    def of(cls, notes: dict[str, Any], side: str) -> "Space":
        spacing = notes["summary"].get("settings", {}).get(f"{side}_spacing") or ()
        more = {"spacing": spacing} | notes.get("spaces", {}).get(side, {})
        return cls(Geometry.from_dict(notes[side]), notes["files"][side], **more)

    @property
    def to_itk(self) -> Array:
        return np.eye(4) if self.itk or self.grid is None else self.grid.to_itk

    def or_guessed(self, other: "Space", matrix: Array) -> "Space":
        """If it has no grid, with that of another space, which `matrix` takes into this one."""
        if self.grid is not None or other.grid is None:
            return self
        return replace(self, grid=carried(other.grid, matrix), guessed=True)


@dataclass(frozen=True)
class Part:
    """A map between two spaces. `warnings` are those of the results in it.

    For a series, `frames` has the frames' "grid" and stated "spacing", and the "chains" that lead
    on from the moving space into each frame.
    """

    name: str
    chain: Transformation
    fixed: Space
    moving: Space
    warnings: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    frames: dict[str, Any] | None = None

    @classmethod
    def of(cls, name: str, chain: Transformation, notes: dict[str, Any]) -> "Part":
        flagged = notes["summary"].get("verdict", "").startswith("Check")
        warnings = [f"{name} was flagged; see its summary"] * flagged
        ends = Space.of(notes, "fixed"), Space.of(notes, "moving")
        return cls(name, chain, *ends, warnings, frames=notes.get("frames"))

    @property
    def linear(self) -> bool:
        """Whether it is a matrix that no grid goes with."""
        return self.fixed.grid is None and self.moving.grid is None

    def inverse(self) -> "Part":
        name = self.name[len(INVERSE) :] if self.name.startswith(INVERSE) else INVERSE + self.name
        inverted = self.chain.inverse()
        return replace(
            self, name=name, chain=inverted, fixed=self.moving, moving=self.fixed, frames=None
        )

    def completed(self) -> "Part":
        """With a grid at each end: one that is not known is guessed from the other."""
        if self.linear:
            remedy = "give it one with `claire compose --reference IMAGE`"
            if is_available("--reference"):
                remedy = f"pass {flag('--reference', 'IMAGE')}"
            raise InputError(f"{self.name}: a linear map has no grid; {remedy}")
        fixed = self.fixed.or_guessed(self.moving, np.linalg.inv(self.chain.affine))
        return replace(self, fixed=fixed, moving=self.moving.or_guessed(fixed, self.chain.affine))

    def onto(self, grid: Geometry) -> "Part":
        """With this grid of an image at the fixed end."""
        if not self.fixed.itk:
            same = self.fixed.grid is not None and grid.same_grid(self.fixed.grid)
            return self if same and not self.fixed.guessed else replace(self, fixed=Space(grid))
        chain = replace(self.chain, transforms=(Matrix(grid.to_itk),)).then(self.chain.transforms)
        return replace(self, chain=chain, fixed=Space(grid))

    def notes(self, summary: dict[str, Any]) -> dict[str, Any]:
        """Return what is stored beside the chain of a `completed` part."""
        ends = {"fixed": self.fixed, "moving": self.moving}
        return {side: end.grid.to_dict() for side, end in ends.items() if end.grid is not None} | {
            "files": {side: end.file for side, end in ends.items()},
            "spaces": {
                side: {"itk": end.itk, "guessed": end.guessed, "spacing": end.spacing}
                for side, end in ends.items()
            },
            "summary": summary,
            "history": [],
            **({"frames": self.frames} if self.frames else {}),
        }


def open_part(
    source: Any, comm: MPI.Comm, name: str = "the map", grids: tuple[Geometry, ...] = ()
) -> Part:
    """Return a result or its folder, a field, a transform's file or a RAS matrix (3 x 3 in 2D).

    "inverse:PATH" and ("inverse", source) invert it. `grids` are those of the fixed and the
    moving image, if they are known: some programs' matrices mean nothing without them.
    """
    if isinstance(source, tuple) and len(source) == 2 and isinstance(source[0], str):
        if source[0] != "inverse":
            raise InputError(f'{name}: a pair must begin with "inverse", not {source[0]!r}')
        return open_part(source[1], comm, name, grids[::-1]).inverse()
    name = name_of(source, name)
    if hasattr(source, "_transformation"):
        chain = source._transformation
        if chain.comm != comm:
            raise InputError(f"{name}: lives on other ranks; save it, and pass its folder")
        return Part.of(name, chain, source._notes)
    if not is_path(source) and not hasattr(source, "dataobj"):
        return _linear(name, _matrix(source, name), comm, itk=False)
    if name.startswith(INVERSE) and not on_root(comm, lambda: os.path.exists(name)):
        return open_part(name.removeprefix(INVERSE), comm, grids=grids[::-1]).inverse()
    if is_path(source) and (path := result_file(source, comm)):
        return Part.of(name, *stored.read_result(path, comm))
    if is_path(source) and on_root(comm, lambda: _is_hdf5(source)):
        transforms, first = read_composite(source, comm, np.float32)
        chain = Transformation(comm, np.float32, ()).then(transforms)
        guessed = first is not None and isinstance(transforms[0], Matrix)
        return Part(name, chain, Space(first, itk=True, guessed=guessed), Space(itk=True))
    if is_path(source) and not name.lower().endswith(_IMAGES):
        return _linear(name, on_root(comm, lambda: read_transform(source, *grids)), comm, not grids)
    image = open_image(source, comm, name)
    if is_spm(image):
        chain = Transformation(comm, np.float32, tuple(read_spm(image, comm, np.float32)))
        return Part(name, chain, Space(image.geometry), Space(), notices=image.notices)
    transforms, grid = read_field(image, comm, np.float32)
    chain = Transformation(comm, np.float32, tuple(transforms))
    return Part(name, chain, Space(grid, itk=True), Space(itk=True), notices=image.notices)


def result_file(source: Any, comm: MPI.Comm) -> Path | None:
    """Return the registration.h5 that a path stands for, or None if it is a
    file of another kind.
    """

    def find() -> Path | None:
        path = Path(source)
        if path.is_dir():
            if (path / MOTION).exists() and not (path / stored.RESULT).exists():
                raise InputError(
                    f"{source}: has a map for each frame, so it can only be applied, or be the"
                    " first transform of a chain; for one frame's map, name its file in maps/"
                )
            if not (path / stored.RESULT).exists():
                raise InputError(
                    f"{source}: holds no finished registration ({stored.RESULT} is missing)"
                )
            return path / stored.RESULT
        if not path.exists():
            raise InputError(f"{source}: no such file or folder")
        if not _is_hdf5(path):
            return None
        with hdf5.open_file(path) as file:
            return None if "TransformGroup" in file else path

    return on_root(comm, find)


def _is_hdf5(path: Any) -> bool:
    with reading(path), open(path, "rb") as file:
        return file.read(4) == b"\x89HDF"


def _linear(name: str, matrix: Array, comm: MPI.Comm, itk: bool) -> Part:
    chain = Transformation(comm, np.float32, (Matrix(matrix),))
    return Part(name, chain, Space(itk=itk), Space(itk=itk))


def _matrix(source: Any, name: str) -> Array:
    with suppress(TypeError, ValueError):
        matrix = np.array(source, float)
        if matrix.shape == (3, 3):
            matrix = np.insert(np.insert(matrix, 2, 0, axis=0), 2, (0, 0, 1, 0), axis=1)
        sound = matrix.shape == (4, 4) and np.isfinite(matrix).all()
        if sound and np.allclose(matrix[3], (0, 0, 0, 1)) and np.linalg.cond(matrix[:3, :3]) < 1e12:
            return matrix
    raise InputError(f"{name}: must be a result, a path, a field or an invertible 4 x 4 matrix")
