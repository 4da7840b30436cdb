"""The preconditioners against dense matrices, transcribed from the paper in its own scaling."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.linalg import inv
from scipy.linalg import block_diag
from transport_cases import make, moving

from benchmarks.transport import blob_problem
from claire_mpi.optimal_transport import newton
from claire_mpi.optimal_transport.blocks import EPSILON
from claire_mpi.optimal_transport.preconditioners import PRECONDITIONERS
from claire_mpi.optimal_transport.problem import Iterate
from claire_mpi.optimal_transport.saddle_point import SaddlePoint

N, STEPS, BETA, GAMMA, DELTA = 5, 3, 0.02, 2.0, 0.7
H, TAU = 1 / N, 1 / STEPS
Q = TAU * H**2


def printed(iterate, delta):
    """The blocks of (5) and (8), for W = I."""
    shift, one = np.roll(np.eye(N), 1, axis=1), np.eye(N)
    ahead = [np.kron(shift, one), np.kron(one, shift)]
    d = np.hstack([s - s.T for s in ahead])
    steps = [
        np.eye(N * N) + TAU / (2 * H) * d @ np.vstack([np.diag(m[0]), np.diag(m[1])])
        for m in iterate.velocity
    ]
    a = block_diag(*steps) - np.kron(np.eye(STEPS, k=-1), sum(s + s.T for s in ahead) / 4)
    j = block_diag(*(TAU / (2 * H) * d * np.tile(y, 2) for y in iterate.state))
    slopes = [(H**2 * p @ d).reshape(2, -1) for p in iterate.adjoint]
    g = block_diag(*(TAU / (2 * H) * np.hstack([np.diag(s) for s in pair]) for pair in slopes))
    weights = np.repeat(np.eye(STEPS)[-1] / GAMMA + delta * TAU, N * N)
    state, control = H**2 * np.diag(weights), BETA * TAU * np.eye(j.shape[1])
    c = Q * j @ inv(control) @ j.T * Q
    return SimpleNamespace(a=Q * a, j=Q * j, g=g, state=state, control=control, c=c)


def matched(paper):
    """Ŝ₁ of (15), with the diagonal M₁."""
    factor = paper.a + np.diag(np.sqrt(np.diag(paper.state) * np.diag(paper.c)))
    return factor @ inv(paper.state) @ factor.T


def equation_17(paper):
    return inv(block_diag(paper.state, paper.control, matched(paper)))


def triangular(paper):
    matrix, n = block_diag(paper.state, paper.control, -matched(paper)), len(paper.a)
    matrix[n:-n, :n], matrix[-n:, :-n] = paper.g.T, np.hstack([paper.a, paper.j])
    return inv(matrix)


def equation_19(paper):
    """With the sign of Ŝ₂ turned, as the manual says."""
    a, r, zero = inv(paper.a), inv(paper.control), 0 * paper.j
    s = -inv((paper.a.T + paper.state) @ a @ (paper.a + paper.c))
    return np.block(
        [
            [0 * a, -a @ paper.j @ r, a],
            [zero.T, r, zero.T],
            [-s, -s @ paper.state @ a @ paper.j @ r, s @ paper.state @ a],
        ]
    )


@pytest.mark.parametrize(
    "name, inverse, delta",
    [
        ("p1", equation_17, DELTA),
        ("p1-triangular", triangular, DELTA),
        ("p2", equation_19, DELTA),
        ("p2", equation_19, 0),
    ],
)
def test_the_preconditioner_is_the_papers(name, inverse, delta):
    how = {"frames": STEPS - 1, "delta": delta} if delta else {}
    problem, _ = make((N, N), time_steps=STEPS, beta=BETA, gamma=GAMMA, unit_weights=True, **how)
    iterate, random = moving(problem), np.random.default_rng(0)
    y, m, p = (random.standard_normal(part.shape) for part in iterate.conditions())
    # The paper's rows are h², h² and Q times ours, and its multiplier is ours over τ.
    expected = inverse(printed(iterate, delta)) @ np.concatenate([H**2 * y, H**2 * m, Q * p], None)
    dy, dm, dp = PRECONDITIONERS[name](SaddlePoint(iterate, newton=True))(y, m, p)
    for found, part in zip((dy, dm, dp / TAU), np.split(expected, [y.size, -p.size]), strict=True):
        assert np.linalg.norm(found.ravel() - part) < 1e4 * EPSILON * np.linalg.norm(part)


@pytest.mark.skipif(EPSILON > 1e-10, reason="the counts are those of double precision")
@pytest.mark.parametrize(
    "how, counts",
    [
        ({"beta": 1e-1}, (7, 7)),
        ({"beta": 1e-3}, (21, 28)),
        ({"beta": 1e-1, "unit_weights": False}, (20, 30)),
        ({"beta": 1e-3, "preconditioner": "p1"}, (45, 90)),
        ({"beta": 1e-3, "preconditioner": "p1-triangular"}, (32, 56)),
    ],
    ids=str,
)
def test_gmres_iterations_of_the_first_step(how, counts):
    found = []
    for n in (8, 16):
        problem, settings = blob_problem(n, n, krylov="gmres", **how)
        found.append(newton.solve_step(SaddlePoint(Iterate(problem, problem.rest())), settings)[1])
    assert found == pytest.approx(counts, abs=1, rel=0.05)
