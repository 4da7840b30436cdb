"""`apply` and `export`, against SimpleITK, SciPy and NumPy, on an oblique, anisotropic pair."""

import csv
import json
import shutil
from types import SimpleNamespace

import nibabel
import numpy as np
import pytest
import scenes
from numpy.testing import assert_allclose, assert_array_equal
from scenes import centered, changed, moved, register, saved, scan, voxels
from scipy import ndimage

import claire_mpi
from claire_mpi import InputError
from claire_mpi.registration import phantom

sitk = pytest.importorskip("SimpleITK")

LPS = np.array([-1.0, -1.0, 1.0])
IDS = np.array([0, 3, 2**24 + 1, 2**24 + 2, 2**31 - 1], np.int32)
TURN = scenes.motion((0, 0, 12), (8, -5, 0), (1.05, 0.97, 1))


def regions(points):
    return (phantom.radius(points) < 0.8) * (1 + (points[0] > 3) + 2 * (points[1] > -8))


@pytest.fixture(scope="module", params=[3, 2], ids=["3D", "2D"])
def case(request, tmp_path_factory):
    folder, ndim = tmp_path_factory.mktemp("case"), request.param
    tilt, fine = int(ndim == 3), 1 if ndim == 3 else 2
    shapes = [tuple(fine * n for n in s[:ndim]) for s in ((38, 36, 26), (32, 44, 30))]
    grids = [
        centered(shapes[0], np.divide((4.5, 5.5, 6.5), fine), (10 * tilt, -8 * tilt, 20)),
        centered(shapes[1], np.divide((-6, 4.5, 5.5), fine), (-12 * tilt, 5 * tilt, -10)),
    ]

    def truth(points):
        return moved(TURN, (scenes.bend if ndim == 3 else scenes.flat_bend)(points))

    files = {}
    for side, *where in zip(
        ("fixed", "moving"), shapes, (truth, scenes.identity), grids, strict=True
    ):
        labels = changed(scan(*where, regions), lambda values: IDS[values.astype(int)])
        files[side] = saved(scan(*where), folder / f"{side}.nii")
        files[f"{side}_labels"] = saved(labels, folder / f"{side}_labels.nii")
    out = folder / "out"
    fresh = register(files["fixed"], files["moving"], out)
    loaded = claire_mpi.load(out)
    return SimpleNamespace(**files, ndim=ndim, truth=truth, out=out, fresh=fresh, result=loaded)


@pytest.fixture
def export(case, tmp_path):
    def run(what, suffix=".nii.gz", **inputs):
        case.result.export(what, tmp_path / f"{what}{suffix}", **inputs)
        return tmp_path / f"{what}{suffix}"

    return run


def field(path):
    return sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))


def resampled(image, reference, transform, how=sitk.sitkLinear):
    images = sitk.ReadImage(image), sitk.ReadImage(reference)
    return sitk.GetArrayFromImage(sitk.Resample(*images, transform, how)).T


def assert_same_image(found, expected, atol=1e-3):
    """But for the odd voxel that rounding puts on the other side of a face."""
    assert found.shape == expected.shape
    assert np.mean(np.abs(found.astype(float) - expected) > atol) < 2e-4


def vectors(path):
    """A field's RAS vectors (ndim, i, j, ...)."""
    values = np.squeeze(voxels(path))
    return np.moveaxis(values * LPS[: values.shape[-1]], -1, 0)


def numpy_jacobian(warp):
    moves, ndim = vectors(warp), len(vectors(warp))
    by_index = np.array([np.gradient(part) for part in moves])
    to_index = np.linalg.inv(nibabel.load(warp).affine[:ndim, :ndim])
    return np.eye(ndim) + np.einsum("ra...,ac->...rc", by_index, to_index)


def test_the_stored_result_is_the_fresh_one_and_is_right(case):
    assert scenes.error(case.result, case.truth, case.ndim) < 0.25
    assert scenes.gap(case.result, case.fresh, case.ndim) < 1e-5
    summary = json.loads((case.out / "summary.json").read_text())
    assert summary == case.result.summary == json.loads(json.dumps(case.fresh.summary))
    keys = "converged stop_reason objective relative_mismatch iterations gradients hessian_products"
    keys += " coarse_hessian_products pde_solves det_min det_max folded_voxels seconds ranks"
    assert {*keys.split(), "peak_mb_per_rank", "resumed", "settings"} <= set(summary)


