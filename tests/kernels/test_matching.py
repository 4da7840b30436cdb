"""The matching kernels against plain loops and exhaustive search."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from claire_mpi.kernels import matching

RADII = st.lists(st.integers(0, 2), min_size=2, max_size=3)
SEEDS = st.integers(0, 999)


def scene(radii, cell, seed, count):
    """Two fields with no voxel to spare, and cells in their first and last corner."""
    rng = np.random.default_rng(seed)
    spare = rng.integers(0, 4, len(radii))
    shape = 2 * np.array(radii) + cell + spare
    corners = np.transpose([radii, radii + spare])[:, :count]
    return rng.integers(-127, 128, (2, 3, *shape)) / 127, rng.random((2, *shape)), corners


def cells(own, other, corner, cell, radii):
    for shift in product(*(range(-r, r + 1) for r in radii)):
        here, there = ([slice(c, c + cell) for c in start] for start in (corner, corner + shift))
        yield own[:, *here], other[:, *there], tuple(corner + shift)


@given(RADII, st.sampled_from([4, 8]), SEEDS, st.integers(0, 2))
def test_correlations(radii, cell, seed, count):
    fields, _, corners = scene(radii, cell, seed, count)
    found = matching.correlations(*fields, corners, cell, radii)
    assert found.shape == (count, *(2 * r + 1 for r in radii))
    for own, corner in zip(found, corners.T, strict=True):
        pairs = cells(*fields, corner, cell, radii)
        wanted = [(np.sign(a * b) * np.minimum(abs(a), abs(b))).sum(0).mean() for a, b, _ in pairs]
        assert_allclose(-own.ravel(), wanted, atol=1e-5)


@given(RADII, st.sampled_from([4, 8]), SEEDS, st.integers(0, 2))
def test_costs_give_way_to_a_neutral_one(radii, cell, seed, count):
    fields, weights, corners = scene(radii, cell, seed, count)
    fields, weights = np.rint(127 * abs(fields)) / 255, weights.astype(np.float32)
    found = matching.costs([*map(matching.packed, fields)], weights, corners, cell, radii, 0.7)
    for own, corner in zip(found, corners.T, strict=True):
        pairs = cells(*fields, corner, cell, radii)
        raw, w = np.transpose([(abs(a - b).sum(0).mean(), weights[1][at]) for a, b, at in pairs])
        wanted = 0 * raw
        if (w > 0.5).any():
            neutral = 0.3 * raw[w > 0.5].min() + 0.7 * np.average(raw, weights=w)
            wanted = weights[0][tuple(corner)] * w * (raw - neutral)
        assert_allclose(own.ravel(), wanted, atol=1e-5)


@given(st.sampled_from([(3, 3), (1, 5), (3, 1, 3)]), st.integers(1, 4), SEEDS)
def test_coupling_finds_the_least_energy(sizes, count, seed):
    rng = np.random.default_rng(seed)
    costs, prior = rng.random((count, *sizes)), rng.normal(size=(len(sizes), count))
    parents = np.array([rng.integers(max(n, 1)) for n in range(count)])
    labels = np.array(list(np.ndindex(sizes)))
    choices = labels[np.array(list(np.ndindex((len(labels),) * count)))]  # (choice, point, axis)
    moves = choices + prior.T
    energies = 0.2 * ((moves - moves[:, parents]) ** 2).sum(axis=(1, 2))
    energies += sum(costs[n][tuple(choices[:, n].T)] for n in range(count))
    found = matching.couple(costs, np.arange(count), parents, prior, 0.2, 1e-9)
    assert_allclose(found.T, choices[energies.argmin()] - np.array(sizes) // 2, atol=1e-6)


@given(st.integers(1, 9), SEEDS)
def test_the_spanning_tree_is_prims(count, seed):
    lengths = np.random.default_rng(seed).random((count, count))
    lengths = np.maximum(lengths, lengths.T)
    edges = sorted(np.transpose(np.triu_indices(count, 1)).tolist(), key=lambda e: lengths[*e])
    order, parents = matching.spanning_tree(count, np.array(edges), seed % count)
    reached = [seed % count]
    while len(reached) < count:
        steps = [(a, b) for a in reached for b in range(count) if b not in reached]
        parent, child = min(steps, key=lambda edge: lengths[edge])
        assert parents[child] == parent and [*order].index(parent) < [*order].index(child)
        reached.append(child)
    assert sorted(order) == [*range(count)]


@given(RADII, SEEDS)
def test_peaks(radii, seed):
    costs = np.random.default_rng(seed).random((2, *(2 * r + 1 for r in radii)))
    moves = np.indices(costs.shape[1:]).reshape(len(radii), -1).T - radii
    found = matching.peaks(costs, 1.2)
    for n, own in enumerate(costs.reshape(2, -1)):
        best = moves[own.argmin()]
        far, near = np.linalg.norm(moves - best, axis=1) > 1.2, np.linalg.norm(moves, axis=1) < 1.2
        assert found.displacement[:, n].tolist() == best.tolist()
        wanted = own.min(), own[far].min(initial=np.inf), own[near].min()
        assert (found.cost[n], found.rival[n], found.central[n]) == wanted


def test_what_would_leave_an_array_is_refused():
    field = np.zeros((1, 8, 8))
    with pytest.raises(ValueError, match="leaves the image"):
        matching.correlations(field, field, np.array([[2], [3]]), 4, [2, 2])
    with pytest.raises(ValueError, match="does not fit"):
        matching.couple(np.zeros((2, 3, 3)), np.arange(2), np.array([0, 2]), np.zeros((2, 2)), 1, 1)
    with pytest.raises(ValueError, match="do not join"):
        matching.spanning_tree(3, np.array([[0, 1]]), 0)
