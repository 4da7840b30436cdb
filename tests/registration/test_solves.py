"""Whole solves with each choice of method, judged by the true map."""

import json
import re

import numpy as np
import pytest
import scenes
from scenes import error, gap, register

from claire_mpi import InputError
from claire_mpi.optimize import SOLVERS
from claire_mpi.parallel.grid import Grid
from claire_mpi.progress import Progress
from claire_mpi.registration import method as choices
from claire_mpi.registration.model import synthetic
from claire_mpi.registration.solve import schedule
from claire_mpi.registration.solve.continuation import Continuation, Restart

PAIR = scenes.pair()
CLOSE = 0.25
"""In voxels. The pair starts 0.9 from its true map."""


def solve(**options):
    return register(*PAIR, **{"initial": "none"} | options)


def assert_good(result):
    assert error(result) < CLOSE
    assert result.summary["converged"] and result.summary["folded_voxels"] == 0


@pytest.mark.parametrize("preset", choices.PRESETS)
def test_presets(preset):
    assert_good(register(*PAIR, preset=preset))


@pytest.mark.parametrize(
    "options",
    [
        *({"solver": name} for name in SOLVERS),
        *({"distance": name} for name in choices.DISTANCES),
        *({"distance": name, "solver": "gauss-newton"} for name in ("ssd", "ncc", "mi")),
        *({"regularizer": name} for name in ("h1-div", "h1", "h2", "h3", "helmholtz")),
        *({"forcing": name, "solver": "gauss-newton"} for name in ("linear", "quadratic")),
        {"preconditioner": "h0"},
        {"precision": "double"},
        {"interpolation": "linear"},
        {"transported": "image"},
    ],
    ids=lambda options: "-".join(options.values()),
)
def test_methods(options):
    assert_good(solve(**options))


def test_the_papers_synthetic_problem(comm):
    settings = choices.resolve(preset="claire", smoothing=0.0)
    level = synthetic.paper_problem(Grid(comm, (24, 24, 24)))
    figures = Continuation(level, settings, Progress(comm, True), Restart()).run()[1].figures
    assert figures["converged"] and figures["mismatch"] < 0.1 * figures["initial_mismatch"]


@pytest.fixture(scope="module")
def tight():
    options = {"preset": "claire", "tolerance": 2e-3}
    return options, solve(**options, preconditioner="spectral")


@pytest.mark.parametrize("inner", ["cg", "chebyshev"])
@pytest.mark.parametrize("name", ["two-level", "h0"])
def test_preconditioners_reach_the_same_map_with_fewer_products(tight, name, inner):
    options, spectral = tight
    result = solve(**options, preconditioner=name, inner_solver=inner)
    assert result.summary["converged"] and gap(result, spectral) < 0.02
    assert result.summary["hessian_products"] < spectral.summary["hessian_products"]
    assert result.summary["coarse_hessian_products"] > 0


@pytest.mark.parametrize("kinds", [["beta"], ["grid"], ["scale"], ["grid", "beta", "scale"]])
def test_continuation_ends_at_the_same_map(tight, kinds):
    options, direct = tight
    result = solve(**options, preconditioner="spectral", continuation=kinds)
    assert result._notes["history"][-1]["stage"] > 1
    assert result.summary["beta"] == direct.summary["beta"] and gap(result, direct) < 0.02


@pytest.mark.parametrize("options", [{}, {"preset": "claire", "preconditioner": "h0"}])
def test_the_determinant_keeps_its_bound(options):
    free, bound = (solve(**options, beta=1e-3, det_bound=b) for b in (0, 0.92))
    assert free.summary["det_min"] < 0.9
    assert bound.summary["det_min"] > 0.91 and bound.summary["det_max"] < 1 / 0.91
    assert error(bound) < 2 * CLOSE


@pytest.mark.parametrize("search", ["reduce", "binary"])
@pytest.mark.parametrize("threshold", [3.3, 0.04, 2.2e-3])
def test_the_search_ends_just_above_the_least_beta_that_passes(search, threshold):
    planner, passed = schedule.stages((16, 16), choices.resolve(search_beta=search)), []
    with pytest.raises(StopIteration):
        stage = next(planner)
        for _ in range(50):
            passed += [stage.beta] * (stage.beta >= threshold)
            stage = planner.send(schedule.Verdict(threshold / stage.beta, True))
    assert threshold <= passed[-1] < threshold * (10 if search == "reduce" else 1.5)


def test_search_for_beta():
    coarse, fine = (solve(search_beta=how, det_bound=0.92) for how in ("reduce", "binary"))
    assert fine.summary["beta"] < coarse.summary["beta"] <= 1
    for result in (coarse, fine):
        assert result.summary["det_min"] > 0.91 and result.summary["det_max"] < 1 / 0.91
    assert fine.summary["relative_mismatch"] < coarse.summary["relative_mismatch"]


