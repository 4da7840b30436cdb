"""The compiled kernels against plain NumPy, in both precisions and in 2D and 3D."""

import numpy as np
import pytest
import references
from blocks import noise, per_axis, tolerance
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

from claire_mpi.kernels import interpolate, pointwise, similarity, stencil
from claire_mpi.kernels.vectors import combine, inner_products


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    return request.param


@pytest.fixture(params=[(9, 37), (6, 7, 35)], ids=["2D", "3D"])
def shape(request):
    return request.param


@pytest.fixture(params=[*interpolate.paths(), "double"])
def path(request):
    """Each interpolation kernel that this processor runs: its precision, and how to choose it."""
    return (np.float64, "") if request.param == "double" else (np.float32, request.param)


def wrapped(fields, ndim, width=stencil.GHOST, mode="wrap"):
    return np.pad(fields, [(0, 0)] * (fields.ndim - ndim) + [(width, width)] * ndim, mode)


def some_points(shape, dtype):
    """Runs of neighbours as in a solve, points all over and beyond, and nodes and midpoints."""
    nodes = np.indices(shape).reshape(len(shape), -1)
    anywhere = noise(len(shape), 333, seed=1) * 3 * np.array(shape)[:, None]
    bent = nodes + 2 * np.sin(nodes[::-1] / 5) + 0.013
    parts = [nodes + 0.3, bent, nodes + noise(*nodes.shape), anywhere, nodes, nodes - 0.5]
    return np.ascontiguousarray(np.hstack(parts), dtype)


@pytest.mark.parametrize("boundary", ["periodic", "edge"])
@pytest.mark.parametrize("order", [0, 1, 3])
def test_interpolation(shape, path, order, boundary):
    dtype, name = path
    fields, points = noise(3, *shape).astype(dtype), some_points(shape, dtype)
    block = interpolate.Block(shape, (0,) * len(shape), shape, boundary == "periodic")
    expected = np.array([references.interpolate(f, points, order, boundary) for f in fields])
    for ghost, count in [(3, 1), (4, 2), (3, 3)]:
        padded = wrapped(fields[:count], len(shape), ghost, "wrap" if block.periodic else "edge")
        found = block.interpolate(padded, points, order, path=name)
        assert found.dtype == dtype
        assert_allclose(found, expected[:count], atol=tolerance(dtype))


@pytest.mark.parametrize("order", [1, 3])
def test_slopes_are_the_interpolants_derivatives(shape, path, order):
    dtype, name = path
    fields, points = noise(2, *shape).astype(dtype), some_points(shape, dtype)
    block = interpolate.Block(shape, (0,) * len(shape), shape, True)
    expected = [
        references.interpolate(field, points, order, "periodic", axis)
        for field in fields
        for axis in (None, *range(len(shape)))
    ]
    found = block.interpolate(wrapped(fields, len(shape)), points, order, slopes=True, path=name)
    assert_allclose(found, expected, atol=tolerance(dtype))


@pytest.mark.parametrize("count", [0, 1, 7, 8, 9, 15, 17, 63, 65])
def test_any_number_of_points(shape, path, count):
    dtype, name = path
    field, points = noise(*shape).astype(dtype), some_points(shape, dtype)[:, :count].copy()
    block = interpolate.Block(shape, (0,) * len(shape), shape, True)
    found = block.interpolate(wrapped(field[None], len(shape)), points, 3, path=name)[0]
    expected = references.interpolate(field, points, 3, "periodic")
    assert_allclose(found, expected, atol=tolerance(dtype))


@pytest.mark.parametrize("periodic", [True, False])
def test_wild_points_read_within_the_block(shape, path, periodic):
    dtype, name = path
    points = np.tile(np.array([np.nan, np.inf, -np.inf, 1e30, -3e9, 2], dtype), (len(shape), 20))
    block = interpolate.Block(shape, (0,) * len(shape), shape, periodic)
    padded = wrapped(np.ones((1, *shape), dtype), len(shape))
    found = block.interpolate(padded, points, 3, path=name)
    assert_allclose(found, 1, atol=tolerance(dtype))


def test_foreign_points_are_those_of_other_cells(shape, dtype):
    start, count = (2, 1, 0)[: len(shape)], (3, 4, shape[-1])[: len(shape)]
    points = some_points(shape, dtype)
    cells = np.floor(points).T % shape - start
    expected = np.flatnonzero(((cells < 0) | (cells >= count)).any(axis=1))
    assert_array_equal(interpolate.Block(shape, start, count, True).foreign(points), expected)


def test_differences(shape, dtype):
    ndim, atol = len(shape), tolerance(dtype)
    field, weight, *vectors = noise(2 + ndim, *shape).astype(dtype)
    vectors = np.array(vectors)
    slopes = np.array([references.difference(field, axis) for axis in range(ndim)])

    out = vectors.copy()
    stencil.add_gradient(out, 0.5, wrapped(weight, ndim), wrapped(field, ndim))
    assert_allclose(out, vectors + 0.5 * weight * slopes, atol=atol)
    along = stencil.derivative_along(vectors, wrapped(field, ndim), -2)
    assert_allclose(along, -2 * (vectors * slopes).sum(axis=0), atol=atol)
    divergence = sum(references.difference(vectors[axis], axis) for axis in range(ndim))
    assert_allclose(stencil.divergence(shape, wrapped(vectors, ndim), 3), 3 * divergence, atol=atol)


