"""target[np.ix_(*targets)] = source[np.ix_(*sources)], in one pass and a row at a time."""

import ctypes
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from claire_mpi.kernels.library import Array, Library
from claire_mpi.timing import timed

_library = Library("copy")


class Copy:
    """The nodes to copy, as one array of indices per trailing axis on either side."""

    def __init__(self, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        if list(map(len, sources)) != list(map(len, targets)):
            raise ValueError("a copy needs as many targets as sources")
        self._sources, self._targets = sources, targets
        a, b = sources[-1], targets[-1]
        breaks = ((a[1:] - a[:-1] != 1) | (b[1:] - b[:-1] != 1)).nonzero()[0] + 1
        starts, ends = np.concatenate([[0], breaks]), np.concatenate([breaks, [len(a)]])
        self._runs = np.array([a[starts], b[starts], ends - starts], np.int64).T
        self._bound: dict[tuple[object, ...], tuple[Any, ...]] = {}
        """For each layout of the two arrays: the kernel, and the tables that it points to."""

    def __call__(self, source: Array, target: Array) -> None:
        """Copy the nodes for each index of the leading axes.

        The target's rows must be contiguous.
        """
        if source.strides[-1] != source.itemsize and source.shape[-1] > 1:
            source = np.ascontiguousarray(source)
        if source.dtype != target.dtype:
            raise TypeError(f"cannot copy {source.dtype} into {target.dtype}")
        key = (source.itemsize, source.shape, source.strides, target.shape, target.strides)
        if key not in self._bound:
            lead = source.shape[: -len(self._sources)]
            _require_within(lead, self._sources, source)
            _require_within(lead, self._targets, target)
            rows = _rows(lead, self._sources, source), _rows(lead, self._targets, target)
            runs = np.ascontiguousarray(self._runs * source.itemsize)
            kernel = _library.bind("copy_rows", np.float64, len(rows[0]), *rows, len(runs), runs)
            self._bound[key] = kernel, rows, runs
        kernel, *_ = self._bound[key]
        with timed(_library.category):
            kernel(ctypes.c_void_p(source.ctypes.data), ctypes.c_void_p(target.ctypes.data))


def _require_within(lead: tuple[int, ...], indices: Sequence[Array], array: Array) -> None:
    sizes = array.shape[len(lead) :]
    if array.shape[: len(lead)] != lead or len(sizes) != len(indices):
        raise ValueError(f"an array of {array.shape} does not fit the copy")
    for index, size in zip(indices, sizes, strict=True):
        # As unsigned numbers, negative indices are too large as well.
        if len(index) and index.astype(np.uint64).max() >= size:
            raise ValueError(f"a copy reaches beyond an array of {array.shape}")
    if array.strides[-1] != array.itemsize and sizes[-1] > 1 and array.size:
        raise ValueError("a copy needs contiguous rows")


def _rows(lead: tuple[int, ...], indices: Sequence[Array], array: Array) -> Array:
    """Return the byte offset of each selected row."""
    axes = [*map(np.arange, lead), *indices[:-1]]
    steps = (index * stride for index, stride in zip(axes, array.strides, strict=False))
    return np.asarray(reduce(np.add.outer, steps, np.zeros(1, np.int64))).ravel()