def unrelated():
    rng = np.random.default_rng(0)
    return [np.kron(rng.uniform(size=(12, 12)), np.ones((4, 4))) for _ in range(2)]


@pytest.mark.parametrize("preset", ["default", "fast", "accurate"])
def test_presets_do_not_fold_even_on_unrelated_images(preset):
    result = register(*unrelated(), preset=preset, initial="none", distance="ssd", beta=1e-5)
    assert result.summary["folded_voxels"] == 0 and result.summary["det_min"] > 0


def test_a_fold_is_reported(capsys):
    options = {"distance": "ssd", "regularizer": "l2", "beta": 1e-4, "det_bound": 0}
    summary = register(*unrelated(), initial="none", **options).summary
    assert summary["folded_voxels"] > 0 >= summary["det_min"]
    assert "folds" in summary["verdict"] and "folds" in capsys.readouterr().err


def test_an_unfinished_solve_is_reported():
    summary = solve(max_iterations=1, tolerance=1e-6).summary
    assert not summary["converged"] and "before it converged" in summary["verdict"]


@pytest.mark.parametrize("preset", ["default", "claire"])
def test_warm_start(tmp_path, preset):
    first = register(*PAIR, tmp_path, preset=preset)
    kept = register(*PAIR, preset=preset, warm_start=tmp_path, max_iterations=0)
    assert gap(kept, first) < 0.01
    again = register(*PAIR, preset=preset, warm_start=first)
    assert_good(again)
    assert again.summary["iterations"] < first.summary["iterations"]
    with pytest.raises(InputError, match="2D"):
        register(*scenes.pair(3), warm_start=tmp_path)


def test_incompressible_recovers_a_shear_and_keeps_volumes():
    def shears(points):
        x, y, z = points
        x = x + 4 * np.sin(y / 25)
        return np.stack([x, y + 4 * np.sin(x / 22), z])

    result = register(scenes.scan(scenes.PLANE, shears), PAIR[1], regularizer="incompressible")
    assert error(result, shears) < CLOSE
    assert result.summary["det_min"] > 0.95 and result.summary["det_max"] < 1.05


def test_continuity_matches_densities_and_keeps_the_mass(tmp_path):
    def density(width):
        points = scenes.world(scenes.PLANE, PAIR[0].affine)
        values = np.exp(-(points**2).sum(axis=0) / (2 * width**2)) * (20 / width) ** 2
        return scenes.nifti(values.astype("f4"), PAIR[0].affine)

    fixed, moving = density(22), density(17)
    register(fixed, moving, tmp_path, model="continuity", initial="none", tolerance=1e-3)
    target, source, warped = map(scenes.voxels, (fixed, moving, tmp_path / "warped.nii.gz"))
    assert warped.sum() == pytest.approx(source.sum(), rel=0.01)
    assert np.linalg.norm(warped - target) < 0.15 * np.linalg.norm(source - target)


def test_the_demo_comes_near_its_true_map_and_can_be_run_again(claire, tmp_path):
    claire("demo", "-j", 1, cwd=tmp_path)
    printed = claire("demo", "-j", 2, cwd=tmp_path).stdout
    before, after = map(float, re.findall(r"([\d.]+) mm on average", printed))
    assert after < 1 and before > 5
    assert json.loads((tmp_path / "demo/summary.json").read_text())["ranks"] == 2
    assert (tmp_path / "demo/report.html").exists()


def test_the_demo_spares_a_real_result(claire, tmp_path):
    register(*PAIR, tmp_path, initial="none")
    before = sorted(tmp_path.iterdir())
    assert "--overwrite" in claire("demo", "-o", tmp_path, "-j", 1, status=2).stderr
    assert sorted(tmp_path.iterdir()) == before


def test_the_window_and_the_steps_of_acceleration_reach_the_driver():
    def gradients(**options):
        how = {"solver": "ga-ngmres", "initial": "none", "continuation": "grid", "det_bound": 0}
        how |= {"max_iterations": 8, "tolerance": 0, "objective_tolerance": 0}
        summary = scenes.register(*scenes.pair(), **how | options).summary
        return summary["gradients"], summary["objective"]

    plain, always = gradients(plain_steps=7), gradients(plain_steps=0)
    assert plain[0] < gradients(plain_steps=7, accelerated_steps=4)[0] < always[0]
    assert gradients(plain_steps=0, window=1)[1] != always[1]


@pytest.mark.parametrize(("transported", "fall"), [("map", 4), ("image", 1)])
def test_beta_goes_on_falling_after_a_broken_bound_only_behind_a_barrier(transported, fall):
    settings = choices.resolve(transported=transported, continuation=["grid", "beta"])
    planner = schedule.stages((200, 200), settings)
    first = next(planner)
    again = planner.send(schedule.Verdict(1.1, True))
    following = planner.send(schedule.Verdict(0.9, True))
    assert again.shape == first.shape != following.shape and again.beta > first.beta
    assert following.beta == pytest.approx(again.beta / fall)
