"""Scans as people have them: any storage, place, contrast, mask and number of channels."""

import nibabel
import numpy as np
import pytest
import scenes
from PIL import Image
from scenes import PLANE, VOLUME, centered, changed, error, gap, moved, register, scan

import claire_mpi
from claire_mpi.registration import phantom

PAIR = scenes.pair()
CLOSE, SAME = 0.25, 0.02


@pytest.fixture(scope="module")
def plain():
    return register(*PAIR)


def stored_as(image, axes, flips):
    turned = image.as_reoriented(np.column_stack([axes, flips]))
    return scenes.nifti(scenes.voxels(turned), turned.affine)


def test_axis_order_and_direction_do_not_matter():
    fixed, moving = scenes.pair(3)
    turned = stored_as(fixed, (2, 0, 1), (-1, 1, 1)), stored_as(moving, (1, 0, 2), (1, -1, -1))
    assert gap(register(*turned), register(fixed, moving), 3) < SAME


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_size_of_the_world_does_not_matter(plain, scale):
    small = [scenes.nifti(scenes.voxels(i), np.diag([scale] * 3 + [1]) @ i.affine) for i in PAIR]
    result = register(*small)
    assert error(plain, lambda points: scenes.found(result, points * scale) / scale) < SAME


def test_a_stated_unit_is_converted(plain):
    metres = scenes.nifti(scenes.voxels(PAIR[1]), np.diag([1e-3] * 3 + [1]) @ PAIR[1].affine)
    metres.header.set_xyzt_units("meter")
    assert gap(register(PAIR[0], metres), plain) < SAME


def test_a_distant_origin_does_not_matter(plain):
    shift = scenes.motion(shift=(9000, -21000, 0))
    result = register(*(scenes.nifti(scenes.voxels(i), shift @ i.affine) for i in PAIR))
    assert error(plain, lambda p: scenes.found(result, moved(shift, p)) - shift[:3, 3:]) < SAME


@pytest.mark.parametrize("scale, offset", [(2000, -1000), (1e-12, 0), (1e30, 0), (100, 3e4)])
def test_offset_and_scale_of_intensities_do_not_matter(plain, scale, offset):
    moving = changed(PAIR[1], lambda values: values * np.float32(scale) + np.float32(offset))
    assert gap(register(PAIR[0], moving), plain) < SAME


def test_different_oblique_sheared_and_thick_grids():
    sheared = centered((44, 46, 20), (4.5, 4.5, 9), (-15, 10, 0), (5, 0, -3))
    sheared[:3, 2] += 0.15 * sheared[:3, 0]
    fixed = scan((34, 36, 32), scenes.bend, centered((34, 36, 32), (5, 5.5, 5), (10, 0, 25)))
    assert error(register(fixed, scan((44, 46, 20), affine=sheared)), scenes.bend, 3) < CLOSE


@pytest.mark.parametrize("initial", ["rigid", "affine"])
@pytest.mark.parametrize("angles", [(0, 0, 30), (30, 0, 0), (-17, 18, -17)], ids=str)
def test_alignment_from_no_overlap_and_thirty_degrees(angles, initial):
    truth = scenes.motion(angles, (400, -250, 90), 1 if initial == "rigid" else (1.08, 0.93, 1))
    grid = centered((34, 34, 34), center=truth[:3, 3])
    moving = scan((34, 34, 34), lambda points: moved(np.linalg.inv(truth), points), grid)
    result = register(scan(VOLUME), moving, initial=initial, max_iterations=0)
    points = scenes.landmarks(3)
    assert scenes.distance(moved(result.affine, points), moved(truth, points)) < 1.0
    if initial == "rigid":
        np.testing.assert_allclose(np.linalg.svd(result.affine[:3, :3])[1], 1)


@pytest.mark.parametrize("ndim, angles", [(2, (0, 0, 170)), (3, (0, 0, 180)), (3, (95, 180, 0))])
def test_a_header_that_is_wrong_by_right_angles(ndim, angles):
    def lopsided(points):
        return phantom.head(points, 2) * (points[0] + 0.6 * points[1] + 0.3 * points[2] < 25)

    fixed, turn = scan(PLANE if ndim == 2 else VOLUME, anatomy=lopsided), scenes.motion(angles)
    result = register(fixed, scenes.nifti(scenes.voxels(fixed), turn @ fixed.affine))
    assert error(result, lambda points: moved(turn, points), ndim) < CLOSE
    # A large turn after which the images agree is no cause for doubt.
    assert result.summary["trusted"] and result.summary["motion"]["turn_degrees"] > 160


def test_a_symmetric_object_is_not_rotated():
    i, j = np.indices((64, 64))
    blobs = [np.exp(-((i - a) ** 2 + (j - b) ** 2) / 80) for a, b in ((30, 32), (34, 31))]
    assert np.allclose(register(*blobs).affine[:2, :2], np.eye(2), atol=0.02)


