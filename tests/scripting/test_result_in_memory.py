"""What a result gives without a folder."""

import html
import pickle

import nibabel
import numpy as np
import pytest
from scipy import ndimage

import claire_mpi


@pytest.mark.mpi
def test_products_of_arrays_agree_with_scipy(blobs, found):
    fixed, moving = blobs
    field, inside = found.field(), fixed > 0.3
    assert field[inside] == pytest.approx(np.tile([3, -2], (inside.sum(), 1)), abs=0.2)
    assert found.field(inverse=True)[20, 13] == pytest.approx([-3, 2], abs=0.2)
    places = np.indices(fixed.shape) + np.moveaxis(field, -1, 0)
    resampled = ndimage.map_coordinates(moving, places, order=1)
    assert found.warped()[inside] == pytest.approx(resampled[inside], abs=1e-4)
    assert found.warped(inverse=True) == pytest.approx(moving, abs=0.05)
    (a, b), (c, d) = map(np.gradient, places)
    assert found.jacobian()[inside] == pytest.approx((a * d - b * c)[inside], abs=1e-4)

    labels = 7 * inside, 7 * (moving > 0.6)
    moved = ndimage.map_coordinates(labels[1], places, order=0)
    dice = 2 * np.sum(inside & (moved > 0)) / (inside.sum() + np.sum(moved > 0))
    rows = [(row["label"], row["dice"]) for row in found.overlap(*labels)]
    assert rows == [("7", pytest.approx(dice, abs=1e-5)), ("union", pytest.approx(dice, abs=1e-5))]


@pytest.mark.mpi
def test_a_pickle_holds_the_map_and_the_images(found):
    again = pickle.loads(pickle.dumps(found))
    assert again.summary["verdict"] == found.summary["verdict"]
    assert again.field() == pytest.approx(found.field(), abs=1e-5)
    assert again.warped() == pytest.approx(found.warped(), abs=1e-5)


@pytest.mark.parametrize("wrap", [np.asarray, lambda array: nibabel.Nifti1Image(array, np.eye(4))])
def test_saving_does_not_depend_on_the_callers_arrays(blobs, quick, tmp_path, wrap):
    fixed, moving = (array.copy() for array in blobs)
    result = claire_mpi.register(wrap(fixed), wrap(moving), **quick)
    fixed[:] = moving[:] = 0
    pickle.loads(pickle.dumps(result)).save(tmp_path / "pickled", report=False)
    result.save(tmp_path / "own", report=False)
    for name in "own", "pickled":
        warped = nibabel.load(tmp_path / name / "warped.nii.gz").get_fdata()
        assert warped.squeeze() == pytest.approx(blobs[0], abs=0.05)


def test_products_of_files_are_those_that_are_written(blobs, quick, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, array in zip(("f.nii", "<m>.nii"), blobs, strict=True):
        nibabel.Nifti1Image(array, np.diag([-2.0, 1.5, 1, 1])).to_filename(name)
    result = claire_mpi.register("f.nii", "<m>.nii", "out", **quick)
    result.export("jacobian", "out/jacobian.nii.gz")
    monkeypatch.chdir("out")
    for one in result, claire_mpi.load("."):
        products = {"warp": one.field(), "warped": one.warped(), "jacobian": one.jacobian()}
        for name, image in products.items():
            written = nibabel.load(f"{name}.nii.gz")
            assert image.get_fdata() == pytest.approx(written.get_fdata(), abs=1e-5)
            assert np.allclose(image.affine, written.affine)
            assert image.header["intent_code"] == written.header["intent_code"]
        frame = one._repr_html_()
        assert frame.count("<") == 2 and "&lt;m&gt;.nii" in html.unescape(frame)
        assert "data:image/png" in frame


def test_a_result_without_its_images_says_so(found, tmp_path):
    found.save(tmp_path, report=False)
    loaded = claire_mpi.load(tmp_path)
    assert loaded._repr_html_() is None
    with pytest.raises(claire_mpi.InputError, match="does not hold its moving image"):
        loaded.warped()


def test_the_plot_shows_the_images_coming_together(found, tmp_path):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    figure = found.plot()
    figure.savefig(tmp_path / "plot.png")
    before, after = (axes.images[0].get_array().astype(float) for axes in figure.axes[:2])
    pyplot.close(figure)
    assert np.ptp(after, axis=-1).mean() < 0.2 * np.ptp(before, axis=-1).mean()


def test_a_matrix_or_a_result_is_a_start(blobs, found, quick):
    shift, still = np.eye(4), quick | {"max_iterations": 0}
    shift[:2, 3] = 3, -2
    for matrix in shift, [[1, 0, 3], [0, 1, -2], [0, 0, 1]]:
        field = claire_mpi.register(*blobs, initial=matrix, **still).field()
        assert field == pytest.approx(np.broadcast_to([3, -2], field.shape), abs=1e-4)
    again = pickle.loads(pickle.dumps(claire_mpi.register(*blobs, initial=found, **still)))
    assert again.field() == pytest.approx(found.field(), abs=1e-3)
