"""What optical flow reads, writes and refuses, from Python and from the command line."""

import json
import struct

import nibabel
import numpy as np
import pytest
from flow_scenes import shifted
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import claire_mpi
from claire_mpi import InputError
from claire_mpi.io.formats.flo import read_flo, write_flo
from claire_mpi.optical_flow.colour import colour_wheel
from claire_mpi.parallel.failure import on_root


def save_frame(path, down, right, colour=False):
    grey = np.uint8(255 * shifted((40, 56), (down, right))[1])
    Image.fromarray(np.dstack([grey, grey // 2, grey]) if colour else grey).save(path)
    return path


def test_a_2d_image_and_an_array_of_its_size_share_a_grid(tmp_path):
    first, second = save_frame(tmp_path / "a.png", 0, 0), save_frame(tmp_path / "b.png", -1, 3)
    flows = [
        claire_mpi.flow(first, s, quiet=True) for s in (second, np.array(Image.open(second)).T)
    ]
    np.testing.assert_array_equal(flows[0].array(), flows[1].array())


def test_the_command_writes_every_format(claire, tmp_path):
    sitk = pytest.importorskip("SimpleITK")
    first = save_frame(tmp_path / "a $1.png", 0, 0, colour=True)
    second = save_frame(tmp_path / "б.PNG", -1, 3, colour=True)
    outputs = [
        word for kind in ("flo", "nii.gz", "png", "json") for word in ("-o", f"out/f.{kind}")
    ]
    claire("flow", first, second, *outputs, "-j", 3, cwd=tmp_path)

    content = (tmp_path / "out/f.flo").read_bytes()
    assert struct.unpack_from("<fii", content) == (202021.25, 56, 40)
    vectors = np.frombuffer(content, "<f4", offset=12).reshape(40, 56, 2)
    assert np.abs(vectors - (3, -1)).mean() < 0.05
    field = sitk.GetArrayFromImage(sitk.ReadImage(str(tmp_path / "out/f.nii.gz")))
    np.testing.assert_allclose(field, vectors, atol=1e-6)
    assert np.array_equal(Image.open(tmp_path / "out/f.png"), colour_wheel(vectors))
    assert json.loads((tmp_path / "out/f.json").read_text())["ranks"] == 3


@pytest.mark.mpi
def test_itk_moves_an_oblique_volume_by_the_field(comm, shared_tmp):
    sitk = pytest.importorskip("SimpleITK")
    shift, affine = np.array([2, -1, 0.5]), np.eye(4)
    affine[:3] = [[0, 0.8, -1.2, 5], [1, 0, 0, -7], [0, 0.6, 1.6, 2]]
    images = shifted((22, 20, 12), shift, (1, 1, 2))
    result = claire_mpi.flow(*(nibabel.Nifti1Image(image, affine) for image in images), comm=comm)
    result.save(shared_tmp / "warp.nii.gz")
    result.save(shared_tmp / "wheel.png")
    vectors = result.array()

    field = sitk.ReadImage(str(shared_tmp / "warp.nii.gz"), sitk.sitkVectorFloat64)
    transform = sitk.DisplacementFieldTransform(sitk.Image(field))
    moved = transform.TransformPoint(field.TransformIndexToPhysicalPoint((10, 10, 6)))
    index = field.TransformPhysicalPointToContinuousIndex(moved)
    np.testing.assert_allclose(index, shift + (10, 10, 6), atol=0.1)
    middle = vectors[:, :, 6, :2].swapaxes(0, 1)
    assert np.array_equal(Image.open(shared_tmp / "wheel.png"), colour_wheel(middle))


def test_a_folder_gives_each_consecutive_pair(claire, tmp_path):
    (tmp_path / "in").mkdir()
    for number, right in ((8, 0), (9, 1), (10, 3)):
        save_frame(tmp_path / f"in/f{number}.png", 0, right)
    for other in ("notes.txt", "._f8.png"):
        (tmp_path / "in" / other).write_text("not a frame")
    claire("flow", "in", "-o", "out", "-j", 2, cwd=tmp_path)
    found = {path.name: read_flo(path)[..., 0].mean() for path in (tmp_path / "out").iterdir()}
    assert found == pytest.approx({"f8_flow.flo": 1, "f9_flow.flo": 2}, abs=0.05)


@pytest.mark.parametrize(
    "words, message",
    [
        ("in -o out -j 3", "c.png"),
        ("in -o in", "another folder"),
        ("in -o out.flo", "names a folder"),
        ("in/a.png -o out.flo", "no second image"),
        (". -o out", "needs two frames"),
        ("in/a.png in/b.png -o in/b.png", "is an input"),
        ("in/a.png in/b.png -o out.flo -o out.txt", "must end in"),
    ],
)
def test_the_command_refuses_before_it_solves(claire, tmp_path, words, message):
    (tmp_path / "in").mkdir()
    save_frame(tmp_path / "in/a.png", 0, 0)
    whole = save_frame(tmp_path / "in/b.png", 0, 1).read_bytes()
    (tmp_path / "in/c.png").write_bytes(whole[:-300])
    done = claire("flow", *words.split(), cwd=tmp_path, status=2)
    assert done.stderr.count(message) == 1 and "Traceback" not in done.stderr
    assert not done.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


ramp = np.arange(120.0).reshape(4, 5, 6)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "second, options, message",
    [
        (ramp[:3], {}, "is 3 x 5 x 6, but the first image is 4 x 5 x 6"),
        (nibabel.Nifti1Image(ramp, np.diag([2, 1, 1, 1])), {}, "another spacing"),
        (0 * ramp, {}, "value 0 everywhere"),
        (np.stack([ramp, ramp], -1), {}, "holds 2 frames"),
        (np.uint8(ramp[..., :3]), {}, "colour image"),
        (257 * ramp, {"preset": "paper"}, "rescale one"),
        (ramp, {"solver": "wav"}, "wave"),
        (ramp, {"alpha": 0}, "at least"),
    ],
)
def test_unusable_input_is_refused(comm, second, options, message):
    with pytest.raises(InputError, match=message):
        claire_mpi.flow(nibabel.Nifti1Image(ramp, np.eye(4)), second, comm=comm, **options)


@pytest.mark.mpi
def test_a_volume_has_no_flo_file(comm, shared_tmp):
    with pytest.raises(InputError, match="use .nii.gz"):
        claire_mpi.flow(ramp, ramp, comm=comm).save(shared_tmp / "out.flo")
    assert not on_root(comm, lambda: list(shared_tmp.iterdir()))


def test_a_flow_too_large_for_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr("claire_mpi.optical_flow.inputs.available_memory", lambda comm: 1000)
    with pytest.raises(InputError, match="more nodes"):
        claire_mpi.flow(ramp, ramp)


def test_flo_files_round_trip_and_mark_the_unknown(tmp_path):
    vectors = np.float32(ramp[..., :2])
    vectors[1, 2, 0] = 1e10
    write_flo(tmp_path / "f.flo", vectors)
    vectors[1, 2] = np.nan
    np.testing.assert_array_equal(read_flo(tmp_path / "f.flo"), vectors)


sizes = st.integers(-2, 3) | st.integers(-(2**31), 2**31 - 1)


@given(sizes, sizes, st.integers(0, 90))
def test_a_flo_file_must_hold_what_it_claims(tmp_path, columns, rows, length):
    path = tmp_path / "f.flo"
    path.write_bytes((struct.pack("<4sii", b"PIEH", columns, rows) + bytes(80))[:length])
    if columns > 0 and rows > 0 and length == 12 + 8 * columns * rows:
        assert read_flo(path).shape == (rows, columns, 2)
    else:
        with pytest.raises(InputError, match="f.flo"):
            read_flo(path)


def test_the_colour_wheel():
    vectors = np.array([[[0, 0], [2, 0], [1, 0], [0, 2], [-2, 0], [0, -9]]], float)
    expected = [[255, 255, 255], [255, 0, 0], [255, 128, 128], [255, 234, 0], [0, 197, 255]]
    assert colour_wheel(vectors, 2).tolist() == [[*expected, [103, 0, 255]]]
