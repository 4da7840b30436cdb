"""Operators against closed forms, NumPy and SciPy, with their orders of convergence."""

from functools import partial

import numpy as np
import pytest
import references
from blocks import assemble, block, grids, nodes, noise, orders, per_axis, tolerance
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from numpy.testing import assert_allclose
from scipy import ndimage

from claire_mpi import timing
from claire_mpi.operators import differences, filters, resampling
from claire_mpi.operators.fourier import fourier, resample
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.operators.windows import Windows
from claire_mpi.parallel.grid import Grid

pytestmark = pytest.mark.mpi

SHAPES = [(13, 10), (8, 9), (9, 10, 11), (12, 7, 8)]


def wave(x):
    """A smooth periodic function with all wave numbers, and its gradient."""
    value = np.exp(np.sin(x).sum(axis=0) / 2)
    return value, value * np.cos(x) / 2


def plane_wave(grid):
    """cos(k·x + 1), its gradient, and k."""
    k = np.array([2, -3, 1][: grid.ndim]) * 2 * np.pi / grid.lengths
    phase = np.tensordot(k, nodes(grid), 1) + 1
    return np.cos(phase).astype(grid.dtype), -per_axis(k) * np.sin(phase), k


@pytest.mark.parametrize("order, expected", [(0, 1), (1, 2), (3, 4)])
@pytest.mark.parametrize("ndim", [2, 3])
def test_order_of_interpolation(comm, ndim, order, expected):
    errors, points = [], 10 * noise(ndim, 3000)
    for n in (16, 32):
        grid = Grid(comm, (n,) * ndim, float)
        found = Interpolator(grid, points / grid.spacing[0], order)(wave(nodes(grid))[0])
        errors.append(np.linalg.norm(found - wave(points)[0]))
    assert orders(errors) == pytest.approx([expected], abs=0.25)


@pytest.mark.parametrize("ndim", [2, 3])
def test_differences_are_of_eighth_order(comm, ndim):
    errors = []
    for n in (24, 48):
        grid = Grid(comm, (n,) * ndim, float)
        x, h = nodes(grid), grid.spacing[0]
        value, slope = wave(x)
        laplacian = value * (np.cos(x) ** 2 / 4 - np.sin(x) / 2).sum(axis=0)
        gaps = (
            differences.gradient(grid, value) / h - slope,
            differences.divergence(grid, slope, 1 / h) - laplacian,
        )
        errors.append([grid.max(np.abs(gap)) for gap in gaps])
    assert_allclose(orders(errors), 8, atol=0.4)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", [*SHAPES, (2, 3, 2)])
def test_jacobian_is_numpys(comm, shape, dtype):
    whole = 0.3 * noise(len(shape), *shape)
    tensor = np.array([np.gradient(part) for part in whole + np.indices(shape)])
    determinant = np.linalg.det(np.moveaxis(tensor, (0, 1), (-2, -1)))
    for grid in grids(comm, shape, dtype):
        part, atol = block(grid, whole), tolerance(dtype)
        assert_allclose(differences.jacobian(grid, part, "edge"), block(grid, tensor), atol=atol)
        found = differences.determinant(grid, part, "edge")
        assert_allclose(found, block(grid, determinant), atol=atol)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", SHAPES)
def test_filters_are_scipys(comm, shape, dtype):
    whole, sigmas, atol = noise(*shape), (3, 0, 1)[-len(shape) :], tolerance(dtype)
    for grid in grids(comm, shape, dtype):
        for boundary, mode in (("periodic", "wrap"), ("edge", "nearest")):
            expected = ndimage.gaussian_filter(whole, sigmas, mode=mode, truncate=3)
            found = filters.gaussian(grid, block(grid, whole), sigmas, boundary)
            assert_allclose(found, block(grid, expected), atol=atol)
        for radius in (1, 2, 5):
            expected = ndimage.uniform_filter(whole, 2 * radius + 1, mode="wrap")
            box = [np.full(2 * radius + 1, 1 / (2 * radius + 1))] * grid.ndim
            found = filters.convolve(grid, block(grid, np.array([whole, -whole])), box)
            assert_allclose(found, block(grid, np.array([expected, -expected])), atol=atol)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", [*SHAPES, (4, 4, 4), (16, 3, 2)])
