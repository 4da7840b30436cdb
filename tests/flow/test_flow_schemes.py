"""The compiled steps and the energy, against closed forms and NumPy."""

import numpy as np
import pytest
from flow_scenes import block, level_for, settings, shifted
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from claire_mpi.kernels import flow as kernels
from claire_mpi.optical_flow.energy import Energy
from claire_mpi.optical_flow.eulerian import LiteralMassFlow
from claire_mpi.optical_flow.lagrangian import GradientDescent, Wave
from claire_mpi.optical_flow.median import guided_median, median_filter
from claire_mpi.optical_flow.pyramid import prolong, pyramid, restrict

shapes = st.lists(st.integers(2, 7), min_size=2, max_size=3).map(tuple)


def fluid(state, dt, steps, constant=False, mode="edge", force=None):
    ndim = state.ndim - 1
    force = np.zeros_like(state[:ndim]) if force is None else force
    for _ in range(steps):
        padded = np.pad(state, [(0, 0)] + [(1, 1)] * ndim, mode)
        state = kernels.fluid_step(padded, force, np.ones(ndim), dt, 1.0, 0.0, constant)
    return state


def riemann(left, right, ndim, axis, constant=False, time=40):
    """Positions and velocities some time after a jump at 0."""
    x = np.arange(400) - 199.5
    state = np.zeros((2 * ndim + 1, *[400 if a == axis else 2 for a in range(ndim)]))
    np.moveaxis(state[axis], axis, -1)[...] = np.where(x < 0, left, right)
    state[-1] = 1
    velocity = fluid(state, 0.2, 5 * time, constant)[axis]
    return x, np.moveaxis(velocity, axis, -1).reshape(-1, 400)[0]


@pytest.mark.parametrize("ndim, axis", [(2, 0), (2, 1), (3, 0), (3, 1), (3, 2)])
@pytest.mark.parametrize("left, right", [(1, 0), (0, -1), (1, -0.5)])
@pytest.mark.parametrize("constant", [False, True])
def test_a_shock_is_sharp_and_moves_at_the_rankine_hugoniot_speed(
    ndim, axis, left, right, constant
):
    x, velocity = riemann(left, right, ndim, axis, constant)
    front = 40 * (left + right) / 2 * (3 if constant else 1)
    exact = np.where(x < front, left, right)
    assert np.abs(velocity - exact)[np.abs(x - front) > 4].max() < 0.01
    assert velocity.sum() == pytest.approx(exact.sum(), abs=1e-9)


@pytest.mark.parametrize("left, right", [(0, 1), (-1, 0), (-1, 1)])
def test_a_fan_opens_even_across_zero_speed(left, right):
    def error(time):
        x, velocity = riemann(left, right, 2, 1, time=time)
        return np.abs(velocity - np.clip(x / time, left, right)).sum() / time

    # The fan is self-similar, so time refines the grid. In L¹ the error is O(h log h),
    # while a jump that fails to open keeps an error of at least 1/4.
    assert error(160) < 0.4 * error(40) < 0.05


@given(shapes, st.integers(0, 99))
def test_mass_is_conserved_and_stays_positive(shape, seed):
    n = len(shape)
    state = np.random.default_rng(seed).uniform(-1, 1, (2 * n + 1, *shape))
    state[-1] += 1.001
    density = fluid(state, 0.5 / n, 10, mode="wrap")[-1]
    assert density.sum() == pytest.approx(state[-1].sum(), rel=1e-12)
    assert density.min() > 0


@pytest.mark.parametrize("constant", [False, True])
def test_the_fluid_step_is_consistent_with_its_equations(constant):
    """On smooth fields the rates approach those of equations 3.13 or 3.20, 3.7 and 3.4."""

    def error(n):
        y, x = np.indices((n, n)) * 2 * np.pi / n
        state = np.stack([np.sin(x + y), np.cos(2 * y - x), np.sin(y), np.cos(x), 2 + np.sin(x)])
        force = np.stack([np.cos(x), np.sin(y)]) / n
        d = np.stack([(np.roll(state, -1, a) - np.roll(state, 1, a)) / 2 for a in (1, 2)])
        v, divergence = state[:2], d[0, 0] + d[1, 1]
        rates = -(v[0] * d[0] + v[1] * d[1])
        rates[:2] -= force / state[4]
        rates[2:4] -= v
        rates[4] -= state[4] * divergence
        if constant:
            rates[:2] -= v[0] * d[:, 0] + v[1] * d[:, 1] + v * divergence
            rates[4] = 0
        measured = (fluid(state, 1e-6, 1, constant, "wrap", force) - state) / 1e-6
        return n * np.abs(measured - rates).max()

    assert error(128) < 0.55 * error(64)


