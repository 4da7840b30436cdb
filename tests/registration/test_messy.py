"""Scans as people have them, each with a known map. The default must be right, or say so."""

import numpy as np
import pytest
from scenes import centered, nifti, register
from scipy import ndimage

from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.images import intensities
from claire_mpi.registration.images.volumes import Volume
from claire_mpi.registration.method import resolve
from claire_mpi.registration.model import objective
from claire_mpi.registration.model.distances import LocalCorrelation, Target
from claire_mpi.registration.solve.schedule import ladder

SIDE = 72
P = np.indices((SIDE, SIDE)) - (SIDE - 1) / 2
BENT = P + np.sin(P[::-1] / 7 + 1) + np.reshape([1.5, -1], (2, 1, 1))
SPOT = np.hypot(P[0] - 7, P[1] + 3)


def texture(points, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(128, 128)), 2)
    return np.tanh(ndimage.map_coordinates(field / field.std(), points + 64, mode="mirror"))


def organ(points, seed=0):
    reach = np.hypot(points[0] / 22, points[1] / 27) + 0.003 * points[1]
    return (0.5 - 0.5 * np.tanh(25 * (reach - 1))) * (0.7 + 0.2 * texture(points, seed))


def image(values, spacing=1.0):
    return nifti(values.astype(np.float32), centered(values.shape, spacing))


def noisy(values, level, seed):
    return values + level * np.random.default_rng(seed).normal(size=values.shape)


def solve(fixed, moving, comm=None, **options):
    options = {name: image(v) if name.endswith("mask") else v for name, v in options.items()}
    return register(image(fixed), image(moving), comm=comm, **options)


def mapped(result, points=P):
    flat = np.vstack([points.reshape(2, -1), np.zeros(points[0].size)])
    return result.apply_points(flat.T, inverse=True).T[:2].reshape(points.shape)


def error(result, truth=BENT, where=None):
    where = organ(truth) > 0.3 if where is None else where
    return np.linalg.norm(mapped(result) - truth, axis=0)[where].mean()


FIXED, MOVING = organ(BENT), organ(P)
SHELL = np.exp(-((ndimage.distance_transform_edt(MOVING < 0.2) - 5) ** 2) / 2)
MESSY = {
    "shading": (FIXED, MOVING * np.exp(P[1] / 16)),
    "marker": (FIXED + 20 * (np.hypot(*(P + 28)) < 4), MOVING),
    "missing patch": (FIXED, np.where(SPOT < 6, np.nan, MOVING)),
    "skull": (FIXED, MOVING + SHELL),
    "padding": (
        np.where(np.hypot(*P) > 35, -3024, noisy(1000 * FIXED - 1000, 8, 1)),
        noisy(1000 * MOVING - 1000, 8, 2),
    ),
}


@pytest.mark.parametrize("name", MESSY)
def test_a_flaw_in_one_image_does_not_move_the_map(name):
    result = solve(*MESSY[name])
    assert error(result) < 0.3 and result.summary["trusted"]


@pytest.mark.mpi
def test_another_contrast_needs_no_flag(comm):
    folded = np.interp(MOVING, (0, 0.3, 0.55, 0.7, 1), (0, 0.2, 1, 0.8, 0.3))
    result = solve(noisy(FIXED, 0.01, 1), noisy(folded, 0.01, 2), comm)
    assert result.summary["distance"] == "mind+mi" and result.summary["trusted"]
    assert error(result) < 0.4


@pytest.mark.parametrize("side", ["fixed", "moving"])
def test_what_a_mask_hides_has_no_effect_at_all(side):
    maps = []
    for hidden in 0, 1e4 * texture(P, 5):
        pair = {"fixed": FIXED, "moving": MOVING}
        pair[side] = np.where(SPOT < 6, hidden, pair[side])
        result = solve(**pair, **{f"{side}_mask": SPOT >= 6})
        maps.append(mapped(result))
    assert np.array_equal(*maps) and error(result) < 0.3


@pytest.mark.mpi
def test_an_enhancing_lesion_keeps_its_area(comm):
    before, after = (0.5 - 0.5 * np.tanh(np.hypot(p[0] - 4, p[1] - 3) - 5) for p in (BENT, P))
    result = solve(FIXED + 0.15 * before, MOVING + 1.5 * after, comm)
    (a, b), (c, d) = map(np.gradient, mapped(result))
    assert abs((a * d - b * c)[before > 0.5].mean() - 1) < 0.2


def test_noise_does_not_win_the_contest_for_the_headers():
    result = solve(noisy(organ(P + 1.3), 0.05, 3), noisy(MOVING, 0.05, 4))
    assert result.summary["motion"]["shift_mm"] == pytest.approx([1.3, 1.3, 0], abs=0.1)


def test_a_rescan_gains_no_deformation():
    result = solve(noisy(organ(P + 1.3), 0.05, 1), noisy(MOVING, 0.05, 2))
    assert error(result, P + 1.3) < 0.15 and result.summary["trusted"]
    assert 0.85 < result.summary["det_min"] < result.summary["det_max"] < 1.15


