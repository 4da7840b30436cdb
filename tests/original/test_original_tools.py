"""`clairetools` against closed forms, on any number of ranks."""

import nibabel
import numpy as np
import pytest
from original_cases import AFFINE, SHAPE, X1, X2, X3, Folder, figure, pattern
from scipy import ndimage

from claire_mpi.errors import InputError

pytestmark = pytest.mark.mpi

# In four steps this moves by 4, -8 and 12 whole voxels along the file's axes k, j and i.
SHIFT = 2 * np.pi * np.array([4 / 24, -8 / 20, 12 / 16])
ROLL = {"shift": (12, -8, 4), "axis": (0, 1, 2)}
RATE = 0.4


@pytest.fixture
def here(shared_tmp, comm):
    return Folder(shared_tmp, comm)


@pytest.fixture
def stretch(here):
    """v = (a sin x1, 0, 0), which has tan(y1 / 2) = exp(-a) tan(x1 / 2)."""
    return here.velocity(RATE * np.sin(X1), 0, 0)


def flowed(time):
    return 2 * np.arctan2(np.exp(RATE * time) * np.sin(X1 / 2), np.cos(X1 / 2))


def blocks():
    labels = np.zeros(SHAPE)
    labels[2:9, 3:12, 4:14], labels[9:15, 3:12, 10:22] = 7, 2**24 + 1
    return labels


def test_axes_units_and_sign(here):
    velocity, image = here.velocity(*SHIFT), here.save("in", pattern())
    assert not here.tools(*velocity, "-deformimage -ifile", image, "-xfile", here / "out")
    np.testing.assert_allclose(here.load("out"), np.roll(pattern(), **ROLL), atol=1e-3)
    np.testing.assert_allclose(nibabel.load(here / "out").affine, AFFINE)
    here.tools(*velocity, "-deformimage -r2t -ifile", here / "out", "-xfile", here / "back")
    np.testing.assert_allclose(here.load("back"), pattern(), atol=1e-3)


def test_fields_of_a_known_flow(here, stretch):
    wanted = "-defmap -deffield -invdeffield -detdefgrad -invdetdefgrad -defgrad"
    assert not here.tools(*stretch, wanted, f"-x {here.path}/")
    slope = 1 / (np.exp(RATE) * np.cos(X1 / 2) ** 2 + np.exp(-RATE) * np.sin(X1 / 2) ** 2)
    expected = {
        "deformation-map-x1": flowed(-1),
        "deformation-map-x2": X2,
        "deformation-map-x3": X3,
        "displacement-field-x1": X1 - flowed(-1),
        "inv-displacement-field-x1": X1 - flowed(1),
        "det-deformation-grad": 1 / slope,
        "inv-det-deformation-grad": slope,
        "deformation-grad-x11": 1 / slope,
        "deformation-grad-x22": 1,
        "deformation-grad-x12": 0,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(here.load(name), values, atol=3e-3, err_msg=name)
    here.tools(*stretch, "-invdetdefgrad -detdefgradfromdeffield", f"-x {here.path}/")
    np.testing.assert_allclose(here.load("det-deformation-grad"), slope, atol=0.02)


def test_the_tensor_has_components_along_its_rows(here):
    here.tools(*here.velocity(0.3 * np.sin(X2), 0, 0), "-defgrad", f"-x {here.path}/")
    np.testing.assert_allclose(here.load("deformation-grad-x12"), 0.3 * np.cos(X2), atol=1e-4)
    np.testing.assert_allclose(here.load("deformation-grad-x21"), 0, atol=1e-5)


def test_integers_are_rounded_and_do_not_wrap(here, stretch):
    for name, dtype in (("bytes", np.uint8), ("reals", np.float32)):
        image = here.save(name, 255 * (blocks() > 0), dtype)
        here.tools(*stretch, "-deformimage -ifile", image, "-xfile", here / f"{name}-out")
    reals = here.load("reals-out")
    assert reals.min() < -1 and reals.max() > 256 and here.load("bytes-out").dtype == np.uint8
    np.testing.assert_array_equal(here.load("bytes-out"), np.rint(reals).clip(0, 255))


def test_labels_keep_their_ids(here, capsys):
    labels, expected = here.save("in", blocks(), np.int32), np.roll(blocks(), **ROLL)
    words = [*here.velocity(*SHIFT), "-tlabelmap -ifile", labels, "-xfile", here / "out"]
    here.tools(*words, "-sigma 0 -dice -iref", here.save("target", expected, np.int32))
    np.testing.assert_array_equal(here.load("out"), expected)
    assert "DICE post: 1.000000" in here.comm.bcast(capsys.readouterr().out)

    (warning,) = here.tools(*words, "-labels 7,5 -saveprob")
    assert warning.endswith("has no label 5")
    share = ndimage.gaussian_filter(1.0 * (expected == 7), 1, mode="wrap")
    np.testing.assert_allclose(here.load("out-000"), share, atol=5e-3)
    np.testing.assert_array_equal(here.load("out"), 7 * (here.load("out-000") >= 0.5))


def test_ravens_maps_keep_the_volume_that_probabilities_do_not(here, stretch):
    labels, first = here.save("in", blocks(), np.int32), here.save("first", blocks() == 7)
    here.tools(*stretch, "-computeravensmap -ifile", labels, "-xfile", here / "ravens")
    here.tools(*stretch, "-tprobmap -ifilevec 2", first, first, "-xfile", here / "share")
    volumes = [np.sum(blocks() == label) for label in (7, 2**24 + 1)]
    np.testing.assert_allclose([here.load(f"ravens-00{n}").sum() for n in "01"], volumes, 5e-3)
    assert here.load("share-001").sum() < 0.9 * volumes[0]


def test_resampling_is_spectral_and_keeps_the_place(here, stretch):
    here.tools("-resample -nxnew 12x40x8 -ifile", here.save("in", pattern()), *stretch)
    image = nibabel.load(here / "resampled_in")
    x3, x2, x1 = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in (8, 40, 12)), indexing="ij")
    np.testing.assert_allclose(image.get_fdata(), pattern(x1, x2, x3), atol=1e-3)
    np.testing.assert_allclose(image.affine, AFFINE * [2, 0.5, 2, 1])
    velocity = here.load("resampled_velocity-field-x1")
    np.testing.assert_allclose(velocity, RATE * np.sin(x1), atol=1e-5)
    here.tools("-resample -scale 0.5 -norm -valuescale 2 -shift -1 -ifile", here / "in")
    half = here.load("resampled_in")
    assert (half.shape, half.min(), half.max()) == ((8, 10, 12), -1, 1)


