"""Series whose motion is known."""

import csv

import nibabel
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.spatial.transform import Rotation

import claire_mpi
from claire_mpi import InputError
from claire_mpi.workflows import tracking as module
from claire_mpi.workflows.series import series

SPOTS = np.random.default_rng(3).uniform(-11, 11, (14, 3))


def scene(points):
    spots = SPOTS[:, : points.shape[-1]]
    return np.exp(-((points[..., None, :] - spots) ** 2).sum(-1) / 14).sum(-1).astype(np.float32)


def centred(shape, spacing):
    affine = np.diag([spacing] * 3 + [1.0])
    affine[: len(shape), 3] = -spacing * (np.array(shape) - 1) / 2
    return affine, (np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2) * spacing


@pytest.mark.mpi
def test_a_moving_head_is_brought_to_rest(comm, shared_tmp):
    affine, points = centred((24, 25, 23), 1.8)
    turns, shifts = np.outer([-1, 0, 0, 2], [1.5, -1, 3]), np.outer([1, 0, 0, -2], [0.8, 0.5, -0.3])
    motions = [
        (Rotation.from_rotvec(np.radians(t)).as_matrix(), s)
        for t, s in zip(turns, shifts, strict=True)
    ]
    frames = [scene((points - shift) @ turn) for turn, shift in motions]
    image = nibabel.Nifti1Image(np.stack(frames, -1), affine)
    image.header.set_zooms((1.8, 1.8, 1.8, 2.5))
    series(image, shared_tmp, reference=1, comm=comm, quiet=True)

    corrected = nibabel.load(shared_tmp / "corrected.nii.gz")
    assert corrected.shape == image.shape and corrected.header.get_zooms()[3] == 2.5
    assert np.abs(frames[3] - frames[1]).max() > 0.5
    assert np.abs(corrected.get_fdata() - frames[1][..., None]).max() < 0.06
    rows = list(csv.DictReader((shared_tmp / "motion.csv").read_text().splitlines()))
    assert [(row["time"], row["trusted"]) for row in rows] == [
        (t, "true") for t in ("0", "2.5", "5", "7.5")
    ]
    assert_allclose([[float(row[f"turn_{a}"]) for a in "xyz"] for row in rows], turns, atol=0.2)
    assert_allclose([[float(row[f"shift_{a}"]) for a in "xyz"] for row in rows], shifts, atol=0.05)
    bright = points[frames[1] > frames[1].mean()]
    far = np.linalg.norm(bright @ motions[3][0].T + shifts[3] - bright, axis=1).mean()
    assert float(rows[3]["displacement"]) == pytest.approx(far, abs=0.03)
    steps = [float(row["framewise_displacement"]) for row in rows[2:]]
    assert steps == pytest.approx([0, far], abs=0.03)
    found = claire_mpi.load(shared_tmp / "maps/003.h5", comm=comm).apply_points(SPOTS, inverse=True)
    assert_allclose(found, SPOTS @ motions[3][0].T + shifts[3], atol=0.1)
    assert (shared_tmp / "motion.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="overwrite"):
        series(image, shared_tmp, comm=comm)


def test_a_time_lapse_deforms_from_its_neighbours_and_a_blank_frame_is_flagged(
    tmp_path, monkeypatch, capsys
):
    points = centred((44, 46), 1)[1]
    frames = [scene(points + 0.5 * n * np.sin(points[..., ::-1] / 7) - (n, 0)) for n in range(4)]
    frames.insert(2, 0 * frames[0])
    tifffile.imwrite(tmp_path / "cells.tif", np.stack(frames), photometric="minisblack")
    starts, register = [], module.register_quietly

    def watched(*inputs, **options):
        if options["transform"] == "deformable":
            starts.append("warm_start" in options)
        return register(*inputs, **options)

    monkeypatch.setattr(module, "register_quietly", watched)
    rows = series(tmp_path / "cells.tif", tmp_path / "out", transform="deformable", quiet=True)
    assert [row["trusted"] for row in rows] == [True, True, False, True, True]
    assert starts[0] is False and starts.count(True) == 2 and "(2)" in capsys.readouterr().err
    assert rows[4]["shift_y"] == pytest.approx(-3, abs=0.7)
    corrected = nibabel.load(tmp_path / "out/corrected.nii.gz").get_fdata()[:, :, 0].T
    assert np.std(corrected[4] - frames[0]) < 0.1 * np.std(frames[4] - frames[0])


def test_a_jump_is_followed_and_stillness_is_no_fault(tmp_path, monkeypatch):
    """Objectives of different distances cannot be compared, so they must decide nothing."""
    register = module.register_quietly

    def without_objective(*inputs, **options):
        result = register(*inputs, **options)
        del result.summary["objective"]
        return result

    monkeypatch.setattr(module, "register_quietly", without_objective)
    random = np.random.default_rng(0)
    tissue = ndimage.gaussian_filter(random.normal(size=(90, 90)), 1.5)
    frames = np.stack([tissue[at : at + 64, 10:74] for at in (2, 2, 22, 22)], -1)
    frames += random.normal(0, 0.02, frames.shape)
    rows = series(frames[:, :, None], tmp_path, quiet=True)
    assert [row["shift_x"] for row in rows] == pytest.approx([0, 0, -20, -20], abs=0.1)
    assert all(row["trusted"] for row in rows)


def test_channels_move_together_onto_another_image(tmp_path):
    affine, points = centred((40, 42), 1)
    frames = np.stack([scene(points - (shift, 0)) for shift in (1, 2.3)], -1)
    image = nibabel.Nifti1Image(frames[:, :, None, :, None] * np.float32([1, 3]), affine)
    rows = series(image, tmp_path, reference=nibabel.Nifti1Image(scene(points), affine), quiet=True)
    assert [row["shift_x"] for row in rows] == pytest.approx([1, 2.3], abs=0.05)
    found = nibabel.load(tmp_path / "corrected.nii.gz").get_fdata()
    assert_allclose(
        found / [1, 3],
        np.broadcast_to(scene(points)[..., None, None, None], image.shape),
        atol=0.05,
    )


@given(st.integers(2, 40), st.integers(0, 39), st.integers(1, 50))
def test_runs_hold_each_frame_once_and_lead_away_from_the_reference(times, home, groups):
    home %= times
    runs = module._runs(times, home, min(groups, times))
    assert sorted(sum(runs, [])) == list(range(times)) and len(runs) <= groups + 1
    assert all((np.diff(np.abs(np.subtract(run, home))) == 1).all() for run in runs)


def test_what_is_no_series_is_refused(tmp_path):
    frames = np.random.default_rng(0).random((8, 8, 8, 3)) * [0, 1, 1]
    for given_frames, reference, fault in [
        (nibabel.Nifti1Image(frames[..., 1], np.eye(4)), 0, "not a series"),
        (frames, 3, "frames 0 to 2"),
        (frames, 0, "frame 0 is constant"),
        (frames, frames[0, 0], "not 3D"),
    ]:
        with pytest.raises(InputError, match=fault):
            series(given_frames, tmp_path / "out", reference=reference)
    assert not (tmp_path / "out").exists()


def test_a_mask_follows_the_stated_voxel_sizes(tmp_path):
    """Only the masked half moves, by two pixels."""
    tissue = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(70, 32)), 1.5)
    frames = np.stack([np.vstack([tissue[:32], tissue[at : at + 32]]) for at in (36, 34)], -1)
    mask = np.uint8(np.indices((64, 32, 1))[0] >= 32)
    image, mask = (
        nibabel.Nifti1Image(a, np.diag([2, 2, 2, 1])) for a in (frames[:, :, None], mask)
    )
    rows = series(image, tmp_path, fixed_mask=mask, moving_spacing=[5], quiet=True)
    assert rows[1]["shift_x"] == pytest.approx(10, abs=0.5)
    assert nibabel.load(tmp_path / "corrected.nii.gz").header.get_zooms()[:2] == (5, 5)


