"""Where an image's voxels lie in the world. Imports without MPI."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import permutations, product
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from claire_mpi.kernels.library import Array

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
"""Takes ITK's frame to RAS, and back."""


@dataclass(frozen=True, eq=False)
class Geometry:
    """A grid of voxels in RAS millimetres.

    `file_shape` and `affine` are in the file's axis order (i, j, k). Everything else is in the
    internal order, which is the reverse, without the axes of length one.

    `unit` (the file's length unit in mm) and `space` (its NIfTI code; 0 if it states no
    orientation) only serve to write images that overlay the file in any viewer. `itk_affine` is
    where ITK puts the voxels, for the few files on which it disagrees with `affine`.
    """

    file_shape: tuple[int, ...]
    affine: Array = field(default_factory=lambda: np.eye(4))
    kind: Literal["volume", "picture", "array"] = "volume"
    unit: float = 1.0
    space: int = 1
    itk_affine: Array | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "file_shape", tuple(int(n) for n in self.file_shape))
        object.__setattr__(self, "affine", np.array(self.affine, np.float64))
        if self.itk_affine is not None:
            other = np.array(self.itk_affine, np.float64)
            object.__setattr__(self, "itk_affine", None if self._places_as(other) else other)

    @property
    def file_axes(self) -> list[int]:
        """The file's axis behind each internal axis."""
        return [axis for axis, n in enumerate(self.file_shape) if n > 1][::-1]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.file_shape[axis] for axis in self.file_axes)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def to_world(self) -> Array:
        """4 x (ndim + 1): homogeneous internal index to homogeneous RAS mm."""
        return self.affine[:, [*self.file_axes, 3]]

    @property
    def to_index(self) -> Array:
        """(ndim + 1) x 4: the inverse of `to_world`; in 2D, after projecting on the plane."""
        matrix = np.zeros((self.ndim + 1, 4))
        matrix[:-1, :3] = np.linalg.pinv(self.to_world[:3, :-1])
        matrix[:, 3] = [*(-matrix[:-1, :3] @ self.affine[:3, 3]), 1]
        return matrix

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(np.linalg.norm(self.to_world[:3, :-1], axis=0).tolist())

    @property
    def itk_ndim(self) -> int:
        """The dimension that ITK sees: 2 for a 2D image in the x-y plane, and otherwise 3."""
        level = np.abs(self.affine[2, :2]).max() <= 1e-6 * np.abs(self.affine[:2, :2]).max()
        return 2 if len(self.file_shape) == 2 and level else 3

    @property
    def to_itk(self) -> Array:
        """The matrix from a RAS point of the image to where ITK has the same
        voxel; mostly the identity.
        """
        if self.itk_affine is None:
            return np.eye(4)
        return np.asarray(self.itk_affine @ np.linalg.inv(self.affine))

    @property
    def directions(self) -> Array:
        """3 x ndim: each axis as a unit vector in RAS."""
        return np.asarray(self.to_world[:3, :-1] / self.spacing)

    @property
    def world_axes(self) -> tuple[int, ...]:
        """For each axis, the one of x, y and z that it most nearly runs along."""

        def agreement(choice: tuple[int, ...]) -> float:
            return round(float(np.abs(self.directions[choice, range(self.ndim)]).sum()), 4)

        return max(permutations(range(3), self.ndim), key=agreement)

    def regridded(
        self, shape: Sequence[int], steps: ArrayLike = 1.0, first: ArrayLike = 0.0
    ) -> "Geometry":
        """Return a grid whose node n is at our index `first + steps * n`.

        Each axis needs two nodes.
        """
        file_shape, change, axes = np.array(self.file_shape), np.eye(4), self.file_axes
        file_shape[axes], change[axes, axes], change[axes, 3] = shape, steps, first
        itk = None if self.itk_affine is None else self.itk_affine @ change
        return replace(
            self, file_shape=tuple(file_shape), affine=self.affine @ change, itk_affine=itk
        )

    def resized(self, shape: Sequence[int]) -> "Geometry":
        """Return the same field of view in another number of voxels."""
        steps = np.divide(self.shape, shape)
        return self.regridded(shape, steps, (steps - 1) / 2)

    def coarsened(self, spacing: float) -> "Geometry":
        """Return the grid resized to voxels of about `spacing` mm, on axes that
        shrink by 1.5 or more.
        """
        shape = [
            n if spacing < 1.5 * size else max(round(n * size / spacing), min(n, 4))
            for n, size in zip(self.shape, self.spacing, strict=True)
        ]
        return self if tuple(shape) == self.shape else self.resized(shape)

    def holds(self, points: Array) -> Array:
        """Return whether each RAS point (3, n) lies within a voxel; in 2D, over one."""
        indices = points.T @ self.to_index[:-1, :3].T + self.to_index[:-1, 3]
        return np.asarray(((indices >= -0.5) & (indices <= np.subtract(self.shape, 0.5))).all(1))

    def same_grid(self, other: "Geometry") -> bool:
        """Return whether both have the same voxels at the same places, to a
        hundredth of a voxel.
        """
        return self.shape == other.shape and self._gap(other.to_world) < 1e-2

    def _places_as(self, affine: Array) -> bool:
        return self._gap(affine[:, [*self.file_axes, 3]]) < 1e-2

    def _gap(self, to_world: Array) -> float:
        """Return a bound, in voxels, on how far another index-to-world map moves any voxel."""
        moves = np.abs(to_world - self.to_world) @ [*self.shape, 1]
        return float(moves.max() / min(self.spacing))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.file_shape, self.kind))

    def to_dict(self) -> dict[str, Any]:
        """Return plain values for JSON."""
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Geometry":
        return cls(**values)


def is_sheared(affine: Array) -> bool:
    """Return whether the voxel axes are further from right angles than ITK and a qform allow."""
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return bool(np.abs(directions @ directions.T - np.eye(3)).max() > 1e-4)


def nearest_orthogonal(linear: Array, determinant: float | None = None) -> Array:
    """Return the orthogonal factor of the polar decomposition, also of a matrix with more rows.

    With a `determinant` of 1 it is the nearest rotation, and with -1 the nearest reflection.
    """
    left, _, right = np.linalg.svd(linear, full_matrices=False)
    if determinant is not None:
        left[:, -1] *= determinant * np.sign(np.linalg.det(left @ right))
    return np.asarray(left @ right)


def placed(shape: Sequence[int], to_world: Array) -> Geometry:
    """Return the geometry of a grid, from its shape and matrix in the internal axis order."""
    columns = list(to_world.T[-2::-1])
    if len(shape) == 2:
        normal = np.cross(columns[0][:3], columns[1][:3])
        columns.append(np.append(normal / np.linalg.norm(normal), 0))
    return Geometry(tuple(shape)[::-1], np.column_stack([*columns, to_world[:, -1]]))


def transformed(matrix: Array, points: Array) -> Array:
    """Return a homogeneous matrix applied to points (ndim, n)."""
    return np.asarray(matrix[:-1, :-1] @ points + matrix[:-1, -1:])


def corners(geometry: Geometry, ranges: Sequence[tuple[float, float]] | None = None) -> Array:
    """Return the world points (3, 2^ndim) at the corners of a box of indices,
    by default the whole.
    """
    ranges = ranges or [(0, n - 1) for n in geometry.shape]
    return transformed(geometry.to_world, np.array(list(product(*ranges)), float).T)
