"""Whole solves of flows that are known."""

import nibabel
import numpy as np
import pytest
from flow_scenes import block, level_for, settings, shifted, squares, texture
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import claire_mpi
from claire_mpi.io.formats.flo import read_flo
from claire_mpi.optical_flow.energy import Energy
from claire_mpi.optical_flow.eulerian import MassFlow
from claire_mpi.optical_flow.settings import FLUIDS, SOLVERS
from claire_mpi.optical_flow.solve import iterates


def error(result, truth):
    return np.linalg.norm(result.array() - truth, axis=-1).mean()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape, shift", [((40, 48), (3.5, -2)), ((14, 16, 24), (1, -0.5, 1.5))])
def test_each_solver_finds_a_translation(solver, shape, shift):
    images = shifted(shape, shift)
    result = claire_mpi.flow(*images, preset="paper", solver=solver, tolerance=0.005)
    assert result.summary["converged"]
    assert error(result, shift) < 0.1


@pytest.mark.mpi
@pytest.mark.parametrize(
    "how",
    [
        *({"solver": s} for s in SOLVERS),
        {"solver": "mass-flow", "literal": True, "precision": "double"},  # It amplifies rounding.
    ],
    ids=str,
)
@pytest.mark.parametrize("shape", [(27, 22), (2, 9, 24)])
def test_the_rank_count_changes_nothing(comm, how, shape):
    images = shifted(shape, (0.3, 2, -1)[-len(shape) :])
    spread, alone = (
        claire_mpi.flow(*images, comm=c, max_iterations=25, **how).array()
        for c in (comm, MPI.COMM_SELF)
    )
    assert alone.std() > 1e-3
    np.testing.assert_allclose(spread, alone, rtol=0, atol=1e-5)


@pytest.mark.mpi(min_size=4)
@pytest.mark.parametrize("solver", ["wave", "mass-flow"])
def test_pencils_change_nothing(comm, solver):
    images, options = shifted((9, 10, 24), (1, -1, 2)), settings(solver=solver, max_iterations=20)
    pencils = level_for(comm, (9, 10, 24), mesh=(2, 2, 1))
    *_, spread = iterates(pencils, block(pencils, images), options)
    *_, alone = iterates(level_for(MPI.COMM_SELF, (9, 10, 24)), images, options)
    np.testing.assert_allclose(spread.flow, block(pencils, alone.flow), rtol=0, atol=1e-10)


def test_the_fluid_keeps_its_mass_and_the_inverse_map(comm):
    level, options = level_for(comm, (24, 24), "periodic"), settings(preset="paper", alpha=1)
    solver = MassFlow(Energy(level, squares(24, 10, 4), options), options)
    flow, uneven = level.grid.zeros(2), 0
    for _ in range(20):
        flow, _ = solver.advance(flow, 20)
        uneven = max(uneven, np.ptp(solver.density))
        assert solver.density.mean() == pytest.approx(1, abs=1e-12)
    assert uneven > 0.1
    assert np.abs(flow + level.sampler(flow)(solver.inverse)).max() < 0.01
    assert np.hypot(flow[0], flow[1] - 4).mean() < 0.2


def test_the_fluid_stays_calm_when_its_friction_has_faded(comm):
    images = np.zeros((2, 50, 50))
    images[0, 16:33, 12:29] = images[1, 18:32, 19:39] = 1
    level, options = level_for(comm, (50, 50), "periodic"), settings(preset="paper", alpha=2)
    solver, flow = MassFlow(Energy(level, images, options), options), level.grid.zeros(2)
    for _ in range(100):
        flow, _ = solver.advance(flow, 20)
    assert np.abs(np.diff(solver.velocity)).max() < 0.01


@pytest.mark.parametrize("solver", FLUIDS)
def test_the_fluid_as_printed_is_another_solver_and_says_that_it_is_unstable(solver, capsys):
    how = {"preset": "paper", "alpha": 1, "solver": solver, "levels": 1, "max_iterations": 100}
    ours, printed = (claire_mpi.flow(*squares(16, 6, 2), literal=on, **how) for on in (False, True))
    assert printed.summary["objective"] > 2 * ours.summary["objective"]
    assert capsys.readouterr().err.count("as printed is unstable") == 1


