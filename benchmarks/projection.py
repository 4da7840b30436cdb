"""A model of the scaling benchmark on more ranks than can be run: counted, and not measured.

Blocks and parcels come from the solver's own plans, made for pretended ranks, and the numbers of
exchanges from its equations.
"""

from collections import Counter
from functools import partial
from math import log2, prod, tau
from types import SimpleNamespace

import numpy as np

STEPS, REAL = 4, 4
GHOST, NEAR = 4, 2
"""The ghost layers, and how many of them serve the departure points near a block."""
SAMPLED_RANKS, SAMPLED_NODES = 32, 20_000

# For each operation: forward and backward FFTs; fields that get ghost layers; plans for departure
# points; and fields that are interpolated there.
STATE = np.array([0, 3, 4 + STEPS, 2, 3 + STEPS])
ADJOINT_PATHS = np.array([0, 0, 7, 2, 4])
GRADIENT = np.array([3, 0, STEPS + 1, 0, STEPS])
PRODUCT = np.array([3, 3, 2 * STEPS + 1, 0, 2 * STEPS])
SMOOTHING = np.array([2, 2, 0, 0, 0])


def operations(run):
    """The counts on the fine and on the coarse grid, for the iterations that a run took."""
    linearised, iterations = STATE + ADJOINT_PATHS, run["iterations"]
    first = np.array([0, 0, 0, 1, 1])  # At v = 0 no point leaves its rank.
    fine = (run["gradients"] - first) * (linearised + GRADIENT) + SMOOTHING
    later = 1 - first / iterations
    coarse = iterations * linearised + run["coarse_hessian_products"] * PRODUCT
    return fine + later * run["hessian_products"] * PRODUCT, later * coarse


def crossing(grid):
    """The fraction of a block's nodes that depart from beyond its ghost layers, and the peers."""
    rng, n = np.random.default_rng(0), grid.shape[0]
    nodes = np.array([rng.integers(part.start, part.stop, SAMPLED_NODES) for part in grid.slices])
    x1, x2, x3 = nodes * tau / n
    velocity = np.sin([x3, x1, x2]) * np.sin([2 * x2, 2 * x3, 2 * x1]) / 2
    cells = np.floor(nodes - velocity * n / tau / STEPS).astype(int)
    starts, counts = (np.reshape(values, (3, 1)) for values in (grid.start, grid.local_shape))
    beyond = ((cells - starts + NEAR) % n >= counts + 2 * NEAR).any(axis=0)
    foreign = grid.owners(cells[:, beyond] % n)
    return len(foreign) / SAMPLED_NODES, len(np.unique(foreign))


def load(run, size, ranks):
    """The most that any rank sends and handles, if the solve takes the iterations of `run`."""
    most = Counter()
    for rank in [0, *np.random.default_rng(0).permutation(ranks)[:SAMPLED_RANKS].tolist()]:
        most |= _load_of(SimpleNamespace(rank=rank, size=ranks), run, size)
    most["messages"] = sum(most[f"{use} messages"] for use in ("fft", "ghost", "points"))
    return most


def _load_of(comm, run, size):
    # Importing these starts MPI.
    from claire_mpi.operators.fft import spectrum_layout
    from claire_mpi.operators.fourier import Modes
    from claire_mpi.parallel.exchange import Exchange
    from claire_mpi.parallel.grid import Grid

    total = Counter()

    def send(use, times, parcels, bytes_each):
        total[f"{use} bytes"] += times * sum(parcels) * bytes_each
        total[f"{use} messages"] += times * len(parcels)

    for n, counts in zip((size, (size + 1) // 2), operations(run), strict=True):
        forward, backward, pads, plans, fields = counts.tolist()
        grid = Grid(comm, (n, n, n))
        if grid.place is None:
            continue
        padding = Exchange(grid, grid, [partial(_wrapped, n)] * 3, GHOST)
        send("ghost", pads, padding.parcels(), REAL)

        spectrum, modes = spectrum_layout(grid), Modes(grid)
        for parts in grid.mesh:
            transpose = [prod(spectrum.local_shape) / parts] * (parts - 1)
            send("fft", forward + backward, transpose, 2 * REAL)
        # Leaving out the Nyquist modes shifts the others, and some of them across a cut.
        kept = [partial(_in_spectrum, modes, n, axis) for axis in range(3)]
        filled = [partial(_in_modes, modes, n, axis) for axis in range(3)]
        send("fft", forward, Exchange(spectrum, modes, kept).parcels(), 2 * REAL)
        send("fft", backward, Exchange(modes, spectrum, filled).parcels(), 2 * REAL)

        voxels, (share, peers) = prod(grid.local_shape), crossing(grid)
        total["points bytes"] += voxels * share * REAL * (3 * plans + fields)
        total["points messages"] += peers * (2 * plans + fields)
        total["points routed"] += voxels * share * (plans + fields / 4)
        total["reduction steps"] += plans * log2(comm.size)
        total["voxels"] += pads * voxels
        total["padded voxels"] += pads * prod(side + 2 * GHOST for side in grid.local_shape)
    return total


def _wrapped(n, index):
    return index % n


def _in_spectrum(modes, n, axis, index):
    return modes.numbers(axis, index) % n


def _in_modes(modes, n, axis, index):
    return modes.index(axis, np.where(index > n // 2, index - n, index))


def seconds(timed, size, ranks, latency, bandwidth, routing):
    """The parts of the time, from a run on one rank and three figures of the machine."""
    here, there = load(timed, timed["size"], 1), load(timed, size, ranks)
    work, time = there["voxels"] / here["voxels"], timed["time"]
    sent = sum(there[f"{purpose} bytes"] for purpose in ("fft", "ghost", "points"))
    return {
        "fft": time["fft"] * work * log2(size) / log2(timed["size"]),
        "interpolation": time["interpolation"] * work + routing * there["points routed"],
        "ghost copies": time["communication"] * there["padded voxels"] / here["padded voxels"],
        "network": latency * (there["messages"] + there["reduction steps"]) + sent / bandwidth,
        "other": time["other"] * work,
    }
