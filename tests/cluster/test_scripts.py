"""A user's script that fails on one rank ends the job."""

import sys

import pytest

SCRIPT = """
import sys
from mpi4py import MPI
from claire_mpi.optimize.petsc import library
from claire_mpi.parallel.communicator import communicator

comm = communicator()
vector = library(comm).Vec().createMPI(8, comm=comm)
if comm.rank == 1:
    print("said before")
    {failure}
MPI.COMM_WORLD.Barrier()
"""


@pytest.mark.parametrize(
    ("runner", "failure", "status"),
    [
        ([], "raise ValueError('mine')", 1),
        (["-m", "mpi4py"], "raise ValueError('mine')", 1),
        (["-m", "mpi4py"], "print('mine', file=sys.stderr); sys.exit(7)", 7),
    ],
)
def test_the_other_ranks_do_not_wait(mpiexec, tmp_path, runner, failure, status):
    (tmp_path / "script.py").write_text(SCRIPT.format(failure=failure))
    done = mpiexec(2, sys.executable, *runner, tmp_path / "script.py", status=status, timeout=60)
    assert "mine" in done.stderr and "said before" in done.stdout
