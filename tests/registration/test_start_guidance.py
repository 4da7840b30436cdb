"""Landmarks, label maps and allowed axes, against the maps that made the images."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import scenes
from blocks import block, nodes, orders
from hypothesis import given
from hypothesis import strategies as st
from scenes import PLANE, VOLUME, centered, error, motion, moved, register, scan
from start_cases import found, miss, pair_of, seen_through
from test_objective import gradient_error, smooth, unknown

from claire_mpi import InputError
from claire_mpi.io.images import open_image
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration import phantom
from claire_mpi.registration.affine import guidance, landmarks, motions
from claire_mpi.registration.images.guides import BoxGuides
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.method import resolve
from claire_mpi.registration.model.landmarks import Patches
from claire_mpi.registration.model.objective import Objective
from claire_mpi.registration.model.velocities import VelocitySpace

MARKS = np.array([[30, 5, 12], [-25, 30, -20], [-20, -35, 15], [10, -15, -25], [5, 45, 20.0]]).T
FLAT_MARKS = MARKS * [[1], [1], [0]]


def disc(points):
    """Nothing in it shows how its inside has moved."""
    return 0.5 + 0.5 * np.tanh((68 - np.linalg.norm(points, axis=0)) / 4)


def swirl(points):
    angle = 0.45 * np.exp(-(((points**2).sum(axis=0) / 45**2) ** 2))
    x, y, z = points
    return np.array(
        [x * np.cos(angle) - y * np.sin(angle), x * np.sin(angle) + y * np.cos(angle), z]
    )


def gaps(result, starts, aims):
    return np.linalg.norm(scenes.found(result, starts) - aims, axis=0)


@pytest.mark.mpi
@pytest.mark.parametrize("shape", [(15, 12), (9, 10, 8)])
def test_the_patches_have_their_exact_derivative_and_a_curvature_from_above(comm, shape):
    grid, random = Grid(comm, shape, float, (7, 5, 6)[: len(shape)]), np.random.default_rng(0)
    patches = Patches(grid, *random.uniform(size=(2, len(shape), 4)), 2.0, 0.8)
    u, a, b = block(grid, random.normal(size=(3, len(shape), *shape)))
    value, derivative, stiffness = patches.misfit(u)
    slope = grid.cell_volume * grid.dot(derivative, a)
    remainders = [patches.misfit(u + h * a)[0] - value - h * slope for h in (4e-3, 2e-3, 1e-3)]
    np.testing.assert_allclose(orders(remainders), 2, atol=0.05)
    along = [patches.curvature(stiffness, change) for change in (a, b)]
    assert grid.dot(b, along[0]) == pytest.approx(grid.dot(a, along[1]))
    assert 0 < remainders[-1] <= 1e-6 * grid.cell_volume * grid.dot(a, along[0]) / 2


def test_a_patch_may_rotate_and_stretch_about_its_landmark(comm):
    grid = Grid(comm, (20, 24), float, (5, 9))
    start, linear = np.array([[0.43], [0.52]]), np.array([[0.3, -0.5], [0.2, 0.1]])
    offsets = nodes(grid) - (start[:, 0] * grid.lengths)[:, None, None]
    u = (np.tensordot(linear, offsets, 1) + [[[0.5]], [[-0.9]]]) / grid.spacing[:, None, None]
    patches = Patches(grid, start, start + [[0.1], [-0.1]], 1.0, 1.0)
    assert patches.misfit(u)[0] == pytest.approx(0, abs=1e-12) and patches.misfit(0 * u)[0] > 0.1


@contextmanager
def problem(comm, guides, **options):
    """The images pull at nothing unless they encode labels."""
    settings = resolve(precision="double", time_steps=8, beta=1e-4, **options)
    grid = Grid(comm, (48, 44), settings.dtype, (7.0, 5.5))
    fixed, moving = (0.5 + 0.25 * smooth(grid, seed, 2) for seed in (1, 2))
    channel_weights = [0.0, 1.0 * bool(guides.label_channels or guides.axes)]
    level = Level(grid, fixed, moving, channel_weights, 1 + grid.zeros(), guides=guides)
    shape = (36, 32) if settings.transported == "map" else grid.shape
    with Objective(level, settings, settings.beta, shape) as objective:
        space = objective.space
        fields = (0.2 * smooth(space.grid, seed, 2 * space.intervals) for seed in (4, 5, 6))
        yield objective, *(unknown(space, field) for field in fields)


PINS = BoxGuides(np.array([[[0.3, 0.62], [0.4, 0.7]], [[0.34, 0.6], [0.37, 0.75]]]))


@pytest.mark.parametrize(
    "guides, options",
    [
        pytest.param(PINS, {}, marks=pytest.mark.mpi),
        (PINS, {"symmetric": True, "time_intervals": 2}),
        (PINS, {"transported": "image"}),
        (BoxGuides(label_channels=1), {}),
        pytest.param(BoxGuides(axes=(1,)), {"distance": "ssd"}, marks=pytest.mark.mpi),
    ],
    ids=["landmarks", "symmetric", "image", "labels", "axes"],
)
def test_gradients_and_gauss_newton_products(comm, guides, options):
    with problem(comm, guides, **options) as (objective, x, a, b):
        dot, at = objective.space.grid.dot, objective.evaluate(x)
        assert gradient_error(objective, x, a) < 0.02
        data = [at.hessian_product(d) - objective.space.regularize(d) for d in (a, b)]
        size = np.sqrt(dot(a, data[0]) * dot(b, data[1]))
        assert size > 0 and abs(dot(b, data[0]) - dot(a, data[1])) < 0.02 * size


def test_gauss_newton_is_the_hessian_where_the_landmarks_meet(comm):
    with problem(comm, BoxGuides(PINS.landmarks[[0, 0]])) as (objective, x, a, _):
        second = sum(objective.evaluate(h * a).value for h in (1e-3, -1e-3)) / 1e-6
        product = objective.evaluate(0 * x).hessian_product(a)
        assert objective.space.grid.dot(a, product) == pytest.approx(second, rel=1e-3)


def test_along_some_axes_the_regularizer_is_the_same(comm):
    with problem(comm, BoxGuides(axes=(0,)), beta_div=1e-3) as (objective, x, *_):
        space = objective.space
        free = VelocitySpace(space.fourier, objective.settings, space.beta)
        assert not space.velocity(x)[1].any() and space.velocity(x)[0].any()
        same = free.unknown(space.fourier_velocity(x))
        np.testing.assert_allclose(free.velocity(same), space.velocity(x), atol=1e-10)
        assert x @ space.regularize(x) == pytest.approx(same @ free.regularize(same))


@given(st.floats(-180, 180), st.floats(-80, 80), st.floats(0.3, 3), st.sampled_from([1, -1]))
def test_the_start_from_landmarks_is_their_motion(turn, tilt, scale, mirror):
    truth = motion((tilt, 0, turn), (9, -4, 70), (mirror * scale, scale, scale))
    matrix, told = landmarks.procrustes(MARKS, moved(truth, MARKS), True, 0.1)
    assert told == (mirror < 0) and not motions.mirrors(matrix)
    assert told or np.allclose(matrix, truth, atol=1e-4)


def test_one_landmark_gives_a_translation():
    matrix, _ = landmarks.procrustes(MARKS[:, :1], MARKS[:, 1:2], True, 1.0)
    np.testing.assert_allclose(matrix, motion(shift=MARKS[:, 1] - MARKS[:, 0]), atol=1e-9)


def test_the_pull_on_a_matrix_has_its_exact_derivative():
    at, change = motion((5, 9, -3), (1, 2, 3), 1.2), np.arange(16).reshape(4, 4) % 12 / 50.0
    change[3] = 0
    for term in landmarks.pulls(MARKS, MARKS[:, ::-1], 0.3, at):
        difference = (term(at + 1e-6 * change).value - term(at - 1e-6 * change).value) / 2e-6
        assert difference == pytest.approx(np.vdot(term(at).slopes, change), rel=1e-6)


def test_landmarks_fix_the_rotation_and_reflection_of_a_disc():
    truth, image = motion((0, 0, 115), scales=(-1, 1, 1)), scan(PLANE, anatomy=disc)
    marks = FLAT_MARKS.T, moved(truth, FLAT_MARKS).T
    assert (
        miss(found(image, image, "rigid", {"landmarks": marks}, exact=True).matrix, truth, 2) < 0.02
    )


@pytest.mark.parametrize(
    "ndim, options",
    [
        pytest.param(2, {}, marks=pytest.mark.mpi),
        (2, {"solver": "gauss-newton"}),
        (2, {"symmetric": True}),
        (3, {}),
    ],
    ids=str,
)
def test_landmarks_meet_where_the_images_show_no_motion(ndim, options):
    image, marks = scan(PLANE if ndim == 2 else VOLUME, anatomy=disc), MARKS.copy()
    marks[ndim:] = 0
    result = register(image, image, landmarks=(marks.T, swirl(marks).T), **options)
    assert gaps(result, marks, swirl(marks)).max() < 0.5 * scenes.VOXEL[ndim]
    assert result.summary["converged"] and not result.summary["folded_voxels"]


def test_landmarks_from_tables_outweigh_the_images_but_only_nearby(tmp_path):
    aims = scenes.flat_bend(FLAT_MARKS)
    aims[0, 0] += 9
    for name, points in ("f.csv", FLAT_MARKS), ("m.csv", aims):
        np.savetxt(tmp_path / name, -points[:2].T, delimiter=",", header="x,y", comments="")
    result = register(
        *scenes.pair(), landmarks=(tmp_path / "f.csv", tmp_path / "m.csv"), space="lps"
    )
    assert gaps(result, FLAT_MARKS, aims).max() < 0.5 * scenes.VOXEL[2]
    assert result.summary["landmark_errors_mm"] == pytest.approx(gaps(result, FLAT_MARKS, aims))
    points = scenes.landmarks()
    assert (
        error(result, points=points[:, np.linalg.norm(points - FLAT_MARKS[:, :1], axis=0) > 35])
        < 0.25
    )


def test_guides_are_drawn_through_an_initial_deformation():
    image = scan(PLANE, anatomy=disc)
    marks = FLAT_MARKS, swirl(FLAT_MARKS)
    labels = scan(PLANE, swirl, anatomy=regions), scan(PLANE, anatomy=regions)
    first = register(image, image, landmarks=(marks[0].T, (marks[0] + marks[1]).T / 2))
    result = register(
        image, image, initial=first, landmarks=[m.T for m in marks], match_labels=labels
    )
    assert gaps(result, *marks).max() < 0.5 * scenes.VOXEL[2]


def regions(points):
    """Eight sectors in two rings, with ids far apart."""
    sector = (np.arctan2(points[1], points[0]) // (np.pi / 4)) % 8
    radius = np.linalg.norm(points, axis=0)
    return (1000 * sector + 1 + (radius > 30)) * (radius < 55)


@pytest.mark.mpi
def test_labels_meet_where_the_images_show_no_motion():
    image, fine = scan(PLANE, anatomy=disc), centered((100, 90), 1.7)
    labels = scan(PLANE, swirl, anatomy=regions), scan((100, 90), affine=fine, anatomy=regions)
    result = register(image, image, match_labels=labels)
    carried = scenes.voxels(result.apply(labels[1], labels=True))
    wanted, before = scenes.voxels(labels[0]), scenes.voxels(scan(PLANE, anatomy=regions))
    assert (
        (carried == wanted)[wanted > 0].mean() > 0.93 > 0.8 > (before == wanted)[wanted > 0].mean()
    )


@pytest.mark.mpi
def test_the_labels_of_an_image_too_large_to_read_whole_are_thinned_out(comm):
    labels = scan((90, 99), affine=centered((90, 99), 1.5), anatomy=regions)
    side, image = pair_of(*scenes.pair()).fixed, open_image(labels, comm, "labels")
    thinned = guidance._read_labels(image, replace(side, stored=image.geometry))
    assert thinned.grid.shape == (50, 45)
    wanted = regions(thinned.grid.affine(thinned.geometry.to_world[:3]))
    assert thinned.grid.sum(thinned.values == wanted) > 0.93 * thinned.grid.size


@given(st.integers(1, 400))
def test_no_two_labels_share_a_code(count):
    codes = guidance.label_codes(count)
    apart = np.linalg.norm(codes[:, None] - codes, axis=-1) + np.eye(count + 1)
    assert not codes[0].any() and apart.min() > (0.99 if count < 32 else 0.33)


@pytest.mark.parametrize("options", [{}, {"symmetric": True, "solver": "gauss-newton"}], ids=str)
def test_motion_along_one_axis_of_an_oblique_grid(options):
    grid = centered(PLANE, angles=(0, 0, 115))
    along = grid[:3, 1:2] / 3

    def distortion(points):
        amount = 3 + 4 * np.sin(points[0] / 25) * np.cos(points[1] / 30)
        return points + np.multiply.outer(along[:, 0], amount)

    result = register(scan(PLANE, distortion, grid), scan(PLANE), axes="y", **options)
    moves = scenes.found(result, scenes.landmarks()) - scenes.landmarks()
    assert np.abs(moves - along @ along.T @ moves).max() < 1e-3
    assert error(result, distortion) < 0.15


def test_a_rigid_motion_within_the_slices():
    truth = motion((0, 0, 8), (5, -7, 4))
    moving = seen_through(truth, VOLUME, centered(VOLUME), phantom.head)
    matrix = found(scan(VOLUME), moving, "rigid", {"axes": ("x", "y")}).matrix
    np.testing.assert_allclose(matrix[2], [0, 0, 1, 0], atol=1e-9)
    assert miss(matrix, motion((0, 0, 8), (5, -7, 0)), 3) < 0.1


CORNER = centered(PLANE, center=(100, 100, 0))
LABELS = scan(PLANE, affine=CORNER, anatomy=lambda points: points[0] > 100)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "options, message",
    [
        ({"landmarks": ([[90, 90]], [[90, 90], [80, 80]])}, "hold 1 and 2 points"),
        ({"landmarks": ([[90, 90]], [[-90, -90]])}, "moving landmarks: point 1 .*space.*lps"),
        ({"landmarks": ([[90, 90], [900, 0]], [[90, 90]] * 2)}, "point 2 .*world coordinates"),
        ({"landmarks": ([[90, np.nan]], [[90, 90]])}, "finite"),
        ({"landmarks": ("gone.csv", "gone.csv")}, "gone.csv"),
        ({"match_labels": (LABELS, scenes.changed(LABELS, lambda v: 2 * v))}, "share 0 labels"),
        ({"match_labels": (LABELS, scenes.changed(LABELS, lambda v: v / 3))}, "whole numbers"),
        ({"match_labels": (LABELS, scan((6, 6, 6)))}, "moving labels: is 3D"),
        ({"axes": "z"}, "does not extend along z"),
    ],
)
def test_unusable_guides_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        register(LABELS, LABELS, **options)
