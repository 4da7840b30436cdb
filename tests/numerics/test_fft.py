"""Both FFTs against NumPy's, on every kind of partition."""

import numpy as np
import pytest
from blocks import assemble, block, grids, noise, tolerance
from numpy.testing import assert_allclose

from claire_mpi.operators import fft


@pytest.mark.mpi
@pytest.mark.parametrize("kind", [fft.FftwPlan, fft.ScipyPlan])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", [(13, 10), (8, 9), (9, 10, 11), (4, 4, 4), (16, 3, 2)])
def test_transforms_are_numpys(comm, kind, shape, dtype):
    whole, atol = noise(*shape), tolerance(dtype)
    for grid in grids(comm, shape, dtype):
        plan, layout, given = kind(grid), fft.spectrum_layout(grid), block(grid, whole)
        spectrum = plan.forward(given).copy()
        assert np.array_equal(given, block(grid, whole))
        assert_allclose(assemble(layout, spectrum), np.fft.rfftn(whole), atol=atol * grid.size**0.5)
        workspace = plan.workspace()
        workspace[...] = spectrum
        back = plan.backward(workspace)
        assert (back.dtype, spectrum.dtype) == (grid.dtype, workspace.dtype)
        assert_allclose(back / grid.size, given, atol=atol)
        plan.close()


def test_mpi4py_fft_is_used_where_it_is_installed(comm, monkeypatch):
    grid = grids(comm, (8, 8))[0]
    chosen = fft.plan(grid)
    chosen.close()
    monkeypatch.setattr(fft.stack, "installed", lambda name: False)
    assert (type(chosen), type(fft.plan(grid))) == (fft.FftwPlan, fft.ScipyPlan)
