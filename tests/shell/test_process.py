"""What one process prints, may use, and does about signals."""

import os
import signal
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from claire_mpi.parallel import resources
from claire_mpi.parallel.signals import StopRequest
from claire_mpi.progress import TERMINAL_VARIABLE, Progress

GB = 2**30
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def test_rank_0_prints_and_quiet_keeps_only_warnings(capsys, monkeypatch):
    monkeypatch.setenv(TERMINAL_VARIABLE, "0")
    for rank, quiet, shown in [
        (0, False, ("title\nstep\n", "warning: odd\n")),
        (0, True, ("", "warning: odd\n")),
        (1, False, ("", "")),
    ]:
        progress = Progress(SimpleNamespace(rank=rank), quiet)
        progress.stage("title")
        progress.step("step")
        progress.warn("odd")
        progress.warn("odd")
        assert (capsys.readouterr(), progress.warnings) == (shown, ["odd"])


CGROUPS = {
    "version 2": {
        "proc/self/cgroup": "0::/job/step",
        "sys/fs/cgroup/job/cpu.max": "250000 100000",
        "sys/fs/cgroup/job/memory.max": 4 * GB,
        "sys/fs/cgroup/job/memory.current": 3 * GB,
        "sys/fs/cgroup/job/memory.stat": f"anon 5\ninactive_file {GB}",
        "sys/fs/cgroup/job/step/cpu.max": "max 100000",
        "sys/fs/cgroup/job/step/memory.max": "max",
    },
    "version 1, in a container": {
        "proc/self/cgroup": "4:memory:/docker/1\n2:cpu,cpuacct:/docker/1",
        "sys/fs/cgroup/cpu/cpu.cfs_quota_us": 300000,
        "sys/fs/cgroup/cpu/cpu.cfs_period_us": 100000,
        "sys/fs/cgroup/memory/memory.limit_in_bytes": 3 * GB,
        "sys/fs/cgroup/memory/memory.usage_in_bytes": GB,
    },
}


@linux_only
@pytest.mark.parametrize("kind", [*CGROUPS, "none"])
def test_limits_of_the_machine_and_its_cgroups(tmp_path, monkeypatch, kind):
    files = {"proc/meminfo": "MemAvailable: 8388608 kB", **CGROUPS.get(kind, {})}
    for cpu in range(16):
        siblings = f"sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list"
        files[siblings] = f"{cpu % 8},{cpu % 8 + 8}"
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(16)))
    expected = (8, 8 * GB) if kind == "none" else (3, 2 * GB)
    assert (resources.available_cores(), resources.node_memory()) == expected


@pytest.mark.mpi
def test_ranks_share_their_nodes_memory(comm, monkeypatch):
    monkeypatch.setattr(resources, "node_memory", lambda: 12 * GB + comm.rank)
    assert resources.available_memory(comm) == 12 * GB // comm.size


@pytest.mark.mpi
def test_the_peak_is_that_of_the_largest_rank(comm):
    before = resources.peak_mb(comm)
    if comm.rank == comm.size - 1:
        np.ones(int(before + 16) * 2**20, np.uint8)
    assert before + 16 <= resources.peak_mb(comm) <= 2 * before + 32


@linux_only
def test_freed_arrays_are_reused_without_page_faults(run):
    program = """
import resource, sys
from claire_mpi.cli.launch.rank import keep_freed_memory
if sys.argv[1] == "tuned":
    keep_freed_memory()
faults = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_minflt
temporaries = lambda: [b"x" * 2**24 for _ in range(4)]
temporaries()
before = faults()
temporaries()
print(faults() - before)
"""
    plain, tuned = (int(run(sys.executable, "-c", program, how).stdout) for how in ("", "tuned"))
    assert tuned < plain / 4


@pytest.mark.mpi
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT])
def test_a_signal_to_one_rank_is_a_request_on_all(comm, number):
    handler = signal.getsignal(number)
    with StopRequest(comm) as stop:
        assert not stop.requested()
        if comm.rank == comm.size - 1:
            signal.raise_signal(number)
        assert stop.requested()
    assert signal.getsignal(number) == (signal.SIG_DFL if handler is None else handler)
    with StopRequest(comm) as stop:
        assert not stop.requested()


def test_a_signal_that_came_too_late_is_not_lost(comm):
    caught = []
    previous = signal.signal(signal.SIGUSR1, lambda number, frame: caught.append(number))
    with StopRequest(comm):
        signal.raise_signal(signal.SIGUSR1)
        assert not caught
    signal.signal(signal.SIGUSR1, previous or signal.SIG_DFL)
    assert caught == [signal.SIGUSR1]
