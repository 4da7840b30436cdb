"""Newton-Krylov, the inner Krylov solvers and L-BFGS against dense linear algebra."""

import numpy as np
import pytest
from scipy.sparse.linalg import cg
from toy_problems import Fit, FitEvaluation, Spread, history

from claire_mpi.optimize import krylov, minimize

pytestmark = pytest.mark.mpi


class Preconditioned(FitEvaluation):
    """An inner solve with the Gauss-Newton Hessian, as a nested preconditioner has."""

    def preconditioner(self, tolerance):
        problem, hessian = self.problem, self.hessian(False)
        return lambda residual: krylov.solve(
            problem.comm,
            lambda x: problem.part(hessian @ problem.whole(x)),
            residual,
            tolerance=0.5 * tolerance,
        )


@pytest.mark.parametrize("method", ["cg", "fcg", "gmres", "fgmres"])
@pytest.mark.parametrize("evaluation", [FitEvaluation, Preconditioned])
def test_exact_newton_step_solves_a_quadratic(comm, method, evaluation):
    problem = Fit(comm, bend=0)
    problem.evaluation_class = evaluation
    options = {"forcing": "linear", "krylov_tolerance": 1e-5, "krylov": method}
    outcome = minimize(problem, problem.zeros(), solver="gauss-newton", **options)
    expected = np.linalg.solve(np.eye(24) + problem.a.T @ problem.a, problem.a.T @ problem.b)
    assert outcome.counters.iterations == 1
    assert problem.whole(outcome.x) == pytest.approx(expected, abs=1e-4)


def test_nonlinear_preconditioner_leaves_one_product_per_iteration(comm):
    problem = Fit(comm)
    problem.evaluation_class = Preconditioned
    counters = minimize(problem, problem.zeros(), solver="gauss-newton").counters
    assert counters.hessian_products == counters.krylov_iterations == counters.iterations


@pytest.mark.parametrize(("forcing", "power"), [("superlinear", 0.5), ("quadratic", 1)])
def test_forcing_term_bounds_the_fall_of_a_quadratics_gradient(comm, forcing, power):
    _, seen = history(Fit(comm, bend=0), solver="newton", forcing=forcing, tolerance=1e-4)
    norms = np.array([iterate.relative_gradient_norm for iterate in seen])
    assert len(norms) > 3  # so the early solves were inexact
    assert np.all(norms[1:] <= np.minimum(0.5, norms[:-1] ** power) * norms[:-1] + 1e-6)


def test_krylov_iterations_are_limited(comm):
    _, seen = history(Fit(comm), solver="gauss-newton", max_krylov_iterations=2)
    assert max(iterate.krylov_iterations for iterate in seen) == 2


@pytest.mark.parametrize("method", ["cg", "fcg", "gmres"])
def test_newton_escapes_negative_curvature(comm, method):
    problem = Fit(comm, bend=3)
    x0 = problem.part(np.cos(np.arange(24)))
    assert np.linalg.eigvalsh(problem.evaluate(x0).hessian(True))[0] < -1
    # GMRES seldom sees the curvature, and then relies on TAO's slower gradient steps.
    options = {"krylov": method, "max_iterations": 2000 if method == "gmres" else 30}
    outcome = minimize(problem, x0, solver="newton", tolerance=1e-5, **options)
    assert outcome.converged
    assert outcome.counters.hessian_products > outcome.counters.krylov_iterations
    assert np.linalg.eigvalsh(outcome.evaluation.hessian(True))[0] > 0


@pytest.mark.parametrize("solver", ["gauss-newton", "newton"])
def test_resumes_exactly_from_x_and_the_reference_norm(comm, solver):
    problem = Fit(comm, np.float32, bend=3)
    unbroken, seen = history(problem, problem.part(np.cos(np.arange(24))), solver=solver)
    resumed = minimize(problem, seen[2].x, solver=solver, reference_norm=seen[2].reference_norm)
    assert resumed.counters.iterations == unbroken.counters.iterations - 2 > 0
    assert np.array_equal(resumed.x, unbroken.x)


