"""Centred differences for optimal transport, in double precision, on a block of `shape`.

Padded fields have one ghost layer, and are stacked along their leading axes. δ is the difference
between a node's two neighbours, and `weights` has a number for each axis.
"""

from collections.abc import Callable
from math import prod

import numpy as np

from claire_mpi.kernels.library import (
    Array,
    Library,
    as_3d,
    padded_size,
    require,
    require_dimension,
)

_library = Library("transport")

Shape = tuple[int, ...]
Pass = Callable[[], int]
# The places in `Craig.norms` of the squared norms.
RESIDUAL, DIRECTION, LAST_RESIDUAL = range(3)


def flux(shape: Shape, weights: Array, velocity: Array, padded: Array, inside: bool) -> Array:
    """Σ weights δ(m u) if `inside`, else Σ weights m δu. The velocity m is padded too."""
    out = np.empty((len(padded), prod(shape)))
    if out.size:
        require(len(out) * len(shape) * padded_size(shape, 1), velocity)
    _call("flux", shape, weights, padded, len(out), inside, velocity, padded, out)
    return out


def gradient(shape: Shape, weights: Array, padded: Array, factor: Array) -> Array:
    """Return the vectors factor · weights δu."""
    out = np.empty((len(padded), len(shape), prod(shape)))
    require(len(out) * prod(shape), factor)
    _call("difference", shape, weights, padded, len(out), padded, np.ascontiguousarray(factor), out)
    return out


def diffuse(shape: Shape, weights: Array, padded: Array) -> Array:
    """u plus its weighted second differences."""
    lead = padded.shape[: -len(shape)]
    out = np.empty((*lead, prod(shape)))
    _call("difference", shape, weights, padded, prod(lead), padded, None, out)
    return out


def _call(
    function: str, shape: Shape, weights: Array, padded: Array, count: int, *arguments: object
) -> None:
    """Call a kernel that reads `count` padded fields."""
    if prod(shape):
        require(len(shape), weights)
        require(count * padded_size(shape, 1), padded)
        _library(function, np.float64, len(shape), as_3d(shape), weights, count, *arguments)


class Craig:
    """The vectors and passes of Craig's method for x + flux(x) = b, on a slab of a periodic grid.

    Each pass leaves its part of a norm in `norms`, and fills the ghosts of what it wrote: along
    the first axis only if the slab is the `whole` grid. `begin` takes b to be `solution` plus
    `before`, diffused by the weights `averaging`.
    """

    def __init__(self, shape: Shape, whole: bool, averaging: Array) -> None:
        require(require_dimension(len(shape)), averaging)
        self.solution, self.norms = np.zeros(shape), np.zeros(3)
        self.before, self.residual, self.direction = np.zeros((3, *np.add(shape, 2)))
        self._block, self._averaging = (len(shape), as_3d(shape), whole), averaging
        self._vectors = self.solution, self.residual, self.direction, self.norms
        self.wrap_before = self._bind("wrap_around", self.before)
        self.begin = self._bind("begin", averaging, self.before, *self._vectors)

    def passes(self, weights: Array, velocity: Array, inside: bool) -> list[Pass]:
        """Return the step along the direction, and the next direction.

        The caller keeps both arrays.
        """
        require(self.solution.ndim, weights)
        if self.solution.size:
            require(self.solution.ndim * self.before.size, velocity)
        arguments = weights, inside, velocity, *self._vectors
        return [self._bind(name, *arguments) for name in ("descend", "turn")]

    def _bind(self, function: str, *arguments: object) -> Pass:
        kernel = _library.bind(function, np.float64, *self._block, *arguments)
        return kernel if self.solution.size else lambda: 0
