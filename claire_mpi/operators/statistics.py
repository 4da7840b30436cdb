"""Order statistics and extents of distributed fields. All are collective."""

import numpy as np
from mpi4py import MPI

from claire_mpi.kernels import pointwise
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.layout import Layout


def quantiles(layout: Layout, field: Array, fractions: tuple[float, ...]) -> list[float]:
    """Return exact quantiles of all ranks' values, in single precision, by a radix selection."""
    values = np.ascontiguousarray(field, np.float32)
    upper = np.cumsum(layout.total(pointwise.count_bits(values, None)))
    found, counted = [], {}
    for fraction in fractions:
        position = round(fraction * (upper[-1] - 1))
        high = int(np.searchsorted(upper, position, "right"))
        if high not in counted:
            counted[high] = np.cumsum(layout.total(pointwise.count_bits(values, high)))
        lower = counted[high]
        low = int(np.searchsorted(lower + upper[high] - lower[-1], position, "right"))
        key = high << 16 | low
        bits = key ^ (0x80000000 if key >> 31 else 0xFFFFFFFF)
        found.append(float(np.array(bits, np.uint32).view(np.float32)))
    return found


def profiles(layout: Layout, field: Array, operation: MPI.Op = MPI.SUM) -> list[Array]:
    """Return, for each axis, the sum or the maximum of a non-negative field
    over all the other axes.
    """
    reduce = np.add.reduce if operation == MPI.SUM else np.maximum.reduce
    found = []
    for axis, part in enumerate(layout.slices):
        profile = np.zeros(layout.shape[axis])
        others = tuple(other for other in range(layout.ndim) if other != axis)
        profile[part] = reduce(field, axis=others, initial=0)
        found.append(layout.total(profile, operation))
    return found


def checksum(layout: Layout, field: Array) -> int:
    """Return a number that changes with any value or its place, but not with the partition."""
    bits = field.view(f"u{field.itemsize}")
    nodes = (np.arange(part.start, part.stop, dtype=np.uint64) for part in layout.slices)
    *leading, last = (((index + 1) * np.uint64(0x9E3779B97F4A7C15) >> 20) | 1 for index in nodes)
    total = np.einsum("...k,k->...", bits, last)
    for weights in reversed(leading):
        total = total @ weights
    return int(layout.comm.allreduce(int(total)) % 2**64)


def distinct(layout: Layout, labels: Array) -> Array:
    """Return the sorted values that occur on any rank."""
    flat = labels.reshape(-1)
    changes = flat[np.flatnonzero(flat[1:] != flat[:-1])]
    local = np.unique(np.concatenate([changes, flat[-1:]]))
    return np.asarray(layout.comm.allreduce(local, op=np.union1d))


def rescaled(layout: Layout, field: Array) -> Array:
    """Rescale a field so that its least value is 0 and its largest 1."""
    low, high = layout.min(field), layout.max(field)
    return (field - low) / (high - low or 1.0)
