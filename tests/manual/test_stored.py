"""What each released format version stored still opens, and still means the same.

stored/version-N holds a result for two generated blobs, with some points that it mapped at the
time; under `stopped`, the checkpoints of some runs, with the points of the same runs unbroken; and
a transport between two blobs. Never regenerate these files: add a folder for a new version.
"""

import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import claire_mpi
from claire_mpi.maps.stored import VERSIONS

STORED = Path(__file__).parent / "stored"


@pytest.mark.mpi
@pytest.mark.parametrize("version", range(1, VERSIONS["registration"] + 1))
def test_an_old_result_maps_points_as_it_did(comm, version):
    folder = STORED / f"version-{version}"
    result = claire_mpi.load(folder, comm=comm)
    points = {
        name: np.array(v) for name, v in json.loads((folder / "points.json").read_text()).items()
    }
    assert np.abs(points["to_fixed"] - points["given"]).max() > 1
    assert np.allclose(result.apply_points(points["given"]), points["to_fixed"], atol=1e-3)
    assert np.allclose(
        result.apply_points(points["given"], inverse=True), points["to_moving"], atol=1e-3
    )
    assert result.summary["folded_voxels"] == 0


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("version", "name", "options", "pixels"),
    [
        (1, "default", {}, 0.15),
        (1, "claire", {"preset": "claire"}, 0.01),
        (2, "default", {}, 0.15),
        (2, "claire", {"preset": "claire"}, 0.01),
        (2, "intervals", {"time_intervals": 2, "symmetric": True}, 0.15),
    ],
)
def test_an_old_checkpoint_resumes(comm, shared_tmp, version, name, options, pixels):
    folder = STORED / f"version-{version}" / "stopped"
    if comm.rank == 0:
        shutil.copy(folder / name / "checkpoint.h5", shared_tmp)
    comm.Barrier()
    pair = (STORED / "version-1" / "stopped" / f"{side}.nii.gz" for side in ("fixed", "moving"))
    how = {"comm": comm, "resume": True, "report": False, "quiet": True}
    result = claire_mpi.register(*pair, shared_tmp, **options, **how)
    points = json.loads((folder / "ends.json").read_text())
    given, unbroken = np.array(points["given"]), np.array(points[name])
    found = result.apply_points(given, inverse=True)
    assert result.summary["resumed"] and result.summary["converged"]
    assert np.linalg.norm(unbroken - given, axis=1).mean() / 3 > 0.5
    assert np.linalg.norm(found - unbroken, axis=1).mean() / 3 < pixels


def test_a_stored_confidence_opens_and_an_older_result_says_that_it_has_none(comm):
    values = np.asarray(claire_mpi.load(STORED / "confidence-1", comm=comm).confidence().dataobj)
    assert values.shape == (56, 62) and values.mean() == pytest.approx(0.9406, abs=1e-3)
    with pytest.raises(claire_mpi.InputError, match="has no confidence map"):
        claire_mpi.load(STORED / "version-2", comm=comm).confidence()


def test_an_old_transport_is_read_as_the_manual_says(comm, tmp_path):
    i, j = np.indices((12, 10))
    source, target = (0.1 + np.exp(-((i - at) ** 2 + (j - 4.5) ** 2) / 6) for at in (4, 7))
    claire_mpi.transport(source, target, time_steps=4, quiet=True, comm=comm).save(tmp_path)
    with (
        h5py.File(STORED / "version-1" / "transport.h5", locking=False) as old,
        h5py.File(tmp_path / "transport.h5") as new,
    ):
        assert (old.attrs["format"], old.attrs["format_version"]) == ("claire_mpi transport", 1)
        assert np.allclose(old["density"][0], source) and np.allclose(old["time"], np.arange(5) / 4)
        assert np.abs(old["density"][-1] - target).max() < 0.2 * np.abs(source - target).max()
        assert set(old.attrs) <= set(new.attrs) and old.attrs["axes"] == new.attrs["axes"]
        for name in old:
            assert np.abs(old[name][:] - new[name][:]).max() <= 0.1 * np.abs(old[name]).max()


def test_a_newer_format_is_refused(claire, tmp_path):
    path = Path(shutil.copy(STORED / "version-1" / "registration.h5", tmp_path))
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    done = claire("export", tmp_path, "warp", "-o", tmp_path / "warp.nii", "-j", 1, status=2)
    assert "registration.h5" in done.stderr and "upgrade" in done.stderr


def test_using_a_result_loads_nothing_of_the_solver(run, tmp_path):
    code = """import sys; from claire_mpi.cli.main import main
folder, image, moved = sys.argv[1:]
assert not main(["export", folder, "jacobian", "-o", image, "-j", "1"])
assert not main(["apply", folder, image, "-o", moved, "-j", "1"])
print(*sys.modules)"""
    files = STORED / "version-1", tmp_path / "jacobian.nii", tmp_path / "moved.nii"
    loaded = run(sys.executable, "-c", code, *files)
    solver = "claire_mpi.registration", "claire_mpi.optimize", "petsc4py.PETSc", "mpi4py_fft"
    assert [name for name in loaded.stdout.split() if name.startswith(solver)] == []


def test_an_old_chain_of_a_series_moves_each_frame_by_its_own_map():
    """The frames had moved by 0, 2 and -1 pixels, and the chain adds 3."""
    ramp = np.broadcast_to(np.arange(32.0)[:, None, None, None], (32, 32, 1, 3))
    moved = claire_mpi.load(STORED / "version-3").apply(ramp)
    assert np.allclose(moved[10, 16, 0], [13, 15, 12], atol=0.1)
