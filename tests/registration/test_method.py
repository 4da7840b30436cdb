"""The choice of method, without registering anything."""

from dataclasses import fields, replace

import numpy as np
import pytest

from claire_mpi.io.geometry import Geometry
from claire_mpi.registration.method import PRESETS, PairStatistics, Settings, choose, resolve
from claire_mpi.registration.method.options import OF_THE_JOB
from claire_mpi.registration.resources.plan import Plan

USUAL = PairStatistics(False, 1e-5, 1.0, 0.1, 0.09, 0.8, 1e4, 0.7)


def chosen(ndim=3, options=None, **measured):
    method = resolve(**options or {})
    return method.with_choices(choose(method, replace(USUAL, **measured), ndim))


@pytest.mark.parametrize("name", PRESETS)
def test_each_preset_is_a_whole_table(name):
    assert {*PRESETS[name]} == {field.name for field in fields(Settings)} - {*OF_THE_JOB}


@pytest.mark.parametrize(
    ("measured", "distance"),
    [
        ({}, "lncc"),
        ({"motion": 9.0}, "lncc+mi"),
        ({"motion": 9.0, "samples": 500}, "lncc"),
        ({"linear_residual": 0.6, "curve_residual": 0.2}, "mind+mi"),
        ({"descent_ratio": 1.2}, "mind+mi"),
        ({"shapes": True}, "ssd"),
    ],
)
def test_the_distance_suits_the_pair(measured, distance):
    method = chosen(**measured)
    assert (method.distance, method.blend) == (distance, None)


@pytest.mark.parametrize(
    ("name", "ends"),
    [("curve_residual", (0.2, 0.5)), ("motion", (1, 5)), ("local_correlation", (0.5, 0.9))],
)
def test_no_measurement_tips_the_distance(name, ends):
    others = {"linear_residual": 0.5, "curve_residual": 0.5 if name == "motion" else 0.41}
    methods = [chosen(2, **others | {name: value}) for value in np.linspace(*ends, 800)]
    weights = np.array([[m.distance_weights.get(t, 0) for t in ("lncc", "mi")] for m in methods])
    assert np.ptp(weights, axis=0).max() > 0.9 and abs(np.diff(weights, axis=0)).max() < 0.1


def test_noise_and_lack_of_support_raise_the_penalty_unless_it_is_given():
    noisy, beta = {"noise": 0.05**2, "motion": 0.3}, Settings.beta
    assert chosen().beta == beta and chosen(**noisy).beta > 10 * beta
    assert chosen(**noisy).smoothing == 1 and chosen(noise=0.05**2, motion=9.0).smoothing == 0
    assert chosen(descent_ratio=1.2).beta == 30 * beta
    assert chosen(options={"beta": 1e-3}, descent_ratio=1.2, **noisy).beta == 1e-3


def test_a_longitudinal_run_is_regularised_by_the_noise_however_far_the_head_moved():
    how = {"options": {"preset": "longitudinal"}, "noise": 0.04**2}
    still, moved = (chosen(**how, motion=motion) for motion in (0.3, 9.0))
    assert still == moved and still.beta == pytest.approx(4.5 * 2e-4) and still.smoothing == 1


def test_the_paper_takes_nothing_from_the_images():
    paper = resolve((64, 64, 64), preset="claire")
    assert not paper.needs_statistics and not paper.searches
    assert paper.with_choices(choose(paper, replace(USUAL, noise=1.0, shapes=True), 3)) == paper


def test_memory_is_planned_for_what_was_chosen():
    grid = Geometry((140, 140, 140))
    plain, unlike = (Plan(grid, grid, chosen(descent_ratio=r)).memory(1) for r in (0.7, 1.2))
    assert unlike > 1.5 * plain
