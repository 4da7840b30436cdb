import h5py
import numpy as np
import pytest
from mpi4py import MPI
from transport_cases import blob, make, moving

import claire_mpi
from claire_mpi.optimal_transport import newton
from claire_mpi.optimal_transport.blocks import EPSILON
from claire_mpi.optimal_transport.saddle_point import SaddlePoint

pytestmark = pytest.mark.mpi
TOLERANCE = max(1e-9, 100 * EPSILON)


@pytest.mark.parametrize(
    "how",
    [
        {"preconditioner": "p2", "time_steps": 5, "solver": "newton", "gamma": 30},
        {"preconditioner": "p1", "frames": 1},
        {"preconditioner": "p1", "time_steps": 2},  # Fewer steps than ranks.
        {"preconditioner": "reduced", "shape": (16, 16), "centres": 9},
    ],
)
def test_a_step_does_not_depend_on_the_ranks(comm, how):
    steps = []
    for ranks in (comm, MPI.COMM_SELF):
        problem, settings = make(comm=ranks, krylov="gmres", krylov_tolerance=TOLERANCE, **how)
        system = SaddlePoint(moving(problem), settings.solver == "newton")
        steps.append(np.concatenate(ranks.allgather(newton.solve_step(system, settings)[0])))
    np.testing.assert_allclose(*steps, atol=1000 * TOLERANCE * np.abs(steps[1]).max())


@pytest.mark.parametrize("steps", [2, 5])
def test_the_result_and_its_file_do_not_depend_on_the_ranks(comm, shared_tmp, steps):
    pair = blob((12, 14), -0.05), blob((12, 14), 0.05)
    how = {"time_steps": steps, "resolution": 8, "beta": 0.1, "quiet": True}
    shared = claire_mpi.transport(*pair, comm=comm, **how)
    alone = claire_mpi.transport(*pair, comm=MPI.COMM_SELF, **how)
    shared.save(shared_tmp)
    with h5py.File(shared_tmp / "transport.h5", locking=False) as file:
        for name in ("density", "velocity"):
            np.testing.assert_array_equal(file[name], getattr(shared, name))
            np.testing.assert_allclose(file[name], getattr(alone, name), atol=1e-3)
    assert shared.summary["iterations"] == alone.summary["iterations"]
