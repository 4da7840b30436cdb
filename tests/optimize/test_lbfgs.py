"""L-BFGS against the dense update, and what it does when a line search fails."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy import optimize

from claire_mpi.optimize import minimize
from claire_mpi.optimize.lbfgs import InverseHessian


@given(st.integers(0, 1000), st.integers(1, 5), st.lists(st.booleans(), min_size=1, max_size=8))
def test_direction_is_that_of_the_dense_update(seed, size, convex):
    random = np.random.default_rng(seed)
    inverse, pairs, scale = InverseHessian(MPI.COMM_SELF, size, 0.3), [], 0.3
    for positive in convex:
        s, gradient = random.normal(size=(2, 7))
        y = s * random.uniform(0.1, 10, 7) * (1 if positive else -1)
        pairs += [(s, y)] * positive
        scale = s @ y / (y @ y) if positive else 2 * scale
        dense = scale * np.eye(7)
        for step, change in pairs[-size:]:
            left = np.eye(7) - np.outer(step, change) / (step @ change)
            dense = left @ dense @ left.T + np.outer(step, step) / (step @ change)
        assert inverse.direction(gradient, s, y) == pytest.approx(-dense @ gradient, rel=1e-9)


class Valley:
    """Rosenbrock's function, which refuses the evaluations whose numbers are in `refused`."""

    comm = MPI.COMM_SELF

    def __init__(self, refused=()):
        self.refused, self.points = refused, []

    def evaluate(self, x):
        value = math.inf if len(self.points) in self.refused else optimize.rosen(x)
        self.points.append(x)
        return type("Evaluation", (), {"value": value, "gradient": lambda: optimize.rosen_der(x)})


START = np.array([-1.2, 1.0] * 3)


def test_needs_about_as_many_gradients_as_scipy():
    outcome = minimize(Valley(), START, tolerance=1e-9, max_iterations=500)
    options = {"maxcor": 5, "ftol": 0, "gtol": 1e-9 * outcome.reference_norm}
    peer = optimize.minimize(
        optimize.rosen, START, jac=optimize.rosen_der, method="L-BFGS-B", options=options
    )
    assert outcome.converged and outcome.x == pytest.approx(1, abs=1e-5)
    assert outcome.counters.gradients < 1.2 * peer.njev


def test_a_failed_search_is_tried_again_along_the_gradient_once():
    before = minimize(Valley(), START, max_iterations=3)
    first = before.counters.evaluations
    problem = Valley(range(first, first + 6))
    assert minimize(problem, START).converged
    move, gradient = problem.points[first + 6] - before.x, optimize.rosen_der(before.x)
    assert move / np.linalg.norm(move) == pytest.approx(-gradient / np.linalg.norm(gradient))

    outcome = minimize(Valley(range(first, 1000)), START, objective_tolerance=1e-9)
    assert (outcome.converged, outcome.stop_reason) == (False, "line search failed")
    assert outcome.counters.evaluations == first + 12
    assert np.array_equal(outcome.x, before.x)
