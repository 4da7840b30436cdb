"""Descriptors of the structure round each voxel, which look alike in any contrast.

They are for a grid of cubic cells that one rank holds whole.
"""

from itertools import combinations

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.operators.filters import gaussian
from claire_mpi.parallel.grid import Grid

PATCH, SHADING = 0.7, 3.0
"""In voxels: the Gaussian of a patch, and that of the shading which does not count as an edge."""


def structure(grid: Grid, image: Array, epsilon: float) -> tuple[Array, Array]:
    """Return the self-similarity context (Heinrich et al., 2013), and the amount of texture.

    Each goes from 0 to 1. A channel tells how alike the patches of two of a voxel's neighbours are.
    Differences count against their local mean, the noise's variance `epsilon`, and a little of
    their mean over the image.
    """
    padded, unit = grid.pad(image, 1, "edge"), np.eye(grid.ndim, dtype=int)

    def at(step: Array) -> Array:
        return padded[tuple(slice(1 + s, 1 + s + n) for s, n in zip(step, grid.shape, strict=True))]

    pairs = [(a, sign * b) for a, b in combinations(unit, 2) for sign in (1, -1)]
    squares = [(at(a) - at(b)) ** 2 + (at(-a) - at(-b)) ** 2 for a, b in pairs]
    if grid.ndim == 2:
        squares += [(at(a) - at(-a)) ** 2 for a in unit]
    gaps = gaussian(grid, np.array(squares), PATCH, "edge")
    mean = gaps.mean(axis=0)
    gaps -= gaps.min(axis=0)
    scale = mean + 4 * epsilon + 0.05 * mean.mean()
    gaps /= -scale
    # Noise alone makes up half of the scale.
    return np.exp(gaps, out=gaps), np.clip((mean / scale - 0.55) / 0.3, 0, 1)


def edge_directions(grid: Grid, image: Array, weight: Array | None) -> Array:
    """Return the traceless part of g gᵀ / (|g|² + ε) for the gradient g, as channels in [-1, 1].

    It ignores sign and gain, and is 0 on average between unrelated images. ε is twice the median
    of |g|². Where the weight fails, so does the descriptor.
    """
    detail = gaussian(grid, image, PATCH, "edge") - gaussian(grid, image, SHADING, "edge")
    gradient = np.gradient(detail)
    power = np.asarray(sum(part**2 for part in gradient))
    shown = np.ones_like(image) if weight is None else gaussian(grid, weight, 1.0, "edge") ** 4
    varied = power[(shown > 0.5) & (power > 1e-5 * power.max())]
    epsilon = 2 * np.median(varied) if varied.size else 1.0
    parts = [2 * a * b for a, b in combinations(gradient, 2)]
    parts += [a * a - b * b for a, b in combinations(gradient, 2)]
    return np.asarray(np.array(parts) * (shown / (power + epsilon)))
