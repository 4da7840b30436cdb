"""More unknowns than PETSc can count are refused in the plan."""

import numpy as np
import pytest

from benchmarks import scaling
from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry
from claire_mpi.operators.fourier import fourier
from claire_mpi.optimize.petsc import library
from claire_mpi.parallel import indices
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.method import resolve
from claire_mpi.registration.model.velocities import VelocitySpace
from claire_mpi.registration.resources.plan import Plan, unknowns


def plan(shape, **options):
    geometry = Geometry(shape, np.eye(4))
    return Plan(geometry, geometry, resolve(**{"preset": "claire"} | options))


def approve(planned):
    planned.require_memory("a.nii", 4096, 2**40)
    return "".join(planned.lines(4096))


def test_the_width_is_that_of_petscs_integers(comm):
    assert indices.width() == 8 * np.dtype(library(comm).IntType).itemsize


@pytest.mark.parametrize("shape", [(8, 9), (12, 7, 10), (9, 16, 11)])
def test_the_unknowns_are_those_of_the_solver(comm, shape):
    planned = plan(shape, time_intervals=2)
    last, settings = planned.stages[-1], planned.settings
    with fourier(Grid(comm, last.velocity_shape)) as transform:
        assert unknowns(last, settings) == VelocitySpace(transform, settings, 1.0, 2).zero().size


def test_32_bits_are_refused_with_remedies_that_fit(comm, monkeypatch):
    monkeypatch.setattr(indices, "width", lambda: 32)
    approve(plan((880,) * 3))
    large = plan((896,) * 3)
    for attempt in (
        lambda: large.lines(4096),
        lambda: large.require_memory("a.nii", 4096, 2**40),
        lambda: scaling.measure(comm, 1024),
    ):
        with pytest.raises(InputError, match="32-bit.*INDICES=64.*lbfgs; --preset default"):
            attempt()
    approve(plan((896,) * 3, solver="lbfgs"))
    approve(plan((896,) * 3, preset="default"))
    monkeypatch.setattr(indices, "width", lambda: 64)
    approve(large)


def test_a_linear_fit_has_no_stages_and_no_such_limit(monkeypatch):
    monkeypatch.setattr(indices, "width", lambda: 32)
    told = approve(plan((896,) * 3, transform="rigid"))
    assert "rigid fit" in told and "stage" not in told and "MB per rank" in told