def test_thick_rows_gain_no_deformation():
    thick = image(MOVING.reshape(SIDE, -1, 4).mean(axis=2), (1, 4, 1))
    result = register(image(MOVING), thick)
    assert error(result, P) < 0.4 and result.summary["trusted"]


def test_the_search_finds_a_core_that_slides(comm):
    core = np.abs(P[0]) < 13
    truth = P + core * np.reshape([0, 11], (2, 1, 1))
    pair = [(np.abs(P[0]) < 32) * (0.6 + 0.3 * texture(1.3 * p)) for p in (truth, P)]
    where = (np.abs(np.abs(P[0]) - 13) > 3) & (np.abs(P) < 24).all(axis=0)
    searched, plain = (solve(*pair, comm, initial="none", **o) for o in ({}, {"adapt": ["none"]}))
    assert error(searched, truth, where) < 0.5 < error(plain, truth, where)


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_a_disc_becomes_a_c_over_several_intervals(noise):
    radius = np.hypot(*P)
    disc, c = radius < 28, (radius < 28) & (radius > 18) & (P[1] > -0.7 * radius)
    result = solve(noisy(c, noise, 1), noisy(disc, noise, 2))
    warped = ndimage.map_coordinates(1.0 * disc, mapped(result) + (SIDE - 1) / 2, order=1) > 0.5
    assert 2 * (warped & c).sum() / (warped.sum() + c.sum()) > 0.99
    assert result.summary["time_intervals"] > 1 and result.summary["trusted"]


@pytest.mark.parametrize("scales", [(1.08, 1.08), (1.15, 0.92)])
def test_swapping_the_images_inverts_a_symmetric_map(comm, scales):
    points = np.reshape(scales, (2, 1, 1)) * BENT
    other = 0.6 * organ(points) + 0.4 * organ(points, 1)
    there, back = (
        solve(*pair, comm, symmetric=True) for pair in ((other, MOVING), (MOVING, other))
    )
    gaps = np.linalg.norm(mapped(back, mapped(there)) - P, axis=0)
    assert gaps[other > 0.3].mean() < 0.1


def test_an_unrelated_image_is_flagged():
    summary = solve(FIXED, texture(P / 1.5, 3)).summary
    assert not summary["trusted"] and summary["verdict"].startswith("Check")


def test_a_wrong_start_is_flagged_however_well_the_outline_fits():
    turn = np.eye(4)
    turn[:2, :2] = [[0.34, -0.94], [0.94, 0.34]]
    summary = solve(FIXED, MOVING, initial=turn).summary
    assert not summary["trusted"] and "a search finds" in summary["verdict"]


def test_a_failed_line_search_is_not_convergence(monkeypatch):
    gradient = objective.Evaluation.gradient
    monkeypatch.setattr(objective.Evaluation, "gradient", lambda self: -gradient(self))
    summary = solve(FIXED, MOVING, adapt=["none"]).summary
    assert summary["stop_reason"] == "line search failed" and summary["iterations"] == 0
    assert not summary["converged"] and not summary["trusted"]


def volume(comm, values):
    grid = Grid(comm, values.shape)
    return Volume(grid, None, values[grid.slices].astype(np.float32))


@pytest.mark.mpi
def test_only_a_scanners_padding_is_taken_for_padding(comm):
    outside, air = np.hypot(*P) > 35, noisy(FIXED, 0.01, 1)
    found = intensities.padding(own := volume(comm, np.where(outside, -0.5, air)), None)
    assert np.array_equal(found, outside[own.grid.slices])
    stripped = np.where(outside, 0, 0.6 + 0.2 * texture(P))
    white_shape = np.where(np.abs(np.hypot(*P) - 20) < 6, 1, np.abs(noisy(0 * SPOT, 0.01, 1)))
    for values in stripped, white_shape, 1.0 * outside:
        assert intensities.padding(volume(comm, values), None) is None


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(3))
def test_local_correlation_ignores_gain_offset_and_what_has_no_weight(comm, seed):
    rng, grid = np.random.default_rng(seed), Grid(comm, (13, 12, 9), float)
    fixed, moving, weight, junk = rng.uniform(size=(4, *grid.shape))[(..., *grid.slices)].copy()
    weight *= weight > 0.3
    gain, offset = rng.normal(size=2) * 10
    changed = np.where(weight > 0, gain * moving + offset, junk)
    before = LocalCorrelation(Target(grid, fixed, weight, 2, (1e-3, 1e-3)), moving)
    after = LocalCorrelation(Target(grid, fixed, weight, 2, (1e-3 * gain**2, 1e-3)), changed)
    assert after.value == pytest.approx(before.value)


@pytest.mark.parametrize(
    ("thickness", "options", "pixels"),
    [
        (1.8, {}, 2),
        (4, {}, 4),
        (20, {}, 5),
        (4, {"velocity_spacing": 2}, 2),
        (4, {"adapt": ["blur"]}, 2),
    ],
)
def test_thick_slices_space_the_velocity_more_widely(thickness, options, pixels):
    finest = ladder((12, 200, 200), resolve(**options), (thickness, 1, 1))[-1]
    assert finest.velocity_shape[1:] == (200 // pixels,) * 2
