"""Every solver, each with another distance, recovers a known smooth displacement."""

from itertools import cycle

import numpy as np
import pytest

import claire_mpi
from claire_mpi.optimize import SOLVERS, gogn
from claire_mpi.registration.method import DISTANCES

X, Y = np.meshgrid(np.arange(40.0), np.arange(36.0), indexing="ij")
SHIFT = 1.5 * np.exp(-((X - 20) ** 2 + (Y - 18) ** 2) / 200)


def pattern(x, y):
    envelope = np.exp(-((((x - 20) ** 2 + (y - 18) ** 2) / 200) ** 2))
    return envelope * (2 + np.sin(x / 2) * np.cos(y / 2.5))


def remaining_error(**options):
    fixed, moving = pattern(X + SHIFT, Y - SHIFT), pattern(X, Y)
    result = claire_mpi.register(
        fixed, moving, initial="none", max_iterations=15, quiet=True, **options
    )
    warped = np.asarray(result.apply(moving))
    return np.linalg.norm(warped - fixed) / np.linalg.norm(moving - fixed)


@pytest.mark.parametrize(("solver", "distance"), list(zip(SOLVERS, cycle(DISTANCES[::-1]))))
def test_solver_registers_with_distance(solver, distance):
    assert remaining_error(solver=solver, distance=distance) < 0.3


@pytest.mark.mpi
def test_gogn_takes_the_channels_as_terms(monkeypatch):
    seen, direction = [], gogn.direction

    def spy(comm, x, values, gradients):
        seen.append(comm.allreduce(np.array(gradients) @ np.array(gradients).T))
        return direction(comm, x, values, gradients)

    monkeypatch.setattr(gogn, "direction", spy)
    channel = [(pattern(X + SHIFT, Y - SHIFT) ** 2, pattern(X, Y) ** 2)]
    assert remaining_error(solver="gogn", distance="ssd", channel=channel) < 0.3
    # Each channel gives the Jacobian a row of its own, which is neither zero nor the other's.
    assert seen and all(gram.shape == (2, 2) for gram in seen)
    assert all(gram[0, 1] ** 2 < 0.999 * gram[0, 0] * gram[1, 1] for gram in seen)
