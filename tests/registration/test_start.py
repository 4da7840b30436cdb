"""The first alignment on its own, against the matrices that made the images."""

from functools import cache, partial

import numpy as np
import pytest
import scenes
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scenes import PLANE, VOLUME, centered, motion, moved, scan
from scipy import ndimage
from start_cases import found, lopsided, miss, pair_of, seen_through

from claire_mpi.io.geometry import Geometry
from claire_mpi.parallel.communicator import communicator
from claire_mpi.registration import phantom
from claire_mpi.registration.affine import alignment, fit, motions, search, terms, views

SECTION = (84, 84)
MIRROR = np.diag([-1.0, 1, 1, 1])


@pytest.mark.parametrize(
    "angle, scale, mirror", [(137, 1, 1), (-64, 1, -1), (0, 1.9, 1), (200, 0.55, -1)], ids=str
)
def test_a_section_at_any_angle_size_and_face(angle, scale, mirror):
    truth = motion((0, 0, angle), (9, -12, 0), (mirror * scale, scale, 1))
    grid = centered(SECTION, 2.5 * max(scale, 1))
    moving = seen_through(truth, SECTION, grid, lambda points: np.cos(4 * lopsided(points)))
    matrix = found(scan(SECTION, affine=centered(SECTION, 2.5), anatomy=lopsided), moving).matrix
    assert miss(matrix, truth, 2) < 0.15 * scale
    assert motions.mirrors(matrix) == (mirror < 0)


def test_a_volume_of_another_size_that_lies_askew():
    truth = motion((25, -20, 10), (12, 0, -6), 0.62)
    moving = seen_through(truth, (44, 44, 44), centered((44, 44, 44), 4.0))
    assert miss(found(scan(VOLUME), moving, "similarity").matrix, truth, 3) < 0.05


@pytest.mark.parametrize("shape, shift", [((40, 40, 40), (11, -9, 5)), ((90, 90), (-38, 21, 0))])
def test_sparse_beads_of_which_a_part_is_shared(shape, shift):
    random = np.random.default_rng(1)
    field = ndimage.gaussian_filter(1.0 * (random.random(np.multiply(shape, 2)) < 3e-3), 1.2)
    corners = np.floor_divide(shape, 2) + [shift[: len(shape)], [0] * len(shape)]
    fixed, moving = (
        scenes.nifti(field[tuple(map(slice, c, c + shape))], np.eye(4)) for c in corners
    )
    np.testing.assert_allclose(found(fixed, moving, "rigid").matrix, motion(shift=shift), atol=0.05)


@pytest.mark.parametrize(
    "shape, center",
    [((36, 40, 7), (0, 0, 22)), ((16, 16, 16), (20, -25, 8))],
    ids=["slab", "block"],
)
def test_a_part_that_its_header_puts_in_the_wrong_place(shape, center):
    truth = motion((0, 0, 4), center)
    part = scan(shape, lambda points: moved(truth, points), centered(shape, 4.0))
    whole = scan((42, 48, 40), affine=centered((42, 48, 40), 4.0))
    points = scenes.world(shape, part.affine).reshape(3, -1)
    assert miss(found(part, whole).matrix, truth, 3, points) < 0.15


def brain(points):
    return phantom.head(points) * (0.5 + 0.5 * np.tanh((0.86 - phantom.radius(points)) * 60))


