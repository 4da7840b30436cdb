"""Derivatives of the objective. They discretise the continuous ones, so errors vanish with h."""

from contextlib import contextmanager

import numpy as np
import pytest
from blocks import block, grids, nodes, noise, orders, per_axis
from numpy.testing import assert_allclose

from claire_mpi.operators.fourier import fourier
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration import method as choices
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.model.barrier import Barrier
from claire_mpi.registration.model.distances import DISTANCES, Target
from claire_mpi.registration.model.objective import Objective
from claire_mpi.registration.model.velocities import FourierVelocity, VelocitySpace

pytestmark = pytest.mark.mpi

FORMS = {
    "image": {"transported": "image"},
    "map": {"transported": "map"},
    "continuity": {"transported": "image", "model": "continuity"},
}
SIZES = {2: (48, 44), 3: (26, 24, 22)}


def smooth(grid, seed, count):
    """Random fields of a few long waves, about 1 in size, the same on any grid."""
    rng, x = np.random.default_rng(seed), nodes(grid) * per_axis(2 * np.pi / np.array(grid.lengths))

    def wave():
        return np.cos(np.tensordot(rng.integers(-1, 2, grid.ndim), x, 1) + rng.uniform(0, 6))

    return np.array([sum(wave() for _ in range(6)) / 3 for _ in range(count)], grid.dtype)


def unknown(space, velocity):
    return space.unknown(
        FourierVelocity(space.modes, space.fourier.analyze(velocity) / space.grid.size)
    )


