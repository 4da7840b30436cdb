"""Flawed and odd inputs: each gives the clean file's result, or one message that names it."""

import json
import shutil

import h5py
import numpy as np
import pytest
import scenes
from scenes import PLANE, centered, error, gap, register, saved, scan, voxels

import claire_mpi
from claire_mpi import InputError

FIXED, MOVING = scenes.pair()
ELSEWHERE = centered(PLANE, center=(900, 0, 0))


def filled(value, affine=FIXED.affine):
    return scenes.nifti(np.full(PLANE, value, "f4"), affine)


def spoilt(image, where, value):
    values = voxels(image)
    values[where] = value
    return scenes.nifti(values, image.affine)


@pytest.fixture(scope="module")
def clean():
    return register(FIXED, MOVING)


@pytest.mark.parametrize(
    "value", [np.nan, np.inf, -np.inf, 1e30, pytest.param(-1e9, marks=pytest.mark.mpi)]
)
def test_a_few_wild_voxels_change_little(clean, shared_tmp, value):
    here, there = ([20, 41, 33], [30, 25, 50]), ([27, 45], [14, 40])
    result = register(spoilt(FIXED, here, value), spoilt(MOVING, there, value), shared_tmp)
    assert gap(result, clean) < 0.1
    assert np.isfinite(voxels(shared_tmp / "warped.nii.gz")).all()
    assert any("NaN" in warning for warning in result.summary["warnings"]) != np.isfinite(value)


def test_a_background_of_nan(clean):
    images = [spoilt(image, voxels(image) < 1e-3, np.nan) for image in (FIXED, MOVING)]
    assert gap(register(*images), clean) < 0.05


@pytest.mark.parametrize(
    "options",
    [{}, {"preset": "claire"}, {"distance": "ssd"}, {"distance": "ncc"}, {"solver": "gogn"}],
    ids=str,
)
def test_an_image_registered_to_itself_stays(tmp_path, options):
    result = register(MOVING, MOVING, tmp_path, report=not options, **options)
    assert np.abs(voxels(tmp_path / "warp.nii.gz")).max() < 0.01 * scenes.VOXEL[2]
    assert result.summary["converged"] and not result.summary["warnings"]


def test_an_image_registered_to_itself_by_mutual_information_stays_near():
    """With a smoothed histogram of so few voxels, the identity is not quite the minimum."""
    result = register(MOVING, MOVING, distance="mi")
    assert error(result, scenes.identity) < 0.2 and result.summary["converged"]


@pytest.mark.parametrize("preset", ["default", "claire"])
@pytest.mark.parametrize("shape", [(2, 2), (2, 2, 2), (3, 4, 5), (40, 2), (2, 30, 3)], ids=str)
def test_tiny_images(tmp_path, shape, preset):
    fixed, moving = np.random.default_rng(0).uniform(size=(2, *shape))
    options = {"preset": preset, "max_iterations": 5, "report": shape == (2, 2, 2)}
    result = register(fixed, moving, tmp_path, **options)
    assert result.apply(moving).shape == shape
    assert np.isfinite(voxels(tmp_path / "warp.nii.gz")).all()
    assert result.summary["folded_voxels"] == 0


@pytest.mark.parametrize("slices", [2, 5])
def test_thin_volumes(slices):
    shape = (*PLANE, slices)
    images = [scan(shape, f, centered(shape, 3.0)) for f in (scenes.flat_bend, scenes.identity)]
    assert error(register(*images)) < 0.3


def test_binary_images_of_a_small_object():
    """The object is rarer than the voxels that are clipped as outliers."""
    x, y = np.indices((150, 150))
    fixed, moving = (np.hypot(x - at, y - 70) < 2.1 for at in (60, 85))
    result = register(fixed, moving)
    assert result.apply_points([[85, 70]])[0] == pytest.approx([60, 70], abs=0.3)


