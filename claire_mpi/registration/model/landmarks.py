"""The term that holds landmarks together. All is collective.

Holding one point would raise a spike in the velocity, which its grid cannot resolve. So a small
patch around each landmark is held, but is free to rotate and stretch about it. With a Gaussian g
of unit mass, the displacement u, and the wanted displacement d, a landmark's misfit is

    e² = min over B of Σ g(x) |u(x) - d - B (x - p)|²,

and it costs c h² (√(1 + e² / h²) - 1). Beyond h the pull grows no more, so that neither the first
steps nor a misplaced landmark drown the images.
"""

from collections.abc import Sequence
from math import prod, tau

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.method import Settings
from claire_mpi.registration.model.regularizers import eigenvalues
from claire_mpi.registration.model.segments import Segment
from claire_mpi.registration.model.state import Displacement

SIGMA, RADIUS = 0.9, 3
"""The sigma and the radius of a patch, in cells of the grid on which the map is transported."""
PENALTY_WEIGHT, OVER_REGULARIZER = 0.15, 400.0
"""Two lower limits of c per patch volume: per squared voxel, and relative to the regularizer."""
KNEE = 1.0
"""h, in voxels of the images."""


class Patches:
    """The patches around `starts`, and their `targets`: (ndim, n) in fractions of the box."""

    def __init__(
        self, grid: Grid, starts: Array, targets: Array, density: float, knee: float
    ) -> None:
        self.grid, self._knee, ndim = grid, knee, grid.ndim
        shape = np.reshape(grid.shape, (-1, 1, 1))
        self._weight = density * grid.cell_volume * (tau**0.5 * SIGMA) ** ndim
        self._wanted = ((targets - starts).T * grid.lengths).T[..., None]
        centers = starts[..., None] * shape
        around = np.indices((2 * RADIUS,) * ndim).reshape(ndim, 1, -1) + 1 - RADIUS
        nodes = np.floor(centers).astype(int) + around
        self._offsets = nodes - centers
        bell = np.exp(-0.5 * (self._offsets**2).sum(axis=0) / SIGMA**2)
        bell /= bell.sum(axis=1, keepdims=True)
        self._unspread = np.linalg.inv(np.einsum("akm,bkm,km->kab", *[self._offsets] * 2, bell))
        local = nodes % shape - np.reshape(grid.start, (-1, 1, 1))
        self._ours = ((local >= 0) & (local < np.reshape(grid.local_shape, (-1, 1, 1)))).all(axis=0)
        self._nodes, self._bell = tuple(local[:, self._ours]), bell * self._ours

    def misfit(self, displacement: Array) -> tuple[float, Array, Array]:
        """Return the value, its L² derivative by u in cells, and each landmark's curvature."""
        residual = self._unexplained(self._read(displacement) - self._wanted)
        squares = self.grid.total(np.einsum("akm,akm,km->k", residual, residual, self._bell))
        roots = np.sqrt(1 + squares / self._knee**2)
        value = self._weight * self._knee**2 * float((roots - 1).sum())
        return value, self._spread(residual, self._weight / roots), self._weight / roots

    def curvature(self, stiffness: Array, change: Array) -> Array:
        """Apply the Hessian of the cost's quadratic majorant to a change of u."""
        return self._spread(self._unexplained(self._read(change)), stiffness)

    def _read(self, field: Array) -> Array:
        values = np.zeros(self._offsets.shape)
        values[:, self._ours] = field[(slice(None), *self._nodes)] * self.grid.spacing[:, None]
        return values

    def _unexplained(self, values: Array) -> Array:
        moments = self.grid.total(np.einsum("akm,bkm->kab", values * self._bell, self._offsets))
        return np.asarray(
            values - np.einsum("kab,bkm->akm", moments @ self._unspread, self._offsets)
        )

    def _spread(self, values: Array, stiffness: Array) -> Array:
        grid = self.grid
        parts = (values * self._bell * stiffness[:, None])[:, self._ours]
        field = grid.zeros(grid.ndim)
        for component, part, step in zip(field, parts, grid.spacing, strict=True):
            np.add.at(component, self._nodes, part * step / grid.cell_volume)
        return field


def patches(
    landmarks: Array | None, grid: Grid, images: Grid, settings: Settings, beta: float
) -> list[Patches]:
    """Return the patches of the map and, in the symmetric problem, those of its inverse."""
    if landmarks is None:
        return []
    voxel, cell = (prod(g.spacing) ** (1 / g.ndim) for g in (images, grid))
    k2 = np.array((2 * SIGMA * cell) ** -2)
    rigidity = eigenvalues(settings.regularizer, k2, beta, 0.0, settings.gamma)[0]
    density = max(PENALTY_WEIGHT / voxel**2, OVER_REGULARIZER * float(rigidity))
    paths = [landmarks, landmarks[::-1]] if settings.symmetric else [landmarks]
    return [
        Patches(grid, starts, targets, density / len(paths), KNEE * voxel)
        for starts, targets in paths
    ]


class Pull:
    """The term at one velocity, whose map follows the `segments`, backwards if `inverse`."""

    def __init__(self, patches: Patches, segments: Sequence[Segment], inverse: bool) -> None:
        if inverse:
            segments = [Segment(n, -time, way.reversed()) for n, time, way in reversed(segments)]
        self._patches, self._map = patches, Displacement(segments)
        self.value, self._derivative, self._stiffness = patches.misfit(self._map.values)

    def add_force(self, force: Array) -> None:
        self._map.add_force(force, self._derivative)

    def add_curvature(self, force: Array, direction: Array) -> None:
        change = self._map.increment(direction)
        self._map.add_force(force, self._patches.curvature(self._stiffness, change))
