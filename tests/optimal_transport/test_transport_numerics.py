import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc
from scipy import linalg, sparse
from transport_cases import blob, dense, make, moving, noise

from benchmarks.transport_direct import assemble, solve_directly
from claire_mpi.optimal_transport import newton, preconditioners
from claire_mpi.optimal_transport.blocks import EPSILON, Block
from claire_mpi.optimal_transport.finite_differences import FiniteDifferences
from claire_mpi.optimal_transport.meshless import Collocation
from claire_mpi.optimal_transport.problem import Iterate
from claire_mpi.optimal_transport.saddle_point import SaddlePoint

MODELS = pytest.mark.parametrize("model", ["continuity", "advection"])
# The best step of a central difference, and the error that is left with it.
STEP = EPSILON ** (1 / 3)
DIFFERENCE_ERROR = 1000 * STEP**2
ROUNDING = 200 * EPSILON


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@MODELS
def test_states_obey_the_papers_stencil(model):
    problem, _ = make(model=model)
    iterate, h, tau = moving(problem), 1 / 7, 1 / 4
    previous = problem.source.reshape(6, 7)
    for y, m in zip(
        iterate.state.reshape(4, 6, 7), iterate.velocity.reshape(4, 2, 6, 7), strict=True
    ):

        def centred(f, axis):
            return (np.roll(f, -1, axis) - np.roll(f, 1, axis)) / (2 * h)

        mean = sum(np.roll(previous, shift, axis) for shift in (1, -1) for axis in (0, 1)) / 4
        if model == "continuity":
            flux = centred(m[0] * y, 0) + centred(m[1] * y, 1)
        else:
            flux = m[0] * centred(y, 0) + m[1] * centred(y, 1)
        assert error(y + tau * flux, mean) < ROUNDING
        previous = y


@given(
    shape=st.lists(st.integers(3, 6), min_size=2, max_size=3).map(tuple),
    steps=st.integers(1, 4),
    diffusion=st.floats(0, 1),
    seed=st.integers(0, 99),
)
def test_every_step_conserves_mass(shape, steps, diffusion, seed):
    problem, _ = make(shape, time_steps=steps, diffusion=diffusion)
    state = Iterate(problem, noise(problem, seed, scale=0.05)).state
    np.testing.assert_allclose(state.sum(axis=1), problem.source.sum(), rtol=ROUNDING)


def test_iterative_blocks_agree_with_factors_and_conserve_mass():
    state = blob((20, 24)).ravel()
    velocity = np.sin(np.arange(state.size) / 40)
    solutions = []
    for direct in (True, False):
        space = FiniteDifferences((20, 24), (1, 1), "l2", 1, direct=direct)
        step = space.identity.plus([space.product_derivative(1, velocity)], 0.1)
        solutions.append([step.solve(state), step.solve(state, transposed=True)])
    assert error(np.array(solutions[1]), np.array(solutions[0])) < max(1e-7, ROUNDING)
    assert solutions[1][0].sum() == pytest.approx(state.sum(), rel=ROUNDING)


@MODELS
@pytest.mark.parametrize("how", [{}, {"shape": (4, 3, 5)}, {"shape": (24, 24), "centres": 30}])
def test_saddle_point_matrix_is_the_jacobian_of_the_optimality_conditions(model, how):
    problem, _ = make(model=model, frames=1, delta=2.0, regularizer="h1", **how)
    base = moving(problem)
    dm = noise(problem, 1)
    dy, dp = np.random.default_rng(2).standard_normal((2, *base.state.shape))

    def conditions(t):
        """(4a), (4b) and (4c), but for their constant terms, away from any solution."""
        at = Iterate(problem, base.velocity + t * dm)
        y = at.state = base.state + t * dy
        p = base.adjoint + t * dp
        return (
            problem.observed * y + at.evolution.apply(p, adjoint=True),
            problem.regularize(at.velocity) + at.jacobian.adjoint(p),
            at.evolution.apply(y),
        )

    product = SaddlePoint(base, newton=True)(dy, dm, dp)
    for found, after, before in zip(product, conditions(STEP), conditions(-STEP), strict=True):
        assert error(found, (after - before) / (2 * STEP)) < DIFFERENCE_ERROR


@MODELS
@pytest.mark.parametrize("regularizer", ["l2", "h1"])
def test_gradient_matches_finite_differences(model, regularizer):
    problem, _ = make(model=model, regularizer=regularizer, frames=1, delta=3.0, beta=1e-3)
    iterate, direction = moving(problem), noise(problem, 1)
    after, before = (Iterate(problem, iterate.velocity + t * direction) for t in (STEP, -STEP))
    slope = (after.objective - before.objective) / (2 * STEP)
    assert problem.dot(iterate.gradient, direction) == pytest.approx(slope, rel=DIFFERENCE_ERROR)


