"""The distributed real FFT: mpi4py-fft's where it is installed, and else SciPy's with our own
transposes. Both leave the spectrum in the same layout, and neither normalises.
"""

from itertools import pairwise
from math import prod
from typing import Protocol

import numpy as np
from mpi4py import MPI

from claire_mpi.kernels.library import Array
from claire_mpi.parallel import stack
from claire_mpi.parallel.exchange import Exchange
from claire_mpi.parallel.grid import Grid
from claire_mpi.parallel.layout import Layout
from claire_mpi.timing import count_message


class Plan(Protocol):
    """Transforms of one field's block. All is collective, and an array returned is only lent."""

    def forward(self, block: Array) -> Array: ...

    def workspace(self) -> Array:
        """Return an array for the caller to fill with a spectrum."""

    def backward(self, workspace: Array) -> Array:
        """Return the real block, from a `workspace()`, which is overwritten."""

    def close(self) -> None: ...


def plan(grid: Grid) -> Plan:
    return FftwPlan(grid) if stack.installed("mpi4py_fft") else ScipyPlan(grid)


def spectral_mesh(grid: Grid) -> tuple[int, ...]:
    """Return the mesh after the FFT's transposes, which move a slab's cut to the last axis."""
    cuts = [ranks for ranks in grid.mesh if ranks > 1]
    return (*[1] * (grid.ndim - len(cuts)), *cuts)


def spectrum_layout(grid: Grid) -> Layout:
    return Layout(grid.comm, (*grid.shape[:-1], grid.shape[-1] // 2 + 1), spectral_mesh(grid))


class FftwPlan:
    """mpi4py-fft's transform. Estimated plans keep runs reproducible."""

    def __init__(self, grid: Grid) -> None:
        library = stack.require("mpi4py_fft")
        assert isinstance(grid.comm, MPI.Intracomm)
        self._mesh, self._fft = grid.mesh, None
        self._nothing = np.empty((0,) * grid.ndim, grid.dtype)
        cart = grid.comm.Create_cart(grid.mesh, reorder=False)
        if cart != MPI.COMM_NULL:
            # Given as lists: mpi4py-fft cannot merge a whole axis into its own tuple of a cut one.
            axes = [[axis] for axis in range(grid.ndim)]
            ranks = library.pencil.Subcomm(cart)
            self._fft = library.PFFT(
                ranks, grid.shape, axes, grid.dtype, collapse=True, planner_effort="FFTW_ESTIMATE"
            )
            cart.Free()

    def forward(self, block: Array) -> Array:
        if self._fft is None:
            return self.workspace()
        return self._counted(self._fft.forward(block, normalize=False))

    def workspace(self) -> Array:
        if self._fft is None:
            return self._nothing.astype(np.result_type(self._nothing.dtype, np.complex64))
        return self._fft.backward.input_array

    def backward(self, workspace: Array) -> Array:
        if self._fft is None:
            return self._nothing
        self._counted(workspace)
        return self._fft.backward()

    def close(self) -> None:
        if self._fft is not None:
            self._fft.destroy()
            self._fft = None

    def _counted(self, spectrum: Array) -> Array:
        for ranks in self._mesh:
            count_message("fft", spectrum.nbytes * (ranks - 1) // ranks, ranks - 1)
        return spectrum


class ScipyPlan:
    """Transforms along the axes that a rank holds whole, with an exchange to make the next so."""

    def __init__(self, grid: Grid) -> None:
        import scipy.fft

        self._fft, self._grid, self._spectrum = scipy.fft, grid, spectrum_layout(grid)
        meshes = [grid.mesh]
        if grid.ndim == 3 and min(grid.mesh[:2]) > 1:
            meshes.append((grid.mesh[0], 1, grid.mesh[1]))
        if prod(grid.mesh) > 1:
            meshes.append(self._spectrum.mesh)
        layouts = [Layout(grid.comm, self._spectrum.shape, mesh) for mesh in meshes]
        first_whole = [
            next(stage for stage, mesh in enumerate(meshes) if mesh[axis] == 1)
            for axis in range(grid.ndim)
        ]
        self._first, *later = (
            [axis for axis, at in enumerate(first_whole) if at == stage]
            for stage in range(len(meshes))
        )
        self._stages = [
            (Exchange(a, b, purpose="fft"), axes, Exchange(b, a, purpose="fft"))
            for (a, b), axes in zip(pairwise(layouts), later, strict=True)
        ]

    def forward(self, block: Array) -> Array:
        if self._grid.place is None:
            return self.workspace()
        spectrum = self._fft.rfftn(np.asarray(block, self._grid.dtype), axes=self._first)
        for there, axes, _ in self._stages:
            spectrum = there(np.ascontiguousarray(spectrum))
            spectrum = self._fft.fftn(spectrum, axes=axes, overwrite_x=True)
        return np.ascontiguousarray(spectrum)

    def workspace(self) -> Array:
        return np.empty(self._spectrum.local_shape, np.result_type(self._grid.dtype, np.complex64))

    def backward(self, workspace: Array) -> Array:
        if self._grid.place is None:
            return workspace.real
        for _, axes, back in reversed(self._stages):
            workspace = back(self._fft.ifftn(workspace, None, axes, "forward", overwrite_x=True))
        lengths = [self._grid.shape[axis] for axis in self._first]
        return self._fft.irfftn(workspace, lengths, self._first, "forward", overwrite_x=True)

    def close(self) -> None:
        """Do nothing, as this plan holds no communicator."""
