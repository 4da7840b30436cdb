"""Every kernel against NumPy, on blocks of any shape: empty, thin, and round the vector widths.

These tests need NumPy alone, so that they also run under an emulator. Each array is allocated by
itself, where a sanitizer sees a read beyond its end.
"""

import numpy as np
import pytest
import references
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from claire_mpi.kernels import (
    flow,
    interpolate,
    pointwise,
    resample,
    similarity,
    stencil,
    transport,
)
from claire_mpi.kernels.copy import Copy
from claire_mpi.kernels.vectors import combine, inner_products


class Case:
    """A block's shape, a precision and a source of random numbers."""

    def __init__(self, leading, width, dtype, seed):
        self.shape, self.dtype, self.seed = (*leading, width), dtype, seed
        self.ndim, self.rng = len(self.shape), np.random.default_rng(seed)

    def __repr__(self):
        return f"Case({self.shape[:-1]}, {self.shape[-1]}, {self.dtype!r}, {self.seed})"

    def noise(self, *lead, ghost=0, low=-1.0):
        shape = [*lead, *(n + 2 * ghost for n in self.shape)]
        return self.rng.uniform(low, 1, shape).astype(self.dtype)

    def shifted(self, padded, axis=0, step=0):
        """The block within a padded field, moved along an axis."""
        starts = (np.array(padded.shape[-self.ndim :]) - self.shape) // 2
        starts[axis] += step
        box = (slice(start, start + n) for start, n in zip(starts, self.shape, strict=True))
        return padded[(..., *box)].astype(float)

    def across(self, padded, axis, step=1):
        return self.shifted(padded, axis, step) - self.shifted(padded, axis, -step)

    def check(self, found, expected, scale=1):
        assert_allclose(found, expected, rtol=0, atol=200 * scale * np.finfo(self.dtype).eps)


def cases(least=0, dtypes=("f4", "f8")):
    leading = st.lists(st.integers(least, 5), min_size=1, max_size=2)
    widths = st.integers(least, 9) | st.sampled_from([15, 16, 17, 31, 32, 33, 63, 65, 130])
    drawn = given(st.builds(Case, leading, widths, st.sampled_from(dtypes), st.integers(0, 9999)))
    return lambda test: settings(deadline=None, derandomize=True, database=None)(drawn(test))


@cases(least=1)
def test_interpolation_in_a_part_of_a_grid(case):
    rng, ndim = case.rng, case.ndim
    start, after = rng.choice([0, 0, 1, 4], (2, ndim))
    size, ghost = start + case.shape + after, rng.integers(3, 6)
    order, periodic = rng.choice([0, 1, 3]), bool(rng.integers(2))
    whole = rng.uniform(-1, 1, (rng.integers(1, 4), *size)).astype(case.dtype)
    padded = np.pad(whole, [(0, 0)] + [(ghost, ghost)] * ndim, "wrap" if periodic else "edge")
    padded = padded[:, *map(slice, start, start + case.shape + 2 * ghost)].copy()
    nodes = np.indices(case.shape).reshape(ndim, -1)[:, : rng.integers(200)] + start[:, None]
    points = nodes + rng.normal(0, rng.choice([0, 0.3, 2, 50]), nodes.shape)
    points = np.ascontiguousarray(points, case.dtype)

    margin = rng.integers(ghost - interpolate.reach(order) + 1)
    beyond = margin * (case.shape < size) * (np.arange(ndim) < ndim - 1)
    block = interpolate.Block(tuple(size), tuple(start), case.shape, periodic, margin)
    cells = np.floor(points).T
    cells = (
        (cells - start + beyond) % size if periodic else cells.clip(0, size - 1) - start + beyond
    )
    own = ((cells >= 0) & (cells < case.shape + 2 * beyond)).all(axis=1)
    assert_array_equal(block.foreign(points), np.flatnonzero(~own))
    boundary = "periodic" if periodic else "edge"
    axes = (None, *range(ndim)) if order and rng.integers(2) else (None,)
    expected = [references.interpolate(f, points, order, boundary, a) for f in whole for a in axes]
    wild = rng.choice([np.nan, np.inf, -1e30, 3e9, 1], points.shape).astype(case.dtype)
    for path in interpolate.paths():
        found = block.interpolate(padded, points, order, len(axes) > 1, path)
        case.check(found[:, own], np.array(expected)[:, own])
        assert np.isfinite(block.interpolate(padded, wild, order, len(axes) > 1, path)).all()