@MODELS
def test_optimising_first_gives_the_transposes(model):
    problem, _ = make((4, 5), model=model, time_steps=2)
    matrix = assemble(SaddlePoint(moving(problem), newton=True)).toarray()
    assert error(matrix, matrix.T) < ROUNDING


@pytest.mark.parametrize(
    "how",
    [
        {"preconditioner": "p2", "krylov": "cgs"},
        {"preconditioner": "p2", "krylov": "gmres", "solver": "newton", "gamma": 30},
        {"preconditioner": "p2", "krylov": "gmres", "model": "advection", "regularizer": "h1"},
        {"preconditioner": "p1", "krylov": "gmres"},
        {"preconditioner": "p1", "krylov": "cgs", "frames": 3, "delta": 1.0},
        {"preconditioner": "p1", "krylov": "gmres", "shape": (24, 24), "centres": 16, "beta": 1},
        {"preconditioner": "reduced", "krylov": "cg", "regularizer": "h1", "shape": (4, 3, 5)},
    ],
    ids=lambda how: "-".join(map(str, how.values())),
)
def test_preconditioned_solve_matches_a_sparse_direct_one(how):
    tolerance = max(1e-9, 100 * EPSILON)
    problem, settings = make(krylov_tolerance=tolerance, **how)
    system = SaddlePoint(moving(problem), settings.solver == "newton", damping=0.5)
    step, count = newton.solve_step(system, settings)
    assert count < settings.max_krylov_iterations
    assert error(step, solve_directly(system, "superlu")) < 1000 * tolerance


@pytest.mark.parametrize("beta", [1e-1, 1e-4])
def test_lemma_1_bounds_the_eigenvalues_by_a_half(beta, request):
    # PETSc 3.18 crashes on the full blocks of the exact root, unless it keeps their rows apart.
    PETSc.Options()["mat_no_inode"] = True
    request.addfinalizer(lambda: PETSc.Options().delValue("mat_no_inode"))
    problem, _ = make((5, 5), time_steps=3, beta=beta)
    iterate = moving(problem)
    system, shape = SaddlePoint(iterate), iterate.state.shape
    hessian = np.where(problem.observed > 0, problem.observed, 0.1)
    a = dense(iterate.evolution.apply, shape)
    c = dense(lambda p: iterate.jacobian(system.smooth(iterate.jacobian.adjoint(p))), shape)
    schur = a @ np.diag(1 / np.repeat(hessian, 25)) @ a.T + c

    def root(k):
        values, vectors = linalg.eigh(c[25 * k : 25 * (k + 1), 25 * k : 25 * (k + 1)])
        return (vectors * np.sqrt(hessian[k] * values.clip(0))) @ vectors.T

    match = [Block.of(sparse.csr_matrix(root(k))) for k in range(3)]
    inverse = dense(preconditioners.matched_schur(system, hessian, match), shape)
    lowest = linalg.eigvals(inverse @ schur).real.min()
    assert 0.5 - EPSILON**0.5 <= lowest < 1


@MODELS
def test_both_outer_iterations_reach_one_minimum_from_rest(model):
    found, how = {}, {"diffusion": 0.1, "tolerance": 1e-3}
    for solver in ("gauss-newton", "newton"):
        problem, settings = make((8, 8), model=model, solver=solver, **how)
        start, steps = Iterate(problem, problem.rest()), []
        found[solver], reason = newton.minimize(start, settings, steps.append)
        assert reason == "tolerance"
        assert np.all(np.diff([start.objective, *(step.objective for step in steps)]) <= 0)
        assert np.linalg.norm(found[solver].gradient) < 1e-2 * np.linalg.norm(start.gradient)
    assert error(found["newton"].velocity, found["gauss-newton"].velocity) < 1e-2


def test_a_stalled_krylov_solve_is_not_taken_for_convergence():
    how = {"preconditioner": "p1", "krylov": "gmres", "max_krylov_iterations": 1}
    problem, settings = make(beta=1e-4, tolerance=0.1, max_iterations=3, **how)
    assert newton.minimize(Iterate(problem, problem.rest()), settings)[1] != "tolerance"


def test_collocation_differentiates_and_interpolates_a_wave():
    picture = blob((48, 64))
    space = Collocation(picture, (0.75, 1), "h1", 150)
    phase = 2 * np.pi * space.centres[1]
    assert error(space.derivatives[1] @ np.sin(phase), 2 * np.pi * np.cos(phase)) < 1e-2
    assert error(space.smooth(np.sin(phase)), np.sin(phase) / (1 + 4 * np.pi**2)) < 1e-2
    wave = np.tile(np.sin(2 * np.pi * (np.arange(64) + 0.5) / 64), (48, 1))
    assert error(space.evaluate(np.sin(phase), picture.shape), wave) < 1e-2