def test_simpleitk_applies_the_warp(case, export):
    expected = resampled(case.moving, case.fixed, field(case.out / "warp.nii.gz"))
    assert_same_image(voxels(case.out / "warped.nii.gz"), expected)
    assert_same_image(voxels(case.result.apply(case.moving)), expected)
    assert_allclose(voxels(export("warp")), voxels(case.out / "warp.nii.gz"), atol=1e-4)


def test_simpleitk_applies_the_inverse_warp(case, export):
    expected = resampled(case.fixed, case.moving, field(export("inverse-warp")))
    assert_same_image(voxels(case.result.apply(case.fixed, inverse=True)), expected)


@pytest.mark.parametrize("suffix", [".mat", ".txt"])
def test_simpleitk_applies_the_affine_part(case, export, suffix):
    path = export("affine", suffix)
    alone = register(case.fixed, case.moving, initial=path, max_iterations=0)
    assert_allclose(alone.affine, case.result.affine, atol=1e-4)
    expected = resampled(case.moving, case.fixed, sitk.ReadTransform(path))
    assert_same_image(voxels(alone.apply(case.moving)), expected)


def test_images_on_other_grids(case, tmp_path):
    shape = (41, 47, 33)[: case.ndim]
    other = saved(scan(shape, affine=centered(shape, 3.1, (0, 0, 40))), tmp_path / "other.nii")
    expected = resampled(other, case.fixed, field(case.out / "warp.nii.gz"))
    assert_same_image(voxels(case.result.apply(other, fill=0, interpolation="linear")), expected)

    found, image = case.result.apply(case.moving, reference=other), nibabel.load(case.moving)
    assert_allclose(found.affine, nibabel.load(other).affine, atol=1e-5)
    points = scenes.found(case.result, scenes.world(shape, found.affine).reshape(3, -1))
    indices = moved(np.linalg.inv(image.affine), points)[: case.ndim]
    expected = ndimage.map_coordinates(voxels(image), indices, order=1).reshape(shape)
    assert_allclose(voxels(found), expected, atol=5e-3)


def test_cubic_is_nearer_the_truth_than_linear_and_nearest(case):
    def smooth(points):
        return np.cos(points / 14).sum(axis=0)

    moving, fixed = nibabel.load(case.moving), nibabel.load(case.fixed)
    points = scenes.found(case.result, scenes.world(fixed.shape, fixed.affine).reshape(3, -1))
    image, errors = scan(moving.shape, affine=moving.affine, anatomy=smooth), []
    for how in ("cubic", "linear", "nearest"):
        gaps = voxels(case.result.apply(image, interpolation=how)).ravel() - smooth(points)
        errors.append(np.abs(gaps[phantom.radius(points) < 0.9]).max())
    assert 25 * errors[0] < 5 * errors[1] < errors[2]


def test_a_series_moves_frame_by_frame(case, tmp_path):
    image = nibabel.load(case.moving)
    frames = voxels(image).reshape((*image.shape, 1)[:3])[..., None] * np.float32([1, 2, 3])
    series = scenes.nifti(frames, image.affine)
    series.header.set_zooms((*series.header.get_zooms()[:3], 2.5))
    case.result.apply(saved(series, tmp_path / "in.nii.gz"), tmp_path / "out.nii.gz")
    expected = voxels(case.out / "warped.nii.gz")[..., None] * [1, 2, 3]
    for found in (nibabel.load(tmp_path / "out.nii.gz"), case.result.apply(series)):
        assert_allclose(np.squeeze(voxels(found)), expected, atol=1e-4)
        assert found.header.get_zooms()[3] == 2.5


