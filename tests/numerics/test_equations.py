"""Transport along v = a sin x on each axis, whose map is tan(y/2) = exp(-a t) tan(x/2)."""

import numpy as np
import pytest
from blocks import block, grids, nodes, noise, orders, per_axis
from numpy.testing import assert_allclose

from claire_mpi.operators.differences import determinant
from claire_mpi.parallel.grid import Grid
from claire_mpi.pde import maps
from claire_mpi.pde.characteristics import Characteristics
from claire_mpi.pde.equations import Advection, Continuity

pytestmark = pytest.mark.mpi


def image(x):
    return 2 + np.sin(x[0] + 1) * np.cos(x[1:].sum(axis=0))


def flow(grid, steps, sign=1):
    """The characteristics, the exact map and its determinant."""
    x, rates = nodes(grid), per_axis([0.8, -0.5, 0.6][: grid.ndim])
    velocity = (rates * np.sin(x) / per_axis(grid.spacing)).astype(grid.dtype)
    shrink, sin, cos = np.exp(-sign * rates), np.sin(x / 2), np.cos(x / 2)
    volumes = np.prod(shrink / (cos**2 + (shrink * sin) ** 2), axis=0)
    return Characteristics(grid, velocity, steps, sign), 2 * np.arctan2(shrink * sin, cos), volumes


@pytest.mark.parametrize("shape, sign", [((48, 40), 1), ((48, 40), -1), ((22, 20, 21), 1)])
def test_all_solutions_converge_to_second_order(comm, shape, sign):
    errors = []
    for refinement in (1, 2):
        grid = Grid(comm, [refinement * n for n in shape], float)
        characteristics, y, volumes = flow(grid, 3 * refinement, sign)
        initial, moves = image(nodes(grid)), maps.displacement(characteristics)
        gaps = [
            Advection(characteristics).final(initial) / image(y) - 1,
            Continuity(characteristics).final(initial) / (volumes * image(y)) - 1,
            grid.displaced(moves) * per_axis(grid.spacing) - y,
            Continuity(characteristics).final(grid.zeros() + 1) / volumes - 1,
            determinant(grid, moves) / volumes - 1,
        ]
        errors.append([np.sqrt(grid.sum(gap**2) / grid.size) for gap in gaps])
    assert max(errors[-1]) < 0.01
    assert orders(errors).min() > 1.8


@pytest.mark.parametrize("equation", [Advection, Continuity])
def test_sources_keep_the_second_order(comm, equation):
    """q = exp(t) · image(x) solves the equation with the source that it leaves."""
    errors = []
    for steps in (4, 8):
        grid = Grid(comm, (12 * steps, 10 * steps), float)
        characteristics, (x, y) = flow(grid, steps)[0], nodes(grid)
        initial = image(nodes(grid))
        source = initial + 0.8 * np.sin(x) * np.cos(x + 1) * np.cos(y)
        source += 0.5 * np.sin(y) * np.sin(x + 1) * np.sin(y)
        if equation is Continuity:
            source += initial * (0.8 * np.cos(x) - 0.5 * np.cos(y))
        sources = [source * np.exp(t) for t in np.linspace(0, 1, steps + 1)]
        final = equation(characteristics).final(initial, sources)
        *_, last = equation(characteristics).solve(initial, sources)
        assert_allclose(grid.interior(last), final, atol=1e-12)
        errors.append(grid.max(np.abs(final - np.e * initial)))
    assert orders(errors) > 1.8


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_translation_by_many_blocks_in_one_step_is_exact(comm, dtype):
    whole, shift = noise(9, 8, 7), (46, -14, 4)
    for grid in grids(comm, whole.shape, dtype):
        velocity = grid.zeros(3) + per_axis(shift).astype(dtype)
        found = Advection(Characteristics(grid, velocity, 2)).final(block(grid, whole))
        assert_allclose(found, block(grid, np.roll(whole, shift, (0, 1, 2))), atol=1e-4)


@pytest.mark.parametrize("kind", [Advection, Continuity])
def test_adjoint_and_force_are_the_transposes(comm, kind):
    grid = Grid(comm, (48, 40), float)
    equation, x = kind(flow(grid, 16)[0]), nodes(grid)
    a, b, direction = image(x), image(x[::-1]) - 1.8, np.stack([image(x + 1), image(2 * x)])
    forward, backward = grid.dot(equation.final(a), b), grid.dot(a, equation.adjoint().final(b))
    assert forward == pytest.approx(backward, rel=2e-3)

    force, state = grid.zeros(2), grid.pad(a, 4)
    equation.add_force(force, 1, state, grid.pad(b, 4))
    expected = -grid.dot(b, equation.perturbation(state, direction))
    assert grid.dot(force, direction) == pytest.approx(expected, rel=1e-10)


def test_continuity_keeps_the_mass_that_advection_changes(comm):
    grid = Grid(comm, (48, 40), float)
    characteristics, initial = flow(grid, 8)[0], 1.5 + np.cos(nodes(grid)[0])
    kept, changed = (grid.sum(e(characteristics).final(initial)) for e in (Continuity, Advection))
    assert kept == pytest.approx(grid.sum(initial), rel=2e-3)
    assert changed > 1.2 * grid.sum(initial)
