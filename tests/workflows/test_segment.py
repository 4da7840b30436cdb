"""Segmentation from atlases whose true labels are known."""

import csv

import nibabel
import numpy as np
import pytest
from scipy import ndimage

import claire_mpi
from claire_mpi import InputError
from claire_mpi.workflows import segment as module

TISSUE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(60, 56)), 1.5) * 5
INDICES = np.indices(TISSUE.shape)


def subject(edge, shift):
    """A bright organ, with the label 300, that ends at the row `edge`."""
    organ = (INDICES[0] >= 14) & (INDICES[0] < edge) & (np.abs(INDICES[1] - 28) < 12)
    arrays = (TISSUE + 6 * organ).astype(np.float32), 300 * organ.astype(np.int16)
    window = np.s_[5 + shift : 53 + shift, 4:52]
    return [nibabel.Nifti1Image(array[window], np.diag([2, 2, 2, 1])) for array in arrays]


@pytest.mark.mpi
def test_the_atlas_that_looks_alike_outvotes_two_that_do_not(comm, shared_tmp, monkeypatch):
    monkeypatch.setattr(module, "VOTES_HELD", 900)
    image, truth = subject(34, 0)
    atlases = [subject(38, 2), subject(38, -3), subject(34, 1)]
    rows = claire_mpi.segment(image, atlases, shared_tmp, transform="rigid", comm=comm, quiet=True)
    found = nibabel.load(shared_tmp / "labels.nii.gz")
    assert found.get_data_dtype() == np.int16 and np.array_equal(found.affine, image.affine)
    # A plain vote would get all 4 x 23 pixels between the two edges wrong.
    assert np.count_nonzero(found.get_fdata() != truth.get_fdata()) < 15
    (row,) = csv.DictReader((shared_tmp / "volumes.csv").read_text().splitlines())
    assert row["label"] == "300" and float(row["volume"]) == rows[0]["volume"]
    assert rows[0]["volume"] == 4 * np.count_nonzero(found.get_fdata())
    assert len(list(shared_tmp.glob("maps/*/registration.h5"))) == 3


def test_the_label_with_the_most_weight_wins():
    ids, weights = (
        np.array([[1, 5, 2], [2, 5, 7], [2, 5, 3]]),
        np.array([[3, 1, 1], [2, 1, 0], [2, 1, 3.0]]),
    )
    winners, support = module.vote(ids, weights)
    assert winners.tolist() == [2, 5, 3] and support == pytest.approx([4 / 7, 1, 3 / 4])


def test_bad_atlases_are_refused_before_any_work(tmp_path):
    image, labels = subject(34, 0)
    for atlases, fault in [
        ([], "list of pairs"),
        ([image, labels], "list of pairs"),
        ([(image, labels), (labels, image)], "not a label map"),
        ([(image, np.ones((9, 9, 9), int))], "not 2D"),
    ]:
        with pytest.raises(InputError, match=fault):
            claire_mpi.segment(image, atlases, tmp_path / "out")
    assert not (tmp_path / "out").exists()