@contextmanager
def problem(comm, shape=SIZES[2], matched=False, **options):
    """An objective with two channels and a weight, a point, and two directions."""
    options = {"distance": "ssd", "precision": "double", "time_steps": 8, "beta": 1e-3} | options
    settings = choices.resolve(**{"interpolation": "cubic", "domain": "periodic"} | options)
    grid = Grid(comm, shape, settings.dtype, (7.0, 5.5, 6.0)[: len(shape)])
    moving = 0.5 + 0.25 * smooth(grid, 1, 2)
    fixed = 0.1 + 0.8 * moving + 0.06 * smooth(grid, 2, 2)
    level = Level(grid, fixed, moving, [0.7, 0.3], 1 + 0.3 * smooth(grid, 3, 1)[0])
    modes = tuple(3 * n // 4 for n in shape) if settings.transported == "map" else shape
    with Objective(level, settings, settings.beta, modes) as objective:
        space = objective.space
        count = space.intervals * grid.ndim
        x, a, b = (unknown(space, 0.3 * smooth(space.grid, s, count)) for s in (4, 5, 6))
        if not matched:
            yield objective, x, a, b
            return
        fixed[:] = objective.states(x)[0].warped
    with Objective(level, settings, settings.beta, modes) as objective:
        yield objective, x, a, b


def norm(objective, x):
    return np.sqrt(objective.space.grid.dot(x, x))


def gradient_error(objective, x, direction, step=1e-4):
    """Of the distance's part of the slope, relative to it: the regularizer must not hide it."""
    dot, gradient = objective.space.grid.dot, objective.evaluate(x).gradient()
    errors, data = [], gradient - objective.space.regularize(x)
    steepest = data * float(norm(objective, direction) / norm(objective, data))
    for d in (direction, steepest):
        above, below = (objective.evaluate(x + s * d).value for s in (step, -step))
        errors.append(abs((above - below) / (2 * step) - dot(gradient, d)))
    return max(errors) / dot(data, steepest)


@pytest.mark.mpi
@pytest.mark.parametrize("symmetric", [False, True])
def test_the_gradient_under_the_default_boundary(comm, symmetric):
    """Points that leave the box find the image's edge there, and not its other side."""
    options = {"domain": "padded", "distance": "lncc", "symmetric": symmetric}
    with problem(comm, **options) as (objective, x, a, _):
        grid, (points, *_) = objective.level.grid, objective.points(x)
        assert grid.min(points) < -0.5 and objective.comparison.boundary == "edge"
        assert gradient_error(objective, x, a) < 0.02


@pytest.mark.parametrize("name", DISTANCES)
@pytest.mark.parametrize("shape", [(14, 11), (8, 9, 7)])
def test_each_distance_has_its_exact_derivative(comm, shape, name):
    grid = Grid(comm, shape, float)
    fixed, weight, a, b, c = block(grid, np.random.default_rng(0).uniform(size=(5, *shape)))
    target, warped = Target(grid, fixed, weight), 0.1 + 0.5 * fixed + 0.3 * c
    distance = DISTANCES[name](target, warped)
    slope = grid.cell_volume * grid.dot(distance.derivative(), a)
    remainders = [
        abs(DISTANCES[name](target, warped + h * a).value - distance.value - h * slope)
        for h in (4e-5, 2e-5, 1e-5)
    ]
    assert_allclose(orders(remainders), 2, atol=0.05)
    by_moving, by_fixed = distance.derivatives()
    above, below = (DISTANCES[name](target.moved(fixed + h * b), warped) for h in (1e-6, -1e-6))
    assert_allclose(by_moving, distance.derivative())
    assert grid.cell_volume * grid.dot(by_fixed, b) == pytest.approx(
        (above.value - below.value) / 2e-6, rel=1e-5
    )
    assert grid.dot(a, distance.curvature(b)) == pytest.approx(grid.dot(b, distance.curvature(a)))
    assert grid.dot(a - b, distance.curvature(a - b)) > 0


@pytest.mark.parametrize("name", ["ssd", "ncc", "lncc"])
def test_curvature_is_the_second_derivative_at_a_match(comm, name):
    grid = Grid(comm, (14, 11), float)
    fixed, weight, a = block(grid, np.random.default_rng(0).uniform(size=(3, 14, 11)))
    target = Target(grid, fixed, weight)
    at, above, below = (DISTANCES[name](target, fixed + h * a) for h in (0, 1e-4, -1e-4))
    assert at.value == pytest.approx(0, abs=1e-12)
    second = (above.value + below.value) / 1e-8 / grid.cell_volume
    assert grid.dot(a, at.curvature(a)) == pytest.approx(second, rel=1e-2)


SYMBOLS = {
    "l2": lambda k2: 1,
    "h1": lambda k2: k2,
    "h1-div": lambda k2: k2,
    "incompressible": lambda k2: k2,
    "h2": lambda k2: k2**2,
    "h3": lambda k2: k2**3,
    "h1-norm": lambda k2: k2 + 0.7,
    "h2-norm": lambda k2: k2**2 + 0.7,
    "h3-norm": lambda k2: k2**3 + 0.7,
    "helmholtz": lambda k2: (k2 + 0.7) ** 2,
}


@pytest.mark.parametrize("numbers", [(2, -1, 3), (1, 2, 0)])
@pytest.mark.parametrize("name", choices.REGULARIZERS)
def test_the_regularizer_of_a_wave_has_its_closed_form(comm, name, numbers):
    grid = Grid(comm, (8, 9, 10), float, (7.0, 5.0, 6.0))
    k, amplitude = 2 * np.pi * np.divide(numbers, grid.lengths), np.array([1.0, -2.0, 0.5])
    wave = np.cos(np.tensordot(k, nodes(grid), 1) + 1)
    with fourier(grid) as transform:
        settings = choices.resolve(regularizer=name, beta_div=0.02, gamma=0.7)
        space = VelocitySpace(transform, settings, 0.3)
        x = unknown(space, per_axis(amplitude) * wave)
        velocity = space.velocity(x) * per_axis(grid.spacing)
        found = grid.dot(x, space.regularize(x))
    if name == "incompressible":
        amplitude -= k * (k @ amplitude) / (k @ k)
    assert_allclose(velocity, per_axis(amplitude) * wave, atol=1e-9)
    energy = 0.3 * SYMBOLS[name](k @ k) * (amplitude @ amplitude)
    energy += 0.02 * (1 + k @ k) * (k @ amplitude) ** 2 * (name == "h1-div")
    assert found == pytest.approx(energy * grid.volume / 2)


@pytest.mark.parametrize("shape, modes", [((9, 12), (9, 12)), ((10, 9, 8), (6, 5, 8))])
def test_pull_back_is_the_adjoint_of_velocity(comm, shape, modes):
    for grid in grids(comm, shape, lengths=(7.0, 5.0, 6.0)[: len(shape)]):
        a, force = block(grid, noise(2, len(shape), *shape))
        with fourier(grid, modes) as transform:
            space = VelocitySpace(transform, choices.resolve(regularizer="h1-div"), 0.1)
            x = unknown(space, a)
            expected = grid.cell_volume * grid.dot(space.velocity(x), force)
            assert grid.dot(x, space.pull_back(force)) == pytest.approx(expected)
            assert_allclose(space.unknown(space.fourier_velocity(x)), x, atol=1e-12)


@pytest.mark.parametrize("form", ["image", "map"])
@pytest.mark.parametrize("name", choices.REGULARIZERS)
def test_gradient_with_each_regularizer(comm, name, form):
    with problem(comm, regularizer=name, **FORMS[form]) as (objective, x, a, _):
        assert gradient_error(objective, x, a) < 5e-3


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", [*DISTANCES, "mind"])
def test_gradient_with_each_distance(comm, name, form):
    with problem(comm, distance=name, **FORMS[form]) as (objective, x, a, _):
        assert gradient_error(objective, x, a) < 1e-2


@pytest.mark.parametrize("form", FORMS)
def test_gradient_in_3d_and_single_precision(comm, form):
    options = {"precision": "single", "time_steps": 4, **FORMS[form]}
    with problem(comm, SIZES[3], **options) as (objective, x, a, _):
        assert objective.evaluate(x).gradient().dtype == np.float32
        assert gradient_error(objective, x, a, step=1e-2) < 2e-2


@pytest.mark.parametrize("ndim", [2, 3])
def test_gradient_with_the_barrier_at_work(comm, ndim):
    with problem(comm, SIZES[ndim], det_bound=0.9, **FORMS["map"]) as (objective, x, a, _):
        at = objective.evaluate(x)
        assert at.penalty > at.mismatch / 2
        assert gradient_error(objective, x, a) < 2e-2


@pytest.mark.parametrize("form", FORMS)
def test_the_gradients_error_vanishes_with_the_grid(comm, form):
    errors = []
    for n in (1, 2, 4):
        with problem(comm, (32 * n, 28 * n), time_steps=4 * n, **FORMS[form]) as (objective, *at):
            errors.append(gradient_error(objective, *at[:2]))
    assert orders(errors).mean() > 1.5


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", [*DISTANCES, "mind"])
def test_gauss_newton_is_symmetric_and_positive(comm, name, form):
    with problem(comm, distance=name, **FORMS[form]) as (objective, x, a, b):
        dot, at = objective.space.grid.dot, objective.evaluate(x)
        ha, hb = (at.hessian_product(d) - objective.space.regularize(d) for d in (a, b))
        assert dot(a, ha) > 0 and dot(b, hb) > 0
        assert abs(dot(a, hb) - dot(b, ha)) < 5e-3 * np.sqrt(dot(a, ha) * dot(b, hb))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("symmetric, intervals", [(False, 3), (True, 1), (True, 2), (True, 3)])
def test_derivatives_over_time_intervals_and_halfway(comm, symmetric, intervals, form):
    options = {"symmetric": symmetric, "time_intervals": intervals, "distance": "lncc+mi"}
    with problem(comm, **options, **FORMS[form]) as (objective, x, a, b):
        assert gradient_error(objective, x, a) < 1e-2
        dot, at = objective.space.grid.dot, objective.evaluate(x)
        ha, hb = (at.hessian_product(d) - objective.space.regularize(d) for d in (a, b))
        assert abs(dot(a, hb) - dot(b, ha)) < 5e-3 * np.sqrt(dot(a, ha) * dot(b, hb))


def hessian_error(objective, x, a, exact):
    above, below = (objective.evaluate(x + h * a).gradient() for h in (1e-4, -1e-4))
    expected = (above - below) / 2e-4
    found = objective.evaluate(x).hessian_product(a, exact)
    return norm(objective, found - expected) / norm(
        objective, expected - objective.space.regularize(a)
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("intervals", [1, 2])
def test_gauss_newton_is_the_hessian_at_a_match(comm, intervals, form):
    with problem(comm, matched=True, time_intervals=intervals, **FORMS[form]) as (
        objective,
        x,
        a,
        _,
    ):
        assert hessian_error(objective, x, a, exact=False) < 1e-2


@pytest.mark.parametrize("shape", [(14, 11), (8, 9, 7)])
def test_the_barriers_curvature_is_its_second_derivative_where_it_sets_in(comm, shape):
    grid = Grid(comm, shape, float)
    u, change = block(grid, noise(2, len(shape), *shape))

    def derivative(h):
        out = np.zeros_like(u)
        Barrier(grid, grid.pad(1e-4 * u + h * change, 4), 1 - 1e-9, 1 + 1e-9).add_derivative(out)
        return out

    found = np.zeros_like(u)
    Barrier(grid, grid.pad(1e-4 * u, 4), 1 - 1e-9, 1 + 1e-9).add_curvature(found, change)
    assert_allclose(found, (derivative(1e-8) - derivative(-1e-8)) / 2e-8, atol=0.02)
    assert grid.max(found) > 1


@pytest.mark.parametrize("form", ["image", "continuity"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_newton_is_the_hessian_anywhere(comm, ndim, form):
    with problem(comm, SIZES[ndim], time_steps=4, **FORMS[form]) as (objective, x, a, _):
        assert hessian_error(objective, x, a, exact=True) < 2e-2
        assert hessian_error(objective, x, a, exact=False) > 0.1


@pytest.mark.parametrize("form", FORMS)
def test_the_channels_terms_add_up(comm, form):
    with problem(comm, **FORMS[form]) as (objective, x, _, _):
        at = objective.evaluate(x)
        values, gradients = at.terms()
        pull = objective.space.regularize(x)
        assert sum(values) + objective.space.grid.dot(x, pull) / 2 == pytest.approx(at.value)
        assert_allclose(sum(gradients) + pull, at.gradient(), atol=1e-10)


@pytest.mark.parametrize("form", ["image", "map"])
@pytest.mark.parametrize("inner", ["cg", "chebyshev"])
@pytest.mark.parametrize("name", ["two-level", "h0"])
def test_preconditioners_come_near_the_inverse(comm, name, inner, form):
    options = {"preconditioner": name, "inner_solver": inner, "chebyshev_steps": 20, **FORMS[form]}
    with problem(comm, time_steps=2, **options) as (objective, x, a, _):
        at = objective.evaluate(x / 10)
        product = at.hessian_product(a)
        left = at.hessian_product(at.preconditioner(1e-2)(product)) - product
        assert norm(objective, product) > 3 * norm(objective, a)
        assert norm(objective, left) < 0.15 * norm(objective, product)
