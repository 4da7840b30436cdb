"""Partitions, and data that moves between ranks: with thin blocks, far points and idle ranks."""

import time
from math import prod
from types import SimpleNamespace

import numpy as np
import pytest
import references
from blocks import assemble, block, grids, noise, tolerance
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from claire_mpi.errors import InputError
from claire_mpi.operators import interpolation, statistics
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.parallel import exchange, reductions, waiting
from claire_mpi.parallel.failure import collectively
from claire_mpi.parallel.layout import Layout
from claire_mpi.parallel.load_balancing import LoadBalancer
from claire_mpi.parallel.mesh import choose_mesh
from claire_mpi.parallel.scatter import Scatter

pytestmark = pytest.mark.mpi

shapes = st.lists(st.integers(2, 9), min_size=2, max_size=3).map(tuple)
boundaries = st.sampled_from(["periodic", "edge"])
seeds = st.integers(0, 1000)


def any_layout(comm, shape, rng):
    """Any mesh that the ranks allow, also one with more blocks than nodes along an axis."""
    mesh = []
    for _ in shape:
        mesh.append(int(rng.integers(1, comm.size // prod(mesh) + 1)))
    return Layout(comm, shape, rng.permutation(mesh).tolist())


@given(st.lists(st.integers(2, 300), min_size=2, max_size=3), st.integers(1, 5000))
def test_a_mesh_fits_the_ranks_and_the_grid(shape, ranks):
    mesh = choose_mesh(shape, ranks)
    assert 1 <= prod(mesh) <= ranks and mesh[-1] == 1
    assert all(n // parts >= 2 for n, parts in zip(shape, mesh, strict=True))


@given(shapes, seeds)
def test_each_node_has_one_owner(comm, shape, seed):
    layout = any_layout(comm, shape, np.random.default_rng(seed))
    assert layout.sum(np.ones(layout.local_shape)) == prod(shape)
    holders = assemble(layout, np.full(layout.local_shape, comm.rank))
    assert_array_equal(layout.owners(np.indices(shape).reshape(len(shape), -1)), holders.ravel())


@given(shapes, seeds)
def test_exchange_is_indexing_of_the_whole(comm, shape, seed):
    rng, whole = np.random.default_rng(seed), noise(2, *shape)
    wanted = [np.cumsum(rng.choice([1, 1, 1, 0, -1, 3], rng.integers(1, 12))) - 2 for _ in shape]
    source, target = (any_layout(comm, s, rng) for s in (shape, [len(w) for w in wanted]))
    framed = np.pad(whole, [(0, 0)] + [(1, 1)] * len(shape), constant_values=7)
    index = np.ix_(*(w.clip(-1, n) + 1 for w, n in zip(wanted, shape, strict=True)))
    found = exchange.Exchange(source, target, [w.take for w in wanted])(block(source, whole), 7)
    assert_array_equal(assemble(target, found), framed[(..., *index)])


@given(shapes, st.integers(0, 11), boundaries)
def test_ghost_layers_may_be_wider_than_the_blocks(comm, shape, width, boundary):
    whole = noise(*shape)
    padded = np.pad(whole, width, "wrap" if boundary == "periodic" else "edge")
    for grid in grids(comm, shape):
        found = grid.pad(block(grid, whole), width, boundary)
        assert_array_equal(grid.interior(found), block(grid, whole))
        if grid.place is not None:
            wide = tuple(slice(part.start, part.stop + 2 * width) for part in grid.slices)
            assert_array_equal(found, padded[wide])


def test_gather_and_scatter_in_several_messages(comm, monkeypatch):
    monkeypatch.setattr(exchange, "_MESSAGE_BYTES", 100)
    whole = noise(2, 9, 8, 5)
    for grid in grids(comm, whole.shape[1:]):
        part = exchange.scatter(grid, whole if comm.rank == 0 else None)
        assert_array_equal(part, block(grid, whole))
        found = exchange.gather(grid, part)
        assert np.array_equal(found, whole) if comm.rank == 0 else found.size == 0


@given(seeds)
def test_points_reach_their_owners_and_replies_return(comm, seed):
    rng = np.random.default_rng([seed, comm.rank])
    owners = rng.integers(0, comm.size, rng.choice([0, 1, 40]))
    points = np.stack([owners, rng.uniform(size=owners.size)])
    plan = Scatter(comm, points, owners)
    assert (plan.guests[0] == comm.rank).all()
    assert_array_equal(plan.reply(2 * plan.guests), 2 * points[:, plan.order])


@given(shapes, st.sampled_from([0, 1, 3]), boundaries, st.sampled_from(["f4", "f8"]), seeds)
def test_interpolation_at_points_of_any_rank(comm, shape, order, boundary, dtype, seed):
    rng, whole = np.random.default_rng([seed, comm.rank]), noise(2, *shape)
    points = rng.normal(4, rng.choice([2, 300]), (len(shape), rng.choice([0, 70])))
    points[:, :20] = points[:, :20].round()
    points = points.astype(dtype)
    expected = [references.interpolate(field, points, order, boundary) for field in whole]
    for grid in grids(comm, shape, dtype):
        found = Interpolator(grid, points, order, boundary)(block(grid, whole))
        assert_allclose(found, expected, atol=tolerance(dtype))


@given(seeds, st.sampled_from([50, 2**18]), st.sampled_from([3, 4]), st.booleans())
def test_points_that_crowd_on_one_rank_are_shared_out(comm, monkeypatch, seed, batch, ghost, two):
    """As those beyond an image's edge. Each rank sends 120, so none may get more than 180."""
    received, swap = [], Scatter._swap

    def counted(self, data, sends, receives):
        received.append(sum(receives.values()))
        return swap(self, data, sends, receives)

    monkeypatch.setattr(interpolation, "BATCH", batch)
    rng, whole = np.random.default_rng([seed, comm.rank]), noise(2, 7, 4, 4)
    points = rng.uniform(-3, 0.9, (3, 120))
    points[0, : 20 * two] += 9
    expected = [references.interpolate(field, points, 3, "edge") for field in whole]
    for grid in grids(comm, whole.shape[1:]):
        received.clear()
        with monkeypatch.context() as patch:
            patch.setattr(Scatter, "_swap", counted)
            plan = Interpolator(grid, points, 3, "edge")
        assert sum(received) <= 180
        found = plan.of_padded(grid.pad(block(grid, whole), ghost, "edge"))
        assert_allclose(found, expected, atol=1e-12)


@given(st.integers(2, 60), seeds, st.sampled_from([0.01, 0.3, 3]))
def test_any_crowd_finds_enough_helpers(ranks, seed, spread):
    """On pretended ranks, which may be many."""
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(40, rng.dirichlet([spread] * ranks), ranks)
    own, lent, served = np.zeros(ranks, int), np.zeros(ranks, int), {}
    helped = []
    for rank, mine in enumerate(counts):
        through = counts[: rank + 1].sum(axis=0)
        comm = SimpleNamespace(rank=rank, Scan=lambda _, out, n=through: np.copyto(out, n))
        relief = LoadBalancer(comm, SimpleNamespace(mine=mine, arriving=counts.sum(axis=0)), 40)
        owners = rng.permutation(np.repeat(np.arange(ranks), mine))
        helpers = relief.helpers(owners)
        np.add.at(own, owners[helpers < 0], 1)
        np.add.at(lent, helpers[helpers >= 0], 1)
        served |= dict.fromkeys(zip(helpers[helpers >= 0], owners[helpers >= 0], strict=True))
        helped.append(relief.helped)
    assert max(*own, *lent) <= 40 and all(helped[helper] == host for helper, host in served)


def test_slopes_travel_with_the_values(comm):
    whole, points = noise(8, 9, 7), 20 * noise(3, 50, seed=comm.rank)
    expected = [references.interpolate(whole, points, 3, "periodic", a) for a in (None, 0, 1, 2)]
    for grid in grids(comm, whole.shape):
        found = Interpolator(grid, points).of_padded(grid.pad(block(grid, whole), 3), slopes=True)
        assert_allclose(found, expected, atol=1e-12)


@given(shapes, seeds)
def test_statistics_are_those_of_the_whole(comm, shape, seed):
    whole = (noise(*shape, seed=seed).round(1) * 10.0 ** (seed % 30 - 15)).astype(np.float32)
    fractions, sums = (0, 0.1, 0.5, 1), set()
    expected = np.sort(whole, axis=None)[[round(f * (whole.size - 1)) for f in fractions]]
    for grid in grids(comm, shape, np.float32):
        part = block(grid, whole)
        assert_array_equal(statistics.quantiles(grid, part, fractions), expected)
        assert_array_equal(statistics.distinct(grid, part), np.unique(whole))
        profile = np.abs(whole).reshape(shape[0], -1).sum(axis=1)
        assert_allclose(statistics.profiles(grid, np.abs(part))[0], profile, rtol=1e-5)
        sums.add(statistics.checksum(grid, part))
        rolled = np.roll(whole, 1, 0)
        if not np.array_equal(rolled, whole):
            assert statistics.checksum(grid, block(grid, rolled)) not in sums
    assert len(sums) == 1


def test_one_ranks_failure_is_raised_on_all(comm):
    with pytest.raises(InputError, match="the last rank"), collectively(comm):
        if comm.rank == comm.size - 1:
            raise InputError("the last rank")


@pytest.mark.mpi
@pytest.mark.parametrize("napping", [False, True])
def test_ranks_nap_while_they_wait_only_where_asked_to(comm, monkeypatch, napping):
    naps = []
    monkeypatch.setattr(waiting, "NAPPING", napping)
    monkeypatch.setattr(waiting, "sleep", naps.append)
    comm.Barrier()
    time.sleep(0.3 * (comm.rank == 0))
    assert reductions.total(comm, [comm.rank, 1]).tolist() == [sum(range(comm.size)), comm.size]
    assert comm.rank == 0 or bool(naps) == napping