def test_coefficients_are_numpys(comm, shape, dtype):
    whole = noise(*shape)
    numbers = [np.fft.fftfreq(n, 1 / n).round().astype(int) for n in shape]
    kept = [k[2 * np.abs(k) < n] for k, n in zip(numbers, shape, strict=True)]
    expected = np.fft.fftn(whole)[np.ix_(*kept[:-1], kept[-1][kept[-1] >= 0])]
    for grid in grids(comm, shape, dtype):
        with fourier(grid) as transform:
            found = assemble(transform.modes, transform.analyze(block(grid, whole)))
        assert_allclose(found, expected, atol=tolerance(dtype) * np.sqrt(whole.size))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", SHAPES)
def test_spectral_operators_are_exact_on_a_wave(comm, shape, dtype):
    for grid in grids(comm, shape, dtype, (5.0, 7.0, 3.0)[: len(shape)]):
        (value, slope, k), atol = plane_wave(grid), 20 * tolerance(dtype)
        with fourier(grid) as transform:
            for axis, waves in enumerate(transform.modes.waves):
                assert_allclose(transform.filter(value, 1j * waves), slope[axis], atol=atol)
            laplacian = transform.filter(value, -transform.modes.squares())
            assert_allclose(laplacian, -(k @ k) * value, atol=atol)
            damping = np.exp(-0.5 * 0.7**2 * np.sum((k * grid.spacing) ** 2))
            assert_allclose(transform.smooth(value, 0.7), damping * value, atol=atol)


@pytest.mark.parametrize("shape", SHAPES)
def test_spectral_transfer_keeps_shared_modes_and_drops_the_rest(comm, shape):
    for coarse in grids(comm, shape):
        fine = coarse.resized([2 * n + 1 for n in shape])
        low, same = plane_wave(coarse)[0], plane_wave(fine)[0]
        high = np.cos((shape[0] - 1) * nodes(fine)[0])
        assert_allclose(resample(coarse, low, fine), same, atol=1e-12)
        assert_allclose(resample(fine, same + high, coarse), low, atol=1e-12)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("ratio", [1, 1.4, 2, 3.3])
@pytest.mark.parametrize("shape", [(8, 9), (6, 7, 4)])
def test_prolongation_interpolates_and_restriction_is_its_adjoint(comm, shape, ratio, dtype):
    sizes = [round(ratio * n) for n in shape]
    a, b = noise(*shape), noise(*sizes, seed=1)
    points = (np.indices(sizes) * per_axis(np.divide(shape, sizes))).reshape(len(shape), -1)
    expected = references.interpolate(a, points, 3, "periodic").reshape(sizes)
    for coarse in grids(comm, shape, dtype):
        fine = coarse.resized(sizes)
        up = resampling.prolongation(coarse, fine)(block(coarse, a))
        down = resampling.restriction(fine, coarse)(block(fine, b))
        assert_allclose(up, block(fine, expected), atol=tolerance(dtype))
        assert coarse.cell_volume * coarse.dot(block(coarse, a), down) == pytest.approx(
            fine.cell_volume * fine.dot(up, block(fine, b)), abs=10 * tolerance(dtype)
        )


def test_blurred_sampling_is_scipys_gaussian_at_every_third_node(comm):
    whole = noise(24, 18, 21)
    expected = ndimage.gaussian_filter(whole, 1.2, mode="nearest", truncate=6)[1::3, 1::3, 1::3]
    for fine in grids(comm, whole.shape):
        coarse, axes = fine.resized(expected.shape), [resampling.blurring(3, 1, 1.2)] * 3
        found = resampling.Resampler(fine, coarse, axes, "edge")(block(fine, whole))
        # The resampler cuts its Gaussian off near 3 σ, which loses 0.3% on each of three axes.
        assert_allclose(found, block(coarse, expected), atol=9e-3 * np.abs(expected).max())


def random_axis(rng, source, target):
    """The identity, a shift, cubics or a Gaussian, which may reach several times round the grid."""
    if source == target:
        return resampling.blurring(1.0, rng.choice([0.0, 0.0, 2.0]), 0.0)
    return resampling.blurring(source / target, rng.normal(), rng.choice([0, 0.6, 1.3, 4]))


def dense(axis, source, target, boundary):
    matrix, rows = np.zeros((target, source)), np.arange(target)
    columns = axis.first(rows)[:, None] + np.arange(axis.taps)
    columns = columns % source if boundary == "periodic" else columns.clip(0, source - 1)
    np.add.at(matrix, (rows[:, None], columns), axis.weights(rows))
    return matrix


