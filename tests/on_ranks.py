"""Run pytest on each count of ranks, side by side: on_ranks.py N... [-OPTIONS AND PATHS]."""

import os
import subprocess
import sys
from functools import partial
from itertools import takewhile

from cores import keep_share

from claire_mpi.cli.launch import launcher
from claire_mpi.parallel.stack import assigned_rank, start_mpi

counts = list(takewhile(str.isdigit, sys.argv[1:]))
arguments = sys.argv[1 + len(counts) :]

if assigned_rank() is not None:
    import pytest

    # A failure on any rank still shows: conftest.py writes it to standard error.
    if start_mpi().rank > 0:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(pytest.main(["-p", "no:cacheprovider", *arguments]))

if len(counts) == 1:
    command = [launcher.find_mpiexec(), "-n", counts[0], sys.executable, *sys.argv]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    os.execve(
        command[0], command, os.environ | threads | launcher.one_node_settings(int(counts[0]))
    )

jobs = [
    subprocess.Popen(
        [sys.executable, __file__, ranks, *arguments],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=partial(keep_share, job, len(counts)),
    )
    for job, ranks in enumerate(counts)
]
for ranks, job in zip(counts, jobs, strict=True):
    print(f"MPI tests on {ranks} ranks\n{job.communicate()[0]}", flush=True)
sys.exit(any(job.returncode for job in jobs))
