"""An image in larger voxels, averaged while it is read, so that memory follows the smaller grid."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from claire_mpi.io.boxes import Box, in_step, shape_of, size_of, whole
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import NO_DATA, Image, is_sound
from claire_mpi.kernels.library import Array

_NEAR = 1.1
"""A stored level serves if its voxels are at most this much larger than the wanted ones."""


def reduced(image: Image, spacing: float) -> Image:
    """Return the image on `image.geometry.coarsened(spacing)`: each voxel is the mean over its
    extent.

    It is made from the coarsest stored level that is fine enough. A voxel is missing if more than
    half of it is. Notices go to `image` as well. Nothing is read yet.
    """
    return (
        image if image.geometry.coarsened(spacing) is image.geometry else _Reduced(image, spacing)
    )


class _Reduced(Image):
    def __init__(self, image: Image, spacing: float) -> None:
        header = image._header
        super().__init__(image.name, header)
        self.geometry, self._notices = image.geometry.coarsened(spacing), image._notices
        self.stated, self._guess = image.stated, image._guess
        # The image may have been moved since its header was read, and its levels move with it.
        wanted = header.geometry.resized(self.geometry.shape)
        for geometry, voxels in image._header.levels:
            if _serves(geometry, wanted) and prod(geometry.shape) < prod(header.geometry.shape):
                header = replace(header, geometry=geometry, voxels=voxels)
        self._source = Image(image.name, header)
        to_ours = wanted.to_index @ header.geometry.to_world
        axes = zip(np.diag(to_ours), to_ours[:, -1], header.geometry.shape, strict=False)
        self._weights = [_weights(*axis, n) for axis, n in zip(axes, wanted.shape, strict=True)]

    def _values(
        self, comm: MPI.Comm, box: Box, dtype: DTypeLike, frame: int, channel: int | None
    ) -> Array:
        mean, lost, nothing = np.zeros(shape_of(box), dtype), None, whole([0] * len(box))
        rows = [weights[part] for weights, part in zip(self._weights, box, strict=True)]
        needed = tuple(_span(row.indices) for row in rows) if size_of(box) else nothing
        for piece in in_step(comm, self._source.pieces(needed), nothing):
            values = self._source._values(comm, piece, dtype, frame, channel)
            if not values.size:
                continue
            weights = [row[:, part] for row, part in zip(rows, piece, strict=True)]
            where = tuple(_span(part.nonzero()[0]) for part in weights)
            weights = [part[at].astype(dtype) for part, at in zip(weights, where, strict=True)]
            if not is_sound(values):
                bad = ~(np.abs(values) < NO_DATA)
                values[bad], lost = 0, np.zeros_like(mean) if lost is None else lost
                lost[where] += _applied(weights, bad.astype(dtype))
            mean[where] += _applied(weights, values)
        if lost is not None:
            mean /= np.where(lost > 0.5, np.nan, 1 - lost)
        return mean

    def _stored(self, comm: MPI.Comm, box: Box, frame: int) -> Array:
        raise ValueError(f"{self.name} was averaged, so it holds no labels")


def _serves(level: Geometry, wanted: Geometry) -> bool:
    if level.file_axes != wanted.file_axes:
        return False
    # Sizes that were copied from level to level show in the extent.
    ours, theirs = (np.multiply(grid.shape, grid.spacing) for grid in (wanted, level))
    sound = np.all(np.abs(ours - theirs) <= np.multiply(level.spacing, 1.01))
    return bool(sound and np.all(np.divide(level.spacing, wanted.spacing) <= _NEAR))


def _weights(step: float, first: float, count: int, size: int) -> Any:
    """Return a sparse (size, count) matrix: the fraction of each new voxel that
    each stored one covers.
    """
    from scipy.sparse import csr_matrix

    edges = np.clip(first + 0.5 + step * (np.arange(count + 1) - 0.5), 0, size)
    edges[[0, -1]] = 0, size  # A stored level may have lost a remainder at its end.
    cuts = np.union1d(edges.round(7), np.arange(size + 1))
    middles = (cuts[1:] + cuts[:-1]) / 2
    places = middles.astype(int), np.searchsorted(edges, middles) - 1
    return csr_matrix((np.diff(cuts), places), (size, count))


def _span(indices: Array) -> slice:
    return slice(int(indices.min()), int(indices.max()) + 1)


def _applied(matrices: list[Any], values: Array) -> Array:
    """Apply one matrix along each axis. Each product brings the next axis to the front."""
    for matrix in matrices:
        flat = matrix @ values.reshape(len(values), -1)
        values = flat.T.reshape(*values.shape[1:], len(flat))
    return values
