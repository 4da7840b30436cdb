"""Ways between whole arrays, which every rank of a test knows, and each rank's block."""

import numpy as np

from claire_mpi.parallel.grid import Grid


def grids(comm, shape, dtype=np.float64, lengths=None):
    """The chosen partition, slabs, cuts of the second axis (pencils from 4 ranks), idle ranks."""
    across = (2, comm.size // 2) if comm.size > 3 else (1, comm.size)
    wishes = [None, (comm.size,), across, (max(1, comm.size - 1),)]
    found = [Grid(comm, shape, dtype, lengths, wish) for wish in wishes]
    return list({grid.mesh: grid for grid in found}.values())


def block(layout, whole):
    return np.array(whole[(..., *layout.slices)], getattr(layout, "dtype", None), order="C")


def assemble(layout, part):
    """The whole array on every rank, without the package's own gather."""
    whole = np.empty(part.shape[: part.ndim - layout.ndim] + layout.shape, part.dtype)
    for slices, values in layout.comm.allgather((layout.slices, part)):
        whole[(..., *slices)] = values
    return whole


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def nodes(grid):
    """The coordinates (ndim, ...) of this rank's nodes."""
    return grid.indices() * per_axis(grid.spacing)


def per_axis(values):
    return np.reshape(values, (-1, *[1] * len(values)))


def orders(errors):
    """The orders of convergence that errors show, each at half the step of the one before."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


def tolerance(dtype):
    return 200 * float(np.finfo(dtype).eps)
