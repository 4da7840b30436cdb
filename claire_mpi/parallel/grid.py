"""A regular 2D or 3D grid, cut into slabs or pencils."""

from collections.abc import Sequence
from functools import partial
from math import prod, tau
from typing import Literal

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from claire_mpi.kernels import pointwise
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import Exchange
from claire_mpi.parallel.layout import Layout
from claire_mpi.parallel.mesh import choose_mesh

Boundary = Literal["periodic", "edge"]


class Grid(Layout):
    """Nodes i · spacing in a box of the given side `lengths`, by default (0, 2π) on each axis.

    A field is this rank's block, of `local_shape`; vector fields put their components first.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        shape: Sequence[int],
        dtype: DTypeLike = np.float32,
        lengths: Sequence[float] | None = None,
        mesh: Sequence[int] | None = None,
    ) -> None:
        super().__init__(comm, shape, choose_mesh(shape, comm.size, mesh))
        self.dtype = np.dtype(dtype)
        self.lengths = (tau,) * self.ndim if lengths is None else tuple(map(float, lengths))
        self.spacing = np.divide(self.lengths, self.shape)
        self.cells = self.spacing / self.spacing.min()
        """The spacing in units of the finest."""
        self.volume = prod(self.lengths)
        self.cell_volume = self.volume / self.size
        self._wish = mesh
        self._paddings: dict[tuple[object, ...], Exchange] = {}

    def resized(self, shape: Sequence[int]) -> "Grid":
        """Return the same box with another number of nodes."""
        return Grid(self.comm, shape, self.dtype, self.lengths, self._wish)

    def zeros(self, *lead: int) -> Array:
        return np.zeros(lead + self.local_shape, self.dtype)

    def indices(self) -> Array:
        """Return the global index of each local node, as reals of shape (ndim, *local_shape)."""
        return self.affine(np.eye(self.ndim, self.ndim + 1))

    def affine(self, matrix: Array, field: Array | None = None, mix: Array | float = 1.0) -> Array:
        """matrix · (x, 1) + mix · field(x) at the global index x of each local node."""
        local = np.array(matrix, np.float64)
        local[:, -1] += local[:, :-1] @ self.start
        mixing = mix if isinstance(mix, np.ndarray) else mix * np.eye(len(local))
        out = np.empty((len(local), *self.local_shape), self.dtype)
        return pointwise.affine_field(out, local, mixing, field)

    def displaced(self, field: Array, scale: float = 1.0) -> Array:
        """x + scale · field(x), in voxels."""
        return self.affine(np.eye(self.ndim, self.ndim + 1), field, scale)

    def dot(self, a: Array, b: Array | None) -> float:
        """Σ a b, or Σ a without b, over all nodes and components. Collective."""
        return self.sum(pointwise.dot(a, b))

    def pad(
        self, field: Array, width: int | Sequence[int], boundary: Boundary = "periodic"
    ) -> Array:
        """Return a copy with `width` ghost layers round it, however thin the
        blocks are. Collective.
        """
        key = (boundary, *np.ravel(width).tolist())
        if key not in self._paddings:
            maps = [partial(fold_index, size=n, boundary=boundary) for n in self.shape]
            self._paddings[key] = Exchange(self, self, maps, width, "ghost")
        return self._paddings[key](field)

    def interior(self, padded: Array) -> Array:
        """Return the view of a padded field without its ghost layers."""
        sizes = zip(padded.shape[-self.ndim :], self.local_shape, strict=True)
        return padded[(..., *(slice((m - n) // 2, (m + n) // 2) for m, n in sizes))]


def fold_index(index: Array, size: int | Array, boundary: Boundary) -> Array:
    """Return the node that stands for an index beyond the grid."""
    return np.asarray(index % size if boundary == "periodic" else np.clip(index, 0, size - 1))
