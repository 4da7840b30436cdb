"""Results, fields and linear transforms joined, against SimpleITK."""

import json

import nibabel
import numpy as np
import pytest
from chain_cases import box, image_on, linear_flow, motion, moved, result_of, texture, world
from numpy.testing import assert_allclose

import claire_mpi
from claire_mpi import InputError
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.headers import read_header
from claire_mpi.io.transforms import write_transform
from claire_mpi.maps.mapping import load_map
from claire_mpi.maps.transforms import Matrix
from claire_mpi.parallel.failure import on_root
from claire_mpi.workflows.compose import compose

sitk = pytest.importorskip("SimpleITK")

LPS = np.array([-1.0, -1.0, 1.0])


def write_field(path, geometry, function, intent="vector"):
    """The ITK field of a map of RAS points."""
    points, ndim = world(geometry), geometry.itk_ndim
    moves = (function(points) - points).T * (LPS if intent == "vector" else 1)
    values = moves[:, :ndim].reshape(*(*geometry.file_shape, 1)[:3], 1, ndim)
    image = nibabel.Nifti1Image(values.astype("f4"), geometry.affine)
    image.header.set_intent(intent)
    image.to_filename(path)


def itk_field(path):
    return sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))


def bend(points, ndim=3):
    moves = np.sin(points[[1, 0, 0]] / 7)
    moves[ndim:] = 0
    return points + moves


@pytest.mark.mpi
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_chain_moves_an_image_as_simpleitk_does(comm, shared_tmp, ndim):
    tilt, folder = int(ndim == 3), shared_tmp
    atlas, scan = box((30, 28, 26)[:ndim], 2, (0, 0, 10)), box((12, 11, 10)[:ndim], 1.7)
    between = box((24, 22, 23)[:ndim], 2, (5 * tilt, 0, -20))
    flow, _ = linear_flow(comm, between, np.diag([0.05, -0.03, 0.02 * tilt]))
    result = result_of(comm, (flow, Matrix(motion((0, 4 * tilt, 15), (1, 2, 0)))), between, atlas)
    result.save(folder / "first")

    def prepare():
        write_transform(folder / "turn.mat", motion((3 * tilt, 0, -25), (2, 0, tilt), 1), ndim)
        write_field(folder / "bend.nii", scan, lambda p: bend(p, ndim))
        image_on(atlas, texture).to_filename(folder / "atlas.nii")
        image_on(scan, texture).to_filename(folder / "scan.nii")

    on_root(comm, prepare)
    transforms = folder / "first", f"inverse:{folder}/turn.mat", folder / "bend.nii"
    compose(*transforms, output=folder / "all", comm=comm)
    turn = sitk.ReadTransform(folder / "turn.mat").GetInverse()
    peer = [itk_field(folder / "first/warp.nii.gz"), turn, itk_field(folder / "bend.nii")]
    images = [sitk.ReadImage(folder / name) for name in ("atlas.nii", "scan.nii")]
    expected = sitk.GetArrayFromImage(sitk.Resample(*images, sitk.CompositeTransform(peer))).T
    assert np.ptp(expected) > 1
    for source in folder / "all", folder / "all/warp.nii.gz":
        found = claire_mpi.load(source, comm=comm).apply(folder / "atlas.nii")
        assert_allclose(found.get_fdata(), expected, atol=2e-3)
        assert_allclose(found.affine, scan.affine, atol=1e-5)
    summary = json.loads((folder / "all/summary.json").read_text())
    assert summary["trusted"] and not summary["warnings"] and len(summary["links"]) == 3


@pytest.mark.parametrize("intent", ["vector", "displacement vector"])
def test_a_field_that_rotates_by_180_degrees_is_read_and_inverted(comm, shared_tmp, intent):
    grid, far, path = box((20, 21, 19)), motion((0, 20, 160), (90, 0, 5), 1.3), shared_tmp / "f.nii"
    on_root(comm, lambda: write_field(path, grid, lambda p: moved(far, bend(p)), intent))
    points = np.random.default_rng(0).uniform(-15, 15, (20, 3))
    there = claire_mpi.load(path, comm=comm).apply_points(points, inverse=True, space="lps")
    assert_allclose(there, [itk_field(path).TransformPoint(p) for p in points], atol=1e-3)
    back = compose(f"inverse:{path}", comm=comm)
    assert_allclose(back.apply_points(there, inverse=True, space="lps"), points, atol=5e-3)
    assert "--reference" in back.summary["warnings"][0] and back.summary["trusted"]
    assert back._fixed.holds(there.T * LPS[:, None]).all()