@pytest.mark.parametrize("size", [0, 1, 17, 512, 1100])
def test_algebra_of_many_vectors(dtype, size):
    vectors, weights = noise(9, size).astype(dtype), noise(9)
    exact = vectors.astype(float)
    mixed = [*vectors[:7], exact[7], np.repeat(vectors[8], 2)[::2]]
    for given in (list(vectors), mixed):
        assert_allclose(inner_products(given[:3], given[3:]), exact[:3] @ exact[3:].T, atol=1e-12)
        found = combine(weights, given)
        assert found.dtype == dtype
        assert_allclose(found, weights @ exact, atol=tolerance(dtype))
    with pytest.raises(ValueError, match="fit"):
        inner_products([vectors[0]], [np.zeros(size + 1)])


def test_affine_field(shape, dtype):
    matrix, mix, field = noise(3, len(shape) + 1), noise(3, 2), noise(2, *shape).astype(dtype)
    homogeneous = np.concatenate([np.indices(shape), np.ones((1, *shape))])
    expected = np.tensordot(matrix, homogeneous, 1) + np.tensordot(mix, field, 1)
    found = pointwise.affine_field(np.empty((3, *shape), dtype), matrix, mix, field)
    assert_allclose(found, expected, atol=tolerance(dtype))


def test_symbol(shape, dtype):
    ndim = len(shape)
    waves = np.ix_(*(noise(n, seed=n) for n in shape))
    k, (a, b) = np.array(np.broadcast_arrays(*waves)), noise(2, *shape).astype(dtype)
    vectors = noise(ndim, *shape, seed=1) + 1j * noise(ndim, *shape, seed=2)
    vectors, (before, after) = vectors.astype(np.result_type(dtype, "c8")), noise(2, ndim)
    scaled = vectors * per_axis(before)
    expected = per_axis(after) * (a * scaled + b * k * (k * scaled).sum(axis=0))
    found = pointwise.apply_symbol(waves, a, b, vectors, before, after)
    assert_allclose(found, expected, atol=tolerance(dtype))


def test_symmetric_tensor(shape, dtype):
    ndim = len(shape)
    tensor, vectors = noise(ndim, ndim, *shape), noise(ndim, *shape, seed=1)
    tensor += tensor.swapaxes(0, 1)
    upper = tensor[np.triu_indices(ndim)].astype(dtype)
    found = pointwise.apply_tensor(upper, vectors.astype(dtype))
    assert_allclose(found, np.einsum("ab...,b...->a...", tensor, vectors), atol=tolerance(dtype))


def test_pointwise_algebra(shape, dtype):
    (x, y, z), atol = noise(3, *shape).astype(dtype), tolerance(dtype)
    assert_allclose(pointwise.update(y.copy(), 2, x), y + 2 * x, atol=atol)
    assert_allclose(pointwise.update(y.copy(), 2, x, z), (y + 2 * x) * z, atol=atol)
    assert_allclose(pointwise.update(y.copy(), factor=z), y * z, atol=atol)
    assert_allclose(pointwise.heun_factor(x, y.copy()), 1 + (y + x * (1 + y)) / 2, atol=atol)
    assert pointwise.dot(x, y) == pytest.approx(np.vdot(x.astype(float), y), rel=1e-12)
    points = some_points(shape, dtype)
    beyond = ((points.T < -0.5) | (np.subtract(shape, 0.5) <= points.T)).any(axis=1)
    assert_array_equal(pointwise.outside(points, shape), beyond)


def test_joint_histogram_and_its_derivative(dtype):
    fixed, moving, weight = np.random.default_rng(0).uniform(size=(3, 500)).astype(dtype)
    fixed[:2] = moving[1:3] = 0, 1
    fixed[300:400] = moving[350:450] = weight[440:460] = 0
    bins, spline = np.arange(12), BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    places = [9 * image[:, None].astype(float) + 1 - bins for image in (fixed, moving)]
    (rows, columns), (row_slopes, column_slopes) = (
        np.nan_to_num(spline(places, n)) for n in (0, 1)
    )

    counts = similarity.joint_histogram(fixed, moving, weight, 12)
    assert_allclose(counts, (weight * rows.T) @ columns, atol=tolerance(dtype))
    table = noise(12, 12)
    expected = [
        9 * weight * np.einsum("pf,fm,pm->p", down, table, across)
        for down, across in ((rows, column_slopes), (row_slopes, columns))
    ]
    found = [
        similarity.histogram_derivative(fixed, moving, weight, table),
        similarity.histogram_derivative(moving, fixed, weight, table.T),
    ]
    assert_allclose(found, expected, atol=9 * tolerance(dtype))


def test_kernels_refuse_arrays_that_they_would_misread():
    with pytest.raises(TypeError):
        pointwise.update(np.zeros(8, np.float32), 1, np.zeros(8))
    with pytest.raises(TypeError):
        pointwise.update(np.zeros(4), 1, np.zeros(8)[::2])
    with pytest.raises(ValueError, match="ghost"):
        stencil.divergence((4, 4), np.zeros((2, 6, 6)), 1)
