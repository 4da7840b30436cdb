"""ITK's displacement fields and SPM's deformations as transforms of a chain. Collective."""

import os
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import LPS, Geometry, placed
from claire_mpi.io.images import Image
from claire_mpi.io.metadata import RAS_DISPLACEMENT, VECTOR
from claire_mpi.io.storage.hdf5 import open_file
from claire_mpi.io.storage.output import PathLike
from claire_mpi.io.transforms import hdf5_entries, invertible, lps_matrix, members
from claire_mpi.io.voxels import Unusable
from claire_mpi.kernels.library import Array
from claire_mpi.maps.grids import as_itk_places, carried
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.transforms import Field, Matrix, Transform
from claire_mpi.parallel.failure import collectively, on_root
from claire_mpi.parallel.grid import Grid


def read_field(image: Image, comm: MPI.Comm, dtype: DTypeLike) -> tuple[list[Transform], Geometry]:
    """Return the transforms of x -> x + d(x), in the RAS form of ITK's world,
    and the field's grid.
    """
    geometry = as_itk_places(image.geometry)
    if image.frames == 2 and geometry.file_shape[2:] == (1,):
        geometry = replace(geometry, file_shape=geometry.file_shape[:2])
    _require_field(image, geometry.itk_ndim)
    grid = Grid(comm, geometry.shape, dtype)
    signs = np.diag(LPS if image.metadata.intent == VECTOR else np.eye(4))
    moves = grid.zeros(3)
    for axis in range(image.frames):
        moves[axis] = image.read(grid, dtype, axis) * signs[axis].item()
    if geometry.ndim == 3 and geometry.file_shape[2] == 2:
        grid, geometry, moves = _single_slice(grid, geometry, moves)
    if geometry.ndim == 3 and _collapses(_on_faces(grid, geometry, moves), geometry):
        raise InputError(
            f"{image.name}: seems to hold positions, as SPM's deformations do, but is not marked"
            " as one of those; ITK's fields hold displacements"
        )
    return _transforms(grid, geometry, moves, image.name), geometry


def is_spm(image: Image) -> bool:
    """Return whether an image is one of SPM's deformations, y_*.nii or iy_*.nii."""
    return bool(image.metadata.native.get("nifti", {}).get("intent_name") == "Mapping")


def read_spm(image: Image, comm: MPI.Comm, dtype: DTypeLike) -> list[Transform]:
    """Return the transforms of a deformation whose voxels hold the RAS points that they go to."""
    if image.frames != 3:
        raise InputError(f"{image.name}: has {image.frames} volumes; SPM's deformations have 3")
    grid = Grid(comm, image.geometry.shape, dtype)
    points = np.stack([image.read(grid, dtype, axis, missing=np.nan) for axis in range(3)])
    if grid.sum(np.isnan(points)):
        raise InputError(f"{image.name}: is a deformation of SPM's that is undefined in places")
    moves = points - grid.affine(image.geometry.to_world[:3])
    return _transforms(grid, image.geometry, moves, image.name)


def _collapses(to_world: Array, geometry: Geometry) -> bool:
    """Recognise RAS positions: read as LPS displacements, they send all voxels
    close to the z axis.
    """
    stretches = np.linalg.svd((to_world @ geometry.to_index)[:3, :3], compute_uv=False)
    return bool(stretches[1] < 0.5 and 1.5 < stretches[0] < 2.5)


def read_composite(
    path: PathLike, comm: MPI.Comm, dtype: DTypeLike
) -> tuple[list[Transform], Geometry | None]:
    """Return the transforms of ITK's HDF5 file of matrices and fields, and the grid of the first
    field.

    That grid is in the world in which the transforms start. Without a field there is none.
    """
    transforms: list[Transform] = []
    first = None
    for dataset, entry in on_root(comm, lambda: _entries(path)):
        if not isinstance(entry, Geometry):
            transforms.append(Matrix(entry))
            continue
        grid, ndim = Grid(comm, entry.shape, dtype), len(entry.file_shape)
        moves, size = grid.zeros(3), prod(grid.shape[1:]) * ndim
        with collectively(comm), open_file(path) as file:
            for local, plane in enumerate(range(grid.shape[0])[grid.slices[0]]):
                vectors = file[dataset][plane * size : (plane + 1) * size]
                vectors = vectors.reshape(*grid.shape[1:], ndim)[grid.slices[1:]]
                moves[:ndim, local] = np.moveaxis(vectors * np.diag(LPS)[:ndim], -1, 0)
            if not np.isfinite(moves).all():
                raise Unusable("its displacement field is not finite")
        if first is None:
            before = Transformation(comm, dtype, tuple(transforms)).affine
            first = carried(entry, np.linalg.inv(before))
        transforms += _transforms(grid, entry, moves, os.fspath(path))
    return transforms, first