def test_lbfgs_follows_the_dense_bfgs_formula(comm):
    problem = Fit(comm)
    _, seen = history(problem, solver="lbfgs", history=3, max_iterations=8, initial_step=0.01)
    x = [problem.whole(iterate.x) for iterate in seen]
    g = [problem.whole(problem.evaluate(iterate.x).gradient()) for iterate in seen]
    assert x[1] == pytest.approx(-0.01 * g[0], abs=1e-6)
    for k in range(1, 8):
        pairs = [(x[i + 1] - x[i], g[i + 1] - g[i]) for i in range(max(0, k - 3), k)]
        s, y = pairs[-1]
        inverse = np.eye(24) * (s @ y) / (y @ y)
        for s, y in pairs:
            v = np.eye(24) - np.outer(y, s) / (s @ y)
            inverse = v.T @ inverse @ v + np.outer(s, s) / (s @ y)
        assert x[k + 1] == pytest.approx(x[k] - seen[k + 1].step * inverse @ g[k], abs=1e-5)


@pytest.mark.parametrize("solver", ["lbfgs", "nonlinear-cg"])
@pytest.mark.parametrize("gain", [0.1, 1, 1000])
def test_first_step_is_scaled(comm, solver, gain):
    problem = Fit(comm, bend=0, gain=gain)
    outcome = minimize(problem, problem.zeros(), solver=solver, max_iterations=1)
    assert outcome.counters.evaluations <= 3
    g = problem.a.T @ problem.b
    exact = g @ g / (g @ g + np.sum((problem.a @ g) ** 2))
    assert outcome.step_hint == pytest.approx(exact, rel=1e-3)
    far = minimize(problem, problem.zeros(), initial_step=500 * exact, max_iterations=1)
    assert far.counters.evaluations <= 4


@pytest.fixture
def diagonal(comm):
    spread = Spread(comm, 200, np.float32)
    return spread, spread.part(np.linspace(1, 50, 200)), spread.part(np.ones(200))


def test_cg_stops_at_its_tolerance(comm, diagonal):
    spread, values, ones = diagonal
    x = krylov.solve(comm, lambda x: values * x, ones, tolerance=1e-3)
    assert 1e-4 < np.sqrt(np.mean(spread.whole(ones - values * x) ** 2)) <= 1e-3
    assert not krylov.solve(comm, lambda x: values * x, 0 * ones, tolerance=1e-3).any()


def test_chebyshev_residual_is_the_chebyshev_polynomial(comm, diagonal):
    spread, values, ones = diagonal
    x = krylov.chebyshev(comm, lambda x: values * x, ones, steps=10, bounds=(1, 50))
    t10 = np.polynomial.Chebyshev.basis(10, domain=(1, 50))
    expected = t10(spread.whole(values)) / t10(0)
    assert spread.whole(ones - values * x) == pytest.approx(expected, abs=1e-4)


def test_spectrum_is_enclosed_from_above(comm, diagonal):
    _, values, ones = diagonal
    lower, upper = krylov.spectrum(comm, lambda x: values * x, ones)
    assert 1 <= lower < 2
    assert 50 <= upper <= 55
    assert krylov.spectrum(comm, lambda x: values * x, ones, lower=1.0) == (1.0, upper)


def test_conjugate_gradients_are_scipys_with_a_preconditioner(comm, diagonal):
    spread, values, ones = diagonal
    how = {"tolerance": 1e-9, "max_iterations": 4, "preconditioner": lambda r: r / np.sqrt(values)}
    x = krylov.solve(comm, lambda x: values * x, ones, **how)
    whole = spread.whole(values).astype(float)
    expected = cg(np.diag(whole), np.ones(200), maxiter=4, M=np.diag(whole**-0.5), atol=0)[0]
    assert spread.whole(x) == pytest.approx(expected, rel=1e-4)