SERIES = scenes.nifti(np.random.default_rng(0).uniform(size=(8, 8, 8, 2)), np.eye(4))
REFUSED = {
    "constant": ("fixed", filled(7), "constant"),
    "empty": ("moving", filled(0), "constant"),
    "all NaN": ("moving", filled(np.nan), "NaN"),
    "empty mask": ("fixed_mask", filled(0), "empty"),
    "NaN mask": ("moving_mask", filled(np.nan), "NaN|empty"),
    "fixed mask elsewhere": ("fixed_mask", filled(1, ELSEWHERE), "outside"),
    "moving mask elsewhere": ("moving_mask", filled(1, ELSEWHERE), "outside"),
    "volume and plane": ("moving", scan((8, 8, 8)), "3D"),
    "series": ("fixed", SERIES, "series"),
    "line": ("fixed", scenes.nifti(np.arange(9.0).reshape(9, 1, 1), np.eye(4)), "."),
}


@pytest.mark.mpi
@pytest.mark.parametrize("flaw", REFUSED)
def test_unusable_images_are_refused_on_all_ranks(comm, shared_tmp, flaw):
    role, image, cause = REFUSED[flaw]
    if comm.rank == 0:
        saved(image, shared_tmp / "bad.nii")
    comm.Barrier()
    arguments = {"fixed": FIXED, "moving": MOVING, role: shared_tmp / "bad.nii"}
    with pytest.raises(InputError, match=rf"bad\.nii.*({cause})"):
        register(**arguments, output=shared_tmp / "out")
    assert not (shared_tmp / "out").exists()


def test_a_mask_whose_background_is_nan():
    inside = voxels(FIXED) > 0.01
    masks = [np.where(inside, 1.0, outside) for outside in (0, np.nan)]
    spoiled = spoilt(FIXED, np.s_[:4, 20:50], 0.8)
    assert gap(*(register(spoiled, MOVING, fixed_mask=m, initial="none") for m in masks)) < 0.01


def test_a_bare_mask_of_another_shape_is_refused():
    with pytest.raises(InputError, match="mask.*no place in the world"):
        register(FIXED, MOVING, fixed_mask=np.ones(PLANE[::-1]))


def test_images_apart_need_an_alignment():
    with pytest.raises(InputError, match="do not overlap"):
        register(FIXED, scenes.nifti(voxels(MOVING), ELSEWHERE), initial="none")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    fixed, moving = saved(FIXED, folder / "fixed.nii"), saved(MOVING, folder / "moving.nii")
    register(fixed, moving, folder / "out", initial="none")
    saved(filled(3), folder / "flat.nii")
    return folder


def test_an_output_never_replaces_an_input(files, tmp_path):
    folder = shutil.copytree(files / "out", tmp_path / "out")
    result, warped, stored = (
        claire_mpi.load(folder),
        folder / "warped.nii.gz",
        folder / "registration.h5",
    )
    before = {path: path.read_bytes() for path in folder.iterdir()}
    (tmp_path / "link.nii.gz").symlink_to(warped)
    attempts = [
        lambda: register(FIXED, warped, folder, overwrite=True),
        lambda: register(FIXED, MOVING, folder, overwrite=True, fixed_mask=warped),
        lambda: result.apply(warped, tmp_path / "link.nii.gz"),
        lambda: result.apply(MOVING, warped, reference=warped),
        lambda: result.apply(MOVING, stored),
        lambda: result.export("jacobian", stored),
        lambda: result.export("residual", warped, moving=warped),
    ]
    for attempt in attempts:
        with pytest.raises(InputError, match="is an input"):
            attempt()
    assert before == {path: path.read_bytes() for path in folder.iterdir()}