@pytest.mark.parametrize(
    "anatomy",
    [
        phantom.head,
        lambda p: brain(p) * (p[0] > 0),
        lambda p: brain(p) + 2 * (np.hypot(p[0] - 20, p[1] + 15) < 14),
        lambda p: brain(p) + 5 * (np.hypot(p[0] - 70, p[1] - 75) < 6),
        lambda p: brain(p) * np.exp(p[1] / 70),
        lambda p: 1 - brain(p),
    ],
    ids=["skull", "half", "lesion", "marker", "shading", "inverted"],
)
def test_what_only_one_image_shows_does_not_drag_the_fit(anatomy):
    shape, truth = (100, 112), motion((0, 0, 7), (5, -4, 0), (1.04, 0.97, 1))
    grid = centered(shape, 1.8)
    moving = seen_through(truth, shape, grid, anatomy)
    assert miss(found(scan(shape, affine=grid, anatomy=brain), moving).matrix, truth, 2) < 0.15


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_noisy_rescan_stays_where_it_is(ndim):
    random, image = np.random.default_rng(0), scan(PLANE if ndim == 2 else VOLUME)
    noisy = (scenes.changed(image, lambda v: v + random.normal(0, 0.05, v.shape)) for _ in "fm")
    assert miss(found(*noisy).matrix, np.eye(4), ndim) < 0.05


def test_thick_slices_of_an_unmoved_head_are_not_scaled():
    thin = scan((60, 70), affine=centered((60, 70), 2.5))
    means = scenes.voxels(thin).reshape(60, 14, 5).mean(axis=2)
    matrix = found(thin, scenes.nifti(means, centered((60, 14), (2.5, 12.5, 1)))).matrix
    np.testing.assert_allclose(matrix[:2, :2], np.eye(2), atol=0.004)


def test_a_noisy_ellipse_is_neither_rotated_nor_mirrored():
    random = np.random.default_rng(0)

    def ellipse(points):
        return np.tanh(20 - 20 * phantom.radius(points)) + random.normal(0, 0.1, points.shape[1:])

    truth = motion(shift=(7, -5, 0))
    moving = seen_through(truth, PLANE, centered(PLANE), ellipse)
    matrix = found(scan(PLANE, anatomy=ellipse), moving, "rigid").matrix
    # Its outline tells an ellipse's place well, but its angle only roughly.
    assert np.degrees(motions.angle_of(matrix)) < 2 and not motions.mirrors(matrix)
    assert miss(matrix, truth, 2, np.zeros((3, 1))) < 0.1


def test_a_brain_is_not_stretched_to_the_scalp_of_another_subject(claire_data):
    head, stripped = (
        claire_data / "multimodal/chris_t1.nii.gz",
        claire_data / "nirep/half/na01.nii.gz",
    )
    # NIREP's brain is large by its header: it fits this scalp at 1.23, and this brain at 1.5.
    assert 1.4 < motions.scale_of(found(head, stripped).matrix) < 1.6


def test_a_mirrored_volume_is_told_of_but_not_mirrored():
    fixed = scan(VOLUME, anatomy=lopsided)
    result = found(fixed, scenes.nifti(scenes.voxels(fixed), MIRROR @ fixed.affine))
    assert result.mirror_fits_better and not motions.mirrors(result.matrix)
    assert not bent(3).mirror_fits_better


def unlike(ndim):
    """Two grids, and a bend that no matrix can undo."""
    fixed, shape = scenes.pair(ndim)[0], (26, 30, 27) if ndim == 3 else (75, 70)
    return fixed, scan(shape, affine=centered(shape, 6.5 if ndim == 3 else 2.7, (0, 0, 20)))


@cache
def bent(ndim):
    return found(*unlike(ndim))


@pytest.mark.parametrize("ndim", [2, 3])
def test_exchanging_the_images_gives_the_inverse(ndim):
    back = found(*unlike(ndim)[::-1]).matrix
    assert miss(np.linalg.inv(back), bent(ndim).matrix, ndim) < 1e-3


def test_the_objective_is_symmetric_whichever_image_leads():
    (one, two), generators = small_views(2), motions.generators("affine", 2)
    there, back = (
        fit.fit(both, [1.0], np.eye(3), generators, 1e-4) for both in ((one, two), (two, one))
    )
    moves = (back @ there - np.eye(3))[:2] @ np.vstack([one.box.corners, np.ones(4)])
    assert np.abs(moves).max() < 0.01 * scenes.VOXEL[2]


