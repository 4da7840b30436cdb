"""Transfer between grids with parallel axes, one axis at a time and without FFTs."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil, prod

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.kernels.resample import Band, Input, Plan
from claire_mpi.parallel.exchange import Exchange
from claire_mpi.parallel.grid import Boundary, Grid, fold_index

Scale = float | Sequence[float] | Array


@dataclass(frozen=True)
class Axis:
    """Target node i weighs source node j by kernel(j - offset - step · i), within `radius`."""

    step: float
    offset: float
    radius: float
    kernel: Callable[[Array], Array]
    normalize: bool = False

    @property
    def taps(self) -> int:
        return 4 * ceil(self.radius / 2 - 1e-9)

    def first(self, nodes: Array) -> Array:
        position = self.offset + self.step * nodes
        return np.asarray(np.floor(position - self.taps / 2).astype(np.int64) + 1)

    def weights(self, nodes: Array) -> Array:
        sources = self.first(nodes)[:, None] + np.arange(self.taps)
        weights = self.kernel(sources - self.offset - self.step * nodes[:, None])
        return weights / weights.sum(axis=1, keepdims=True) if self.normalize else weights


class Resampler:
    """R, the tensor product of one banded matrix per axis. Calls are collective.

    A rank reads its own block where it lies, and fetches only the rows that it lacks. Every
    `scale` is one number, or one for each field.
    """

    def __init__(
        self, source: Grid, target: Grid, axes: Sequence[Axis], boundary: Boundary = "periodic"
    ) -> None:
        self._source, self._target = source, target
        *leading, last = (_Window(source, target, *axis, boundary) for axis in enumerate(axes))
        self._fetches: list[Exchange | None] = [None] * len(leading)
        for axis, window in enumerate(leading):
            if source.mesh[axis] > 1 if source.mesh == target.mesh else axis == 0:
                maps = [w.own for w in leading[:axis]] + [window.foreign]
                maps += [w.nodes for w in leading[axis + 1 :]] + [last.row]
                self._fetches[axis] = Exchange(source, target, maps, purpose="ghost")
        self._plan: Plan | None = None
        if prod(target.local_shape):
            bands = [window.band() for window in (*leading, last)]
            # The last axis is the dearest, so it gets its turn where the rows are fewest.
            columns_first = target.shape[-2] > source.shape[-2]
            self._plan = Plan(bands, source.shape[-1], last.margin, columns_first)

    def __call__(self, fields: Array, scale: Scale = 1.0) -> Array:
        """scale · R f, for one field or several stacked."""
        lead = fields.shape[: -self._source.ndim]
        return self._run(lead, self._inputs(fields), None, scale)

    def displaced(self, vectors: Array, scale: Scale = 1.0) -> Array:
        """x + scale · R v, at the global index x of each node of the target."""
        lead = (self._target.ndim,)
        return self._run(lead, self._inputs(vectors), None, scale, start=self._target.start)

    def of_products(self, products: Sequence[Sequence[Array]], scale: Scale = 1.0) -> Array:
        """scale · R (a b c) for each list of one to three fields, stacked. No product is stored."""
        fields = {id(field): field for product in products for field in product}
        if not all(map(len, products)) or any(f.ndim != self._source.ndim for f in fields.values()):
            raise ValueError("a product needs factors, each of which is one field")
        own = [self._checked(field) for field in fields.values()]
        fetched = [fetch.stacked(own) if fetch and own else None for fetch in self._fetches]
        inputs = [_input(field, fetched, index) for index, field in enumerate(own)]
        terms = [[list(fields).index(id(field)) for field in product] for product in products]
        return self._run((len(terms),), inputs, terms, scale)

    def summed(
        self, fields: Array, factors: Sequence[Sequence[Array]], scale: Scale = 1.0
    ) -> Array:
        """Σ_i scale_i · a b c · R fields[i], where factors[i] lists up to three target fields.

        No R fields[i] is stored. This is the transpose of `of_products`.
        """
        target = self._target
        factors = [[np.ascontiguousarray(f, target.dtype) for f in part] for part in factors]
        if any(f.shape != target.local_shape for part in factors for f in part):
            raise ValueError(f"a factor does not fit {target.local_shape}")
        return self._run((len(factors),), self._inputs(fields), None, scale, factors=factors)

    def _inputs(self, fields: Array) -> list[Input]:
        fields = self._checked(fields)
        fetched = [None if fetch is None else fetch(fields) for fetch in self._fetches]
        indices = itertools.product(*map(range, fields.shape[: -self._source.ndim]))
        return [_input(fields[index], fetched, index) for index in indices]

    def _checked(self, fields: Array) -> Array:
        source = self._source
        lead = fields.shape[: -source.ndim]
        if fields.dtype != self._target.dtype:
            raise TypeError(f"cannot resample {fields.dtype} into {self._target.dtype}")
        if fields.shape != lead + source.local_shape and (fields.size or prod(source.local_shape)):
            raise ValueError(f"a block of {fields.shape} does not fit {source.local_shape}")
        if fields.strides[-1] != fields.itemsize or not fields.flags.aligned:
            return fields.copy()
        return fields

    def _run(
        self,
        lead: tuple[int, ...],
        inputs: Sequence[Input],
        terms: Sequence[Sequence[int]] | None,
        scale: Scale,
        start: Sequence[int] | None = None,
        factors: Sequence[Sequence[Array]] | None = None,
    ) -> Array:
        target, terms = self._target, terms or [[index] for index in range(len(inputs))]
        if len(terms) != prod(lead):
            raise ValueError(f"expected {prod(lead)} fields, not {len(terms)}")
        out = np.empty((() if factors else lead) + target.local_shape, target.dtype)
        if self._plan is not None and terms:
            scales = np.full(len(terms), np.ravel(scale), target.dtype)
            self._plan(out, inputs, terms, scales, start, factors)
        return out


def _input(own: Array, fetched: list[Array | None], index: int | tuple[int, ...]) -> Input:
    return Input(own, [None if part is None else part[index] for part in fetched])


class _Window:
    """Along one axis, the source nodes that a block of target `nodes` reads."""

    def __init__(
        self, source: Grid, target: Grid, index: int, axis: Axis, boundary: Boundary
    ) -> None:
        self._axis, self._size, self._boundary = axis, source.shape[index], boundary
        self._source, self._target, self._index = source, target, index
        self._whole = index == source.ndim - 1
        self.margin = max(-int(axis.first(np.zeros(1))[0]), 0)

    def nodes(self, nodes: Array) -> Array:
        return fold_index(self._span(nodes), self._size, self._boundary)

    def own(self, nodes: Array) -> Array:
        """Return the nodes of this rank's source block, or none if the two meshes differ."""
        if self._source.mesh != self._target.mesh:
            return nodes[:0]
        block = np.searchsorted(self._target.edges[self._index], nodes[0])
        return np.arange(*self._source.edges[self._index][block : block + 2])

    def foreign(self, nodes: Array) -> Array:
        window = self.nodes(nodes)
        return window[self._lacks(nodes, window)]

    def row(self, nodes: Array) -> Array:
        return np.arange(self._size)

    def band(self) -> Band:
        """Return the matrix of this rank's block."""
        part = self._target.slices[self._index]
        nodes = np.arange(part.start, part.stop)
        place = self.nodes(nodes)
        if not self._whole:
            lacks, start = self._lacks(nodes, place), self._source.start[self._index]
            place = np.where(lacks, -np.cumsum(lacks), place - start)
        first = self._axis.first(nodes) - self._span(nodes)[0]
        return Band(first, self._axis.weights(nodes).astype(self._target.dtype), place)

    def _span(self, nodes: Array) -> Array:
        low, high = self._axis.first(nodes[[0, -1]]) + np.array([0, self._axis.taps])
        return (
            np.arange(min(low, 0), max(high, self._size)) if self._whole else np.arange(low, high)
        )

    def _lacks(self, nodes: Array, window: Array) -> Array:
        own = self.own(nodes)
        return (window < own[0]) | (window > own[-1]) if own.size else np.ones(len(window), bool)


