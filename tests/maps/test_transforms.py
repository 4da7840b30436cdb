"""Chains of links against closed forms, and their stored form."""

import h5py
import numpy as np
import pytest
from chain_cases import box, field, linear_flow, mixed, motion, moved, nodes
from numpy.testing import assert_allclose

from claire_mpi.maps import stored
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.transforms import Matrix
from claire_mpi.parallel.grid import Grid

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_chain_applies_its_transforms_in_order_and_survives_saving(comm, shared_tmp, ndim):
    transforms, truth = mixed(comm, ndim)
    stored.write_result(
        shared_tmp / "a.h5", Transformation(comm, "f4", transforms), {"summary": {}}
    )
    chain, _ = stored.read_result(shared_tmp / "a.h5", comm)
    geometry = box((7, 6, 5)[:ndim], 3)
    grid = Grid(comm, geometry.shape)
    points = nodes(grid, geometry)
    there = chain.points(points)
    assert_allclose(there, truth(points), atol=0.02)
    assert_allclose(chain.displacement(grid, geometry).reshape(3, -1), there - points, atol=1e-4)
    assert_allclose(chain.points(there, inverse=True), points, atol=3e-3)
    back = chain.mapped(grid, geometry, np.eye(4), inverse=True).reshape(3, -1)
    assert_allclose(back, chain.inverse().points(points), atol=3e-3)
    assert_allclose(chain.affine, transforms[-1].matrix @ transforms[0].matrix)
    assert not chain.notices


def test_matrices_alone(comm):
    first, second, geometry = motion((0, 0, 30), (1, 2, 3)), motion((9, 0, 0)), box((4, 5, 6))
    chain = Transformation(comm, "f4", (Matrix(first),)).then([Matrix(second)])
    grid = Grid(comm, geometry.shape)
    found = chain.mapped(grid, geometry, np.eye(4)).reshape(3, -1)
    assert_allclose(found, moved(second @ first, nodes(grid, geometry)), atol=1e-5)
    assert len(chain.transforms) == 1 and not chain.velocity_on(grid, geometry).any()


def test_velocities_are_drawn_back_to_the_fixed_world(comm):
    rate, half = np.diag([0.1, -0.05, 0.02]), motion((0, 0, 40), scale=1.1)
    flow, _ = linear_flow(comm, box((16, 16, 16), 3), rate)
    chain = Transformation(comm, "f4", (Matrix(half), flow, flow, flow.inverse(), Matrix(half)))
    geometry = box((5, 5, 5))
    grid, turn = Grid(comm, geometry.shape), half[:3, :3]
    expected = np.linalg.inv(turn) @ rate @ turn @ nodes(grid, geometry)
    assert_allclose(chain.velocity_on(grid, geometry).reshape(3, -1), expected, atol=1e-4)


@pytest.mark.parametrize("strength", [4.0, -0.95])
def test_a_field_that_stretches_or_squeezes_hard_is_inverted(comm, strength):
    transform = field(comm, box((40, 41), 1), lambda p: strength * 3 * np.tanh(p / 3))
    chain, points = (
        Transformation(comm, "f4", (transform,)),
        nodes(transform.grid, transform.geometry) * 1.3,
    )
    assert_allclose(chain.points(chain.points(points, inverse=True)), points, atol=2e-3)
    assert not chain.notices


def test_a_field_that_folds_says_so_when_inverted(comm):
    transform = field(comm, box((40, 41), 1), lambda p: -6 * np.sin(p / 2))
    chain = Transformation(comm, "f4", (transform,))
    chain.displacement(transform.grid, transform.geometry, inverse=True)
    assert "folds" in chain.notices[0]


def test_a_flow_and_a_matrix_are_stored_as_the_first_release_reads_them(comm, shared_tmp):
    flow, _ = linear_flow(comm, box((8, 8)), np.eye(3) / 9)
    chain = Transformation(comm, "f4", (flow, Matrix(motion((0, 0, 3)))))
    stored.write_result(shared_tmp / "a.h5", chain, {"summary": {"settings": {}}})
    with h5py.File(shared_tmp / "a.h5", locking=False) as file:
        assert file.attrs["format_version"] == 1 and set(file) == {"affine", "velocity"}