@pytest.mark.mpi
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_composite_file_of_ants(comm, shared_tmp, ndim):
    grid, folder = box((20, 21, 19)[:ndim], 2, (0, 0, 15)), shared_tmp

    def prepare():
        write_field(folder / "bend.nii", grid, lambda p: bend(p, ndim))
        write_transform(folder / "turn.mat", motion((0, 0, 25), (3, 1, 0)), ndim)
        both = [sitk.ReadTransform(folder / "turn.mat"), itk_field(folder / "bend.nii")]
        sitk.WriteTransform(sitk.CompositeTransform(both), folder / "Composite.h5")

    on_root(comm, prepare)
    points = np.random.default_rng(0).uniform(-12, 12, (20, ndim))
    result, peer = (
        compose(folder / "Composite.h5", comm=comm),
        sitk.ReadTransform(folder / "Composite.h5"),
    )
    found = result.apply_points(points, inverse=True, space="lps")
    assert_allclose(found, [peer.TransformPoint(p) for p in points], atol=1e-3)
    assert result._fixed.same_grid(grid) and not result.summary["warnings"]


@pytest.mark.mpi
def test_the_field_of_a_tilted_slice_is_read_back(comm, shared_tmp):
    one, two = box((16, 14), 2, (30, 0, 0)), box((15, 17), 2, (0, 20, 0))
    matrix = two.affine @ motion((0, 0, 5)) @ np.linalg.inv(one.affine)
    result = result_of(comm, (Matrix(matrix),), one, two)
    result.export("warp", shared_tmp / "warp.nii")
    found = claire_mpi.load(shared_tmp / "warp.nii", comm=comm).apply(image_on(two, texture))
    expected = result.apply(image_on(two, texture)).get_fdata()
    assert_allclose(np.squeeze(found.get_fdata()), expected, atol=1e-3)


@pytest.mark.parametrize("suffix", ["mha", "nrrd"])
def test_fields_in_itks_other_formats(comm, shared_tmp, suffix):
    path, points = shared_tmp / f"f.{suffix}", np.random.default_rng(0).uniform(-5, 5, (9, 3))

    def prepare():
        write_field(shared_tmp / "f.nii", box((9, 10, 11), 2, (10, 0, 30)), bend)
        sitk.WriteImage(sitk.ReadImage(shared_tmp / "f.nii"), path)

    on_root(comm, prepare)
    found = claire_mpi.load(path, comm=comm).apply_points(points, inverse=True, space="lps")
    assert_allclose(found, [itk_field(path).TransformPoint(p) for p in points], atol=1e-3)


def test_a_field_acts_on_files_as_itk_places_them(comm, shared_tmp):
    """The sform is ours and the qform ITK's."""
    paths = [shared_tmp / name for name in ("fixed.nii", "moving.nii")]

    def prepare():
        for path, degrees in zip(paths, (12, -20), strict=True):
            image = image_on(box((12, 13, 11)), texture)
            image.set_qform(
                motion((0, 0, degrees), (3, 0, 0)) @ image.affine, 1, update_affine=False
            )
            image.to_filename(path)

    on_root(comm, prepare)
    grids = [read_header(path).geometry for path in paths]
    assert grids[0].itk_affine is not None
    result = result_of(comm, [Matrix(motion((0, 5, 0), (0.3, 0, 0), 0.7))], *grids)
    result.export("warp", shared_tmp / "warp.nii")
    expected = result.apply(paths[1]).get_fdata()
    found = claire_mpi.load(shared_tmp / "warp.nii", comm=comm).apply(paths[1], reference=paths[0])
    assert_allclose(found.get_fdata(), expected, atol=1e-3)
    there_and_back = compose(
        result, f"inverse:{shared_tmp}/warp.nii", reference=paths[1], comm=comm
    )
    assert_allclose(there_and_back.apply_points([[1, 2, 3]]), [[1, 2, 3]], atol=1e-3)


def far_grids():
    return [Geometry((8, 9, 10), motion(shift=(100 * n, 0, 0))) for n in range(3)]


def test_transforms_that_do_not_meet_are_refused_with_an_order_that_does(comm, shared_tmp):
    a, b, c = far_grids()
    for name, fixed, moving in ("ab", b, a), ("cb", b, c):
        shift = Matrix(moving.affine @ np.linalg.inv(fixed.affine))
        result_of(comm, (shift,), fixed, moving).save(shared_tmp / name)
    ab, cb = (str(shared_tmp / name) for name in ("ab", "cb"))
    with pytest.raises(InputError, match=f"this order meets: {ab} inverse:{cb}$"):
        compose(ab, cb, output=shared_tmp / "out", comm=comm)
    assert not (shared_tmp / "out").exists()
    assert_allclose(compose(ab, f"inverse:{cb}", comm=comm).affine[:3, 3], [-200, 0, 0])
    with pytest.raises(InputError, match="is an input"):
        compose(ab, f"inverse:{cb}", output=cb, overwrite=True, comm=comm)
    # A linear transform closes the gap.
    assert compose(ab, motion(shift=(-100, 0, 0)), cb, comm=comm).summary["trusted"]