def prolongation(coarse: Grid, fine: Grid) -> Resampler:
    """P: periodic cubic Lagrange interpolation, as the `Interpolator` would do it."""
    steps = np.divide(coarse.shape, fine.shape)
    return Resampler(coarse, fine, [Axis(step, 0.0, 2.0, _lagrange) for step in steps])


def restriction(fine: Grid, coarse: Grid) -> Resampler:
    """Return the adjoint of P in the L² inner products of the two grids."""

    def kernel(step: float, distance: Array) -> Array:
        return _lagrange(distance / step) / step

    steps = np.divide(fine.shape, coarse.shape)
    return Resampler(fine, coarse, [Axis(s, 0.0, 2 * s, partial(kernel, s)) for s in steps])


def blurring(step: float, offset: float, sigma: float) -> Axis:
    """Return an axis that samples through a Gaussian of `sigma` voxels, or by
    cubics if it is narrow.
    """
    if sigma < 0.45:
        return Axis(step, offset, 2.0, _lagrange)
    return Axis(step, offset, 3 * sigma, lambda x: np.exp(-0.5 * (x / sigma) ** 2), True)


def _lagrange(distance: Array) -> Array:
    x = np.abs(distance)
    far = np.where(x < 2, (1 - x) * (x - 2) * (x - 3) / 6, 0)
    return np.where(x < 1, (x + 1) * (x - 1) * (x - 2) / 2, far)