def _entries(path: PathLike) -> list[tuple[str, Array | Geometry]]:
    """Return each transform's dataset with its RAS matrix or its field's grid,
    in the order of use.
    """
    found: list[tuple[str, Array | Geometry]] = []
    with open_file(path) as file:
        entries: list[Any] = members(hdf5_entries(file))
        for kind, values, fixed in reversed(entries):
            if not kind.startswith("DisplacementField"):
                found.append(("", invertible(LPS @ lps_matrix(kind, values, fixed) @ LPS)))
                continue
            n, affine = int(kind[-1]), np.eye(4)
            size, affine[:n, 3], spacing = fixed[: 3 * n].reshape(3, n)
            affine[:n, :n] = fixed[3 * n :].reshape(n, n) * spacing
            if values.shape != (n * size.prod(),) or size.min() < 2:
                raise Unusable("its displacement field is damaged")
            found.append((values.name, Geometry(tuple(size), LPS @ affine)))
    return found


def _transforms(grid: Grid, geometry: Geometry, moves: Array, name: str) -> list[Transform]:
    """Split RAS displacements into the matrix that fits them on the grid's faces, and a field.

    A rotation or a long translation then goes on beyond the grid, and leaves only the local part
    for Newton's method to invert.
    """
    matrix = _fitted(grid, geometry, moves)
    back = (geometry.to_index @ np.linalg.inv(matrix))[:-1]
    rest = back @ geometry.to_world - np.eye(grid.ndim, grid.ndim + 1)
    return [Field(grid, geometry, grid.affine(rest, moves, back[:, :3]), name), Matrix(matrix)]


def _require_field(image: Image, needed: int) -> None:
    if image.frames == 1:
        raise InputError(f"{image.name}: is an image, not a result or a displacement field")
    if str(image.metadata.native.get("nifti", {}).get("intent_name")).startswith("NREG"):
        raise InputError(f"{image.name}: is a field of NiftyReg's, and only ITK's are read")
    if image.metadata.intent not in (VECTOR, RAS_DISPLACEMENT) or not needed <= image.frames <= 3:
        raise InputError(
            f"{image.name}: is not an ITK displacement field, which has {needed} components and"
            " the intent 'vector'. Convert one of FSL's with `wb_command -convert-warpfield`"
        )


def _single_slice(grid: Grid, geometry: Geometry, moves: Array) -> tuple[Grid, Geometry, Array]:
    """Undo the doubling by which the field of a tilted slice is written for ITK."""
    flat = replace(geometry, file_shape=(*geometry.file_shape[:2], 1))
    plane = Grid(grid.comm, flat.shape, grid.dtype)
    whole = np.zeros((3, *grid.shape))
    whole[(slice(None), *grid.slices)] = moves
    first, second = grid.total(whole).swapaxes(0, 1)
    if not np.array_equal(first, second):
        return grid, geometry, moves
    return plane, flat, first[(slice(None), *plane.slices)].astype(grid.dtype)


def _on_faces(grid: Grid, geometry: Geometry, moves: Array) -> Array:
    """Return the matrix from indices to RAS that best fits the map on the faces of its grid."""
    faces = np.zeros(grid.local_shape, bool)
    for index, n in zip(np.ogrid[grid.slices], grid.shape, strict=True):
        faces |= (index == 0) | (index == n - 1)
    nodes = np.vstack([np.argwhere(faces).T + np.array(grid.start)[:, None], np.ones(faces.sum())])
    normal, right = grid.total(nodes @ nodes.T), grid.total(nodes @ moves[:, faces].T)
    change = np.vstack([np.linalg.solve(normal, right).T, np.zeros(len(nodes))])
    return np.asarray(geometry.to_world + change)


def _fitted(grid: Grid, geometry: Geometry, moves: Array) -> Array:
    """Return that fit as a 4 x 4 matrix, or the identity if it is singular."""
    image = _on_faces(grid, geometry, moves)
    spread = np.linalg.svd(image[:3, :-1] / geometry.spacing, compute_uv=False)
    if spread[-1] <= 1e-4 * spread[0]:
        return np.eye(4)
    here, there = (placed(grid.shape, m).affine for m in (geometry.to_world, image))
    if grid.ndim == 2 and here[:3, 2] @ there[:3, 2] < 0:
        there[:3, 2] *= -1  # A mirror in the plane, and no half turn out of it.
    return np.asarray(there @ np.linalg.inv(here))
