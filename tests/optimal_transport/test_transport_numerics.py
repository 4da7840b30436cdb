import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc
from scipy import linalg, sparse
from transport_cases import blob, dense, make, moving, noise

from benchmarks.transport_direct import assemble, solve_directly
from claire_mpi.optimal_transport import all_at_once, newton, preconditioners
from claire_mpi.optimal_transport.blocks import EPSILON, Block
from claire_mpi.optimal_transport.meshless import Collocation
from claire_mpi.optimal_transport.problem import Iterate
from claire_mpi.optimal_transport.saddle_point import SaddlePoint
from claire_mpi.parallel.grid import Grid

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


@MODELS
@pytest.mark.parametrize("shape", [(20, 24), (15, 16, 17)])
def test_the_compiled_steps_agree_with_petscs_however_fast_the_velocity(model, shape):
    problem, _ = make(shape, model=model, time_steps=1, diffusion=0.3, resolution=24)
    space, inside, state = problem.space, problem.equation.conservative, problem.source
    velocity = 0.15 + noise(problem, 0, 0.01)[0]  # Some three cells a step.
    ours, petscs = (maker.step(velocity, inside, 1.0) for maker in (space, space.matrices))
    for adjoint in (False, True):
        found = ours(state**2, state, adjoint)
        assert error(found, petscs(state**2, state, adjoint)) < max(1e-6, ROUNDING)


def test_a_roughly_solved_step_conserves_mass_and_a_hopeless_one_gives_nan():
    problem, _ = make((20, 24), preset="default", resolution=24)
    state = Iterate(problem, noise(problem, 0, 0.1)).state
    np.testing.assert_allclose(state.sum(axis=1), problem.source.sum(), rtol=1e-13)
    assert np.isnan(Iterate(problem, noise(problem, 0, 1e200)).objective)
    assert np.array_equal(Iterate(problem, noise(problem, 0, 0.1)).state, state)


@MODELS
@pytest.mark.parametrize("how", [{}, {"shape": (4, 3, 5)}, {"shape": (24, 24), "centres": 30}])
def test_saddle_point_matrix_is_the_jacobian_of_the_optimality_conditions(model, how):
    problem, _ = make(model=model, frames=1, delta=2.0, regularizer="h1", **how)
    base = moving(problem)
    dm = noise(problem, 1)
    dy, dp = np.random.default_rng(2).standard_normal((2, *base.state.shape))

    def conditions(t):
        at = (base.velocity + t * dm, base.state + t * dy, base.adjoint + t * dp)
        return Iterate(problem, *at).conditions()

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
        {"preconditioner": "p1-triangular", "krylov": "gmres", "frames": 3, "delta": 1.0},
        {"preconditioner": "reduced", "krylov": "cg", "solver": "newton", "gamma": 30},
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
    c = dense(
        lambda p: iterate.jacobian(system.smooth(problem.equation.force(iterate.state, p))), shape
    )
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


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"model": "advection", "preconditioner": "reduced", "krylov": "cg"},
        {"solver": "newton", "krylov": "gmres"},
    ],
    ids=str,
)
def test_whole_steps_leave_the_constraint_and_reach_the_same_minimum(how):
    problem, settings = make(beta=1.0, time_steps=2, **how)
    start, steps = Iterate(problem, problem.rest()), []
    found, reason = all_at_once.minimize(start, settings, steps.append)
    expected, _ = newton.minimize(start, settings)
    assert reason == "tolerance" and error(found.velocity, expected.velocity) < 1e-3
    first = Iterate(problem, newton.solve_step(SaddlePoint(start), settings)[0])
    assert steps[0].objective != pytest.approx(first.objective, rel=1e-3)


def test_a_whole_newton_step_squares_the_error():
    problem, settings = make(beta=1.0, time_steps=2, preconditioner="reduced", krylov="cg")
    best, _ = all_at_once.minimize(Iterate(problem, problem.rest()), settings)

    def left(size):
        velocity = best.velocity + noise(problem, 0, size)
        now = Iterate(problem, velocity, (1 + size) * best.state, best.adjoint)
        (dy, dm, dp), _ = newton.solve_whole(SaddlePoint(now, newton=True), settings)
        after = Iterate(problem, now.velocity + dm, now.state + dy, now.adjoint + dp)
        return np.linalg.norm(np.concatenate(after.conditions(), axis=None))

    assert left(0.01) / left(0.005) == pytest.approx(4, rel=0.1)


def test_whole_steps_that_diverge_give_back_the_start():
    problem, settings = make(beta=1e-6, krylov="gmres", max_krylov_iterations=20, max_iterations=3)
    start = Iterate(problem, problem.rest())
    last, reason = all_at_once.minimize(start, settings)
    assert reason != "tolerance" and last.objective <= start.objective


def test_a_stalled_krylov_solve_is_not_taken_for_convergence():
    how = {"preconditioner": "p1", "krylov": "gmres", "max_krylov_iterations": 1}
    problem, settings = make(beta=1e-4, tolerance=0.1, max_iterations=3, **how)
    assert newton.minimize(Iterate(problem, problem.rest()), settings)[1] != "tolerance"


def test_collocation_differentiates_and_interpolates_a_wave(comm):
    picture = blob((48, 64))
    space = Collocation(picture, (0.75, 1), "h1", 150)
    phase = 2 * np.pi * space.centres[1]
    assert error(space.derivatives[1] @ np.sin(phase), 2 * np.pi * np.cos(phase)) < 1e-2
    assert error(space.smooth(np.sin(phase)), np.sin(phase) / (1 + 4 * np.pi**2)) < 1e-2
    wave = np.tile(np.sin(2 * np.pi * (np.arange(64) + 0.5) / 64), (48, 1))
    assert error(space.evaluate(np.sin(phase), Grid(comm, picture.shape)), wave) < 1e-2
