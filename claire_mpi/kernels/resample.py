"""One banded matrix along each axis of a block, in a single pass over memory."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from claire_mpi.kernels.library import Array, Library, as_3d, integers, require, require_dimension

_library = Library("resample")

FACTORS = 3
"""The most arrays in one product."""
STRIP = 8192
"""The target nodes of one plane that are made at a time, so that a ring of them stays in cache."""


class Band(NamedTuple):
    """Target node i = Σ_t weights[i, t] · window[first[i] + t], where `first` ascends.

    Entry s of the window is node place[s] of the own block. Where that is negative, it is node
    ~place[s] of those fetched from other blocks.
    """

    first: Array
    weights: Array
    place: Array


class Input(NamedTuple):
    """A field's own block, and for each axis but the last what was fetched along it, if anything.

    Such a part spans the own block along earlier axes, the window along later ones, and whole rows.
    """

    own: Array
    fetched: Sequence[Array | None]


class Plan:
    """The tables for one band per axis. The last axis's window must hold a whole row in order, from
    its entry `margin` on.

    `columns_first` tells whether that axis goes before the one next to it, or after.
    """

    def __init__(
        self, bands: Sequence[Band], columns: int, margin: int, columns_first: bool
    ) -> None:
        self.shape, self.dtype = tuple(len(band.first) for band in bands), bands[0].weights.dtype
        _check(bands, columns, margin)
        self._least = [int(band.place.max()) + 1 for band in bands[:-1]]
        self._columns, self._windows = columns, [len(band.place) for band in bands[:-1]]
        self._foreign = [np.count_nonzero(band.place < 0) for band in bands[:-1]]
        self._fitting: set[tuple[object, ...]] = set()
        one_plane = Band(integers([0]), np.ones((1, 1), self.dtype), integers([0]))
        planes, rows, last = [one_plane, *map(_trimmed, bands[:-1]), bands[-1]][-3:]
        self._bands = planes, rows, _in_fours(last, columns, margin)  # keeps the arrays alive
        words: list[int] = []
        for count, (first, weights, place) in zip(as_3d(self.shape), self._bands, strict=True):
            words += count, weights.shape[1], _address(first), _address(weights)
            words += len(place), np.count_nonzero(place < 0), _address(place)
        height = len(rows.first)
        strip = -(-height // max(height // max(STRIP // self.shape[-1], 16), 1))
        window = (rows.first[strip - 1 :] - rows.first[: height - strip + 1]).max()
        window += rows.weights.shape[1]
        self._struct = integers([*words, columns, margin, columns_first, strip, window])

    def __call__(
        self,
        out: Array,
        inputs: Sequence[Input],
        terms: Sequence[Sequence[int]],
        scales: Array,
        start: Sequence[int] | None = None,
        factors: Sequence[Sequence[Array]] | None = None,
    ) -> None:
        """out[f] = scales[f] · the resampled product of the inputs terms[f].

        With the block's `start`, out[f] also gets each node's index along axis f. With `factors`,
        out is one field: the sum over f of those values times the product of factors[f].
        """
        words: list[int] = []
        require(len(terms), scales)
        require(prod(self.shape) * (len(terms) if factors is None else 1), out)
        if factors is not None:
            if len(factors) != len(terms):
                raise ValueError("each term needs a list of factors")
            require(out.size, *(factor for product in factors for factor in product))
        if start is not None and len(terms) != len(self.shape):
            raise ValueError("only vectors can gain their nodes' indices")
        if not all(term and 0 <= min(term) <= max(term) < len(inputs) for term in terms):
            raise ValueError("a term names an input that is not there")
        for own, fetched in inputs:
            self._require_fit(own, fetched)
            words += _address(own), *(n // own.itemsize for n in (0, *own.strides)[-3:-1])
            words += map(_address, [None, *fetched][-2:])
        arguments = (
            integers(words),
            len(terms),
            _table(terms, -1),
            scales,
            None if start is None else as_3d(start, 0),
            None if factors is None else _table([list(map(_address, f)) for f in factors], 0),
        )
        if not _library("resample", self.dtype, self._struct, *arguments, out):
            raise MemoryError("No room to resample in.")

    def _require_fit(self, own: Array, fetched: Sequence[Array | None]) -> None:
        sizes = [0 if part is None else part.size for part in fetched]
        key = own.shape, own.strides[-1], own.dtype, *sizes
        if key in self._fitting:
            return
        for axis, size in enumerate(sizes):
            # No plane of the own block is read if all of them are fetched.
            before = own.shape[:axis] if all(self._least[:axis]) else (0,)
            needed = prod([*before, self._foreign[axis], *self._windows[axis + 1 :], self._columns])
            if size < needed:
                raise ValueError(f"the plan needs {needed} values fetched along axis {axis}")
        held = all(n >= least for n, least in zip(own.shape[:-1], self._least, strict=True))
        rows = own.shape[-1] == self._columns and (
            own.strides[-1] == own.itemsize or self._columns < 2
        )
        if own.dtype != self.dtype or (all(self._least) and not (held and rows)):
            raise ValueError(f"a block of {own.shape} and {own.dtype} does not fit the plan")
        self._fitting.add(key)


def _check(bands: Sequence[Band], columns: int, margin: int) -> None:
    require_dimension(len(bands))
    for first, weights, place in bands:
        ascends = len(first) == len(weights) > 0 and (first[1:] >= first[:-1]).all()
        if not ascends or first[0] < 0 or first[-1] + weights.shape[1] > len(place):
            raise ValueError("a band must ascend, and stay within its window")
    whole_row = margin + columns <= len(place) and 0 <= place.min() <= place.max() < columns
    if weights.shape[1] % 4 or not whole_row:
        raise ValueError("the last band needs taps in fours, and a whole row in its window")


def _trimmed(band: Band) -> Band:
    """Drop the taps at either end that no node uses."""
    used = np.flatnonzero(band.weights.any(axis=0))
    low, high = (used[0], used[-1] + 1) if used.size else (0, 1)
    return Band(band.first + low, band.weights[:, low:high].copy(), band.place)


def _in_fours(band: Band, columns: int, margin: int) -> Band:
    """Pad the nodes to a multiple of four, as the taps are. The identity gets no taps at all."""
    first, weights, _ = _trimmed(band)
    in_place = np.array_equal(first, margin + np.arange(columns))
    if in_place and np.array_equal(weights, np.ones((columns, 1))):
        return Band(first, weights[:, :0], band.place)
    nodes = np.arange(len(first) + -len(first) % 4).clip(max=len(first) - 1)
    return Band(band.first[nodes], band.weights[nodes], band.place)


def _table(products: Sequence[Sequence[int]], none: int) -> Array:
    if any(len(product) > FACTORS for product in products):
        raise ValueError(f"a product has {FACTORS} factors at most")
    return np.array([[*product, *[none] * FACTORS][:FACTORS] for product in products], np.int64)


def _address(array: Array | None) -> int:
    return 0 if array is None else array.ctypes.data
