"""Stored files hold only the paths that the user typed, and still lead back to the images."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
from test_dicom import series

import claire_mpi
from claire_mpi import InputError

NAME = "DOE_JANE"
QUICK = {"initial": "none", "max_iterations": 0, "quiet": True}


def assert_anonymous(folder):
    files = [path for path in Path(folder).rglob("*") if path.is_file()]
    assert files and not [path for path in files if NAME.encode() in path.read_bytes()]


def blob(path, height):
    values = height * np.exp(-((np.indices((12, 12)) - 5.5) ** 2).sum(0) / 9)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nibabel.Nifti1Image(values.astype("f4"), np.eye(4)).to_filename(path)
    return values


def moving_of(folder):
    return claire_mpi.load(folder).warped().get_fdata().squeeze()


def test_a_result_finds_its_images_without_naming_their_folder(tmp_path, monkeypatch):
    home = tmp_path / "site" / NAME
    blob(home / "a.nii", 1), blob(home / "c.nii", 1), blob(tmp_path / "b.nii", 7)
    moving = blob(home / "b.nii", 2)
    monkeypatch.chdir(home)
    claire_mpi.register("a.nii", "b.nii", "inside", **QUICK).save(tmp_path / "outside")
    (home / "below").mkdir()
    monkeypatch.chdir("below")
    claire_mpi.register("../c.nii", "../a.nii", tmp_path / "next", report=False, **QUICK)

    monkeypatch.chdir(tmp_path)  # which has another b.nii
    np.testing.assert_allclose(moving_of("outside"), moving, atol=1e-5)
    assert not claire_mpi.compose("outside", "next", output="chain").summary["warnings"]
    np.testing.assert_allclose(moving_of("chain"), moving, atol=1e-5)
    for folder in "outside", "next", "chain", home / "inside":
        assert_anonymous(folder)

    shutil.copytree(home, "copy")
    shutil.rmtree(home)
    np.testing.assert_allclose(moving_of("copy/inside"), moving, atol=1e-5)
    with pytest.raises(InputError, match="b.nii: no such file"):
        moving_of("outside")
    with pytest.raises(InputError, match="this order meets: outside next"):
        claire_mpi.compose("next", "outside")


def test_stored_messages_name_nothing_within_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in "two", "damaged":
        series(tmp_path / folder, prefix=NAME, SeriesDescription=NAME)
    series(tmp_path / "two", SeriesInstanceUID="2.25.2", SeriesNumber=2)
    Path(f"damaged/{NAME}2").write_bytes(Path(f"damaged/{NAME}2").read_bytes()[:400])
    rows = [f"{name},{name}" for name in ("two", "damaged", "damaged/DOE_JOAN2")]
    Path("pairs.csv").write_text("\n".join(["fixed,moving", *rows]))
    verdicts = [row["verdict"] for row in claire_mpi.batch("pairs.csv", "out", **QUICK)]
    assert "2 series" in verdicts[0] and "truncated" in verdicts[1]
    assert_anonymous("out")
    with pytest.raises(InputError, match=f"damaged: {NAME}2 is truncated"):
        claire_mpi.register("damaged", "damaged")
