"""What every driver promises."""

import math
import sys

import numpy as np
import pytest
from scipy.optimize import least_squares
from toy_problems import Fit, FitEvaluation, history

from claire_mpi.errors import InputError, Interrupted
from claire_mpi.optimize import SOLVERS, minimize
from claire_mpi.optimize.petsc import library, petsc_session

every_solver = pytest.mark.parametrize("solver", SOLVERS)


@pytest.mark.mpi
@every_solver
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_reaches_scipys_minimum_without_waste(comm, solver, dtype):
    problem = Fit(comm, dtype)
    outcome, seen = history(problem, solver=solver, tolerance=1e-4, max_iterations=1000)
    reference = least_squares(problem.residual, np.zeros(problem.size), gtol=1e-12, ftol=1e-14)
    assert (outcome.converged, outcome.stop_reason) == (True, "gradient tolerance")
    assert problem.whole(outcome.x) == pytest.approx(reference.x, abs=3e-3)
    assert outcome.value == pytest.approx(reference.cost, rel=1e-6)

    counters = outcome.counters
    assert counters.evaluations == len(problem.points) == len(set(problem.points))
    assert (counters.gradients, counters.hessian_products) == (problem.gradients, problem.products)
    assert problem.most_alive == 2
    assert list(problem.alive) == [outcome.evaluation]
    assert [iterate.iteration for iterate in seen] == list(range(counters.iterations + 1))
    # A single-precision PETSc compares the objectives after rounding them.
    rounded = np.array([iterate.value for iterate in seen], library(comm).RealType)
    assert np.all(np.diff(rounded) < 0 if rounded.itemsize == 8 else np.diff(rounded) <= 0)
    assert seen[-1].relative_gradient_norm <= 1e-4 < seen[-2].relative_gradient_norm


@pytest.mark.mpi
@every_solver
def test_repeats_exactly_and_agrees_with_one_rank(comm, solver):
    alone = comm.Split(comm.rank)
    problems = [Fit(comm), Fit(comm), Fit(alone)]
    first, again, serial = (
        problem.whole(minimize(problem, problem.zeros(), solver=solver, max_iterations=6).x)
        for problem in problems
    )
    alone.Free()
    assert np.array_equal(first, again)
    assert first == pytest.approx(serial, abs=1e-5)


@pytest.mark.mpi
@every_solver
def test_wrong_gradient_ends_quickly_at_the_start(comm, solver):
    class Uphill(FitEvaluation):
        def gradient(self):
            return -super().gradient()

        def terms(self):
            values, gradients = super().terms()
            return values, [-gradient for gradient in gradients]

    problem = Fit(comm)
    problem.evaluation_class = Uphill
    outcome = minimize(problem, problem.zeros(), solver=solver, max_trials=4)
    assert (outcome.converged, outcome.stop_reason) == (False, "line search failed")
    assert outcome.counters.evaluations <= 1 + 4 * (2 if solver == "gogn-hybrid" else 1)
    assert not outcome.x.any()
    assert not outcome.evaluation.x.any()


@pytest.mark.mpi
@every_solver
def test_inexact_gradient_ends_near_the_minimum(comm, solver):
    class Biased(FitEvaluation):
        def gradient(self):
            return super().gradient() + self.problem.part(0.02 * np.cos(np.arange(24)))

    problem = Fit(comm, np.float32)
    best = least_squares(problem.residual, np.zeros(problem.size)).cost
    problem.evaluation_class = Biased
    outcome = minimize(problem, problem.zeros(), solver=solver, tolerance=0, max_iterations=1000)
    assert outcome.stop_reason == "line search failed"
    assert outcome.value == outcome.evaluation.value == pytest.approx(best, rel=1e-2)
    assert np.array_equal(problem.whole(outcome.x), outcome.evaluation.x)


@every_solver
@pytest.mark.parametrize("refusal", [math.inf, math.nan])
def test_refused_points_shorten_the_step(comm, solver, refusal):
    class Fenced(FitEvaluation):
        def __init__(self, problem, x):
            super().__init__(problem, x)
            if np.linalg.norm(x) > 0.1:
                self.value = refusal

    problem = Fit(comm)
    problem.evaluation_class = Fenced
    outcome, seen = history(problem, solver=solver, max_iterations=3)
    assert outcome.value < seen[0].value
    assert np.linalg.norm(outcome.x) <= 0.1


@every_solver
def test_gradient_that_is_not_finite_is_a_stop_reason(comm, solver):
    class Breaks(FitEvaluation):
        def gradient(self):
            return super().gradient() * (math.nan if self.x.any() else 1)

    problem = Fit(comm)
    problem.evaluation_class = Breaks
    outcome = minimize(problem, problem.zeros(), solver=solver)
    assert (outcome.converged, outcome.stop_reason) == (False, "objective or gradient not finite")


