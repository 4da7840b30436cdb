"""The block partition of an index box over the ranks."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.mesh import choose_mesh
from claire_mpi.parallel.reductions import total


class Layout:
    """Rank r holds the block at place r, in C order, of a `mesh` of nearly equal blocks.

    Ranks beyond the mesh hold empty blocks, and still take part in every collective call.
    """

    def __init__(
        self, comm: MPI.Comm, shape: Sequence[int], mesh: Sequence[int] | None = None
    ) -> None:
        self.comm = comm
        self.shape = tuple(int(n) for n in shape)
        self.ndim, self.size = len(self.shape), prod(self.shape)
        self.mesh = choose_mesh(self.shape, comm.size) if mesh is None else tuple(mesh)
        if len(self.mesh) != self.ndim or prod(self.mesh) > comm.size:
            raise ValueError(f"no mesh {self.mesh} for {self.shape} on {comm.size} ranks")
        self.edges = [_edges(n, parts) for n, parts in zip(self.shape, self.mesh, strict=True)]
        self.place: tuple[int, ...] | None = None
        if comm.rank < prod(self.mesh):
            self.place = tuple(int(p) for p in np.unravel_index(comm.rank, self.mesh))
        self.slices = self.slices_of(comm.rank)
        self.start: tuple[int, ...] = tuple(part.start for part in self.slices)
        self.local_shape: tuple[int, ...] = tuple(part.stop - part.start for part in self.slices)

    def slices_of(self, rank: int) -> tuple[slice, ...]:
        if rank >= prod(self.mesh):
            return (slice(0, 0),) * self.ndim
        place = zip(self.edges, np.unravel_index(rank, self.mesh), strict=True)
        return tuple(slice(int(edges[p]), int(edges[p + 1])) for edges, p in place)

    def owners(self, indices: Array) -> Array:
        """Return the rank that holds each node of `indices` (ndim, n)."""
        ranks = np.zeros(indices.shape[1], np.int32)
        for edges, index, parts in zip(self.edges, indices, self.mesh, strict=True):
            if parts > 1:
                places = np.repeat(np.arange(parts, dtype=np.int32), np.diff(edges))
                ranks = ranks * parts + places.take(index)
        return ranks

    def sum(self, values: Any) -> float:
        """Return the sum of all ranks' entries, in double precision.

        Collective, like min and max.
        """
        return float(self.total(np.sum(values, dtype=np.float64)))

    def min(self, values: Array) -> float:
        return float(self.total(values.min() if values.size else np.inf, MPI.MIN))

    def max(self, values: Array) -> float:
        return float(self.total(values.max() if values.size else -np.inf, MPI.MAX))

    def total(self, values: Any, operation: MPI.Op = MPI.SUM) -> Array:
        """Combine a small array entry by entry over the ranks. Collective."""
        return total(self.comm, values, operation)


def _edges(n: int, parts: int) -> Array:
    """Return where the blocks of one axis begin and end.

    The longer come first, as in mpi4py-fft.
    """
    index = np.arange(parts + 1)
    return np.asarray(index * (n // parts) + np.minimum(index, n % parts))
