"""Transfer between grids with parallel axes, one axis at a time and without FFTs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil, prod

import numpy as np

from claire_mpi.kernels import stencil
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.exchange import Exchange
from claire_mpi.parallel.grid import Boundary, Grid, fold_index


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
    """The tensor product of one banded matrix per axis. Calls are collective."""

    def __init__(
        self, source: Grid, target: Grid, axes: Sequence[Axis], boundary: Boundary = "periodic"
    ) -> None:
        def window(axis: Axis, size: int, nodes: Array) -> Array:
            first = axis.first(nodes)
            return fold_index(np.arange(first[0], first[-1] + axis.taps), size, boundary)

        maps = [partial(window, *pair) for pair in zip(axes, source.shape, strict=True)]
        self._fetch = Exchange(source, target, maps, purpose="ghost")
        self._target = target
        self._passes = []
        for index, axis in enumerate(axes if prod(target.local_shape) else []):
            nodes = np.arange(target.slices[index].start, target.slices[index].stop)
            first, weights = axis.first(nodes), axis.weights(nodes).astype(target.dtype)
            self._passes.append((index - target.ndim, first - first[0], weights))
        # The last axis does not vectorise, so it gets its turn where the array is smallest.
        if target.size > source.size:
            self._passes.reverse()

    def __call__(self, fields: Array) -> Array:
        values = self._fetch(fields)
        for axis, first, weights in self._passes:
            values = stencil.resample_axis(values, values.ndim + axis, first, weights)
        return values


def prolongation(coarse: Grid, fine: Grid) -> Resampler:
    """P: periodic cubic Lagrange interpolation, as the `Interpolator` would do it."""
    steps = np.divide(coarse.shape, fine.shape)
    return Resampler(coarse, fine, [Axis(step, 0.0, 2.0, _lagrange) for step in steps])


def restriction(fine: Grid, coarse: Grid) -> Resampler:
    """The adjoint of P in the L² inner products of the two grids."""

    def kernel(step: float, distance: Array) -> Array:
        return _lagrange(distance / step) / step

    steps = np.divide(fine.shape, coarse.shape)
    return Resampler(fine, coarse, [Axis(s, 0.0, 2 * s, partial(kernel, s)) for s in steps])


def blurring(step: float, offset: float, sigma: float) -> Axis:
    """Sampling through a Gaussian of `sigma` source voxels, or by cubics if that is too narrow."""
    if sigma < 0.45:
        return Axis(step, offset, 2.0, _lagrange)
    return Axis(step, offset, 3 * sigma, lambda x: np.exp(-0.5 * (x / sigma) ** 2), True)


def _lagrange(distance: Array) -> Array:
    x = np.abs(distance)
    far = np.where(x < 2, (1 - x) * (x - 2) * (x - 3) / 6, 0)
    return np.where(x < 1, (x + 1) * (x - 1) * (x - 2) / 2, far)
