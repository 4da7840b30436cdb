"""Evidence on a finished map that the optimiser cannot fake. All is collective.

A free deformation makes even unrelated images correlate. So the map is smoothed until it has too
few degrees of freedom for that, and the images' agreement is set against that of a shifted pair.
"""

from dataclasses import replace

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.maps.transformation import Transformation
from claire_mpi.operators.filters import gaussian
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.registration.affine import alignment
from claire_mpi.registration.images.domain import Domain
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.images.pairs import Pair
from claire_mpi.registration.model.agreement import agreement, structure

NODES = {2: 160, 3: 56}
"""The mean number of voxels along an axis of the grid on which a map is examined."""
SMOOTH, SHIFT = 3.0, 5.0
"""In voxels of that grid: the map's smoothing, and the shift that leaves agreement to chance."""
WELL = 0.6
"""A given start under which the images agree so well needs no second opinion."""


class Witness:
    """A small copy of the images, as the first alignment places them."""

    def __init__(self, level: Level, domain: Domain) -> None:
        self._level = level = level.shrunk(NODES[level.grid.ndim])
        self._domain, self._grid = (
            replace(domain, geometry=domain.resized(level.grid.shape)),
            level.grid,
        )
        self._second: tuple[Array, float] | None = None

    def consult(self, pair: Pair, given: Array) -> None:
        """Search for an alignment afresh, unless the images agree well under the `given` one."""
        if agreement(self._level) < WELL:
            found = alignment.find(pair, "affine", lambda line: None).matrix
            self._second = (
                np.linalg.solve(given, found),
                agreement(pair.level(self._domain, found)),
            )

    def evidence(self, deformation: Transformation | None) -> dict[str, float]:
        """On the map that is the first alignment after a `deformation`."""
        grid, geometry = self._grid, self._domain.geometry
        moves = grid.zeros(grid.ndim)
        if deformation is not None:
            moves = deformation.mapped(grid, geometry, geometry.to_index) - grid.indices()
        smooth = gaussian(grid, moves, SMOOTH / grid.cells, "edge")
        shift = np.maximum(SHIFT / grid.cells, 1).astype(grid.dtype).reshape(-1, *[1] * grid.ndim)
        full = self._warped(moves)
        own = structure(full, full.weight), structure(self._level, self._level.moving_weight, 0)
        found = {
            "start_agreement": agreement(self._level),
            "agreement": agreement(full),
            "smooth_agreement": agreement(self._warped(smooth)),
            "chance_agreement": sum(agreement(self._warped(smooth + s * shift)) for s in (1, -1))
            / 2,
            "fixed_compared": min(structure(full, full.shared_weight) / own[0], 1.0),
            "moving_compared": min(structure(full, full.shared_weight, 0) / own[1], 1.0),
        }
        if self._second is not None:
            matrix, found["search_agreement"] = self._second
            others = grid.affine((geometry.to_index @ matrix @ geometry.to_world)[:-1])
            gaps = np.linalg.norm((others - grid.displaced(moves)).T * grid.spacing, axis=-1).T
            weight = full.weight * full.fixed[full.main]
            mean = grid.sum(weight * gaps) / max(grid.sum(weight), 1e-9)
            found["search_gap"] = mean / grid.volume ** (1 / grid.ndim)
        return {name: round(value, 4) for name, value in found.items()}

    def _warped(self, moves: Array) -> Level:
        level, grid = self._level, self._grid
        points = grid.displaced(np.ascontiguousarray(moves))
        weight = np.ones_like(level.weight) if level.moving_weight is None else level.moving_weight
        moving = Interpolator(grid, points, 3, "edge")(level.moving)
        return replace(
            level, moving=moving, moving_weight=Interpolator(grid, points, 1, "edge")(weight)
        )