@pytest.mark.mpi
@every_solver
def test_callback_stops_the_run_or_raises(comm, solver):
    problem = Fit(comm)

    def interrupt(iterate):
        if iterate.iteration == 2:
            raise Interrupted("signal")

    with pytest.raises(Interrupted, match="signal"):
        minimize(problem, problem.zeros(), solver=solver, callback=interrupt)
    outcome = minimize(
        problem, problem.zeros(), solver=solver, callback=lambda it: "two" * (it.iteration == 2)
    )
    assert (outcome.stop_reason, outcome.counters.iterations) == ("two", 2)
    assert not outcome.converged


@pytest.mark.parametrize("solver", ["gauss-newton", "lbfgs", "ga-ngmres"])
def test_stopping_rules(comm, solver):
    def run(**options):
        return history(Fit(comm), solver=solver, **options)

    outcome, seen = run(tolerance=0, absolute_tolerance=0.5)
    assert outcome.stop_reason == "absolute gradient tolerance"
    assert seen[-1].gradient_norm <= 0.5 < seen[-2].gradient_norm
    outcome, seen = run(tolerance=0, objective_tolerance=1e-2)
    assert outcome.stop_reason == "objective stagnated"
    assert (
        seen[-4].value - seen[-1].value <= 3e-2 * seen[-1].value < seen[-5].value - seen[-2].value
    )
    outcome, seen = run(max_iterations=2)
    assert (outcome.stop_reason, outcome.converged, len(seen)) == ("iteration limit", False, 3)
    outcome, seen = run(reference_norm=1e9)
    assert (outcome.converged, outcome.reference_norm, len(seen)) == (True, 1e9, 1)
    assert len(run(reference_norm=1e9, min_iterations=2)[1]) == 3


def test_problem_may_supply_the_norm(comm):
    class Largest(FitEvaluation):
        def gradient_norm(self):
            return np.abs(self.gradient()).max()

    problem = Fit(comm)
    problem.evaluation_class = Largest
    outcome = minimize(problem, problem.zeros())
    assert outcome.reference_norm == np.abs(problem.evaluate(problem.zeros()).gradient()).max()
    assert outcome.gradient_norm == np.abs(outcome.evaluation.gradient()).max()


@every_solver
def test_start_at_the_minimum(comm, solver):
    problem = Fit(comm)
    problem.b[:] = 0
    outcome = minimize(problem, problem.zeros(), solver=solver, min_iterations=1)
    assert outcome.converged
    assert (outcome.counters.iterations, outcome.counters.evaluations) == (0, 1)


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        (np.zeros(24), {"solver": "lbgfs"}, "lbfgs"),
        (np.zeros(24), {"tolerence": 1}, "tolerance"),
        (np.zeros(24), {"window": 0}, "at least 1"),
        (np.zeros((4, 6)), {}, "flat"),
        (np.zeros(24, int), {}, "float32"),
    ],
)
def test_bad_arguments(comm, x0, options, message):
    with pytest.raises(InputError, match=message):
        minimize(Fit(comm), x0, **options)


def test_solver_names_the_method_that_it_lacks(comm, monkeypatch):
    monkeypatch.delattr(FitEvaluation, "terms")
    with pytest.raises(InputError, match=r"gogn needs .* terms\(\)"):
        minimize(Fit(comm), np.zeros(24), solver="gogn")


def test_more_unknowns_than_petsc_can_count_are_refused(comm):
    if library(comm).IntType().itemsize > 4:
        pytest.skip("this PETSc has 64-bit indices")
    with (
        pytest.raises(InputError, match="INDICES=64"),
        petsc_session(comm, np.broadcast_to(0.0, 2**31)),
    ):
        pass


SCRIPT = """
import signal
from mpi4py import MPI
from toy_problems import Fit, FitEvaluation
from claire_mpi.optimize import minimize

world = MPI.COMM_WORLD
some = world.Split(world.rank == 2)
if world.rank < 2:
    signal.signal(signal.SIGTERM, lambda *_: print("handled"))
    problem = Fit(some)
    assert minimize(problem, problem.zeros(), solver="gauss-newton").converged
    signal.raise_signal(signal.SIGTERM)

    class Breaks(FitEvaluation):
        def hessian_product(self, direction, exact):
            if world.rank == 1:
                raise ZeroDivisionError
            return super().hessian_product(direction, exact)

    problem.evaluation_class = Breaks
    try:
        minimize(problem, problem.zeros(), solver="gauss-newton")
    except ZeroDivisionError:
        world.Abort(7)
world.Barrier()
"""


def test_some_ranks_only_with_petsc_options_and_a_failure_on_one(mpiexec, request):
    env = {"PETSC_OPTIONS": "-tao_monitor -ksp_monitor", "PYTHONPATH": str(request.path.parent)}
    output = mpiexec(3, sys.executable, "-u", "-c", SCRIPT, env=env, status=7, timeout=60).stdout
    assert "KSP Residual norm" in output
    assert "Function value" in output
    assert output.count("handled") == 2