def test_on_one_grid_the_files_tell_the_order(comm):
    grid, still = box((8, 8)), (Matrix(np.eye(4)),)
    ab, bc, cb = (result_of(comm, still, grid, grid, files) for files in ("ba", "cb", "bc"))
    assert not compose(ab, bc, comm=comm).summary["warnings"]
    with pytest.raises(InputError, match="this order meets: 'link 2' 'link 1'"):
        compose(bc, ab, comm=comm)
    assert "'inverse:link 2'" in compose(ab, cb, comm=comm).summary["warnings"][0]
    assert not compose(ab, ("inverse", cb), comm=comm).summary["warnings"]


def test_a_file_without_a_place_joins_two_runs_that_placed_it_differently(comm):
    one, two = box((8, 9, 10)), box((8, 9, 10), 3, (0, 0, 90))
    first = result_of(comm, (), one, one, "ba")
    joined = compose(first, result_of(comm, (), two, two, "cb"), comm=comm)
    image = image_on(one, texture)
    assert_allclose(joined.apply(image).get_fdata(), image.get_fdata(), atol=1e-4)


def test_warnings_and_folds_are_passed_on(comm, shared_tmp):
    grid, path = box((24, 22)), shared_tmp / "folds.nii"
    doubted = result_of(comm, (), grid, grid, verdict="Check this result: it is made up.")
    assert compose(doubted, comm=comm).summary["verdict"].startswith("Check")
    on_root(comm, lambda: write_field(path, grid, lambda p: p + [[8], [0], [0]] * np.sin(p / 4)))
    summary = compose(path, comm=comm).summary
    assert summary["folded_voxels"] and not summary["trusted"]
    mirror = compose(np.diag([-1.0, 1, 1, 1]), reference=image_on(grid, texture), comm=comm)
    assert mirror.summary["trusted"]


@pytest.mark.mpi
def test_what_is_no_transform_is_refused(comm, shared_tmp):
    def prepare():
        nibabel.Nifti1Image(np.ones((5, 5, 5, 3), "f4"), np.eye(4)).to_filename(
            shared_tmp / "fsl.nii"
        )
        image_on(box((5, 5)), texture).to_filename(shared_tmp / "image.nii")
        write_transform(shared_tmp / "alone.mat", np.eye(4), 3)

    on_root(comm, prepare)
    faults = {"fsl.nii": "FSL", "image.nii": "is an image", "alone.mat": "--reference"}
    for name, fault in (faults | {"gone": "no such", "": "no finished"}).items():
        with pytest.raises(InputError, match=f"{name}: .*{fault}"):
            compose(shared_tmp / name, comm=comm)
    with pytest.raises(InputError, match="link 1: must be"):
        compose(np.zeros((4, 4)), comm=comm)
    flat, solid = (result_of(comm, (), grid, grid) for grid in (box((5, 5)), box((5, 5, 5))))
    with pytest.raises(InputError, match="is missing"):
        compose(flat, solid, comm=comm)


def test_a_linear_transform_is_applied_on_a_reference(comm, shared_tmp):
    matrix, grid, path = motion((4, 0, 20), (1, 2, 0)), box((6, 7, 5)), shared_tmp / "a.txt"
    on_root(comm, lambda: write_transform(path, matrix, 3))
    image, reference = image_on(box((40, 40, 40), 1), texture), image_on(grid, texture)
    found = load_map(path, comm, reference).apply(image, reference=reference, interpolation="cubic")
    assert_allclose(found.get_fdata().ravel(), texture(moved(matrix, world(grid))), atol=1e-3)


def test_the_jacobian_without_the_affine_part(comm, shared_tmp):
    grid, rate = box((9, 8, 7)), np.diag([0.1, 0.05, -0.02])
    flow, _ = linear_flow(comm, box((20, 20, 20)), rate)
    half = Matrix(motion((0, 0, 20), scale=1.1))
    result = result_of(comm, (half, flow, half), grid, grid)
    for alone, factor in (False, 1.1**6), (True, 1):
        result.export("jacobian", shared_tmp / f"{alone}.nii", without_affine=alone)
        found = nibabel.load(shared_tmp / f"{alone}.nii").get_fdata()
        assert_allclose(found, factor * np.exp(-np.trace(rate)), rtol=1e-3)
    with pytest.raises(InputError, match="is for warp"):
        result.export("affine", shared_tmp / "a.mat", without_affine=True)