@pytest.mark.parametrize("distance", ["lncc", "mi"])
def test_the_map_holds_alignment_and_deformation(distance):
    turn = scenes.motion((0, 0, -30), (300, 40, 0))
    moving = scenes.nifti(scenes.voxels(PAIR[1]), turn @ PAIR[1].affine)
    result = register(PAIR[0], moving, distance=distance)
    assert error(result, lambda points: moved(turn, scenes.flat_bend(points))) < CLOSE


@pytest.mark.parametrize("suffix", [".mat", ".tfm"])
def test_an_itk_transform_stands_in_for_the_alignment(tmp_path, suffix):
    sitk = pytest.importorskip("SimpleITK")
    transform = sitk.Euler3DTransform((5, -3, 8), 0.3, -2.0, 1.5, (40, 10, -70))
    sitk.WriteTransform(transform, tmp_path / f"start{suffix}")
    lps, corners = np.array([-1, -1, 1.0]), np.eye(4, 3)
    images = [lps * transform.TransformPoint(lps * corner) for corner in corners]
    truth = np.eye(4)
    truth[:3] = np.linalg.solve(np.c_[corners, np.ones(4)], images).T

    fixed, moving = scenes.pair(3)
    moving = scenes.nifti(scenes.voxels(moving), truth @ moving.affine)
    result = register(fixed, moving, initial=tmp_path / f"start{suffix}")
    np.testing.assert_allclose(result.affine, truth, atol=1e-4)
    assert error(result, lambda points: moved(truth, scenes.bend(points)), 3) < CLOSE


@pytest.mark.parametrize("side", [np.s_[:, :2], np.s_[:, -2:]], ids=["still", "moving"])
def test_nothing_wraps_round_where_tissue_meets_the_border(side):
    """A CT whose field of view lies within the head. One side moves, the opposite one does not."""

    def push(points):
        return points + np.array([-5, 0, 0]).reshape(3, *[1] * (points.ndim - 1)) * (
            0.5 + 0.5 * np.tanh(points[0] / 15)
        )

    def ct(points):
        return 2000 * phantom.head(points) - 1000

    shape, affine = (56, 64), centered((56, 64), 1.5)
    fixed, moving = (scan(shape, f, affine, ct) for f in (push, scenes.identity))
    result = register(fixed, moving, initial="none")
    assert error(result, push, points=scenes.world(shape, affine)[side].reshape(3, -1)) < CLOSE
    marked = np.zeros(shape, "f4")
    marked[:4] = 1
    assert not scenes.voxels(result.apply(scenes.nifti(marked, affine), fill=0))[10:].any()


def test_what_comes_from_beyond_a_ct_is_air():
    fixed = scan(PLANE, affine=centered(PLANE, 4.0))
    ct = changed(PAIR[1], lambda values: 2000 * values - 1000)
    warped = scenes.voxels(register(fixed, ct, initial="none").apply(ct))
    assert warped[0, 0] == pytest.approx(-1000, abs=1) == warped[-1, -1]


def test_mutual_information_matches_another_contrast():
    affine = centered((120, 136), 1.5)
    fixed = scan((120, 136), scenes.flat_bend, affine)
    moving = changed(scan((120, 136), affine=affine), lambda values: np.cos(5 * values))
    assert error(register(fixed, moving, distance="mi")) < CLOSE
    assert error(register(fixed, moving, distance="ssd", initial="none", max_iterations=5)) > 1


def test_local_correlation_withstands_a_bias_field():
    moving = changed(PAIR[1], lambda values: values * np.linspace(0.4, 1.6, PLANE[1], dtype="f4"))
    local, plain = (
        error(register(PAIR[0], moving, distance=name, adapt="none")) for name in ("lncc", "ssd")
    )
    # A ramp within a window still counts, so some of the bias remains.
    assert local < min(1.5 * CLOSE, plain / 5)


@pytest.mark.parametrize("own_grid", [True, False])
@pytest.mark.parametrize("side", [0, 1], ids=["fixed", "moving"])
def test_a_mask_hides_a_lesion(side, own_grid):
    def reach(points):
        return np.hypot(points[0] - 22, points[1] + 25)

    images = list(PAIR)
    lesion = reach(scenes.world(PLANE, PAIR[0].affine)) < 13
    images[side] = changed(PAIR[side], lambda values: np.where(lesion, np.float32(0.9), values))
    shape = PLANE if own_grid else (110, 100)
    affine = centered(shape) if own_grid else centered(shape, 2.3, (0, 0, 20))
    mask = scan(shape, affine=affine, anatomy=lambda points: 255 * (reach(points) > 18))
    near = scenes.landmarks()[:, reach(scenes.landmarks()) < 25]

    # Within the hole only the regularizer acts, and a loose solve leaves it unfinished.
    options = {"distance": "ssd", "initial": "none", "tolerance": 5e-3, "objective_tolerance": 1e-5}
    misled = register(*images, **options)
    masked = register(*images, **options, **{("fixed_mask", "moving_mask")[side]: mask})
    assert error(masked, points=near) < min(CLOSE, error(misled, points=near) / 3)