def test_the_default_follows_a_smooth_bend_through_a_flat_area():
    x = np.indices((96, 96), float)
    truth = 3 * np.stack([np.sin(x[1] / 20 + x[0] / 35), np.cos(x[0] / 18)])

    def photograph(points):
        """Its sky spans three grey levels."""
        contrast = 0.012 + 0.988 * (1 + np.tanh(points[0] - 60)) / 2
        return np.rint(128 + 255 * contrast * (texture(points) - 0.5))

    assert (
        error(claire_mpi.flow(photograph(x + truth), photograph(x)), truth.transpose(1, 2, 0)) < 0.3
    )


def test_acceleration_beats_descent_and_neither_stops_early():
    steps = {}
    for solver in ("wave", "gradient-descent"):
        options = {"alpha": 5, "levels": 1, "boundary": "periodic", "max_iterations": 50_000}
        result = claire_mpi.flow(*squares(24, 10, 4), preset="paper", solver=solver, **options)
        assert error(result, (0, 4)) < 0.05
        steps[solver] = result.summary["iterations"]
    assert 10 * steps["wave"] < steps["gradient-descent"]


def test_the_default_bears_a_change_of_lighting():
    first, second = shifted((64, 64), (2, -3))
    second = second * np.linspace(0.5, 1, 64) + np.linspace(0.2, 0, 64)[:, None]
    assert error(claire_mpi.flow(first, second), (2, -3)) < 0.1
    assert error(claire_mpi.flow(first, second, lighting=False), (2, -3)) > 0.5


def test_the_default_keeps_a_jump_sharp():
    x = np.indices((64, 64), float)
    truth = np.stack([np.where(x[1] < 32, 1.5, -1.5), 0 * x[1]])
    images, truth = (texture(2 * (x + truth)), texture(2 * x)), np.moveaxis(truth, 0, -1)
    robust, paper = (error(claire_mpi.flow(*images, preset=p), truth) for p in ("default", "paper"))
    assert robust < 0.5 * paper


@pytest.mark.parametrize(
    "shape, spacing, shift",
    [
        ((40, 36, 10), (1, 1, 4), (3, -2, 0.5)),
        ((64, 48, 3), (1, 1, 1), (4, -2, 0)),
        ((48, 1, 40), (1, 1, 1), (2, 0, -3)),
    ],
)
def test_thick_thin_and_single_slices(shape, spacing, shift):
    affine = np.diag([*spacing, 1])
    images = [nibabel.Nifti1Image(image, affine) for image in shifted(shape, shift, spacing)]
    assert error(claire_mpi.flow(*images), shift) < 0.15


def test_outliers_gaps_and_the_scale_do_not_matter(capsys):
    first, second = shifted((48, 48), (2, -1))
    first[5, 7], second[30, 9], second[20, 20] = 1e9, -1e9, np.nan
    assert error(claire_mpi.flow(1e20 * first, 1e-20 * second), (2, -1)) < 0.1
    assert "NaN" in capsys.readouterr().err


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_image_does_not_move_against_itself(solver):
    result = claire_mpi.flow(*shifted((30, 30), 0), solver=solver)
    assert result.summary["converged"] and not result.array().any()


@given(shape=st.lists(st.integers(2, 9), min_size=2, max_size=3), data=st.data())
def test_unrelated_noise_gives_a_finite_flow(shape, data):
    choices = {
        "solver": SOLVERS,
        "preset": ("default", "paper"),
        "alpha": (1e-6, 0.01, 1e6),
        "boundary": ("edge", "periodic"),
        "literal": (False, True),
    }
    options = {name: data.draw(st.sampled_from(values)) for name, values in choices.items()}
    images = np.random.default_rng(0).random((2, *shape))
    assert np.isfinite(claire_mpi.flow(*images, max_iterations=50, **options).array()).all()


def test_running_out_of_steps_is_reported(capsys):
    summary = claire_mpi.flow(*shifted((30, 30), 2), max_iterations=7, quiet=True).summary
    assert (summary["converged"], summary["iterations_per_level"]) == (False, [7, 7])
    assert "still changing" in capsys.readouterr().err


def test_a_middlebury_pair(claire_data):
    folder = claire_data / "middlebury" / "RubberWhale"
    found = claire_mpi.flow(folder / "frame10.png", folder / "frame11.png").array()
    errors = np.linalg.norm(found.swapaxes(0, 1) - read_flo(folder / "flow10.flo"), axis=-1)
    assert np.nanmean(errors) < 0.15
