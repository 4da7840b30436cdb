"""The plane of a stack of sections, in which points and rigid motions are complex numbers."""

import numpy as np
from mpi4py import MPI

from claire_mpi.io.geometry import Geometry, transformed
from claire_mpi.kernels.library import Array
from claire_mpi.maps.grids import lattice_on
from claire_mpi.maps.transforms import Field, Matrix
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.result import Result


class Plane:
    """The sections' plane as complex numbers, in mm from its centre, and a lattice on it."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.lattice = geometry, lattice_on(geometry)
        self._axes = np.linalg.qr(geometry.to_world[:3, :-1])[0]
        self._centre = transformed(geometry.to_world, (np.array([geometry.shape]).T - 1) / 2)
        self.nodes = self.from_world(
            transformed(self.lattice.to_world, np.indices(self.lattice.shape).reshape(2, -1))
        )

    def from_world(self, points: Array) -> Array:
        return np.asarray([1, 1j] @ self._axes.T @ (points - self._centre))

    def to_world(self, points: Array) -> Array:
        return np.asarray(self._centre + self._axes @ [points.real, points.imag])

    def mapped(self, result: Result, points: Array) -> Array:
        return self.from_world(result._moved(self.to_world(points), inverse=True))

    def at(self, values: Array, points: Array) -> Array:
        """Interpolate values on the lattice."""
        from scipy.ndimage import map_coordinates

        indices = transformed(self.lattice.to_index, self.to_world(points))
        values = values.reshape(self.lattice.shape)
        return np.asarray(map_coordinates(values, indices, order=1, mode="nearest"))

    def matrix(self, rotation: complex, translation: complex) -> Matrix:
        change = [[rotation.real - 1, -rotation.imag], [rotation.imag, rotation.real - 1]]
        matrix = np.eye(4)
        matrix[:3, :3] += self._axes @ change @ self._axes.T
        matrix[:3, 3:] = self.to_world(np.array([translation])) - matrix[:3, :3] @ self._centre
        return Matrix(matrix)

    def field(self, comm: MPI.Comm, moves: Array) -> Field:
        grid = Grid(comm, self.lattice.shape)
        voxels = self.lattice.to_index[:-1, :3] @ self._axes @ [moves.real, moves.imag]
        own = voxels.reshape(2, *grid.shape)[:, *grid.slices]
        return Field(grid, self.lattice, np.ascontiguousarray(own, grid.dtype))
