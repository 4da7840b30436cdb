"""Images with a known flow, for the tests of optical flow."""

import numpy as np

from claire_mpi.optical_flow.pyramid import Level
from claire_mpi.optical_flow.settings import PRESETS, FlowSettings
from claire_mpi.options import build
from claire_mpi.parallel.grid import Grid


def texture(points):
    """A smooth pattern in (0, 1), known in closed form at any points (ndim, ...)."""
    random = np.random.default_rng(0)
    waves = random.normal(size=(24, len(points))) * np.geomspace(0.05, 0.5, 24)[:, None]
    phases = np.moveaxis(np.tensordot(waves, points, 1), 0, -1) + random.uniform(0, 7, 24)
    return 0.5 + 0.5 * np.tanh(np.sin(phases).sum(axis=-1) / 6)


def shifted(shape, shift, spacing=1):
    """Two images, and the second is the first moved by `shift` voxels."""
    index = np.moveaxis(np.indices(shape), 0, -1)
    return np.stack([texture(np.moveaxis((index - s) * spacing, -1, 0)) for s in (0, shift)])


def squares(size, side, shift):
    images = np.zeros((2, size, size))
    images[0, 6 : 6 + side, 4 : 4 + side] = 1
    images[1] = np.roll(images[0], shift, axis=1)
    return images


def level_for(comm, shape, boundary="edge", spacing=1, dtype=np.float64, mesh=None):
    return Level(Grid(comm, shape, dtype, np.multiply(shape, spacing), mesh), boundary)


def block(level, whole):
    return np.ascontiguousarray(whole[(..., *level.grid.slices)], level.grid.dtype)


def settings(**options):
    return build(FlowSettings, PRESETS, **options)
