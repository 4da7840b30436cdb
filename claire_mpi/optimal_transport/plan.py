"""The grids and time steps of a run, and the memory that they need. Imports without MPI."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from claire_mpi.optimal_transport.settings import Settings
from claire_mpi.parallel.resources import require_memory
from claire_mpi.text import sides

Shape = tuple[int, ...]

# The vectors that GMRES keeps before it restarts.
RESTART = 100
_RESOLUTION = {2: 64, 3: 24}
_COARSEST = 8
_FEWEST = 4


def factors_pay(shape: Sequence[int]) -> bool:
    """Whether LU beats GMRES for repeated solves: its fill grows with the grid's cross-section."""
    return math.prod(shape) // max(shape) <= 200


@dataclass(frozen=True)
class Plan:
    """A run on `pictures` images (source, frames and target) of one shape and voxel spacing."""

    shape: Shape
    spacing: tuple[float, ...]
    pictures: int
    settings: Settings

    @property
    def steps(self) -> int:
        intervals = self.pictures - 1
        return intervals * math.ceil(self.settings.time_steps / intervals)

    @property
    def lengths(self) -> tuple[float, ...]:
        """The sides of the box; the longest is 1."""
        extents = [n * h for n, h in zip(self.shape, self.spacing, strict=True)]
        return tuple(extent / max(extents) for extent in extents)

    @property
    def resolution(self) -> int:
        return min(self.settings.resolution or _RESOLUTION[len(self.shape)], self._finest)

    def grids(self) -> list[Shape]:
        """The grids to solve on, coarsest first. Their cells are as near square as they can be."""
        counts = [self.resolution]
        while self.settings.continuation and counts[0] / 2 > 0.7 * _COARSEST:
            counts.insert(0, math.ceil(counts[0] / 2))
        axes = list(zip(self.shape, self.lengths, strict=True))
        grids = [tuple(min(n, max(round(s * side), _FEWEST)) for n, side in axes) for s in counts]
        return list(dict.fromkeys(grids))

    def memory(self, ranks: int) -> float:
        """The bytes that the busiest rank needs, from the sizes of its arrays and matrices."""
        settings, ndim = self.settings, len(self.shape)
        pixels, owned = math.prod(self.shape), math.ceil(self.steps / ranks)
        # Results are gathered on a rank once more to be written; one step's matrices are alive.
        images = pixels * (16 * self.pictures + 8 * (ndim + 1) * owned + 400 + 200 * ndim)
        if settings.centres:
            nodes = min(settings.centres, pixels)
            return images + 8 * nodes * (nodes * (owned * (14 + 2 * ndim) + 30) + pixels ** (2 / 3))
        grid = self.grids()[-1]
        nodes = math.prod(grid)
        fill = 80 * math.log2(nodes) if factors_pay(grid) else 320
        # A search holds two iterates. P2 adds a factor with a wider stencil.
        matrices = 250 * ndim + (5 if settings.preconditioner == "p2" else 2) * (fill + 100 * ndim)
        method = settings.krylov_method
        vectors = 16 + 2 * min(RESTART, settings.max_krylov_iterations) * (method == "gmres")
        return images + nodes * owned * (matrices + 8 * (ndim + 2) * vectors)

    def check_memory(self, name: str, ranks: int, available: float) -> None:
        """Refuse a run that needs more than `available` bytes a rank, and say what would fit."""
        require_memory(name, self.memory(ranks), available, ranks, self._remedies(ranks, available))

    def _remedies(self, ranks: int, available: float) -> Iterator[str]:
        def largest(low: int, high: int, change: Callable[[int], Plan]) -> int:
            """The largest value in [low, high] with which the changed plan fits, or 0."""
            if low > high or change(low).memory(ranks) > available:
                return 0
            while low < high:
                middle = (low + high + 1) // 2
                fits = change(middle).memory(ranks) <= available
                low, high = (middle, high) if fits else (low, middle - 1)
            return low

        def setting(key: str) -> Callable[[Any], Plan]:
            return lambda value: replace(self, settings=replace(self.settings, **{key: value}))

        key = "centres" if self.settings.centres else "resolution"
        if value := largest(_FEWEST, self.settings.centres or self.resolution, setting(key)):
            yield f"--{key} {value}"
        if value := largest(4, self.steps, setting("time_steps")):
            yield f"--time-steps {value}"
        if value := largest(_FEWEST, max(self.shape), self._shrunk):
            yield f"images of {sides(self._shrunk(value).shape[::-1])}"

    @property
    def _finest(self) -> int:
        """The resolution at which the grid is that of the pictures."""
        return max(math.ceil(n / side) for n, side in zip(self.shape, self.lengths, strict=True))

    def _shrunk(self, longest: int) -> Plan:
        shape = tuple(max(n * longest // max(self.shape), min(n, _FEWEST)) for n in self.shape)
        return replace(self, shape=shape)
