"""Numbers combined over the ranks by MPI itself: `comm.allreduce` would pickle them."""

from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.waiting import allreduce
from claire_mpi.timing import timed


@timed("communication")
def total(comm: MPI.Comm, values: Any, operation: MPI.Op = MPI.SUM) -> Array:
    """Combine a number or a small array over the ranks, in double precision. Collective."""
    result = np.array(values, np.float64, order="C")
    allreduce(comm, result.reshape(-1), operation)
    return result