def test_volumes_too_large_for_the_memory_are_refused(tmp_path):
    frames = np.broadcast_to(np.uint8(0), (6000, 6000, 6000, 2))
    with pytest.raises(InputError, match="not enough memory.*What would fit"):
        series(frames, tmp_path)
    with pytest.raises(InputError, match="not enough memory.*What would fit"):
        claire_mpi.atlas([frames[..., 0]] * 2, tmp_path)


def film(shifts, seed=0):
    """Frames (48, 48, 1, n) of a tissue that has moved by whole pixels along the first axis."""
    tissue = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(70, 48)), 1.5)
    return np.stack([tissue[10 - at : 58 - at] / tissue.std() for at in shifts], -1)[:, :, None]


def test_a_frame_of_noise_stays_near_and_misleads_no_other(tmp_path):
    frames = film([0, 1, 1, 2])
    frames[..., 2] = np.random.default_rng(1).normal(size=(48, 48, 1))
    rows = series(frames, tmp_path, quiet=True)
    assert [row["trusted"] for row in rows] == [True, True, False, True]
    assert rows[2]["displacement"] < 5 and rows[3]["shift_x"] == pytest.approx(2, abs=0.1)
    assert (
        (tmp_path / "summary.csv").read_text().splitlines()[1].startswith("doubted,false,maps/002")
    )