@pytest.mark.parametrize("seed", range(24))
def test_resampler_is_a_product_of_matrices(comm, seed, monkeypatch):
    monkeypatch.setattr("claire_mpi.kernels.resample.STRIP", 1)
    rng, ndim, dtype = np.random.default_rng(seed), 2 + (seed % 3 > 0), ["f4", "f8"][seed % 2]
    old, new = (
        tuple(rng.choice(sizes) for sizes in ([1, 9, 12], [2, 13, 37], [3, 35, 70])[-ndim:])
        for _ in range(2)
    )
    axes = [random_axis(rng, *sizes) for sizes in zip(old, new, strict=True)]
    boundary = rng.choice(["periodic", "edge"])

    def expected(fields):
        for index, sizes in enumerate(zip(axes, old, new, strict=True), 1):
            fields = np.moveaxis(
                np.tensordot(dense(*sizes, boundary), fields, (1, index)), 0, index
            )
        return fields

    whole, factors, scale = noise(3, *old), noise(2, *new, seed=1), np.array([2, -1, 0.5])
    (a, b, c), (p, q), plain = whole, factors, expected(whole)
    scaled = plain * scale.reshape(3, *[1] * ndim)
    for source in grids(comm, old, dtype):
        target = source.resized(new)
        resampler = resampling.Resampler(source, target, axes, boundary)
        fields = source.interior(source.pad(block(source, whole), 2))  # a view
        (x, y, z), (u, v) = fields, block(target, factors)
        pairs = [
            (resampler(fields, scale), scaled),
            (resampler(np.asfortranarray(x)), plain[0]),
            (resampler.displaced(fields[:ndim], scale[:ndim]), scaled[:ndim] + np.indices(new)),
            (
                resampler.of_products([(x, y), (z,), (x, z, z)]),
                expected(np.array([a * b, c, a * c * c])),
            ),
            (
                resampler.summed(fields, [(u, v, v), (), (v,)], scale),
                p * q * q * scaled[0] + scaled[1] + q * scaled[2],
            ),
        ]
        for found, wanted in pairs:
            assert_allclose(found, block(target, wanted), atol=5 * tolerance(dtype))


def test_resampler_refuses_arrays_that_it_would_misread():
    coarse = Grid(MPI.COMM_SELF, (4, 6))
    up, vectors = resampling.prolongation(coarse, coarse.resized((8, 12))), coarse.zeros(2)
    with pytest.raises(TypeError):
        up(vectors.astype(float))
    for wrong in (
        lambda: up(vectors[:, 1:]),
        lambda: up.displaced(vectors[:1]),
        lambda: up.of_products([(vectors,)]),
        lambda: up.of_products([(vectors[0],) * 4]),
        lambda: up.summed(vectors, [()]),
        lambda: up.summed(vectors, [(), (vectors[0],)]),
    ):
        with pytest.raises(ValueError, match=r"fit|field|factors"):
            wrong()


@given(st.lists(st.tuples(st.integers(2, 20), st.floats(0.2, 8)), min_size=2, max_size=3))
def test_windows_and_their_adjoint_for_any_shape_and_spacing(comm, axes):
    shape, spacing = zip(*axes, strict=True)
    grid = Grid(comm, shape, np.float64, np.multiply(shape, spacing))
    windows = Windows(grid, 2)
    centers = windows.centers
    fine, coarse = block(grid, noise(*shape)), block(centers, noise(*centers.shape, seed=1))
    left = centers.dot(windows.mean(fine), coarse) * centers.cell_volume
    right = grid.dot(fine, windows.spread(coarse)) * grid.cell_volume
    assert left == pytest.approx(right, abs=1e-12 * grid.volume)


def test_near_points_and_the_factors_of_products_need_no_messages_of_their_own(comm):
    def sent(purpose, function):
        before = timing.traffic[f"{purpose} messages"]
        return function(), timing.traffic[f"{purpose} messages"] - before

    whole, moves = noise(3, 12, 10, 9), 1.9 * np.tanh(noise(3, 12, 10, 9, seed=1))
    for grid in grids(comm, whole.shape[1:]):
        points, fields = grid.displaced(block(grid, moves)), block(grid, whole)
        plan, count = sent("points", partial(Interpolator, grid, points, ghost=4))
        expected = references.interpolate(whole[0], points.reshape(3, -1), 3, "periodic")
        assert_allclose(plan(fields[0]).ravel(), expected, atol=1e-12)
        assert count == 0
        mean, (a, b, c) = Windows(grid, 2).mean, fields
        found, count = sent("ghost", partial(mean.of_products, [(a, b), (c,)]))
        expected, single = sent("ghost", partial(mean, np.array([a * b, c])))
        assert_allclose(found, expected, atol=1e-12)
        assert count == single