@pytest.mark.mpi
@pytest.mark.parametrize("shape, spacing", [((20, 24), 1), ((9, 12, 14), (2, 1, 1.5))])
@pytest.mark.parametrize("penalty", ["quadratic", "robust"])
def test_the_gradient_is_that_of_the_energy(comm, shape, spacing, penalty):
    level = level_for(comm, shape, spacing=spacing)
    grid, random = level.grid, np.random.default_rng(1)
    # Cubic interpolation and the differences are exact for these, away from the border.
    x = np.indices(shape) / 20
    images = np.stack([np.sin(9 * x[0] + 5 * x[1]) / 2, x[0] * x[1] + x[-1] ** 3])
    flow, direction = random.uniform(-0.4, 0.4, (2, len(shape), *shape))
    direction *= np.pad(np.ones(np.subtract(shape, 8)), 4)
    flow, direction = block(level, flow), block(level, direction)
    energy = Energy(level, block(level, images), settings(preset="paper", penalty=penalty))
    slope = (energy.value(flow + 1e-5 * direction) - energy.value(flow - 1e-5 * direction)) / 2e-5
    assert grid.dot(energy.model(flow).gradient(flow), direction) == pytest.approx(slope, rel=1e-6)


@pytest.mark.mpi
@given(shapes, st.sampled_from(["edge", "periodic"]), st.integers(0, 99))
def test_the_hessian_is_symmetric_and_bounded_by_the_stiffness(comm, shape, boundary, seed):
    level, random = level_for(comm, shape, boundary), np.random.default_rng(seed)
    flow, a, b = (block(level, v) for v in random.normal(size=(3, len(shape), *shape)))
    model = Energy(level, block(level, random.random((2, *shape))), settings()).model(flow)
    dot, product = level.grid.dot, model.hessian_product
    assert dot(a, product(b)) == pytest.approx(dot(b, product(a)), abs=1e-12)
    assert 0 <= dot(a, product(a)) <= dot(a, model.stiffness() * a)


@pytest.mark.parametrize("solver", [Wave, GradientDescent])
def test_literal_steps_are_algorithms_6_2_and_6_3(comm, solver):
    level, options = level_for(comm, (16, 25)), settings(preset="paper", literal=True)
    energy = Energy(level, shifted((16, 25), (1, 0.5)), options)
    dt, a = 0.95 * 2 / np.sqrt(1 + 8 * 0.04), 2 * np.sqrt(np.pi**2 * 0.04 / 400)
    flow = increment = level.grid.zeros(2)
    for _ in range(7):
        gradient = energy.model(flow).gradient(flow)
        increment = ((2 - a * dt) * increment - 2 * dt**2 * gradient) / (2 + a * dt)
        flow = flow + (increment if solver is Wave else -2 / (1 + 8 * 0.04) * gradient)
    found, _ = solver(energy, options).advance(level.grid.zeros(2), 7)
    np.testing.assert_allclose(found, flow, atol=1e-12)


def test_literal_fluid_steps_are_algorithm_6_1(comm):
    shape, alpha = (12, 15), 2
    images, x = shifted(shape, (1, 0.5)), np.indices(shape)

    def d(f, axis, side=0):
        """The forward (1), backward (-1) or central (0) difference."""
        ahead, behind = np.roll(f, -1, axis - 2) - f, f - np.roll(f, 1, axis - 2)
        return {1: ahead, -1: behind, 0: (ahead + behind) / 2}[side]

    def at(f, u):
        return ndimage.map_coordinates(f, x + u, order=1, mode="grid-wrap")

    def upwind(f, a):
        return v[a] * np.where(v[a] > 0, d(f, a, -1), d(f, a, 1))

    def speed(v):
        return np.abs([v, d(v, 0), d(v, 1)]).max()

    (u, w, v), rho, t = np.zeros((3, 2, *shape)), np.full(shape, 1 / 180), 0
    for _ in range(6):
        det = (1 + d(w[0], 0)) * (1 + d(w[1], 1)) - d(w[0], 1) * d(w[1], 0)
        dv = -(3 / t if t else 0) * v
        for i in (0, 1):
            laplacian = sum(d(d(u[i], a, 1), a, -1) for a in (0, 1))
            force = (images[1] - at(images[0], w)) * d(images[1], i) - alpha * at(laplacian, w)
            burgers = d(v[i].clip(0) ** 2, i, -1) + d(v[i].clip(None, 0) ** 2, i, 1)
            dv[i] -= burgers / 2 + upwind(v[i], 1 - i) + force * det / rho
        faces = enumerate(v[a] + d(v[a], a, 1) / 2 for a in (0, 1))
        drho = -sum(d(f * np.where(f > 0, rho, np.roll(rho, -1, a)), a, -1) for a, f in faces)
        dt = 1 / (4 * alpha * speed(v)) if t else (4 * alpha * speed(dv)) ** -0.5
        u, w = u + dt * np.array([at(c, u) for c in v]), w - dt * (v + upwind(w, 0) + upwind(w, 1))
        v, rho, t = v + dt * dv, rho + dt * drho, t + dt

    options = settings(preset="paper", solver="mass-flow", alpha=alpha, literal=True)
    energy = Energy(level_for(comm, shape, "periodic"), images, options)
    solver = LiteralMassFlow(energy, options)
    np.testing.assert_allclose(solver.advance(0 * u, 6)[0], u, atol=1e-10)
    np.testing.assert_allclose(solver.state, [*v, *w, rho], atol=1e-9)


