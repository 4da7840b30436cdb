"""Starts that descent alone would miss, and the check that tells where a map is wrong."""

import re

import numpy as np
import pytest
from scenes import nifti, register
from scipy import ndimage
from test_messy import FIXED, MOVING, P, error, image, mapped, noisy, organ, solve, texture

import claire_mpi
from claire_mpi.io.geometry import Geometry
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.transforms import Flow, Matrix
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration import run
from claire_mpi.registration.images.apertures import apertures
from claire_mpi.registration.images.volumes import Volume
from claire_mpi.registration.matching import blocks, voting
from claire_mpi.registration.quality import support
from claire_mpi.registration.solve import contest, fold_repair

WIDE = np.indices((128, 128)) - 63.5
DISC, FAN = np.hypot(*P) < 35, (np.hypot(P[0] + 40, P[1]) < 72) & (abs(P[1]) < 0.6 * (P[0] + 40))


def fine(points, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(300, 300)), 1.5)
    return np.tanh(ndimage.map_coordinates(field / field.std(), points + 150, mode="mirror"))


@pytest.mark.parametrize("view", [DISC, FAN], ids=["aperture", "fan"])
def test_a_field_of_view_that_stands_still_does_not_hold_the_map_back(view):
    truth = P + np.reshape([2.5, -3.5], (2, 1, 1))
    result = solve(*(view * (0.8 + 0.06 * texture(points)) for points in (truth, P)))
    inner = ndimage.binary_erosion(view, iterations=6)
    assert error(result, truth, inner) < 0.1 and result.summary["trusted"]


@pytest.mark.mpi
def test_only_an_instruments_outline_is_an_aperture(comm):
    def found(*images):
        grid = Grid(comm, P.shape[1:])
        blocks = (np.float32(values[grid.slices]) for values in images)
        return apertures([Volume(grid, Geometry(P.shape[1:]), block) for block in blocks])

    tissue, lobes = 0.7 + 0.2 * texture(P), 33 + 3 * np.cos(5 * np.arctan2(*P))
    stripped = [(np.hypot(*points) < lobes) * tissue for points in (P, P + 1)]
    assert found(*stripped) == found(1.0 * DISC, 1.0 * DISC) == [None, None]
    assert [view is None for view in found(tissue, DISC * tissue)] == [True, False]
    views = found(
        noisy(DISC * tissue, 0.003, 0), noisy((np.hypot(*(P + 1)) < 34) * tissue, 0.003, 1)
    )
    own = views[0].grid.slices
    assert not views[0].values[~DISC[own]].any() and views[0].values[np.hypot(*P)[own] < 31].all()


def test_the_vote_finds_a_matrix_among_three_times_as_many_false_matches():
    rng, truth = np.random.default_rng(0), np.array([[0.05, -0.1, 12], [0.1, 0.02, -7]])
    centers, ones = 8.0 * np.indices((20, 20)), np.ones((20, 20))
    moves = np.rint(np.tensordot(truth, [*centers, ones], 1))
    moves = np.where(rng.random((20, 20)) < 0.75, rng.integers(-40, 41, moves.shape), moves)
    found = voting.vote(blocks.Matches(centers, moves, ones, ones / 2, *[ones] * 5))
    assert np.abs((found - truth) @ [[0, 160], [0, 160], [1, 1]]).max() < 0.6


def test_faint_detail_outvotes_shading_that_stands_still(monkeypatch):
    truth = WIDE + np.reshape([19, -23], (2, 1, 1))
    lens = 1 + 0.3 * np.sin(WIDE[0] / 14 + 1) * np.cos(WIDE[1] / 11) + 0.002 * WIDE[0]
    pair = [image(lens * (1 + sign * 0.012 * fine(p))) for sign, p in ((1, truth), (-1, WIDE))]

    def miss():
        result = register(*pair, transform="affine")
        return np.abs(mapped(result, WIDE) - truth)[:, 20:-30, 30:-20].mean()

    assert miss() < 0.5
    monkeypatch.setattr(voting, "outvote", lambda *arguments: None)
    assert miss() > 5


@pytest.mark.parametrize("shape", [(40, 150), (150, 36)])
def test_oblong_pixels(shape):
    spacing = np.divide(72, shape)
    points = (np.indices(shape).T * spacing).T - ((72 - spacing) / 2)[:, None, None]
    truth = points + np.sin(points[::-1] / 7 + 1)
    result = register(*(image(organ(p), (*spacing, 1)) for p in (truth, points)))
    gaps = np.linalg.norm(mapped(result, points) - truth, axis=0)
    assert gaps[organ(truth) > 0.3].mean() < 0.3 and result.summary["trusted"]


def test_the_order_of_storage_and_faint_noise_change_nothing():
    truth = P + (np.abs(P[0]) < 13) * np.reshape([0, 7], (2, 1, 1))
    fixed, moving = ((np.abs(P[0]) < 32) * (0.6 + 0.3 * texture(1.3 * p)) for p in (truth, P))
    header = np.diag([-1, 1, 1, 1]) @ image(moving).affine
    flipped = nifti(np.float32(noisy(moving, 1e-6, 0)[::-1]), header)
    one, two = solve(fixed, moving), register(image(noisy(fixed, 1e-6, 1)), flipped)
    assert np.median(np.abs(mapped(one) - mapped(two))[:, 6:-6]) < 0.05