def test_an_export_never_replaces_a_registered_image(files):
    with pytest.raises(InputError, match="is an input"):
        claire_mpi.load(files / "out").export("residual", files / "fixed.nii")


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda r, out: r.apply(MOVING, out, labels=True), "whole numbers"),
        (lambda r, out: r.apply(scan((8, 8, 8)), out), "3D"),
        (lambda r, out: r.apply(MOVING, out, smoothing=1), "labels"),
        (lambda r, out: r.apply(filled(1), out, labels=True, fill=9), "for images"),
        (lambda r, out: r.apply(MOVING, out, interpolation="cubik"), "cubic"),
        (lambda r, out: r.apply(MOVING, out.with_suffix(".xyz")), "must end in"),
        (lambda r, out: r.apply_points([[1, np.nan, 0]]), "finite"),
        (lambda r, out: r.apply_points([[1, 2, 3, 4]]), "rows"),
        (lambda r, out: r.apply_points([[1, 2, 3], [4]]), "rows"),
        (lambda r, out: r.export("jacobean", out), "jacobian"),
        (lambda r, out: r.export("ravens", out), "moving=FILE"),
        (lambda r, out: r.export("ravens", out, moving=filled(0)), "no label"),
        (lambda r, out: r.export("warp", out.with_suffix(".png")), "nii"),
        (lambda r, out: r.export("affine", out), "mat"),
        (lambda r, out: r.export("overlap", out, fixed=filled(1), moving=filled(1)), "csv"),
    ],
)
def test_misuse_of_a_result_writes_nothing(files, tmp_path, call, message):
    with pytest.raises(InputError, match=message):
        call(claire_mpi.load(files / "out"), tmp_path / "new.nii")
    assert not list(tmp_path.iterdir())


def test_applying_to_nan_and_to_a_constant(files):
    result = claire_mpi.load(files / "out")
    found = voxels(result.apply(spoilt(MOVING, (30, 30), np.nan)))
    assert np.abs(found - voxels(result.apply(MOVING))).max() < 0.2
    np.testing.assert_allclose(voxels(result.apply(filled(3)))[5:-5, 5:-5], 3, rtol=1e-5)


def test_what_is_no_result_is_refused(files, tmp_path):
    def damaged(name, change):
        with h5py.File(shutil.copy(files / "out/registration.h5", tmp_path / name), "r+") as file:
            change(file)
        return tmp_path / name

    (tmp_path / "cut.h5").write_bytes((files / "out/registration.h5").read_bytes()[:3000])
    paths = [tmp_path, tmp_path / "missing", files / "fixed.nii", tmp_path / "cut.h5"]
    paths += [
        damaged("newer.h5", lambda file: file.attrs.modify("format_version", 99)),
        damaged("no velocity.h5", lambda file: file.pop("velocity")),
        damaged("no affine.h5", lambda file: file.pop("affine")),
        damaged("no geometry.h5", lambda file: file.attrs.pop("fixed")),
    ]
    for path in paths:
        with pytest.raises(InputError, match=path.name):
            claire_mpi.load(path)


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    "words, name",
    [
        (["register", "fixed.nii", "flat.nii", "-o", "new"], "flat.nii"),
        (["apply", "out", "moving.nii", "--labels", "-o", "new.nii"], "moving.nii"),
        (["export", "out", "ravens", "--moving", "gone.nii", "-o", "new.nii"], "gone.nii"),
    ],
    ids=["register", "apply", "export"],
)
def test_commands_give_one_message(claire, files, words, name, ranks):
    (message,) = claire(*words, "-j", ranks, status=2, cwd=files).stderr.splitlines()
    assert name in message and not list(files.glob("new*"))


def test_odd_paths_stay_text(claire, tmp_path):
    name = "größe 脳 $(x); 'a' <b>&[*]"
    fixed, moving = saved(FIXED, tmp_path / f"{name}.NII.GZ".lower()), tmp_path / f"-{name}.nii"
    saved(MOVING, moving)
    words = ["-o", name, "--initial", "none", "-j", 2, "--", fixed.name, moving.name]
    claire("register", *words, cwd=tmp_path)
    assert json.loads((tmp_path / name / "summary.json").read_text())["converged"]
    assert "<b>&[" not in (tmp_path / name / "report.html").read_text()
    claire_mpi.load(tmp_path / name).export("residual", tmp_path / name / f"{name}.nii")
    assert np.abs(voxels(tmp_path / name / f"{name}.nii")).mean() < 0.02


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_wrong_petsc_option_gives_one_message(claire, tmp_path, ranks):
    paths = saved(FIXED, tmp_path / "f.nii"), saved(MOVING, tmp_path / "m.nii")
    words = "register", *paths, "-o", tmp_path / "out", "-j", ranks, "--solver", "nonlinear-cg"
    told = claire(*words, "-tao_ls_type", "foo", status=2).stderr
    assert told.count("PETSc option cannot be used") == 1 and "foo" in told
    assert "Traceback" not in told