def test_points_go_where_simpleitk_sends_them_and_come_back(case):
    ndim, transform = case.ndim, field(case.out / "warp.nii.gz")
    # At the field's nodes, as SimpleITK's linear interpolation between them has its own error.
    affine = nibabel.load(case.fixed).affine
    nodes = np.rint(moved(np.linalg.inv(affine), scenes.landmarks(ndim)[:, :200]))
    points = (moved(affine, nodes).T * LPS)[:, :ndim]
    there = case.result.apply_points(points, inverse=True, space="lps")
    assert_allclose(there, [transform.TransformPoint(p) for p in points], atol=1e-3)
    assert_allclose(case.result.apply_points(there, space="lps"), points, atol=0.01)
    in_ras = case.result.apply_points(points * LPS[:ndim], inverse=True)
    assert_allclose(in_ras * LPS[:ndim], there, atol=1e-9)
    assert case.result.apply_points(np.empty((0, 3))).shape == (0, 3)


def test_far_points_follow_the_affine_part(case):
    points = np.array([[900.0, 0, 0], [-2000, 5000, 0]]).T
    assert_allclose(scenes.found(case.result, points), moved(case.result.affine, points), atol=1e-6)


@pytest.mark.parametrize("space", ["ras", "lps"])
def test_a_table_keeps_its_other_columns(case, tmp_path, space):
    (tmp_path / "in.csv").write_text('name,x,y,z\n"a, b",10,-20,0\n=c,-31.5,4,0\n')
    case.result.apply(tmp_path / "in.csv", tmp_path / "out.csv", space=space)
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    expected = case.result.apply_points([[10, -20, 0], [-31.5, 4, 0]], space=space)
    assert rows[0]["name"] == "a, b"
    assert_allclose([[float(row[axis]) for axis in "xyz"] for row in rows], expected, atol=1e-3)
    assert_allclose(case.result.apply(tmp_path / "in.csv", space=space), expected, atol=1e-9)


@pytest.mark.parametrize("inverse", [False, True])
def test_labels_by_nearest_neighbour_are_simpleitks(case, export, inverse):
    labels, onto = (case.fixed_labels, case.moving) if inverse else (case.moving_labels, case.fixed)
    warp = field(export("inverse-warp" if inverse else "warp"))
    found = voxels(case.result.apply(labels, labels=True, inverse=inverse))
    assert found.dtype == np.int32
    assert_same_image(found, resampled(labels, onto, warp, sitk.sitkNearestNeighbor), 0)


@pytest.mark.parametrize("how", [{"interpolation": "linear"}, {"smoothing": 0.6}], ids=str)
def test_smooth_labels_are_exact_ids(case, how):
    found = voxels(case.result.apply(case.moving_labels, labels=True, **how))
    assert_array_equal(np.unique(found), IDS)
    expected = voxels(case.fixed_labels)
    assert np.mean((found == expected)[expected > 0]) > 0.88


@pytest.mark.parametrize(
    "dtype, ids",
    [("f4", [0, 1, 2, 70000, -4]), ("f8", IDS), ("u8", [0, 5, 2**63 + 1, 2**63 + 2, 2**53 + 1])],
    ids=["float", "double", "uint64"],
)
def test_labels_of_other_types(case, export, dtype, ids):
    ids = np.array(ids, dtype)
    fixed, moving = (
        changed(nibabel.load(path), lambda values: ids[np.searchsorted(IDS, values)])
        for path in (case.fixed_labels, case.moving_labels)
    )
    expected = ids[np.searchsorted(IDS, voxels(case.result.apply(case.moving_labels, labels=True)))]
    assert voxels(case.result.apply(moving, labels=True)).tolist() == expected.tolist()
    rows = json.loads(export("overlap", ".json", fixed=fixed, moving=moving).read_text())
    assert [row["label"] for row in rows[:-1]] == [str(int(i)) for i in np.sort(ids[1:])]
    assert min(row["dice"] for row in rows) > 0.8


def test_jacobians_are_those_of_the_written_warp(case, export):
    tensor = numpy_jacobian(case.out / "warp.nii.gz")
    determinant, summary = np.linalg.det(tensor), case.result.summary
    assert_allclose(voxels(export("jacobian")), determinant, atol=1e-4)
    assert_allclose(voxels(export("log-jacobian")), np.log(determinant), atol=1e-4)
    assert_allclose(voxels(export("deformation-gradient")).reshape(tensor.shape), tensor, atol=1e-4)
    expected = determinant.min(), determinant.max()
    assert_allclose((summary["det_min"], summary["det_max"]), expected, atol=1e-4)


