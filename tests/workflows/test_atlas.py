"""The template has the subjects' mean shape, whichever of them starts as the template."""

import json
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

import claire_mpi

ROOT = Path(__file__).parents[2]
ATLAS = sys.executable, "-m", "apps.atlas"
VOXEL, RADII = 2.0, np.array([(12, 19, 22), (16, 19, 24), (11, 13, 20)])


def radii(image):
    """Those of the solid ellipsoid with the same second moments along the grid's axes."""
    values = image.get_fdata()
    points = VOXEL * np.indices(values.shape).reshape(3, -1)
    covariance = np.cov(points, aweights=(values.ravel() / values.max()).clip(0))
    return np.sqrt(5 * np.diag(covariance))


@pytest.fixture
def subjects(tmp_path):
    """Ellipsoids of unlike brightness, turned and far apart in the world, on grids of their own."""
    paths = [tmp_path / f"subject {index}.nii.gz" for index in range(3)]
    for index, (path, sides) in enumerate(zip(paths, RADII, strict=True)):
        shape = np.array([22, 26, 30]) + index
        offsets = (np.indices(shape).T - (shape - 1) / 2) * VOXEL
        values = 1 - np.tanh(10 * (np.linalg.norm(offsets / sides, axis=-1).T - 1))
        turn = Rotation.from_euler("z", 15 * index, degrees=True).as_matrix()
        affine = nibabel.affines.from_matvec(VOXEL * turn, [80.0 * index, 0, -30])
        nibabel.Nifti1Image((3**index * values).astype(np.float32), affine).to_filename(path)
    return paths


def test_the_template_has_the_mean_shape(mpiexec, subjects, tmp_path):
    out = tmp_path / "atlas"
    words = *ATLAS, *subjects, "-o", out, "--rounds", 2, "--preset", "fast"
    lines = mpiexec(2, *words, cwd=ROOT).stdout.splitlines()
    first, second = (float(line.split()[-2]) for line in lines)
    assert second < first / 4

    own = [radii(nibabel.load(path)) for path in subjects]
    assert np.abs(own[0] - np.mean(own, axis=0)).max() > 1.9
    assert radii(nibabel.load(out / "template.nii")) == pytest.approx(np.mean(own, axis=0), abs=0.4)
    summaries = [json.loads(path.read_text()) for path in out.glob("maps/*/summary.json")]
    assert [summary["ranks"] for summary in summaries] == [1, 1, 1]
    assert sorted(path.name for path in out.iterdir()) == [
        "maps",
        "report.html",
        "summary.csv",
        "template.nii",
    ]
    assert "--overwrite" in mpiexec(2, *words, cwd=ROOT, status=2).stderr


def test_a_failure_in_one_group_ends_all(mpiexec, subjects, tmp_path):
    nibabel.Nifti1Image(np.ones((9, 9, 9)), np.eye(4)).to_filename(subjects[1])
    (tmp_path / "quick.toml").write_text('initial = "none"')
    words = *ATLAS, *subjects[:2], "-o", tmp_path, "--config", tmp_path / "quick.toml"
    told = mpiexec(3, *words, cwd=ROOT, status=2).stderr
    assert told.count("subject 1.nii.gz: is constant") == 1 and "Traceback" not in told
    assert not (tmp_path / "template.nii").exists()


@pytest.mark.mpi
def test_a_short_scan_darkens_nothing(comm, shared_tmp):
    tissue = 3 + np.tanh(9 * gaussian_filter(np.random.default_rng(0).normal(size=(40, 36)), 2))
    scans = [nibabel.Nifti1Image(a, np.eye(4)) for a in (tissue, 4 * tissue[:26])]
    claire_mpi.atlas(
        scans, shared_tmp, rounds=2, transform="rigid", warp=False, comm=comm, quiet=True
    )
    template = nibabel.load(shared_tmp / "template.nii").get_fdata()
    assert template / tissue == pytest.approx(2.5, rel=0.02)
    assert not list(shared_tmp.glob("maps/*/warp.nii.gz"))
    assert (shared_tmp / "report.html").read_text().count('href="./maps/00') == 2


@pytest.mark.mpi
def test_an_atlas_of_arrays_in_two_dimensions(comm, shared_tmp):
    offsets = np.indices((36, 38)).T - np.array([17.5, 18.5])
    sizes = [(8, 13), (12, 11)]
    images = [1 - np.tanh(8 * (np.linalg.norm(offsets / s, axis=-1).T - 1)) for s in sizes]
    claire_mpi.atlas(images, shared_tmp, rounds=2, transform="affine", comm=comm, quiet=True)
    values = nibabel.load(shared_tmp / "template.nii").get_fdata()
    inside = values / values.max()
    widths = [inside.sum(axis=axis).max() / 2 for axis in (0, 1)]
    assert widths == pytest.approx(np.mean(sizes, axis=0), abs=0.2)
    assert sorted(path.name for path in shared_tmp.glob("maps/*")) == ["001-image", "002-image"]


def test_a_mask_follows_the_stated_voxel_sizes_in_every_round(tmp_path):
    """Only the masked half moves, by two pixels."""
    tissue = gaussian_filter(np.random.default_rng(0).normal(size=(70, 32)), 1.5)
    arrays = [np.vstack([tissue[:32], tissue[at : at + 32]]) for at in (36, 34)]
    arrays.append(np.uint8(np.indices((64, 32))[0] >= 36))
    *images, mask = (nibabel.Nifti1Image(array, np.diag([2, 2, 2, 1])) for array in arrays)
    how = {"fixed_mask": mask, "moving_spacing": [5], "transform": "rigid", "quiet": True}
    claire_mpi.atlas(images, tmp_path, rounds=2, warp=False, **how)
    first, second = (claire_mpi.load(path).affine for path in sorted(tmp_path.glob("maps/*")))
    assert (second - first)[0] @ [250, 80, 0, 1] == pytest.approx(10, abs=0.5)
