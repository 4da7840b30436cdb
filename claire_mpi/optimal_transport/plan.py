"""The grids and time steps of a run, and the memory that they need. Imports without MPI."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from claire_mpi.optimal_transport.settings import Settings
from claire_mpi.parallel.mesh import choose_mesh
from claire_mpi.parallel.resources import require_memory
from claire_mpi.text import flag, sides

Shape = tuple[int, ...]

# The vectors that GMRES keeps before it restarts.
RESTART = 100
_RESOLUTION = {2: 64, 3: 24}
_COARSEST = 8
_FEWEST = 4
NODES_PER_RANK = 4096  # With fewer, a pass over them takes less than its messages.


def slabs(shape: Sequence[int], ranks: int) -> tuple[int, ...]:
    """Return the process mesh for a grid."""
    return choose_mesh(shape, ranks, [min(max(math.prod(shape) // NODES_PER_RANK, 1), ranks)])


def factors_pay(shape: Sequence[int]) -> bool:
    """Return whether LU beats GMRES for repeated solves: its fill grows with
    the grid's cross-section.
    """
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

    @property
    def beta(self) -> float:
        """The regularizer's weight, where W has the cell's volume as a factor.

        Collocated equations hold no volume, so for them the two readings of W are one.
        """
        settings = self.settings
        if not settings.unit_weights or settings.centres:
            return settings.beta
        return settings.beta * math.prod(self.grids()[-1]) / math.prod(self.lengths)

    def grids(self) -> list[Shape]:
        """Return the grids to solve on, coarsest first.

        Their cells are as near square as they can be.
        """
        counts = [self.resolution]
        while self.settings.continuation and counts[0] / 2 > 0.7 * _COARSEST:
            counts.insert(0, math.ceil(counts[0] / 2))
        axes = list(zip(self.shape, self.lengths, strict=True))
        grids = [tuple(min(n, max(round(s * side), _FEWEST)) for n, side in axes) for s in counts]
        return list(dict.fromkeys(grids))

    def memory(self, ranks: int) -> float:
        """Return the bytes that the busiest rank needs, from the sizes of its
        arrays and matrices.
        """
        settings, ndim = self.settings, len(self.shape)
        pixels, steps = math.prod(self.shape), self.steps
        # Writing the results takes a second copy of them, and more for one step's solve.
        images = _nodes_per_rank(self.shape, ranks) * (
            16 * self.pictures + 8 * (ndim + 1) * steps + 100
        )
        if settings.centres:
            nodes = min(settings.centres, pixels)
            images += pixels * (8 * self.pictures + 100 + 40 * ndim)
            return images + 8 * nodes * (nodes * (steps * 10 + 30) + ndim * pixels ** (2 / 3))
        grid, method = self.grids()[-1], settings.krylov_method
        vectors = 13 + {"cg": 0, "cgs": 12}.get(method, 2 * min(RESTART, settings.krylov_limits[1]))
        fields = 8 * (ndim + (0.5 if method == "cg" else 2)) * vectors
        if not settings.assembled:
            return images + _nodes_per_rank(grid, ranks) * steps * fields
        nodes = math.prod(grid)
        fill = 80 * math.log2(nodes) if factors_pay(grid) else 320
        # P2 has a second factor, with a wider stencil.
        matrices = (4 if settings.preconditioner == "p2" else 1) * (fill + 100 * ndim)
        return images + nodes * steps * (matrices + fields)

    def check_memory(self, name: str, ranks: int, available: float) -> None:
        """Refuse a run that needs more than `available` bytes a rank, and say what would fit."""
        require_memory(name, self.memory(ranks), available, ranks, self._remedies(ranks, available))

    def _remedies(self, ranks: int, available: float) -> Iterator[str]:
        def largest(low: int, high: int, change: Callable[[int], Plan]) -> int:
            """Return the largest value in [low, high] with which the changed plan fits, or 0."""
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
            yield flag(f"--{key}", value)
        if value := largest(4, self.steps, setting("time_steps")):
            yield flag("--time-steps", value)
        if value := largest(_FEWEST, max(self.shape), self._shrunk):
            yield f"images of {sides(self._shrunk(value).shape[::-1])}"

    @property
    def _finest(self) -> int:
        """The resolution at which the grid is that of the images."""
        return max(math.ceil(n / side) for n, side in zip(self.shape, self.lengths, strict=True))

    def _shrunk(self, longest: int) -> Plan:
        shape = tuple(max(n * longest // max(self.shape), min(n, _FEWEST)) for n in self.shape)
        return replace(self, shape=shape)


def _nodes_per_rank(shape: Shape, ranks: int) -> float:
    """Return the nodes of the thickest slab, with its ghost planes."""
    return (math.ceil(shape[0] / slabs(shape, ranks)[0]) + 2) * math.prod(shape[1:])
