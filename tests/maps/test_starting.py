"""Registrations that start from a given map, or from stated voxel sizes."""

import nibabel
import numpy as np
import pytest
from chain_cases import box, field, image_on, motion, moved, result_of
from numpy.testing import assert_allclose

import claire_mpi
from claire_mpi import InputError
from claire_mpi.io.geometry import Geometry
from claire_mpi.maps.transforms import Matrix

SPOTS = np.random.default_rng(5).uniform(-15, 15, (2, 30, 1))
POINTS = np.vstack([SPOTS[:, :, 0] * 0.7, np.zeros(30)])
FAR = motion((0, 0, 130), (200, -50, 0))
HERE = box((48, 46), 1)
THERE = Geometry((60, 62), FAR @ box((60, 62), 0.9, (0, 0, 20)).affine)


def spots(points):
    return np.exp(-((points[:2, None] - SPOTS) ** 2).sum(axis=0) / 8).sum(axis=0)


def wave(points, size):
    return size * np.sin(points[[1, 0, 2]] / 9)


@pytest.mark.parametrize("kind", ["result", "folder", pytest.param("field", marks=pytest.mark.mpi)])
def test_a_run_finds_what_its_initial_map_leaves(comm, shared_tmp, kind):
    fixed = image_on(HERE, lambda p: spots(p + wave(p, 4)))
    moving = image_on(THERE, lambda p: spots(moved(np.linalg.inv(FAR), p)))
    rough = result_of(comm, [field(comm, HERE, lambda p: wave(p, 3)), Matrix(FAR)], HERE, THERE)
    rough.save(shared_tmp / "rough")
    paths = {"folder": shared_tmp / "rough", "field": shared_tmp / "rough/warp.nii.gz"}
    how = {"initial": paths.get(kind, rough), "comm": comm, "quiet": True, "report": False}
    claire_mpi.register(fixed, moving, shared_tmp / "out", **how)
    result = claire_mpi.load(shared_tmp / "out", comm=comm)
    found = result.apply_points(POINTS.T, inverse=True).T
    errors = np.linalg.norm(found - moved(FAR, POINTS + wave(POINTS, 4)), axis=0)
    assert errors.mean() < 0.15 < 0.6 < np.linalg.norm(wave(POINTS, 1), axis=0).mean()
    assert result.summary["verdict"][:5] != "Check"


def test_an_initial_map_the_wrong_way_round_is_refused(comm, tmp_path):
    result_of(comm, [Matrix(FAR)], HERE, THERE).save(tmp_path)
    pair = image_on(THERE, lambda p: spots(moved(np.linalg.inv(FAR), p))), image_on(HERE, spots)
    with pytest.raises(InputError, match=f"did you mean inverse:{tmp_path}"):
        claire_mpi.register(*pair, initial=tmp_path, quiet=True)
    for initial in f"inverse:{tmp_path}", np.linalg.inv(FAR):
        found = claire_mpi.register(*pair, initial=initial, max_iterations=0, quiet=True)
        assert_allclose(found.affine @ FAR, np.eye(4), atol=0.02)


def test_stated_voxel_sizes_stand_for_a_right_header(tmp_path):
    grid = Geometry((48, 24), np.diag([1.0, 2, 1, 1]))
    right = [image_on(grid, lambda p, s=s: spots(p - [[24], [23 + s], [0]])) for s in (0, 3)]
    wrong = [nibabel.Nifti1Image(image.dataobj, np.eye(4)) for image in right]
    how = {"max_iterations": 0, "quiet": True, "report": False}
    claire_mpi.register(*wrong, tmp_path, fixed_spacing=(1, 2), moving_spacing=(1, 2), **how)
    result = claire_mpi.load(tmp_path)
    assert_allclose(result.apply_points([[24, 26]]), [[24, 23]], atol=0.1)
    for image in wrong[1], right[1]:
        found = result.apply(image)
        assert_allclose(found.affine, grid.affine)
        assert_allclose(found.get_fdata(), nibabel.load(tmp_path / "warped.nii.gz").get_fdata())
