"""A result of each released format version still opens, and still gives the same map.

stored/version-N is what `claire_mpi.register` wrote for two generated blobs, with some points that
it mapped at the time. Never regenerate these files: add a folder for a new version.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import claire_mpi
from claire_mpi.pipeline.stored import VERSIONS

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


def test_a_newer_format_is_refused(claire, tmp_path):
    path = Path(shutil.copy(STORED / "version-1" / "registration.h5", tmp_path))
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    done = claire("export", tmp_path, "warp", "-o", tmp_path / "warp.nii", "-j", 1, status=2)
    assert "registration.h5" in done.stderr and "upgrade" in done.stderr
