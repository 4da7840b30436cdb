"""Fixtures for all tests.

Tests marked `mpi` run under mpiexec on several rank counts; the others run in one plain process.
"""

import faulthandler
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from cores import keep_share
from hypothesis import HealthCheck, settings

from claire_mpi.cli.launch import launcher
from claire_mpi.parallel.stack import assigned_rank

if "PYTEST_XDIST_WORKER" in os.environ:
    keep_share(
        int(os.environ["PYTEST_XDIST_WORKER"][2:]), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    )
for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":
    os.environ.setdefault(name, "1")

# Taken before MPI starts, which leaves variables that would make a child take itself for a rank.
PLAIN_ENVIRONMENT = dict(os.environ)
ONE_NODE = launcher.one_node_settings(1)
if assigned_rank() is None:
    os.environ.update(ONE_NODE)

# No database and no deadline: every rank must draw the same examples.
settings.register_profile(
    "claire",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.register_profile("thorough", settings.get_profile("claire"), max_examples=300)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "claire"))

STDERR = pytest.StashKey[int]()


def pytest_configure(config):
    config.stash[STDERR] = os.dup(sys.__stderr__.fileno())


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """End a test that hangs, with the stack of every thread."""
    marker = item.get_closest_marker("time_limit")
    seconds = marker.args[0] if marker else 300
    faulthandler.dump_traceback_later(seconds, exit=True, file=item.config.stash[STDERR])
    try:
        return (yield)
    finally:
        faulthandler.cancel_dump_traceback_later()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """End all ranks when one fails: the others would wait for it in their next collective call."""
    report = yield
    rank, size = assigned_rank() or (0, 1)
    if report.failed and size > 1:
        from mpi4py import MPI

        text = f"\nFAILED {item.nodeid} on rank {rank} of {size}\n{report.longreprtext}\n"
        os.write(item.config.stash[STDERR], text.encode())
        MPI.COMM_WORLD.Abort(1)
    return report


@pytest.fixture(scope="session")
def comm():
    """The project's communicator over all ranks."""
    from claire_mpi.parallel.communicator import communicator

    return communicator()


@pytest.fixture
def shared_tmp(comm, tmp_path_factory):
    """An empty folder that is the same on all ranks."""
    folder = tempfile.mkdtemp(dir=tmp_path_factory.getbasetemp()) if comm.rank == 0 else None
    yield Path(comm.bcast(folder))
    comm.Barrier()


@pytest.fixture(scope="session")
def plain_environment():
    """The environment for a child process that starts MPI on its own."""
    return PLAIN_ENVIRONMENT


@pytest.fixture(scope="session")
def run():
    """`run(program, *arguments)`: run any program as the `claire` fixture runs ours."""
    return lambda *command, **how: _run(command, **how)


@pytest.fixture(scope="session")
def mpiexec():
    """`mpiexec(3, sys.executable, script)`: run a program on that many ranks, as `claire` does."""

    def run(ranks, *command, **how):
        how["env"] = ONE_NODE | launcher.one_node_settings(ranks) | how.get("env", {})
        return _run([launcher.find_mpiexec(), "-n", ranks, *command], **how)

    return run


@pytest.fixture(scope="session")
def claire():
    """`claire("register", a, b, "-o", out, "-j", 2)`: run the command in a child process.

    Returns the CompletedProcess, with text output, after asserting that the exit status is `status`
    (0; None accepts any). Also takes `timeout`, `cwd`, and `env` for further variables.
    Not for tests marked `mpi`: a rank cannot launch ranks.
    """
    return lambda *words, **how: _run([sys.executable, "-m", "claire_mpi", *words], **how)


@pytest.fixture(scope="session")
def claire_data():
    """The folder of real images that CLAIRE_DATA names. Skips the test if there is none."""
    folder = os.environ.get("CLAIRE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("CLAIRE_DATA does not name a folder of real images")
    return Path(folder)


def _run(command, status=0, timeout=120, cwd=None, env=None):
    with subprocess.Popen(
        [str(word) for word in command],
        cwd=cwd,
        env=PLAIN_ENVIRONMENT | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        errors="backslashreplace",
    ) as process:
        try:
            stdout, stderr = process.communicate(timeout=timeout)
        finally:
            process.kill()
    if status is not None:
        assert process.returncode == status, f"exit {process.returncode}\n{stdout}\n{stderr}"
    return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)
