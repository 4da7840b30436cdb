"""Fourier series of periodic fields, and the spectral operators."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from math import tau

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.operators import fft
from claire_mpi.parallel.exchange import Exchange
from claire_mpi.parallel.grid import Grid
from claire_mpi.parallel.layout import Layout
from claire_mpi.timing import timed


class Modes(Layout):
    """The wave numbers that a grid of `shape` nodes resolves, spread over the ranks.

    They stand in FFT order, with k ≥ 0 only on the last axis. Nyquist modes are left out: they
    have no derivative, so a regularizer would take them for the smoothest of all.
    """

    def __init__(self, grid: Grid, shape: Sequence[int] | None = None) -> None:
        self.limits = [(n - 1) // 2 for n in shape or grid.shape]
        counts = [*(2 * k + 1 for k in self.limits[:-1]), self.limits[-1] + 1]
        super().__init__(grid.comm, counts, fft.spectral_mesh(grid))
        numbers = [self.numbers(a, np.arange(s.start, s.stop)) for a, s in enumerate(self.slices)]
        self.waves = [
            k * (tau / side) for k, side in zip(np.ix_(*numbers), grid.lengths, strict=True)
        ]
        """This rank's wave vectors k: one array per axis, shaped to broadcast."""

    def numbers(self, axis: int, index: Array) -> Array:
        return np.where(index > self.limits[axis], index - self.shape[axis], index)

    def index(self, axis: int, numbers: Array) -> Array:
        """Return where each wave number stands, or -1 if it is not among the modes."""
        return np.where(np.abs(numbers) > self.limits[axis], -1, numbers % self.shape[axis])

    def squares(self) -> Array:
        """|k|²."""
        return np.asarray(sum(k**2 for k in self.waves))

    def taken_from(self, other: "Modes") -> Exchange:
        """Return the spectral restriction or prolongation: shared modes are
        kept, new ones are zero.
        """

        def source(axis: int, index: Array) -> Array:
            return other.index(axis, self.numbers(axis, index))

        return Exchange(other, self, [partial(source, axis) for axis in range(self.ndim)])


class Fourier:
    """Transforms between a grid and some of its modes. All is collective, `close` included."""

    @timed("fft")
    def __init__(self, grid: Grid, shape: Sequence[int] | None = None) -> None:
        self.grid, self.modes = grid, Modes(grid, shape)
        self.complex = np.result_type(grid.dtype, np.complex64)
        spectrum = fft.spectrum_layout(grid)

        def in_spectrum(axis: int, index: Array) -> Array:
            return self.modes.numbers(axis, index) % grid.shape[axis]

        def in_modes(axis: int, index: Array) -> Array:
            n = grid.shape[axis]
            return self.modes.index(axis, np.where(index > n // 2, index - n, index))

        axes = range(grid.ndim)
        self._keep = Exchange(
            spectrum, self.modes, [partial(in_spectrum, a) for a in axes], 0, "fft"
        )
        self._fill = Exchange(self.modes, spectrum, [partial(in_modes, a) for a in axes], 0, "fft")
        self._fft = fft.plan(grid)

    @timed("fft")
    def analyze(self, fields: Array) -> Array:
        """Σ_x f(x) exp(-i k·x) for each field. Divided by grid.size, these are the coefficients."""
        lead = fields.shape[: -self.grid.ndim]
        out = np.empty(lead + self.modes.local_shape, self.complex)
        for index in np.ndindex(lead):
            self._keep(self._fft.forward(fields[index]), out=out[index])
        return out

    @timed("fft")
    def synthesize(self, coefficients: Array) -> Array:
        """Return the real fields Σ_k c(k) exp(i k·x)."""
        lead = coefficients.shape[: -self.grid.ndim]
        out = np.empty(lead + self.grid.local_shape, self.grid.dtype)
        for index in np.ndindex(lead):
            spectrum = self._fill(coefficients[index], out=self._fft.workspace())
            out[index] = self._fft.backward(spectrum)
        return out

    def filter(self, fields: Array, symbol: Array) -> Array:
        """Multiply each mode by a symbol: i k for a derivative, -|k|² for the Laplacian."""
        coefficients = self.analyze(fields)
        coefficients *= (symbol / self.grid.size).astype(self.complex)
        return self.synthesize(coefficients)

    def smooth(self, fields: Array, sigma: float | Sequence[float]) -> Array:
        """Convolve with a periodic Gaussian of `sigma` voxels, which may be one for each axis."""
        if not np.any(sigma):
            return fields
        axes = zip(self.modes.waves, self.grid.spacing * sigma, strict=True)
        return self.filter(fields, np.exp(-0.5 * sum((k * width) ** 2 for k, width in axes)))

    def close(self) -> None:
        self._fft.close()


@contextmanager
def fourier(grid: Grid, shape: Sequence[int] | None = None) -> Iterator[Fourier]:
    """Yield a `Fourier`, and free its communicators on leaving."""
    transform = Fourier(grid, shape)
    try:
        yield transform
    finally:
        transform.close()


def resample(source: Grid, fields: Array, target: Grid) -> Array:
    """Restrict or prolong fields spectrally to another grid of the same box."""
    with fourier(source) as there, fourier(target) as here:
        return here.synthesize(
            here.modes.taken_from(there.modes)(there.analyze(fields)) / float(source.size)
        )