def test_the_flow_of_the_velocity_and_the_affine_part_make_the_map(case, export):
    path, ndim = export("velocity"), case.ndim
    velocity, to_index = vectors(path), np.linalg.inv(nibabel.load(path).affine)

    def at(points):
        indices = moved(to_index, points)[:ndim]
        values = [ndimage.map_coordinates(part, indices, mode="nearest") for part in velocity]
        return np.pad(values, [(0, 3 - ndim), (0, 0)])

    points = scenes.landmarks(ndim)
    for _ in range(4):
        points = points - at(points - at(points) / 8) / 4
    # The solver has its own time steps, and interpolates the map between them.
    assert scenes.error(case.result, lambda _: moved(case.result.affine, points), ndim) < 0.02


def volume(image):
    return abs(np.prod(nibabel.load(image).header.get_zooms()[: nibabel.load(image).ndim][:3]))


def test_ravens_and_modulation_keep_each_volume(case, export):
    maps = voxels(export("ravens", moving=case.moving_labels))
    sizes = np.unique(voxels(case.moving_labels), return_counts=True)[1][1:] * volume(case.moving)
    assert_allclose(maps.reshape(-1, 4).sum(axis=0) * volume(case.fixed), sizes, rtol=0.01)
    for inverse, source, target in (
        (False, case.moving, case.fixed),
        (True, case.fixed, case.moving),
    ):
        mass = voxels(case.result.apply(source, modulate=True, inverse=inverse)).sum()
        assert mass * volume(target) == pytest.approx(
            voxels(source).sum() * volume(source), rel=0.01
        )


def test_residual(case, export):
    warped = resampled(case.moving, case.fixed, field(case.out / "warp.nii.gz"))
    expected = warped / voxels(case.moving).max() - voxels(case.fixed) / voxels(case.fixed).max()
    assert_same_image(voxels(export("residual")), expected)


def test_overlap_is_simpleitks(case, export):
    path = export("overlap", ".csv", fixed=case.fixed_labels, moving=case.moving_labels)
    rows = {row.pop("label"): row for row in csv.DictReader(path.read_text().splitlines())}
    fixed, found = voxels(case.fixed_labels), case.result.apply(case.moving_labels, labels=True)
    masks = {str(i): (voxels(found) == i, fixed == i) for i in IDS[1:]}
    masks["union"] = voxels(found) > 0, fixed > 0
    assert list(rows) == list(masks)
    for label, pair in masks.items():
        peer = sitk.LabelOverlapMeasuresImageFilter()
        peer.Execute(*(sitk.GetImageFromArray(mask.astype("u1")) for mask in pair))
        expected = peer.GetDiceCoefficient(), peer.GetFalseDiscoveryRate()
        expected += (peer.GetFalseNegativeError(),)
        assert_allclose([float(value) for value in rows[label].values()], expected, atol=1e-6)


def test_the_result_file_alone_is_enough(case, tmp_path):
    result = claire_mpi.load(shutil.copy(case.out / "registration.h5", tmp_path / "kept.h5"))
    result.save(tmp_path / "again")
    assert_array_equal(voxels(tmp_path / "again/warp.nii.gz"), voxels(case.out / "warp.nii.gz"))
    with pytest.raises(InputError, match="overwrite"):
        result.save(tmp_path / "again")


def test_a_bare_array_takes_the_place_of_the_image_of_its_shape(case):
    array = voxels(case.moving)
    assert_allclose(case.result.apply(array), voxels(case.out / "warped.nii.gz"), atol=1e-5)
    with pytest.raises(InputError, match="no place in the world"):
        case.result.apply(array.T)


def test_the_commands_do_what_the_functions_do(case, claire, export, tmp_path):
    output = tmp_path / "labels.nii.gz"
    claire("apply", case.out, case.fixed_labels, "--labels", "--inverse", "-o", output)
    expected = case.result.apply(case.fixed_labels, labels=True, inverse=True)
    assert_array_equal(voxels(output), voxels(expected))
    claire("export", case.out, "jacobian", "-o", output, "-j", case.ndim - 1)
    assert_allclose(voxels(output), voxels(export("jacobian")), atol=1e-4)