@given(shapes, st.integers(1, 2), st.integers(0, 99))
def test_the_weighted_median_has_the_least_weighted_distance(shape, stride, seed):
    axis, reach = seed % len(shape), kernels.VOTERS * stride
    padded = [n + 2 * reach * (a == axis) for a, n in enumerate((*shape[:-1], 13 * shape[-1]))]
    fields = np.random.default_rng(seed).random((len(shape) + 2, *padded))
    windows = np.lib.stride_tricks.sliding_window_view(fields, 2 * reach + 1, axis + 1)
    vectors, guide, trust = np.split(windows[..., ::stride], [-2, -1])
    weights = trust / (1 + (guide - guide[..., [kernels.VOTERS]]) ** 2)
    costs = np.sum(
        weights[..., None, :] * np.abs(vectors[..., None] - vectors[..., None, :]), (0, -1)
    )
    expected = np.take_along_axis(vectors, costs.argmin(-1)[None, ..., None], -1)[..., 0]
    assert np.array_equal(kernels.weighted_median(fields, axis, stride), expected)


@pytest.mark.mpi
def test_the_guided_median_moves_a_jump_to_the_edge_in_the_image(comm):
    level, rows = level_for(comm, (24, 6)), np.indices((24, 6))[0]
    energy = Energy(level, block(level, np.stack([rows >= 12] * 2)), settings())
    flow, mended = (block(level, np.stack([0 * rows, rows >= edge])) for edge in (14, 12))
    assert np.array_equal(guided_median(energy, flow), mended)


def test_the_paper_energy_is_equation_3_32(comm):
    images = np.random.default_rng(2).random((2, 6, 7))
    flow = np.random.default_rng(3).integers(-3, 4, (2, 6, 7))
    warped = ndimage.map_coordinates(
        images[1], np.indices((6, 7)) + flow, order=0, mode="grid-wrap"
    )
    roughness = sum(np.sum((np.roll(flow, 1, axis) - flow) ** 2) for axis in (1, 2))
    energy = Energy(level_for(comm, (6, 7), "periodic"), images, settings(preset="paper"))
    expected = np.sum((warped - images[0]) ** 2) / 2 + 0.04 * roughness / 2
    assert energy.value(flow.astype(float)) == pytest.approx(expected)


@pytest.mark.mpi
@given(shapes, st.integers(0, 99))
def test_the_median_is_scipys_along_each_axis(comm, shape, seed):
    level = level_for(comm, shape)
    expected = fields = np.random.default_rng(seed).random((2, *shape))
    for axis in range(1, fields.ndim):
        size = [5 if a == axis else 1 for a in range(fields.ndim)]
        expected = ndimage.median_filter(expected, size, mode="nearest")
    assert np.array_equal(median_filter(level, block(level, fields)), block(level, expected))


def test_the_pyramid_keeps_places_and_lengths(comm):
    levels = pyramid(level_for(comm, (13, 49, 50), spacing=(4, 1, 1)), None)
    assert [level.grid.shape for level in levels] == [(13, 49, 50), (13, 25, 25), (13, 13, 13)]
    fine, coarse = levels[:2]
    places = [(v.grid.indices() + 0.5) * v.per_axis(v.grid.spacing) for v in (fine, coarse)]
    inner = (..., slice(4, -4), slice(4, -4))
    np.testing.assert_allclose(
        restrict(places[0], fine, coarse)[inner], places[1][inner], atol=0.01
    )
    back = prolong(places[1] / coarse.unit, coarse, fine) * fine.unit
    np.testing.assert_allclose(back[inner], places[0][inner])
