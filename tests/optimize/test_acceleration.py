"""GA-NGMRES, Anderson and GOGN against the linear algebra that defines them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import gmres
from toy_problems import Fit, Spread, history

from claire_mpi.optimize import gogn, minimize
from claire_mpi.optimize.window import Window

pytestmark = pytest.mark.mpi

STEP = 0.03


def linear_system(problem):
    return np.eye(problem.size) + problem.a.T @ problem.a, problem.a.T @ problem.b


def gmres_iterate(problem, steps):
    return gmres(*linear_system(problem), restart=steps, maxiter=1, atol=0)[0]


def unguarded(problem, solver, sigma, tau, window=100):
    options = {"accelerated_steps": sigma, "plain_steps": tau, "window": window}
    _, seen = history(
        problem, solver=solver, initial_step=STEP, safeguard=False, max_iterations=10, **options
    )
    assert len(seen) == 11
    return [problem.whole(iterate.x) for iterate in seen]


@pytest.mark.parametrize(("sigma", "tau"), [(1, 0), (1, 1), (1, 2), (2, 2), (3, 1)])
def test_accelerated_steps_are_gmres_iterates_and_plain_ones_descend(comm, sigma, tau):
    problem = Fit(comm, bend=0)
    matrix, rhs = linear_system(problem)
    x = unguarded(problem, "ga-ngmres", sigma, tau)
    for k in range(10):
        plain = x[k] - STEP * (matrix @ x[k] - rhs)
        expected = gmres_iterate(problem, k + 1) if k % (sigma + tau) < sigma else plain
        assert x[k + 1] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("sigma", "tau"), [(1, 0), (1, 2)])
def test_anderson_descends_from_gmres_iterates(comm, sigma, tau):
    problem = Fit(comm, bend=0)
    matrix, rhs = linear_system(problem)
    x = unguarded(problem, "anderson", sigma, tau)
    # Any later, the window's columns are dependent to rounding error and some are left out.
    for k in range(sigma + tau, 9, sigma + tau):
        best = gmres_iterate(problem, k)
        assert x[k + 1] == pytest.approx(best - STEP * (matrix @ best - rhs), abs=1e-8)


def test_bounded_window_follows_the_definition_on_a_nonlinear_problem(comm):
    problem = Fit(comm)
    x = unguarded(problem, "ga-ngmres", 2, 1, window=2)

    def g(point):
        return problem.whole(problem.evaluate(problem.part(point)).gradient())

    for k in (k for k in range(10) if k % 3 < 2):
        z, past = x[k] - STEP * g(x[k]), x[max(0, k - 2) : k + 1]
        c = np.linalg.lstsq(np.transpose([g(z) - g(v) for v in past]), -g(z), rcond=None)[0]
        assert x[k + 1] == pytest.approx(z + c @ [z - v for v in past], abs=1e-9)


@pytest.mark.parametrize("solver", ["ga-ngmres", "anderson"])
def test_acceleration_beats_descent_when_ill_conditioned(comm, solver):
    def gradients(solver):
        problem = Fit(comm, gain=5, bend=0.1)
        outcome = minimize(problem, problem.zeros(), solver=solver, max_iterations=2000)
        assert outcome.converged
        return outcome.counters.gradients

    assert 3 * gradients(solver) < gradients("gradient-descent")


@given(
    seed=st.integers(0, 999), size=st.integers(1, 6), count=st.integers(2, 9), flaw=st.booleans()
)
def test_window_minimises_the_residual_even_if_columns_repeat(comm, seed, size, count, flaw):
    spread = Spread(comm, 30)
    g = np.random.default_rng(seed).standard_normal((count, 30))
    if flaw:
        g[-1] = g[max(0, count - 3)]
    window = Window(comm, size, spread.zeros(), spread.part(g[0]))
    for k in range(1, count):
        window.append(spread.zeros(), spread.part(g[k]))
        if k % 3 == 0:
            window.weights()
    columns = np.diff(g, axis=0)[-size:].T
    expected = g[-1] - columns @ np.linalg.lstsq(columns, g[-1], rcond=1e-10)[0]
    assert len(window) == min(size, count - 1)
    assert spread.whole(window.gradient(window.weights())) == pytest.approx(expected, abs=1e-9)


@given(seed=st.integers(0, 999), sizes=st.lists(st.sampled_from([0, 1e-30, 1, 1e4]), min_size=1))
def test_gogn_step_solves_the_dense_system_even_where_terms_vanish(comm, seed, sizes):
    spread, random = Spread(comm, 15), np.random.default_rng(seed)
    rho, x = np.array(sizes, float), random.standard_normal(15)
    jacobian = random.standard_normal((len(rho), 15)) * (rho > 0)[:, None]
    gradients = [spread.part(row) for row in rho[:, None] * jacobian]
    step = gogn.direction(comm, spread.part(x), rho**2 / 2, gradients)
    expected = -np.linalg.solve(np.eye(15) + jacobian.T @ jacobian, jacobian.T @ rho + x)
    assert spread.whole(step) == pytest.approx(expected, rel=1e-8, abs=1e-8)


def test_gogn_is_gauss_newton_if_each_term_is_one_residual(comm):
    problem = Fit(comm, bend=0, terms=18)
    outcome = minimize(problem, problem.zeros(), solver="gogn")
    assert (outcome.counters.iterations, outcome.counters.hessian_products) == (1, 0)
    assert problem.whole(outcome.x) == pytest.approx(np.linalg.solve(*linear_system(problem)))


def test_hybrid_switches_to_gauss_newton(comm):
    _, alone = history(Fit(comm), solver="gogn", max_iterations=3)
    outcome, seen = history(Fit(comm), solver="gogn-hybrid", gogn_iterations=3)
    assert outcome.converged
    assert np.array_equal(seen[3].x, alone[3].x)
    assert [it.krylov_iterations > 0 for it in seen] == [k > 3 for k in range(len(seen))]


def test_ga_ngmres_does_not_wait_for_its_turn_to_finish(comm):
    problem = Fit(comm, bend=0, gain=3)
    outcome, seen = history(problem, solver="ga-ngmres", window=30, plain_steps=1000)
    _, plain = history(problem, solver="gradient-descent", max_iterations=1000)
    assert outcome.converged and 2 * len(seen) < len(plain)
    # Besides one for each point, a gradient at z in the first iteration and in the last.
    assert outcome.counters.gradients == len(seen) + 2
