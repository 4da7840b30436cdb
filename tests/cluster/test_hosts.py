"""Runs on pretended hosts: each has its own name and daemon, and talks over the loopback."""

import gzip
import json
import os
import shlex
import shutil
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest

import claire_mpi
from benchmarks.kills import write_pair
from claire_mpi.parallel.stack import mpi_name

AGENT = """#!/bin/sh
host=$1 && shift && mkdir -p {scratch}/$host
export TMPDIR={scratch}/$host
exec unshare --uts --mount sh -c "hostname $host && $HOST_SETUP && {{ $*
}}"
"""
SETTINGS = {
    "plm_rsh_no_tree_spawn": "1",
    "if_base_do_not_resolve": "1",
    "pml": "ob1",
    "btl": "self,vader,tcp",
    "btl_tcp_if_include": "lo",
    "oob_tcp_if_include": "lo",
    "mpi_yield_when_idle": "1",
}
FAULTS = os.pathsep.join([str(Path(__file__).parent / "faults"), os.environ.get("PYTHONPATH", "")])


@pytest.fixture(scope="module")
def on_hosts(run, mpiexec, tmp_path_factory):
    """`on_hosts([2, 1], "register", ...)`: the command with so many ranks on each host."""
    if not mpi_name().startswith("Open MPI 4"):
        pytest.skip("hosts are pretended through the launcher of Open MPI 4")
    trial = "unshare", "--uts", "--mount", "hostname", "node"
    if not shutil.which("unshare") or run(*trial, status=None).returncode:
        pytest.skip("pretending hosts needs the right to run `unshare --uts --mount`")
    scratch = tmp_path_factory.mktemp("hosts")
    (scratch / "agent").write_text(AGENT.format(scratch=shlex.quote(str(scratch))))
    (scratch / "agent").chmod(0o755)
    settings = SETTINGS | {"plm_rsh_agent": str(scratch / "agent")}

    def call(slots, *words, setup="true", env=None, **how):
        hosts = ",".join(f"node{number}:{n}" for number, n in enumerate(slots, 1))
        variables = {f"OMPI_MCA_{name}": value for name, value in settings.items()}
        command = "--host", hosts, sys.executable, "-m", "claire_mpi", *words
        variables |= {"HOST_SETUP": setup} | (env or {})
        return mpiexec(sum(slots), *command, env=variables, **how)

    return call


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    return write_pair(tmp_path_factory.mktemp("images"))


def test_hosts_that_write_back_whole_pages_lose_nothing(on_hosts, pair, tmp_path):
    """With a pencil grid, a checkpoint at each iteration, and a moving image that is far off."""
    moving = nibabel.load(pair[1])
    moving = nibabel.Nifti1Image(moving.get_fdata()[:, :, 12:], moving.slicer[:, :, 12:].affine)
    moving.to_filename(tmp_path / "part.nii")
    options = {"initial": "none", "max_iterations": 2}
    flags = "--initial none --max-iterations 2 --checkpoint-interval 0 --process-grid 2 2"
    words = "register", pair[0], tmp_path / "part.nii", "-o", tmp_path / "out", *flags.split()
    on_hosts([2, 1, 1], *words, "--no-report", env={"NFS": "1", "PYTHONPATH": FAULTS})
    assert json.loads((tmp_path / "out/summary.json").read_text())["ranks"] == 4

    claire_mpi.register(pair[0], moving, tmp_path / "one", report=False, quiet=True, **options)
    stored = claire_mpi.load(tmp_path / "out").apply(moving).get_fdata()
    for name in "warp.nii.gz", "warped.nii.gz":
        gzip.decompress((tmp_path / "out" / name).read_bytes())
        found, expected = (nibabel.load(tmp_path / f / name).get_fdata() for f in ("out", "one"))
        assert np.abs(found - expected).max() < 0.01 * np.abs(expected).max()
    np.testing.assert_allclose(stored, found, atol=1e-3)


def test_a_folder_that_the_hosts_do_not_share_is_refused_first(on_hosts, pair, tmp_path):
    own = f"mount -t tmpfs none {shlex.quote(str(tmp_path))}"
    done = on_hosts([1, 1], "register", *pair, "-o", tmp_path / "out", setup=own, status=2)
    assert done.stderr.count("out: is not on a file system that all nodes share") == 1
    assert "rank 1 on node2" in done.stderr and "stage" not in done.stdout