@pytest.mark.mpi
def test_any_number_of_ranks_finds_the_same(comm, ndim=3):
    alone = found(*unlike(ndim), comm=communicator(MPI.COMM_SELF)) if comm.rank == 0 else None
    assert miss(bent(ndim).matrix, comm.bcast(alone).matrix, ndim) < 0.01


def test_a_neighbours_matrix_is_refined_without_a_search(monkeypatch):
    monkeypatch.delattr(alignment, "Search")
    truth, near = motion((3, 95, -4), (5, 8, -3)), motion((0, 91, 0), (0, 4, 0), 1.03)
    moving = seen_through(truth, (34, 34, 34), centered((34, 34, 34)))
    matrix = found(scan(VOLUME), moving, "rigid", start=near, exact=True).matrix
    assert miss(matrix, truth, 3) < 0.02
    np.testing.assert_allclose(np.linalg.svd(matrix[:3, :3])[1], 1)


def test_slices_that_are_tilted_against_each_other_meet():
    fixed, tilt = scan(PLANE), motion((20, -10, 5), (4, 6, 30))
    moving = scenes.nifti(scenes.voxels(fixed), tilt @ fixed.affine)
    assert miss(found(fixed, moving, "rigid").matrix, tilt, 2) < 0.01


def described(matrix, geometry):
    return vars(alignment.motion(alignment.Alignment(matrix), matrix, geometry))


def test_the_figures_of_a_motion():
    grid = Geometry(VOLUME, centered(VOLUME, center=(0, 0, 50)))
    figures = described(motion((0, 0, 30), (1, 2, 3), 1.2), grid)
    assert figures["turn_degrees"] == pytest.approx(30) and not figures["mirrored"]
    assert figures["scale"] == pytest.approx(1.2)
    assert figures["shift_mm"] == pytest.approx([1, 2, 13])
    figures = described(motion(scales=(-2, 0.5, 1)), Geometry(PLANE))
    assert figures["mirrored"] and figures["stretches"] == pytest.approx([2, 0.5])


@cache
def small_views(ndim):
    pair = pair_of(*unlike(ndim), precision="double")
    both = pair.fixed, pair.moving
    return views.alike(views.scans(both, [s.foreground() for s in both]), np.eye(ndim + 1), 24, 36)


@pytest.mark.mpi
@pytest.mark.parametrize("ndim", [2, 3])
def test_each_term_has_its_exact_derivative(ndim):
    (one, two), random = small_views(ndim), np.random.default_rng(0)
    generators = motions.generators("affine", ndim)
    at, change = np.tensordot(random.normal(0, 0.03, (2, len(generators))), generators, 1)
    at += np.eye(ndim + 1)
    mismatch = terms.Mismatch(one, two, [1.0], at)
    for term in mismatch, partial(terms.of_inverse, mismatch), partial(terms.distortion, 0.3):
        difference = (term(at + 1e-6 * change)[0] - term(at - 1e-6 * change)[0]) / 2e-6
        assert difference == pytest.approx(np.vdot(term(at)[1], change), rel=1e-3)


@given(st.integers(0, 71), st.integers(-7, 7), st.integers(-7, 7))
def test_the_search_finds_the_rotation_and_translation_of_a_copy(which, down, across):
    view = small_views(2)[0].whole()
    rotations, pitch = np.array(motions.rotations(2)), view.box.pitch_for(24)
    truth = motions.homogeneous(rotations[which], 11.0 * np.array([down, across]))
    copy = views.View(
        view.grid, views.Box(view.box.shape, truth @ view.box.to_space), view.values, view.mask
    )
    best = max(
        search.best_translations((view, copy), [1.0], 1.0, rotations, pitch), key=lambda t: t.score
    )
    np.testing.assert_allclose(best.matrix[:2, :2], truth[:2, :2], atol=1e-6)
    assert np.linalg.norm(best.matrix[:2, 2] - truth[:2, 2]) < pitch  # the lattice's step
