"""Interpolation within one block of a grid."""

from dataclasses import dataclass
from functools import cache, lru_cache
from math import prod

import numpy as np

from claire_mpi.kernels.library import Array, Library, as_3d, integers, require, require_dimension

_library = Library("interpolate", "interpolation")

GHOST = 3
"""The least ghost width: the kernel loads rows of four values, whatever the order."""


def reach(order: int) -> int:
    """Return how many nodes beyond a cell's first the stencil reads."""
    return 2 if order == 3 else 1


@cache
def paths() -> tuple[str, ...]:
    """Return the single-precision kernels that this processor runs, the fastest last."""
    return ("portable", "AVX2", "AVX-512")[: _library("widest_path", np.float32) + 1]


@dataclass(frozen=True)
class Block:
    """The nodes start .. start + count of a grid that is periodic, or else repeats its edge.

    Along an axis that is cut, it also serves `margin` cells on each side from its ghost layers.
    """

    size: tuple[int, ...]
    start: tuple[int, ...]
    count: tuple[int, ...]
    periodic: bool
    margin: int = 0

    def foreign(self, points: Array) -> Array:
        """Return the indices of those points (ndim, n) whose cell lies beyond the margin."""
        if self.count == self.size:
            return np.empty(0, np.int64)
        found = np.empty(points.shape[1], np.int64)
        require(len(self.size) * found.size, points)
        n = _library("find_foreign", points.dtype, _struct(self, 0), found.size, points, found)
        return found[:n].copy()

    def interpolate(
        self, padded: Array, points: Array, order: int, slopes: bool = False, path: str = ""
    ) -> Array:
        """Return the values (fields, n) of padded (fields, ...) at points; meaningless at foreign
        ones.

        With `slopes`, each field's row is followed by its interpolant's derivatives per voxel.
        `path` is one of `paths`, by default the fastest.
        """
        out = np.empty((len(padded) * (1 + slopes * len(self.size)), points.shape[1]), padded.dtype)
        ghost = (padded.shape[-1] - self.count[-1]) // 2
        if prod(self.count):
            least = max(GHOST, self.margin + reach(order))
            if ghost < least or padded.shape[1:] != tuple(n + 2 * ghost for n in self.count):
                raise ValueError(f"{padded.shape} is no padding of the block {self.count}")
            if order not in (0, 1, 3):
                raise ValueError(f"the order of interpolation is 0, 1 or 3, not {order}")
            require(len(self.size) * out.shape[1], points)
            job = (_struct(self, ghost), order, slopes, len(padded), padded, out.shape[1], points)
            if padded.dtype == np.float32:
                _library("by_path", np.float32, paths().index(path or paths()[-1]), *job, out)
            else:
                _library("interpolate", padded.dtype, *job, out)
        return out


@lru_cache
def _struct(block: Block, ghost: int) -> Array:
    ndim = require_dimension(len(block.size))
    size, start, count = as_3d(block.size), as_3d(block.start, 0), as_3d(block.count)
    # The last axis needs all its ghost layers for the rows of four.
    margin = block.margin * (count < size) * (count.min() > 0) * [1, 1, 0]
    axes = size, start - margin, count + 2 * margin, as_3d([ghost] * ndim, 0) - margin
    return np.concatenate([integers([ndim, block.periodic]), *axes])
