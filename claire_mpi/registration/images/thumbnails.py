"""Small copies of a pair, which each rank holds whole. All is collective."""

from dataclasses import replace

from claire_mpi.kernels.library import Array
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.images.pairs import Pair

NODES = {2: 200, 3: 56}
"""The mean number of cells along an axis at most, whatever the size of the images."""


class Thumbnails:
    """The pair on one grid of cubic cells, in the box that it fills under `matrix`."""

    def __init__(self, pair: Pair, matrix: Array) -> None:
        self.pair, self.finest = pair, pair.domain(matrix)
        """The images, and the box that the solver would have."""
        grid = pair.grid(self.finest)
        self.comm = grid.comm
        pitch = (grid.volume / min(grid.size, NODES[grid.ndim] ** grid.ndim)) ** (1 / grid.ndim)
        shape = [max(round(length / pitch), 8) for length in grid.lengths]
        self.domain = replace(self.finest, geometry=self.finest.resized(shape))
        geometry = self.domain.geometry
        fixed, moving = pair.fixed.blurred_for(geometry), pair.moving.blurred_for(geometry, matrix)
        self._small = replace(pair, fixed=fixed, moving=moving)
        self._levels: dict[bytes, Level] = {}

    def under(self, matrix: Array) -> Level:
        """Return the images, with the moving ones aligned by a matrix."""
        key = matrix.tobytes()
        if key not in self._levels:
            level = self._small.level(self.domain, matrix).whole()
            self._levels[key] = replace(level, noise=self.pair.noise(self.domain.geometry, matrix))
        return self._levels[key]