def test_smoothing_takes_fractions_and_axes(here):
    here.tools("-smooth 1.5x0x2 -ifile", here.save("in", pattern()))
    expected = ndimage.gaussian_filter(pattern(), (2, 0, 1.5), mode="wrap", truncate=6)
    np.testing.assert_allclose(here.load("in_smooth"), expected, atol=1e-2)


def test_formats(here, stretch):
    here.tools("-convert 2nc -ifile", here.save("in", blocks(), np.int32))
    here.tools("-convert 2nii -ifile", here / "in.nc", "-xfile", here / "back")
    np.testing.assert_array_equal(here.load("back"), blocks())

    here.tools(*stretch, "-defmap -format binary", f"-x {here.path}/")
    stored = here / "deformation-map-x2.bin"
    assert np.fromfile(stored, ">i4", 2).tolist() == [1211214, X2.size]
    np.testing.assert_allclose(np.fromfile(stored, ">f4", offset=8), X2.T.ravel(), atol=1e-5)
    here.tools("-convert 2nii -nx 24x20x16 -ifile", stored)
    np.testing.assert_allclose(here.load("deformation-map-x2"), X2, atol=1e-5)
    with pytest.raises(InputError, match="not a PETSc vector of 8x8x8"):
        here.tools("-analyze -nx 8 -ifile", stored)


def test_comparisons_and_statistics(here, capsys):
    a, b = pattern(), pattern(X1 + 0.5)
    pair = ["-mr", here.save("a", a), "-mt", here.save("b", b)]
    here.tools("-residual", *pair)
    scaled = [(image - image.min()) / np.ptp(image) for image in (a, b)]
    np.testing.assert_allclose(here.load("residual"), 1 - abs(scaled[0] - scaled[1]), atol=1e-5)
    here.tools("-error", *pair)
    here.tools("-analyze -ifile", here / "a")
    text = here.comm.bcast(capsys.readouterr().out)
    found = [figure(text, name) for name in ("ell2-norm", "ell8-norm", "mean value", "norm")]
    size = np.linalg.norm(a)
    expected = [np.linalg.norm(a - b) / size, abs(a - b).max() / a.max(), a.mean(), size]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-ifile in.nii.gz", "name an action"),
        ("-deformimage -defmap", "exclude each other"),
        ("-deformimage -ifile in.nii.gz", "-xfile is missing"),
        ("-deformimage -ifile in.nii.gz -xfile in.nii.gz", "is an input"),
        ("-deformimage -ifile in.nii.gz -xfile out.foo", "must end in"),
        ("-deformimage -ifile small.nii.gz -xfile out.nii", "16 x 20 x 24 voxels, but small"),
        ("-tlabelmap -ifile in.nii.gz -xfile out.nii", "not a label map"),
        ("-tlabelmap -ifile small.nii.gz -labels 4 -xfile out.nii", "none of the labels"),
        ("-tprobmap -ifilevec 2 in.nii.gz", "that many files"),
        ("-analyze -ifile flat.nii.gz", "not one 3D volume"),
        ("-analyze -ifile absent.nii.gz", "absent.nii.gz"),
        ("-analyze -ifile absent.bin", "-nx is missing"),
        ("-resample -scale 1e300", "sizes beyond"),
        ("-defmap", "-x is missing"),
        ("-defmap -x ./ -np 50x50", "needs 2500 ranks"),
        ("-defmap -deffield -x taken-", "is a folder"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_file(here, stretch, monkeypatch, words, message):
    (here.path / "taken-displacement-field-x3.nii.gz").mkdir(exist_ok=True)
    here.save("in", pattern())
    here.save("small", np.ones((5, 6, 7)))
    here.save("flat", np.ones((5, 6)))
    monkeypatch.chdir(here.path)
    before = here.names()
    with pytest.raises(InputError, match=message):
        here.tools(*stretch, words)
    here.comm.Barrier()
    assert here.names() == before
