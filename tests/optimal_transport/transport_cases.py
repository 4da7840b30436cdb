"""Small transport problems for the tests."""

import numpy as np
from mpi4py import MPI

from claire_mpi import options
from claire_mpi.optimal_transport.plan import Plan
from claire_mpi.optimal_transport.problem import Iterate
from claire_mpi.optimal_transport.settings import PRESETS, Settings
from claire_mpi.optimal_transport.slabs import slab_grid
from claire_mpi.optimal_transport.solve import discretize, spaces


def blob(shape, shift=0.0, width=0.12):
    """A Gaussian on the unit box, `shift` from its centre along the last axis."""
    x = list(np.meshgrid(*((np.arange(n) + 0.5) / n - 0.5 for n in shape), indexing="ij"))
    x[-1] = x[-1] - shift
    return np.exp(-sum(axis**2 for axis in x) / (2 * width**2))


def make(shape=(6, 7), frames=0, comm=MPI.COMM_SELF, **given):
    """A problem in which a blob moves by a fifth of the box, and its settings."""
    given = {"preset": "paper", "time_steps": 4, "beta": 0.1, "unit_weights": False} | given
    settings = options.build(Settings, PRESETS, **given)
    pictures = [0.1 + blob(shape, shift) for shift in np.linspace(-0.1, 0.1, frames + 2)]
    plan = Plan(shape, (1.0,) * len(shape), len(pictures), settings)
    grid = slab_grid(comm, shape, plan.lengths)
    pictures = [np.ascontiguousarray(picture[grid.slices]) for picture in pictures]
    *_, space = spaces(plan, grid, pictures[0])
    return discretize(plan, space, grid, pictures), settings


def noise(problem, seed, scale=0.2):
    """A random velocity that does not depend on the ranks."""
    rest, grid = problem.rest(), getattr(problem.space, "grid", None)
    shape, part = (grid.shape, grid.slices) if grid else (rest.shape[2:], ())
    whole = np.random.default_rng(seed).standard_normal((*rest.shape[:2], *shape))
    return scale * whole[(..., *part)].reshape(rest.shape)


def moving(problem, seed=0):
    return Iterate(problem, noise(problem, seed))


def dense(operator, shape):
    """The matrix of a linear function of arrays of `shape`."""
    units = np.eye(np.prod(shape))
    return np.array([np.ravel(operator(unit.reshape(shape))) for unit in units]).T
