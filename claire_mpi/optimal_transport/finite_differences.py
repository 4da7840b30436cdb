"""Centred differences and Lax-Friedrichs averaging on a periodic grid (the paper's section 3)."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import fft

from claire_mpi.kernels import transport as kernels
from claire_mpi.kernels.library import Array
from claire_mpi.optimal_transport.slabs import SlabSolver, resample
from claire_mpi.parallel.exchange import Exchange
from claire_mpi.parallel.grid import Grid
from claire_mpi.parallel.layout import Layout
from claire_mpi.text import sides

if TYPE_CHECKING:
    from claire_mpi.optimal_transport.matrices import Matrices

_BATCH = 2**15  # nodes


class FiniteDifferences:
    """A `Space` whose nodes are the cell centres of a grid in slabs.

    Dₜ = (1 − θ) I + θ · (mean of the neighbours), and θ = 1 is the Lax-Friedrichs scheme.
    `diffusion` is θ on the grid `pixels`; coarser grids average less, so that they blur over
    the same distance. W is I for the regularizer "l2", and I − Δ for "h1". Time steps are solved
    to a relative residual of `accuracy`.
    """

    symmetric = True
    rounding = 10 * float(np.finfo(np.float64).eps)

    def __init__(
        self,
        grid: Grid,
        regularizer: str,
        diffusion: float,
        pixels: tuple[int, ...],
        accuracy: float,
    ) -> None:
        self.grid, self.comm, self.ndim = grid, grid.comm, grid.ndim
        self.size = int(np.prod(grid.local_shape))
        self._h1 = regularizer == "h1"
        self._averaging = diffusion * np.divide(grid.shape, pixels) ** 2 / (2 * grid.ndim)
        self.step = SlabSolver(grid, self._averaging, accuracy).step

    def __str__(self) -> str:
        return f"grid of {sides(self.grid.shape[::-1])}"

    @cached_property
    def matrices(self) -> Matrices:
        from claire_mpi.optimal_transport.matrices import GridMatrices

        return GridMatrices(self.grid.shape, self.grid.spacing, self._h1, self._averaging)

    def dot(self, first: Array, second: Array) -> float:
        return self.grid.sum(np.vdot(first, second)) / self.grid.size

    def flux(self, velocity: Array, fields: Array, inside: bool, factor: float) -> Array:
        shape, weights = self.grid.local_shape, factor / (2 * self.grid.spacing)
        return kernels.flux(shape, weights, self._padded(velocity), self._padded(fields), inside)

    def gradient(self, fields: Array, weights: Array, factor: float) -> Array:
        scales = factor / (2 * self.grid.spacing)
        return kernels.gradient(self.grid.local_shape, scales, self._padded(fields), weights)

    def average(self, fields: Array) -> Array:
        return kernels.diffuse(self.grid.local_shape, self._averaging, self._padded(fields))

    def regularize(self, fields: Array) -> Array:
        if not self._h1:
            return fields
        return kernels.diffuse(
            self.grid.local_shape, -(self.grid.spacing**-2), self._padded(fields)
        )

    def smooth(self, fields: Array) -> Array:
        if not self._h1:
            return fields
        result = np.empty(fields.shape)
        # A few time steps at once: enough to hide the cost of a call, and no more than a cache.
        count = max(_BATCH * self.grid.mesh[0] // self.grid.size, 1)
        for start in range(0, len(fields), count):
            part = result[start : start + count]
            part[...] = self._inverse(self._blocks(fields[start : start + count])).reshape(
                part.shape
            )
        return result

    def sample(self, grid: Grid, picture: Array) -> Array:
        return resample(grid, picture, self.grid).ravel()

    def evaluate(self, values: Array, grid: Grid) -> Array:
        return resample(self.grid, self._blocks(values), grid)

    @cached_property
    def _inverse(self) -> _Helmholtz:
        return _Helmholtz(self.grid)

    def _blocks(self, fields: Array) -> Array:
        return fields.reshape(*fields.shape[:-1], *self.grid.local_shape)

    def _padded(self, fields: Array) -> Array:
        return self.grid.pad(self._blocks(fields), 1)


class _Helmholtz:
    """(I − Δ)⁻¹ for the three-point Δ, by FFT. `Fourier` would drop the Nyquist modes."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        shape = (*grid.shape[:-1], grid.shape[-1] // 2 + 1)
        self._slabs = Layout(grid.comm, shape, grid.mesh)
        columns = Layout(grid.comm, shape, np.roll(grid.mesh, 1).tolist())
        self._there, self._back = Exchange(self._slabs, columns), Exchange(columns, self._slabs)
        axes = zip(columns.slices, grid.shape, grid.spacing, strict=True)
        rates = [2 / h * np.sin(np.pi * np.arange(n)[part] / n) for part, n, h in axes]
        self._symbol = 1 / (1 + sum(rate**2 for rate in np.ix_(*rates)))

    def __call__(self, fields: Array) -> Array:
        """Apply the inverse to each field. Collective."""
        grid = self._grid
        first, others = -grid.ndim, range(1 - grid.ndim, 0)
        if grid.place is None:
            return fields  # Both layouts leave out the same ranks.
        spectrum = fft.fft(
            self._there(fft.rfftn(fields, axes=others)), axis=first, overwrite_x=True
        )
        spectrum *= self._symbol
        spectrum = self._back(fft.ifft(spectrum, axis=first, overwrite_x=True))
        return np.asarray(fft.irfftn(spectrum, grid.shape[1:], others, overwrite_x=True))
