"""target[np.ix_(*targets)] = source[np.ix_(*sources)], in one pass and a row at a time."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from claire_mpi.kernels.library import Array, Library

_library = Library("copy")


class Copy:
    """The nodes to copy, as one array of indices per trailing axis on either side."""

    def __init__(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        self._sources, self._targets = sources, targets
        breaks = (np.diff(sources[-1]) != 1) | (np.diff(targets[-1]) != 1)
        edges = np.concatenate([[0], np.flatnonzero(breaks) + 1, [len(sources[-1])]])
        starts = edges[:-1]
        self._runs = np.column_stack([sources[-1][starts], targets[-1][starts], np.diff(edges)])
        self._offsets: dict[tuple[object, ...], tuple[Array, Array, Array]] = {}

    def __call__(self, source: Array, target: Array) -> None:
        """Leading axes go along. The target's rows must be contiguous."""
        if source.strides[-1] != source.itemsize and source.shape[-1] > 1:
            source = np.ascontiguousarray(source)
        if source.dtype != target.dtype:
            raise TypeError(f"cannot copy {source.dtype} into {target.dtype}")
        lead = source.shape[: -len(self._sources)]
        key = (lead, source.itemsize, source.strides, target.strides)
        if key not in self._offsets:
            self._offsets[key] = (
                _rows(lead, self._sources, source),
                _rows(lead, self._targets, target),
                (self._runs * source.itemsize).astype(np.int64),
            )
        *rows, runs = self._offsets[key]
        addresses = source.ctypes.data, target.ctypes.data
        _library("copy_rows", np.float64, len(rows[0]), *rows, len(runs), runs, *addresses)


def _rows(lead: tuple[int, ...], indices: Sequence[Array], array: Array) -> Array:
    """The byte offset of each selected row."""
    axes = [*map(np.arange, lead), *indices[:-1]]
    steps = (index * stride for index, stride in zip(axes, array.strides, strict=False))
    return np.asarray(reduce(np.add.outer, steps, np.zeros(1, np.int64))).ravel()
