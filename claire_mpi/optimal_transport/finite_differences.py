"""Centred differences and Lax-Friedrichs averaging on a periodic grid (the paper's section 3)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, ndimage, sparse

from claire_mpi.optimal_transport.blocks import Array, Block
from claire_mpi.optimal_transport.plan import factors_pay
from claire_mpi.text import sides


class FiniteDifferences:
    """A `Space` whose nodes are the cell centres of a grid over a box with sides `lengths`.

    Dₜ = (1 − θ) I + θ · (mean of the neighbours), and θ = 1 is the Lax-Friedrichs scheme.
    `diffusion` is θ on the grid `pixels`; coarser grids average less, so that they blur over
    the same distance. W is I for the regularizer "l2", and I − Δ for "h1".
    """

    symmetric = True

    def __init__(
        self,
        shape: tuple[int, ...],
        lengths: Sequence[float],
        regularizer: str,
        diffusion: float,
        pixels: tuple[int, ...] | None = None,
        direct: bool | None = None,
    ) -> None:
        self.shape = shape
        self.size = math.prod(shape)
        self.weights = np.ones(self.size)
        self._spacing = [length / n for length, n in zip(lengths, shape, strict=True)]
        self._h1 = regularizer == "h1"
        self._direct = factors_pay(shape) if direct is None else direct
        self.derivatives = [
            Block.of(self._stencil(axis, -0.5 / h, 0, 0.5 / h), self._direct)
            for axis, h in enumerate(self._spacing)
        ]
        coarsening = [n / full for n, full in zip(shape, pixels or shape, strict=True)]
        self.averaging = self._diffusion([diffusion * c**2 / (2 * len(shape)) for c in coarsening])
        # Cancelling the stencil, rather than leaving it out, keeps room for its entries.
        stencil = self._diffusion([-1.0] * len(shape))
        self.identity = stencil.scaled(np.zeros(self.size)).plus([self.weights])

    def __str__(self) -> str:
        return f"grid of {sides(self.shape[::-1])}"

    @cached_property
    def regularizer(self) -> Block:
        if self._h1:
            return self._diffusion([-1 / h**2 for h in self._spacing])
        return Block.of(sparse.identity(self.size))

    def product_derivative(self, axis: int, factor: Array) -> Block:
        return self.derivatives[axis].scaled(columns=factor)

    def smooth(self, fields: Array) -> Array:
        if not self._h1 or not fields.size:
            return fields
        axes = range(-len(self.shape), 0)
        spectrum = fft.rfftn(fields.reshape(-1, *self.shape), axes=axes) / self._symbol
        return np.reshape(fft.irfftn(spectrum, self.shape, axes=axes), fields.shape)

    def coupling(self, jacobians: Sequence[Block], adjoints: Sequence[Block]) -> Block | Array:
        if not self._h1:
            first, *others = (j.times(a) for j, a in zip(jacobians, adjoints, strict=True))
            return first.plus(others)
        # The derivatives in J and J* cancel the Laplacian in W, which leaves a multiplication.
        # The diagonal of J diag(W)⁻¹ J* is a quarter of it.
        squares = sum(j.times(a).diagonal() for j, a in zip(jacobians, adjoints, strict=True))
        return 4 * squares / self.regularizer.diagonal()

    def sample(self, picture: Array) -> Array:
        if picture.shape == self.shape:
            return picture.ravel()
        ratios = np.divide(picture.shape, self.shape)
        blurred = ndimage.gaussian_filter(picture, 0.6 * np.sqrt(ratios**2 - 1), mode="wrap")
        return _resized(blurred, self.shape, order=1).ravel()

    def evaluate(self, values: Array, shape: tuple[int, ...]) -> Array:
        return _resized(values.reshape(self.shape), shape, order=3 if len(shape) == 2 else 1)

    @cached_property
    def _symbol(self) -> Array:
        """The eigenvalues of I − Δ, in the order of `rfftn`."""
        waves = np.meshgrid(
            *(fft.fftfreq(n) for n in self.shape[:-1]), fft.rfftfreq(self.shape[-1]), indexing="ij"
        )
        pairs = zip(waves, self._spacing, strict=True)
        return np.asarray(1 + sum((2 * np.sin(np.pi * wave) / h) ** 2 for wave, h in pairs))

    def _diffusion(self, weights: Sequence[float]) -> Block:
        """I plus the weighted second differences along the axes."""
        parts = [self._stencil(axis, w, -2 * w, w) for axis, w in enumerate(weights)]
        return Block.of(sum(parts, sparse.identity(self.size)), self._direct)

    def _stencil(self, axis: int, before: float, centre: float, after: float) -> Any:
        """The periodic three-point stencil along `axis`, as a SciPy matrix."""
        nodes = np.arange(self.size).reshape(self.shape)
        taps = [(before, 1), (after, -1)] + ([(centre, 0)] if centre else [])
        values = np.repeat([weight for weight, _ in taps], self.size)
        columns = np.ravel([np.roll(nodes, shift, axis) for _, shift in taps])
        rows = np.tile(nodes.ravel(), len(taps))
        return sparse.csr_matrix((values, (rows, columns)), shape=(self.size, self.size))


def _resized(picture: Array, shape: tuple[int, ...], order: int) -> Array:
    if picture.shape == shape:
        return picture
    zoom = np.divide(shape, picture.shape)
    return np.asarray(ndimage.zoom(picture, zoom, order=order, mode="grid-wrap", grid_mode=True))
