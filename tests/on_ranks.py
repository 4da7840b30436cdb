"""Run pytest on N ranks of this machine, showing the output of one: on_ranks.py N [ARGUMENTS]."""

import os
import sys

from claire_mpi.cli.launch import launcher
from claire_mpi.parallel.stack import assigned_rank, start_mpi

ranks, *arguments = sys.argv[1:]
if assigned_rank() is None:
    print(f"MPI tests on {ranks} rank(s)", flush=True)
    command = [launcher.find_mpiexec(), "-n", ranks, sys.executable, *sys.argv]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    os.execve(command[0], command, os.environ | threads | launcher.one_node_settings(int(ranks)))

import pytest  # noqa: E402

# A failure on any rank still shows: conftest.py writes it to standard error.
if start_mpi().rank > 0:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
sys.exit(pytest.main(["-p", "no:cacheprovider", *arguments]))
