import h5py
import numpy as np
import pytest
from mpi4py import MPI
from PIL import Image
from transport_cases import blob, make, moving

import claire_mpi
from claire_mpi.optimal_transport import newton, plan
from claire_mpi.optimal_transport.saddle_point import SaddlePoint

pytestmark = pytest.mark.mpi


@pytest.fixture(autouse=True)
def thin_slabs(monkeypatch):
    """Even these small grids are spread, though not all over every rank."""
    monkeypatch.setattr(plan, "NODES_PER_RANK", 24)


@pytest.mark.parametrize(
    "how",
    [
        {"shape": (9, 12), "solver": "newton", "gamma": 30},
        {"shape": (7, 8), "model": "advection", "krylov": "gmres"},  # Two slabs, and idle ranks.
        {"shape": (8, 5, 6), "frames": 1},
    ],
    ids=str,
)
def test_a_step_does_not_depend_on_the_ranks(comm, how):
    steps, how = [], {"preset": "default", "time_steps": 2, "max_krylov_iterations": 3} | how
    for ranks in (MPI.COMM_SELF, comm):
        problem, settings = make(comm=ranks, **how)
        system, grid = SaddlePoint(moving(problem), settings.solver == "newton"), problem.space.grid
        steps.append(
            newton.solve_step(system, settings)[0].reshape(2, grid.ndim, *grid.local_shape)
        )
    assert grid.mesh[0] >= min(comm.size, 2)
    alone, spread = steps
    np.testing.assert_allclose(spread, alone[(..., *grid.slices)], atol=1e-5 * np.abs(alone).max())


@pytest.mark.parametrize(
    "shape, how",
    [
        ((12, 14), {"resolution": 8}),
        ((6, 7, 9), {"resolution": 6, "max_iterations": 1}),
        ((12, 14), {"resolution": 8, "preconditioner": "p2"}),
        ((16, 16), {"centres": 9}),
    ],
    ids=str,
)
def test_the_result_and_its_files_do_not_depend_on_the_ranks(comm, shared_tmp, shape, how):
    pair = blob(shape, -0.05), blob(shape, 0.05)
    how = {"time_steps": 2, "beta": 0.1, "quiet": True} | how
    shared = claire_mpi.transport(*pair, comm=comm, **how)
    alone = claire_mpi.transport(*pair, comm=MPI.COMM_SELF, **how)
    shared.save(shared_tmp)
    with h5py.File(shared_tmp / "transport.h5", locking=False) as file:
        for name in ("density", "velocity"):
            np.testing.assert_array_equal(file[name], getattr(shared, name))
            np.testing.assert_allclose(file[name], getattr(alone, name), atol=1e-3)
    assert shared.summary["iterations"] == alone.summary["iterations"]
    if comm.rank == 0:
        alone.save(shared_tmp / "alone")
        paths = [folder / "transport.gif" for folder in (shared_tmp, shared_tmp / "alone")]
        with Image.open(paths[0]) as ours, Image.open(paths[1]) as theirs:
            assert np.abs(np.subtract(ours, theirs, dtype=int)).mean() < 0.1
