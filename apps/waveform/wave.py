"""The wave equation ∂²u/∂t² = c²Δu + f, its derivative in the model, and that one's transpose.

The model is m = δc/c₀ on the survey's grid. Traces have the shape (samples, receivers).
"""

import ctypes
import math
import os
import shlex
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from apps.waveform.survey import Array, Survey
from claire_mpi import ClaireError

LAYER = 11  # cells; with the guards, a row of the 200-cell model is a whole number of vectors
_STABLE = math.sqrt(3 / 8)  # the largest c dt / h of the scheme
_ECHO = 1e-6  # of a wave that meets the layer head-on, were the grid infinitely fine
_SHIFT = 0.3  # the layer spares rates below this times the wavelet's frequency, lest they grow
_OFFSET = 1 / math.sqrt(3)  # cells from a node to the centre of its difference G


class _Medium(ctypes.Structure):
    """The struct of wave.c."""

    _fields_ = [("sizes", ctypes.c_int64 * 9), ("arrays", ctypes.c_void_p * 7)]


class Propagator:
    """Time stepping for one survey. It belongs to one rank and does not communicate.

    The time step suits speeds somewhat above both the survey's background and `fastest`.
    """

    def __init__(self, survey: Survey, dtype: DTypeLike = np.float32, fastest: float = 0) -> None:
        self.survey, self.dtype = survey, np.dtype(dtype)
        self._kernels = _compiled("float" if self.dtype == np.float32 else "double")
        cells_per_sample = survey.speed * survey.interval / survey.spacing
        headroom = 1.3 * max(1, fastest / survey.speed)
        self._substeps = math.ceil(headroom * cells_per_sample / _STABLE)
        self._courant = cells_per_sample / self._substeps
        height, width = survey.shape
        self._shape = height + 2 * LAYER + 4, 16 * math.ceil((width + 2 * LAYER + 2) / 16)
        self._inside = np.s_[LAYER + 2 : LAYER + 2 + height, LAYER : LAYER + width]
        self._filters = self._layers(0), self._layers(1)
        self._sources, self._receivers = map(self._offsets, (survey.sources, survey.receivers))
        self._fields = [self._zeros((count, *self._shape)) for count in (1, 1, 4)]
        times = np.arange(survey.samples * self._substeps) * survey.interval / self._substeps
        self._wavelet = (self._courant**2 * ricker(times, survey.frequency)).astype(dtype)

    def admits(self, model: Array) -> bool:
        """Whether the speeds are positive, and slow enough for the time step."""
        return bool(model.min() > -1 and (1 + model.max()) * self._courant < _STABLE)

    def snapshots(self) -> Array:
        """Room for what `forward` must keep for the derivatives."""
        return np.empty((self.survey.samples, *self.survey.shape), self.dtype)

    def forward(self, model: Array, source: int, snapshots: Array | None = None) -> Array:
        """The traces G(m) of one source."""
        traces, node = self._traces(), ctypes.c_int64(self._sources[source])
        self._call("forward", model, node, self._wavelet, traces, snapshots)
        return traces

    def derivative(self, model: Array, snapshots: Array, change: Array) -> Array:
        """G'(m) · change, with the scattering integrated over the samples, not the substeps."""
        traces = self._traces()
        contrast = 2 * self._substeps * self._courant**2 * (1 + model) * change
        self._call("scatter", model, snapshots, contrast.astype(self.dtype), traces)
        return traces

    def transpose(self, model: Array, snapshots: Array, traces: Array) -> Array:
        """G'(m)ᵀ · traces, the exact transpose of `derivative`."""
        image = np.zeros(self.survey.shape, self.dtype)
        self._call("migrate", model, snapshots, np.ascontiguousarray(traces, self.dtype), image)
        return 2 * self._substeps / (1 + model) * image

    def _call(self, kernel: str, model: Array, *arguments: Any) -> None:
        a = self._zeros(self._shape)
        a[2:-2, : model.shape[1] + 2 * LAYER] = self._courant**2
        a[self._inside] *= (1 + model) ** 2
        sizes = (*self._shape, LAYER + 2, LAYER, *model.shape, self.survey.samples, self._substeps)
        arrays = (self._receivers, a, *self._filters, *self._fields)
        medium = _Medium((*sizes, len(self._receivers)), tuple(x.ctypes.data for x in arrays))
        pointers = (x.ctypes if isinstance(x, np.ndarray) else x for x in arguments)
        self._kernels[kernel](ctypes.byref(medium), *pointers)

    def _layers(self, axis: int) -> Array:
        """The filters 1/s = 1 − σ / (σ + shift + ∂/∂t), with σ growing as the depth cubed.

        They begin so far out that they add nothing to the equations of the model's own cells.
        """
        inside, index = self._inside[axis], np.arange(self._shape[axis])
        shift = _SHIFT * self.survey.frequency * self.survey.interval / self._substeps
        thickness, rows = LAYER - 1, []
        for x in (index + _OFFSET, index):
            depth = np.maximum(inside.start - 1 - x, x - inside.stop).clip(0) / thickness
            depth[inside.start - 1 : inside.stop + 1] = 0
            sigma = -2 * math.log(_ECHO) * self._courant / thickness * depth**3
            decay = np.exp(-sigma - shift)
            rows += [decay, sigma / (sigma + shift) * (decay - 1)]
        return np.array(rows, self.dtype)

    def _offsets(self, positions: Array) -> Array:
        row, column = self.survey.cells(positions)
        return (row + LAYER + 2) * self._shape[1] + column + LAYER

    def _traces(self) -> Array:
        return np.empty((self.survey.samples, len(self._receivers)), self.dtype)

    def _zeros(self, shape: tuple[int, ...]) -> Array:
        """An array that starts on a cache line, as vector loads like."""
        size = math.prod(shape) * self.dtype.itemsize
        raw = np.zeros(size + 64, np.uint8)
        return raw[-raw.ctypes.data % 64 :][:size].view(self.dtype).reshape(shape)


def ricker(times: Array, frequency: float) -> Array:
    """The Ricker wavelet of that peak frequency, delayed by one and a half periods."""
    phase = (np.pi * (frequency * times - 1.5)) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


@cache
def _compiled(real: str) -> ctypes.CDLL:
    """wave.c, compiled for this very processor. That takes under a second, so nothing is kept."""
    compiler = os.environ.get("CC") or "cc"
    command = [*shlex.split(compiler), "-O3", "-fopenmp-simd", "-shared", "-fPIC", f"-DREAL={real}"]
    with tempfile.TemporaryDirectory() as folder:
        library = os.path.join(folder, "wave.so")
        command += [str(Path(__file__).with_name("wave.c")), "-o", library]
        for tuning in (["-march=native", "-mprefer-vector-width=512"], ["-mcpu=native"], []):
            try:
                subprocess.run(command + tuning, check=True, capture_output=True, text=True)
                return ctypes.CDLL(library)
            except (OSError, subprocess.CalledProcessError) as error:
                cause = getattr(error, "stderr", error)
    raise ClaireError(f"cannot compile wave.c with {compiler} (set CC to a C compiler): {cause}")