@cases()
def test_differences(case):
    ndim, ghost = case.ndim, case.rng.integers(4, 7)
    field, weight, vectors = (case.noise(*lead, ghost=ghost) for lead in ((), (), (ndim,)))
    plain, steps = case.noise(ndim), np.arange(1, 5)
    eighth = np.linalg.solve(2.0 * steps ** (2 * steps[:, None] - 1), np.eye(4)[0])

    def gradient(padded, weights=eighth):
        terms = list(enumerate(weights, 1))
        return np.array([sum(w * case.across(padded, a, s) for s, w in terms) for a in range(ndim)])

    out = plain.copy()
    stencil.add_gradient(out, 0.5, weight, field)
    case.check(out, plain + 0.5 * case.shifted(weight) * gradient(field))
    out = plain[0].copy()
    stencil.add_interior(out, 2, field)
    case.check(out, plain[0] + 2 * case.shifted(field))
    case.check(stencil.derivative_along(plain, field, 2), 2 * (plain * gradient(field)).sum(0))
    case.check(stencil.divergence(case.shape, vectors, 2), 2 * np.trace(gradient(vectors)))
    for order, weights in (2, [1 / 2]), (4, [2 / 3, -1 / 12]):
        jacobian = np.moveaxis(gradient(vectors, weights), (0, 1), (-2, -1)) + np.eye(ndim)
        case.check(stencil.determinant(case.shape, vectors, order), np.linalg.det(jacobian))


@cases()
def test_filters_of_any_radius_on_each_axis(case):
    radii = case.rng.integers(0, 7, case.ndim)
    expected = padded = case.rng.uniform(-1, 1, (2, *(case.shape + 2 * radii))).astype(case.dtype)
    filters = [1 / (1 + np.abs(np.arange(-r, r + 1))) ** 2 for r in radii]
    for axis, (taps, n) in enumerate(zip(filters, case.shape, strict=True), 1):
        expected = sum(w * expected.take(np.arange(n) + t, axis) for t, w in enumerate(taps))
    out = case.noise(2)
    stencil.convolve(padded, filters, out)
    case.check(out, expected)


@cases(least=1)
def test_resampling_by_any_bands(case):
    rng, bands, matrices = case.rng, [], []
    for n in case.shape:
        taps, (margin, after) = 4 * rng.integers(1, 4), rng.integers(0, 6, 2)
        place = np.arange(-margin, max(n + after, taps)) % n
        first = np.sort(rng.integers(0, len(place) - taps + 1, rng.choice([1, 2, 5, 19, 37])))
        weights = rng.uniform(-1, 1, (len(first), taps)) * rng.integers(0, 2, taps) / 4
        bands.append(resample.Band(first, weights.astype(case.dtype), place))
        matrices.append(np.zeros((len(first), n)))
        columns = place[first[:, None] + np.arange(taps)]
        np.add.at(matrices[-1], (np.arange(len(first))[:, None], columns), bands[-1].weights)

    def resampled(field):
        for matrix in matrices:
            field = np.tensordot(field, matrix, (0, 1))
        return field

    plan = resample.Plan(bands, case.shape[-1], margin, bool(rng.integers(2)))
    a, b = case.noise(), case.noise()
    inputs = [resample.Input(field, [None] * (case.ndim - 1)) for field in (a, b)]
    terms = [[0], [0, 1, 1], [1, 0]][: case.ndim]
    expected = 2 * np.array([resampled(field) for field in (a, a * b * b, a * b)[: case.ndim]])
    out, scales = np.empty(expected.shape, case.dtype), np.full(case.ndim, 2, case.dtype)
    plan(out, inputs, terms, scales, start=[3] * case.ndim)
    case.check(out, expected + 3 + np.indices(plan.shape))
    out, factor = out[0].copy(), rng.uniform(-1, 1, plan.shape).astype(case.dtype)
    plan(out, inputs, terms, scales, factors=[[factor] * n for n in range(case.ndim)])
    case.check(out, sum(part * factor**n for n, part in enumerate(expected)))


@cases(least=1)
def test_copies(case):
    source, target = case.noise(2)[..., ::-1], case.noise(2, ghost=1)
    targets = [np.flatnonzero(np.append(case.rng.integers(0, 4, n + 1), 1)) for n in case.shape]
    sources = [index % n for index, n in zip(targets, case.shape, strict=True)]
    expected = target.copy()
    expected[:, *np.ix_(*targets)] = source[:, *np.ix_(*sources)]
    Copy(sources, targets)(source, target)
    assert_array_equal(target, expected)