def test_frames_of_a_few_photons_are_aligned_and_trusted(tmp_path):
    shifts = [0, 2, -1, 3]
    frames = np.random.default_rng(0).poisson(1.5 * np.exp(0.7 * film(shifts)))
    rows = series(frames, tmp_path, quiet=True)
    assert [row["shift_x"] for row in rows] == pytest.approx(shifts, abs=0.5)
    assert all(row["trusted"] for row in rows)


@pytest.mark.mpi
def test_dirt_on_the_lens_holds_nothing_back(comm, shared_tmp):
    shifts, (i, j) = [0, 2, -2, 1, -3, 3], np.indices((48, 48))
    specks = sum(np.hypot(i - a, j - b) < 3 for a, b in [(12, 14), (30, 11), (35, 33), (15, 34)])
    noise = np.random.default_rng(1).normal(0, 0.3, (48, 48, 1, 6))
    frames = (film(shifts) + 9) * (1 - 0.6 * specks)[..., None, None] + noise
    rows = series(frames, shared_tmp, comm=comm, quiet=True)
    assert [row["shift_x"] for row in rows] == pytest.approx(shifts, abs=0.12)


@pytest.mark.mpi
def test_a_series_reaches_a_template_through_its_mean_in_one_step(comm, shared_tmp):
    shifts, moco, chain = [-2, 3, -1], shared_tmp / "moco", shared_tmp / "chain"
    bold = nibabel.Nifti1Image(film(shifts).astype(np.float32), np.eye(4))
    rows = series(bold, moco, reference="mean", comm=comm, quiet=True)
    assert [row["shift_x"] for row in rows] == pytest.approx(shifts, abs=0.05)
    inner = np.s_[8:-8, 2:-2]
    mean = nibabel.load(moco / "mean.nii.gz").get_fdata().reshape(48, 48)
    assert_allclose(mean[inner], film([0])[inner][..., 0, 0], atol=0.1)

    to_mean = nibabel.affines.from_matvec(np.eye(3), [4, 0, 0])
    claire_mpi.compose(moco, to_mean, output=chain, reference=moco / "mean.nii.gz", comm=comm)
    assert not claire_mpi.load(chain, comm=comm).summary["warnings"]
    for folder, truth in (chain, film([-4] * 3)), (moco, film([0] * 3)):
        moved = claire_mpi.load(folder, comm=comm).apply(bold, interpolation="nearest")
        assert_allclose(moved.get_fdata()[inner], truth[inner], atol=1e-5)
    with pytest.raises(InputError, match="has 2 frames, but the series had 3"):
        claire_mpi.load(chain, comm=comm).apply(film([0, 0]))
    with pytest.raises(InputError, match="first transform"):
        claire_mpi.compose(to_mean, moco, comm=comm)