def test_channels_count_by_their_weights():
    """The main pair asks for a shift to one side, the second for one to the other."""
    shifts = [scenes.motion(shift=(x, 0, 0)) for x in (2, -2)]
    first, second = (scan(PLANE, lambda points, m=m: moved(m, points)) for m in shifts)
    options = {"channel": [(second, PAIR[1])], "distance": "ssd", "initial": "none"}
    for weights, expected in (((1, 0), 2), ((1, 1), 0), ((1, 3), -1), ((0, 5), -2)):
        result = register(first, PAIR[1], channel_weights=weights, **options)
        moves = scenes.found(result, scenes.landmarks()) - scenes.landmarks()
        assert moves[0].mean() == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("solver", ["lbfgs", "gogn"])
def test_channels_complete_each_other(solver):
    def stripes(axis, shape):
        def anatomy(points):
            return np.sin(points[axis] / 5)

        grid = centered(shape, 180 / shape[0])
        return tuple(scan(shape, f, grid, anatomy) for f in (scenes.flat_bend, scenes.identity))

    options = {"initial": "none", "solver": solver}
    assert error(register(*stripes(0, PLANE), **options)) > 1.5 * CLOSE
    assert error(register(*stripes(0, PLANE), channel=[stripes(1, (75, 85))], **options)) < CLOSE


@pytest.mark.parametrize(
    "suffix, dtype, colour",
    [(".png", "u1", False), (".png", "u2", False), (".jpg", "u1", True), (".tif", "f4", False)],
)
def test_pictures(tmp_path, suffix, dtype, colour):
    paths, top = [tmp_path / f"{n}{suffix}" for n in "ab"], 60000 if dtype == "u2" else 250
    for path, image in zip(paths, PAIR, strict=True):
        pixels = top * scenes.voxels(image).T
        pixels = pixels[..., None] * (1, 0.8, 0.5) if colour else pixels
        Image.fromarray(pixels.astype(dtype)).save(path, **{"quality": 95} if colour else {})
    result = register(*paths, tmp_path / "out")

    to_world = PAIR[0].affine
    pixels = moved(np.linalg.inv(to_world), scenes.landmarks())[:2]
    found = result.apply_points(pixels.T, inverse=True, space="lps").T
    found = moved(to_world, np.vstack([found, 0 * found[:1]]))
    assert scenes.distance(found, scenes.flat_bend(scenes.landmarks())) < CLOSE * scenes.VOXEL[2]
    warped = tmp_path / "out" / ("warped.tif" if dtype == "f4" else "warped.png")
    fixed, moving, warped = (np.array(Image.open(p), float) for p in (*paths, warped))
    assert np.linalg.norm(warped - fixed) < 0.4 * np.linalg.norm(moving - fixed)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_single_slices_of_oblique_volumes(tmp_path, axis):
    tilt = scenes.motion((50, -20, 10), (7, 8, 9))
    columns = np.insert([0, 1, 3], axis, 2)
    fixed, moving = (
        scenes.nifti(np.expand_dims(scenes.voxels(image), axis), (tilt @ image.affine)[:, columns])
        for image in PAIR
    )
    result = register(fixed, moving, tmp_path)
    points = scenes.landmarks()
    found = scenes.found(result, moved(tilt, points))
    assert scenes.distance(found, moved(tilt, scenes.flat_bend(points))) < CLOSE * scenes.VOXEL[2]
    assert nibabel.load(tmp_path / "warped.nii.gz").shape == fixed.shape


def test_paths_images_and_arrays_give_one_map(tmp_path):
    arrays = [scenes.voxels(image) for image in PAIR]
    images = [scenes.nifti(array, np.eye(4)) for array in arrays]
    paths = [str(scenes.saved(i, tmp_path / f"{n}.nii.gz")) for n, i in enumerate(images)]
    warped = [
        register(fixed, moving, initial="none").apply(moving)
        for fixed, moving in (arrays, images, paths)
    ]
    assert isinstance(warped[0], np.ndarray)
    for image in warped[1:]:
        np.testing.assert_allclose(image.get_fdata(), warped[0], atol=1e-5)
    assert np.linalg.norm(warped[0] - arrays[0]) < 0.4 * np.linalg.norm(arrays[1] - arrays[0])
    for array, image in zip(arrays, PAIR, strict=True):
        np.testing.assert_array_equal(array, scenes.voxels(image))


def test_a_config_file_gives_options_and_keywords_override_it(tmp_path):
    (tmp_path / "my.toml").write_text('distance = "ncc"\nbeta = 0.5\ninitial = "none"\n')
    settings = register(*PAIR, config=tmp_path / "my.toml", beta=0.01).summary["settings"]
    assert (settings["distance"], settings["beta"]) == ("ncc", 0.01)
    with pytest.raises(claire_mpi.InputError, match="regularizer"):
        register(*PAIR, regulariser="h2")