@pytest.mark.mpi
def test_a_part_that_is_mapped_wrongly_is_found_named_and_stored(comm, shared_tmp):
    torn = WIDE + (WIDE[0] > 36) * np.reshape([0, 9], (2, 1, 1))
    blank = (WIDE[0] < -36) & (WIDE[1] < -16)
    pair = (image(0.6 + 0.3 * ~blank * fine(points)) for points in (torn, WIDE))
    result = register(*pair, shared_tmp / "out", comm=comm, transform="rigid", report=False)
    assert re.search(r"about a \w+ of the image, on the right side, does not match", str(result))
    assert result.summary["contradicted"] == pytest.approx(28 / 128, abs=0.07)
    assert not result.summary["trusted"] and result.summary["confirmed"] > 0.65
    claire_mpi.load(shared_tmp / "out", comm=comm).export("confidence", shared_tmp / "c.npy")
    values = np.load(shared_tmp / "c.npy").squeeze()
    assert np.allclose(values, np.squeeze(result.confidence().dataobj), atol=1e-5)
    assert values[110:120, 20:-20].max() < 0.2 and values[45:85, 20:-20].min() > 0.8
    assert np.allclose(values[:8, :24], 0.5, atol=0.05)


def test_ordinary_scans_are_no_shapes_without_rescaling():
    result = solve(100 + 900 * FIXED, 100 + 900 * MOVING, rescale=False)
    assert result.summary["distance"] == "lncc" and error(result) < 0.3


def test_a_symmetric_warm_start_keeps_its_intervals():
    first = solve(FIXED, MOVING, symmetric=True)
    again = solve(FIXED, MOVING, symmetric=True, warm_start=first)
    assert again.summary["time_intervals"] == 1 and error(again) < 0.3


def test_a_rigid_start_may_move_across_the_axes():
    truth = P + np.stack([2.5 + 0 * P[0], 1.5 * np.sin(P[1] / 9)])
    held, free = (solve(organ(truth), MOVING, axes="y", **o) for o in ({}, {"initial": "rigid"}))
    assert error(free, truth) < 0.3 and free.summary["trusted"]
    assert "moved across the allowed axes" in held.summary["verdict"]


def test_a_linear_fit_along_some_axes_has_converged():
    truth = P + np.reshape([0, 2], (2, 1, 1))
    result = solve(organ(truth), MOVING, axes="y", initial="rigid", max_iterations=0)
    assert result.summary["converged"] and result.summary["trusted"] and error(result, truth) < 0.1


def squeezing(comm, strength, axis=0):
    """A flow that draws the middle of a 48 x 48 grid together."""
    grid, geometry = Grid(comm, (48, 48)), Geometry((48, 48))
    x = grid.indices() - 23.5
    velocity = strength * np.roll(x, axis, 0) * np.exp(-(x**2).sum(axis=0) / 18)
    velocity[0] *= -1 if axis else 1
    flow = Flow(grid, geometry, velocity.astype(grid.dtype), 16)
    return Transformation(comm, grid.dtype, (flow, Matrix(np.eye(4)))), geometry


@pytest.mark.mpi
def test_fold_repair_brings_a_map_within_its_bound_and_tells_what_it_took(comm, monkeypatch):
    chain, geometry = squeezing(comm, 1.0)
    assert fold_repair.repair(chain, geometry, 0.0).warps.determinants.low < 0.2
    local = fold_repair.repair(chain, geometry, 0.25)
    monkeypatch.setattr(fold_repair, "LOCAL_ATTEMPTS", 0)
    shrunk = fold_repair.repair(chain, geometry, 0.25)
    assert min(own.warps.determinants.low for own in (local, shrunk)) > 0.23
    assert local.scale == 1 and shrunk.scale < 1


def test_two_maps_within_their_bounds_do_not_fold_together(comm):
    swirl, geometry = squeezing(comm, 4.0, axis=1)
    alone = fold_repair.repair(swirl, geometry, 0.0)
    assert alone.warps.determinants.low > 0.01
    assert fold_repair.repair(swirl, geometry, 0.0, swirl).warps.determinants.folded
    assert not fold_repair.repair(swirl, geometry, 0.01, swirl).warps.determinants.folded


def test_the_longitudinal_preset_measures_a_small_loss_of_area_in_both_directions():
    radius = np.hypot(*WIDE)
    shrunk = WIDE * (1 + 0.025 * np.clip((50 - radius) / 20, 0, 1))
    scans = [
        image(noisy(0.6 + 0.3 * fine(p / 1.5), 0.015, n)) for n, p in enumerate((WIDE, shrunk))
    ]
    there, back = (register(*pair, preset="longitudinal") for pair in (scans, scans[::-1]))
    ratios = [np.squeeze(r.jacobian().dataobj)[radius < 22].mean() for r in (there, back)]
    assert ratios[0] == pytest.approx(1.025**-2, abs=0.006)
    assert ratios[0] * ratios[1] == pytest.approx(1, abs=0.002)


@pytest.mark.mpi
def test_a_contradicted_part_is_tried_again_from_its_better_matches(comm, monkeypatch):
    start = contest.Start("the first alignment", np.eye(4))
    monkeypatch.setattr(run, "contest", lambda *arguments: start)
    truth = P + (P[0] > 6) * np.reshape([0, 7], (2, 1, 1))
    pair = [image(0.6 + 0.3 * fine(1.3 * points)) for points in (truth, P)]
    where = (P[0] > 14) & (abs(P) < 26).all(axis=0)
    options = {"comm": comm, "initial": "none", "distance": "lncc"}
    assert error(register(*pair, **options), truth, where) < 0.5
    monkeypatch.setattr(support, "WORTH_A_TRY", 2)
    once = register(*pair, **options)
    assert error(once, truth, where) > 3 and not once.summary["trusted"]
