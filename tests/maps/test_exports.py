"""Volumes, ANTs' files, and the warnings of `apply`."""

import csv

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from chain_cases import box, field, image_on, linear_flow, motion, result_of, texture, wave, world
from numpy.testing import assert_allclose

import claire_mpi
from claire_mpi.io.geometry import Geometry
from claire_mpi.maps.transforms import Matrix


@pytest.mark.mpi
def test_volumes_change_by_the_determinant(comm, shared_tmp):
    grid = box((20, 18, 19), 1.5)
    flow, _ = linear_flow(comm, box((26, 24, 25), 3), np.diag([0.05, -0.01, 0.02]))
    result = result_of(comm, [flow, Matrix(motion((0, 0, 30), scale=1.1))], grid, grid)
    labels = np.zeros(grid.file_shape, np.int32)
    labels[4:9, 5:9, 2:17], labels[12:14, 8:11, 9] = 70000, 3
    for alone, ratio in (False, 1.1**3 * np.exp(-0.06)), (True, np.exp(-0.06)):
        result.export("volumes", shared_tmp / "v.csv", fixed=labels, without_affine=alone)
        rows = list(csv.reader((shared_tmp / "v.csv").read_text().splitlines()))[1:]
        sizes = {3: 6 * 1.5**3, 70000: 300 * 1.5**3}
        truth = [[label, size, size * ratio, 100 * (ratio - 1)] for label, size in sizes.items()]
        assert_allclose([[*map(float, row[:4])] for row in rows], truth, rtol=2e-3)
        found = result.jacobian(without_affine=alone).get_fdata()[10, 9, 9]
        assert found == pytest.approx(ratio, rel=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("ndim", [2, 3])
def test_itk_composes_the_files_for_ants_into_our_map_both_ways(comm, shared_tmp, ndim):
    fixed, moving = box((24, 22, 23)[:ndim], 1.5, (0, 0, 10)), box((20, 21, 22)[:ndim])
    bend = field(comm, box((40,) * ndim), lambda points: wave(points, ndim))
    result = result_of(comm, [bend, Matrix(motion((0, 0, 25), (3, -2, 0)))], fixed, moving)
    result.export("ants", f"{shared_tmp}/s1_")
    affine = sitk.ReadTransform(f"{shared_tmp}/s1_0GenericAffine.mat")
    warp, inverse = (
        sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))
        for path in (f"{shared_tmp}/s1_1{name}.nii.gz" for name in ("Warp", "InverseWarp"))
    )
    points = np.random.default_rng(0).uniform(-8, 8, (20, ndim))
    there = result.apply_points(points, inverse=True, space="lps")
    assert_allclose(
        [affine.TransformPoint(warp.TransformPoint(p)) for p in points], there, atol=0.02
    )
    back = [inverse.TransformPoint(affine.GetInverse().TransformPoint(p)) for p in there]
    assert_allclose(back, points, atol=0.02)
    result.export("inverse-warp", shared_tmp / "alone.nii.gz", without_affine=True)
    ours, theirs = (nibabel.load(shared_tmp / f"{n}.nii.gz") for n in ("alone", "s1_1InverseWarp"))
    assert_allclose(ours.get_fdata(), theirs.get_fdata())


def test_a_result_without_its_warp_can_make_it_later(tmp_path):
    image = image_on(box((24, 22)), texture)
    claire_mpi.register(image, image, tmp_path / "a", transform="rigid", warp=False, quiet=True)
    for warp in True, False:
        how = {"reference": image, "overwrite": True, "warp": warp}
        claire_mpi.compose(motion(shift=(1, 2, 0)), output=tmp_path / "b", **how)
    assert not list(tmp_path.glob("*/warp.nii.gz"))
    claire_mpi.load(tmp_path / "b").export("warp", tmp_path / "b/warp.nii.gz")
    assert_allclose(nibabel.load(tmp_path / "b/warp.nii.gz").dataobj[3, 4, 0, 0], [-1, -2])


@pytest.mark.mpi
def test_labels_that_are_moved_as_an_image_get_a_warning(comm, capsys):
    grid = box((60, 50))
    result, (i, j) = result_of(comm, [], grid, grid), np.indices((60, 50))
    labels = np.float32((i // 9 * 7 + j // 11) * (np.hypot(i - 30, j - 25) < 22))
    smooth, detailed = np.uint8(i / 5 + j / 7), np.int16(50 * texture(world(grid)).reshape(60, 50))
    for image, how, warned in [
        (labels, {}, True),
        (np.uint8(labels > 9), {}, True),
        (labels, {"labels": True}, False),
        (labels, {"interpolation": "nearest"}, False),
        (labels / 7, {}, False),
        (smooth, {}, False),
        (detailed, {}, False),
    ]:
        result.apply(image, **how)
        assert ("like a label map" in capsys.readouterr().err) == (warned and not comm.rank)


def test_points_in_the_other_frame_get_a_warning(comm, capsys):
    grid = Geometry((20, 20, 20))
    result = result_of(comm, [], grid, grid)
    for point, space, advice in [((-5, -6, 7), "ras", "lps"), ((5, 6, 7), "lps", "ras")]:
        result.apply_points([point], space=space)
        assert f'pass space="{advice}"' in capsys.readouterr().err.replace("'", '"')
    result.apply_points([(-5, -6, 7), (5, 6, 7)])
    result.apply_points([(50, 6, 7)])
    assert not capsys.readouterr().err


def test_export_does_not_advise_a_flag_that_it_lacks(claire, tmp_path):
    sitk.WriteTransform(sitk.AffineTransform(3), str(tmp_path / "a.tfm"))
    done = claire("export", "a.tfm", "warp", "-o", "w.nii.gz", "-j", 1, status=2, cwd=tmp_path)
    assert "`claire compose --reference IMAGE`" in done.stderr
