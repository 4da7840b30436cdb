"""A model of the scaling benchmark on more ranks than can be run: counted, and not measured.

Blocks come from the solver's own decomposition, and the numbers of exchanges from its equations.
"""

from collections import Counter
from math import ceil, log2, prod, tau

import numpy as np

from claire_mpi.parallel.mesh import choose_mesh

STEPS, REAL = 4, 4

# For each operation: FFTs; fields that get 3 and 4 ghost layers; plans for departure points; and
# fields that are interpolated there.
STATE = np.array([3, 3, STEPS + 1, 2, 3 + STEPS])
ADJOINT_PATHS = np.array([0, 4, 3, 2, 4])
GRADIENT = np.array([3, 0, STEPS + 1, 0, STEPS])
PRODUCT = np.array([6, 0, 2 * STEPS + 1, 0, 2 * STEPS])


def operations(run):
    """The counts on the fine and on the coarse grid, for the iterations that a run took."""
    linearised = STATE + ADJOINT_PATHS
    fine = run["gradients"] * (linearised + GRADIENT) + run["hessian_products"] * PRODUCT
    fine[0] += 4  # smoothing the images
    return fine, run["iterations"] * linearised + run["coarse_hessian_products"] * PRODUCT


def crossing(mesh):
    """The share of departure points that lie on another rank, under the true velocity v*."""
    x1, x2, x3 = np.random.default_rng(0).uniform(0, tau, (3, 100_000))
    velocity = np.sin([x3, x1]) * np.sin([2 * x2, 2 * x3]) / 2
    parts = np.array(mesh[:2])[:, None]
    here, there = ((x * parts // tau) % parts for x in ([x1, x2], [x1, x2] - velocity / STEPS))
    return (here != there).any(axis=0).mean()


def load(run, size, ranks):
    """What the fullest rank sends and handles, if the solve takes the iterations of `run`."""
    total = Counter()
    for n, counts in zip((size, (size + 1) // 2), operations(run), strict=True):
        ffts, narrow, wide, plans, fields = counts.tolist()
        mesh = choose_mesh((n, n, n), ranks)
        block = [ceil(n / parts) for parts in mesh]
        voxels, cut = prod(block), [parts > 1 for parts in mesh]
        neighbours = prod(min(parts, 3) for parts in mesh) - 1
        for width, pads in ((3, narrow), (4, wide)):
            # Along an axis that is not cut, the layers of a neighbour's face are sent as well.
            padded = prod(side + 2 * width for side in block)
            own = prod(side + 2 * width * (not c) for side, c in zip(block, cut, strict=True))
            total["ghost bytes"] += pads * (padded - own) * REAL
        total["fft bytes"] += ffts * voxels * REAL * sum(1 - 1 / parts for parts in mesh)
        points = voxels * crossing(mesh)
        total["points bytes"] += points * REAL * (3 * plans + fields)
        total["points routed"] += points * (plans + fields / 4)
        total["messages"] += ffts * sum(parts - 1 for parts in mesh)
        total["messages"] += neighbours * (narrow + wide + 2 * plans + fields)
        total["messages"] += 3 * plans * log2(ranks)
        total["voxels"] += (narrow + wide) * voxels
        total["padded voxels"] += (narrow + wide) * prod(side + 8 for side in block)
    return total


def seconds(timed, size, ranks, latency, bandwidth, routing):
    """The parts of the time, from a run on one rank and three figures of the machine."""
    here, there = load(timed, timed["size"], 1), load(timed, size, ranks)
    work, time = there["voxels"] / here["voxels"], timed["time"]
    sent = sum(there[f"{purpose} bytes"] for purpose in ("fft", "ghost", "points"))
    return {
        "fft": time["fft"] * work * log2(size) / log2(timed["size"]),
        "interpolation": time["interpolation"] * work + routing * there["points routed"],
        "ghost copies": time["communication"] * there["padded voxels"] / here["padded voxels"],
        "network": latency * there["messages"] + sent / bandwidth,
        "other": time["other"] * work,
    }
