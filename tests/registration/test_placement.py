"""Files that state no place in the world, or a wrong one, never give a blank result in silence."""

import h5py
import numpy as np
import pytest
import scenes
import tifffile
from scenes import PLANE, centered, gap, register, saved, voxels

from claire_mpi import InputError

FIXED, MOVING = scenes.pair()
LABELS = np.digitize(voxels(MOVING), [0.2, 0.6]).astype(np.uint8)


@pytest.fixture(scope="module")
def clean():
    return register(FIXED, MOVING)


def written(path, values):
    """Without any geometry, as a script saves its array."""
    if path.suffix == ".npy":
        np.save(path, values)
    elif path.suffix == ".tif":
        tifffile.imwrite(path, values.T)
    else:
        with h5py.File(path, "w") as file:
            file["image"] = values.T
    return path


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".h5"])
def test_labels_without_a_header_lie_on_the_image_of_their_shape(clean, tmp_path, capsys, suffix):
    expected = voxels(clean.apply(scenes.nifti(LABELS, MOVING.affine), labels=True))
    assert not capsys.readouterr().err
    moved = clean.apply(written(tmp_path / f"labels{suffix}", LABELS), labels=True)
    np.testing.assert_array_equal(voxels(moved), expected)
    assert "on the grid of the moving image" in capsys.readouterr().err
    with pytest.raises(InputError, match=f"half{suffix}: has no place.*60 x 68"):
        clean.apply(written(tmp_path / f"half{suffix}", LABELS[::2]), labels=True)


def test_a_moving_image_without_a_header_lies_on_the_fixed_one(clean, tmp_path):
    sitk = pytest.importorskip("SimpleITK")
    paths = saved(FIXED, tmp_path / "f.nii"), written(tmp_path / "m.tif", voxels(MOVING))
    assert gap(register(*paths, tmp_path), clean) < 0.02

    field = sitk.ReadImage(tmp_path / "warp.nii.gz", sitk.sitkVectorFloat64)
    fixed, moving = map(sitk.ReadImage, paths)
    moved = sitk.GetArrayFromImage(
        sitk.Resample(moving, fixed, sitk.DisplacementFieldTransform(field))
    )
    np.testing.assert_allclose(moved.T, voxels(tmp_path / "warped.nii.gz"), atol=1e-3)


def test_tiff_and_hdf5_of_other_shapes_share_their_axes(tmp_path):
    fixed = written(tmp_path / "f.tif", voxels(FIXED))
    one, two = (written(tmp_path / name, voxels(MOVING)[:-4]) for name in ("m.tif", "m.h5"))
    np.testing.assert_allclose(register(fixed, two).affine, register(fixed, one).affine, atol=1e-6)


def test_a_lost_header_is_reported(clean, tmp_path, capsys):
    lost = saved(scenes.nifti(LABELS, np.eye(4)), tmp_path / "lost.nii")
    clean.export("overlap", tmp_path / "dice.csv", fixed=lost, moving=LABELS)
    assert "lost.nii: covers little of the grid of the fixed image" in capsys.readouterr().err
    warnings = register(FIXED, MOVING, moving_mask=lost, max_iterations=0).summary["warnings"]
    assert any("lost.nii: covers little" in warning for warning in warnings)


def test_a_region_of_interest_is_not_reported(clean, capsys):
    clean.apply(scenes.scan((12, 10)))
    assert not capsys.readouterr().err


@pytest.mark.mpi
def test_an_image_beyond_the_map_is_refused(clean, shared_tmp):
    far = scenes.nifti(LABELS, centered(PLANE, center=(900, 0, 0)))
    with pytest.raises(InputError, match="lies wholly outside"):
        clean.apply(far, shared_tmp / "out.nii")
    assert not list(shared_tmp.iterdir())


def test_points_beyond_the_image_are_reported(clean, tmp_path, capsys):
    (tmp_path / "p.fcsv").write_text("# columns = id,x,y,z\na,10,20,0\nb,1e4,2e4,0\n")
    clean.apply(tmp_path / "p.fcsv", tmp_path / "q.csv")
    assert "1 of 2 points outside the moving image" in capsys.readouterr().err
    with pytest.raises(InputError, match="q.nii: .*must end in one of .csv"):
        clean.apply(tmp_path / "p.fcsv", tmp_path / "q.nii")


@pytest.mark.parametrize(
    "affine, cause",
    [(centered(PLANE, 0.003), "length units"), (centered(PLANE, angles=(90, 0, 0)), "orientation")],
)
def test_grids_that_no_alignment_could_join_are_refused(affine, cause):
    with pytest.raises(InputError, match=f"the moving image: .*the fixed image.*{cause}"):
        register(FIXED, scenes.nifti(voxels(MOVING), affine))


def test_a_mask_that_resampling_made_overshoot_still_masks():
    mask = np.ones(PLANE, "f4")
    mask[20:40, 20:40] = 0
    rippled = np.where(mask, 1.1, -0.01)
    exact, found = (register(FIXED, MOVING, fixed_mask=m) for m in (mask, rippled))
    assert gap(found, exact) < 1e-3
    warnings = register(FIXED, MOVING, fixed_mask=255 * rippled).summary["warnings"]
    assert any("leaves nothing out" in warning for warning in warnings)


@pytest.mark.parametrize("fill", [0, np.nan])
def test_fill_stands_for_the_nan_background_of_a_statistical_map(clean, fill):
    scores = np.where(LABELS, 6 * voxels(MOVING) - 4, np.nan)
    np.testing.assert_equal(clean.apply(scores, fill=fill)[3:6, 3:6], fill)