@cases()
def test_pointwise_algebra(case):
    (x, y, z), ndim = (case.noise() for _ in range(3)), case.ndim
    case.check(pointwise.update(y.copy(), 2, x, z), (y + 2 * x) * z)
    case.check(pointwise.update(y.copy(), 2, x), y + 2 * x)
    case.check(pointwise.update(y.copy(), factor=z), y * z)
    case.check(pointwise.heun_factor(x, y.copy()), 1 + (y + x * (1 + y)) / 2)
    assert pointwise.dot(x, y) == pytest.approx(np.vdot(x.astype(float), y), abs=1e-10)
    assert pointwise.dot(x, None) == pytest.approx(x.sum(dtype=float), abs=1e-10)
    assert_array_equal(pointwise.find_beyond(x, -0.5, 0.5), np.flatnonzero(np.abs(x) > 0.5))
    counts = pointwise.count_bits(x.astype("f4"), None)
    assert (counts[: 2**15].sum(), counts[2**15 :].sum()) == ((x < 0).sum(), (x >= 0).sum())

    vectors, matrix = case.noise(ndim), case.rng.uniform(-1, 1, (3, 2 * ndim + 1))
    found = pointwise.affine_field(case.noise(3), matrix[:, ndim:], matrix[:, :ndim], vectors)
    rows = np.concatenate([vectors, np.indices(case.shape), np.ones((1, *case.shape))])
    case.check(found, np.einsum("rc,c...->r...", matrix, rows), 10)
    beyond = ((9 * vectors.T < -0.5) | (np.subtract(case.shape, 0.5) <= 9 * vectors.T)).any(-1)
    assert_array_equal(pointwise.outside(9 * vectors, case.shape), beyond.T)

    upper, tensor = case.noise(ndim * (ndim + 1) // 2), np.empty((ndim, ndim, *case.shape))
    tensor[np.triu_indices(ndim)] = tensor[np.triu_indices(ndim)[::-1]] = upper
    case.check(pointwise.apply_tensor(upper, vectors.copy()), (tensor * vectors).sum(1))
    waves = np.ix_(*(case.rng.uniform(-1, 1, n) for n in case.shape))
    k, modes, ones = (
        np.array(np.broadcast_arrays(*waves)),
        vectors + 1j * case.noise(ndim),
        np.ones(ndim),
    )
    found = pointwise.apply_symbol(waves, x, y, modes, 2 * ones, ones)
    case.check(found, 2 * (x * modes + y * k * (k * modes).sum(0)))


@cases()
def test_algebra_of_many_vectors(case):
    vectors = [case.noise() for _ in range(case.rng.integers(2, 9))]
    exact, weights = np.array([v.ravel() for v in vectors], float), np.arange(len(vectors)) / 4
    assert_allclose(inner_products(vectors[:2], vectors), exact[:2] @ exact.T, atol=1e-10)
    case.check(combine(weights, vectors).ravel(), weights @ exact)


@cases()
def test_similarities(case):
    fixed, moving, weight = (case.noise(low=low) for low in (-0.2, -0.2, 0))
    fixed, bins = (1.2 * fixed).astype(case.dtype), case.rng.integers(4, 40)

    def spline(values, slope=False):
        x = values.clip(0, 1).reshape(-1, 1).astype(float) * (bins - 3) + 1 - np.arange(bins)
        near, far = ((n - np.abs(x)).clip(0) for n in (1, 2))
        return np.sign(x) * (2 * near**2 - far**2 / 2) if slope else (far**3 - 4 * near**3) / 6

    rows, table = weight.reshape(-1, 1) * spline(fixed), case.rng.uniform(-1, 1, (bins, bins))
    found = similarity.joint_histogram(fixed, moving, weight, bins)
    case.check(found, rows.T @ spline(moving), 1 + fixed.size / 10)
    slopes = (bins - 3) * (rows @ table * spline(moving, True)).sum(1) * (moving.ravel() >= 0)
    case.check(similarity.histogram_derivative(fixed, moving, weight, table).ravel(), slopes, bins)

    m, f, covariance, w = case.noise(), case.noise(), case.noise(), case.noise(low=0.5)
    means = w * np.array([m, f, m * m + 1, f * f + 3, m * f + covariance])
    loss, _ = similarity.correlate(means, w, weight, 2.0, (1.0, 1.0))
    case.check(loss, 2 * weight * w * ((1 / 4 + 9 / 16) / 2 - covariance**2 / 8))


@cases()
def test_steps_of_optical_flow(case):
    ndim, at = case.ndim, case.shifted
    u, links = case.noise(ndim, ghost=1), case.noise(ndim, ghost=1)
    slope, offset, rate, last = case.noise(ndim), case.noise(), case.noise(), case.noise(ndim)
    linear = slope * (slope * at(u)).sum(0)
    for b, link in enumerate(links):
        linear += at(link) * (at(u) - at(u, b, 1)) + at(link, b, -1) * (at(u) - at(u, b, -1))
    case.check(flow.gradient(u, slope, None, links), linear)
    case.check(flow.gradient(u, slope, offset, links), linear + slope * offset)
    moved = flow.wave_step(u, slope, offset, links, rate, 0.5, last.copy())
    case.check(moved, at(u) + 0.5 * last - rate * (linear + slope * offset))

    # A uniform fluid only feels the force, whatever the cells' shape.
    state, spacing = (
        np.full_like(case.noise(2 * ndim + 1, ghost=1), 0.5),
        case.rng.uniform(0.2, 5, ndim),
    )
    for constant in False, True:
        velocity = 0.9 * (0.5 - 0.1 * slope / 0.5)
        expected = np.concatenate([velocity, 0.5 - 0.1 * velocity, at(state[-1:])])
        case.check(flow.fluid_step(state, slope, spacing, 0.1, 0.9, 0.3, constant), expected)


@cases()
def test_weighted_medians_outvote_lone_outliers(case):
    axis, stride = case.rng.integers(case.ndim), case.rng.integers(1, 4)
    shape = np.array(case.shape)
    shape[axis] += 2 * flow.VOTERS * stride
    padded = np.ones((case.ndim + 2, *shape), case.dtype)
    np.moveaxis(padded[: case.ndim], 1 + axis, 0)[::7] = 9
    assert_array_equal(
        flow.weighted_median(padded, axis, stride), np.ones((case.ndim, *case.shape))
    )


@cases(dtypes=["f8"])
def test_passes_of_optimal_transport(case):
    shape, ndim, at = case.shape, case.ndim, case.shifted
    weights, axes = case.rng.uniform(0.01, 0.3, ndim), range(ndim)
    u, m, factor = case.noise(1, ghost=1), case.noise(ndim, ghost=1), case.noise()

    def flux(u, inside):
        terms = (case.across(m[a] * u, a) if inside else at(m[a]) * case.across(u, a) for a in axes)
        return sum(w * term for w, term in zip(weights, terms, strict=True))

    for inside in False, True:
        case.check(transport.flux(shape, weights, m, u, inside)[0], flux(u[0], inside).ravel())
    slopes = [(weights[a] * factor * case.across(u[0], a)).ravel() for a in axes]
    case.check(transport.gradient(shape, weights, u, factor)[0], slopes)
    diffused = at(u) + sum(weights[a] * (at(u, a, 1) - 2 * at(u) + at(u, a, -1)) for a in axes)
    case.check(transport.diffuse(shape, weights, u)[0], diffused.ravel())

    craig = transport.Craig(shape, True, weights)
    craig.solution[...], craig.norms[:] = factor, 1
    craig.wrap_before(), craig.begin()
    craig.norms[transport.DIRECTION] = craig.norms[transport.RESIDUAL]  # a step of length 1
    for one_pass in craig.passes(weights, m, True):
        one_pass()
    if factor.size:
        case.check(at(craig.residual), -flux(np.pad(factor, 1, "wrap"), True))


def ones(*shape):
    return np.ones(shape)


BLOCK = interpolate.Block((4, 4), (0, 0), (4, 4), True)
BAND = resample.Band(np.array([0]), ones(1, 4), np.arange(4))
ROWS = [np.arange(3)] * 2


@pytest.mark.parametrize(
    "call",
    [
        lambda: pointwise.update(ones(8), 1, ones(7)),
        lambda: pointwise.update(ones(8), 1, np.ones(8, "i2")),
        lambda: pointwise.dot(ones(8), ones(7)),
        lambda: pointwise.apply_tensor(ones(3, 5), ones(3, 5)),
        lambda: pointwise.outside(ones(2, 5), (3, 3, 3)),
        lambda: pointwise.affine_field(ones(2, 3, 3), ones(2, 3), ones(2, 2), ones(2, 3, 2)),
        lambda: BLOCK.interpolate(ones(1, 10, 10), ones(1, 5), 3),
        lambda: BLOCK.interpolate(ones(1, 10, 10), ones(2, 5), 2),
        lambda: stencil.divergence((2, 2), ones(1, 10, 10), 1),
        lambda: stencil.add_gradient(ones(2, 2, 2), 1, ones(2, 2), ones(10, 10)),
        lambda: stencil.convolve(ones(6, 6), [ones(3), ones(3)], ones(2, 2)),
        lambda: similarity.joint_histogram(ones(5), ones(5), ones(5), 3),
        lambda: similarity.correlate(ones(4, 5), ones(5), ones(5), 1.0, (1.0, 1.0)),
        lambda: flow.gradient(ones(2, 3, 3), ones(2, 3, 3), None, ones(2, 5, 5)),
        lambda: transport.flux((3, 3), ones(2), ones(5, 5), ones(1, 5, 5), True),
        lambda: Copy(ROWS, ROWS)(ones(3, 3), ones(2, 3)),
        lambda: resample.Plan([BAND._replace(first=np.array([1])), BAND], 4, 0, True),
        lambda: resample.Plan([BAND, BAND], 4, 0, True)(
            ones(1, 1), [resample.Input(ones(3, 4), [None])], [[0]], ones(1)
        ),
    ],
)
def test_wrappers_refuse_sizes_that_their_kernels_would_overrun(call):
    with pytest.raises(ValueError):
        call()
