"""Examines a finished map on the thumbnails, by evidence that did not drive it. All is collective.

A free deformation makes even unrelated images correlate. So the map is first smoothed until it has
too few degrees of freedom for that. Blocks are then matched afresh, by the directions of their
edges, which neither the solver nor the discrete search compares.
"""

from dataclasses import dataclass, replace

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.maps.confidence import Confidence
from claire_mpi.maps.transformation import Transformation
from claire_mpi.operators.filters import gaussian
from claire_mpi.parallel.exchange import replicated
from claire_mpi.parallel.tasks import deal
from claire_mpi.registration.affine import alignment
from claire_mpi.registration.images.thumbnails import Thumbnails
from claire_mpi.registration.method import Method
from claire_mpi.registration.model.agreement import agreement, structure
from claire_mpi.registration.model.comparison import mismatch
from claire_mpi.registration.quality import support
from claire_mpi.registration.quality.support import warped
from claire_mpi.registration.summary import Evidence, Region
from claire_mpi.timing import timed

SMOOTH, SHIFT = 3.0, 5.0
"""In voxels: the map's smoothing, and the translation that leaves agreement to chance."""
BETTER = 0.05
"""The gain in the confirmed fraction, less the contradicted one, that is no accident."""
WELL = 0.6
"""A given start under which the images agree so well needs no second opinion."""


@dataclass(frozen=True)
class Quality:
    confidence: Confidence
    confirmed: float
    contradicted: float
    worst_region: Region | None
    evidence: Evidence
    correction: Array | None
    """A change of velocity at the thumbnails' nodes, which leads to better matches."""

    def beats(self, other: "Quality") -> bool:
        """Return whether this map is clearly better supported than another."""
        return self.confirmed - self.contradicted > other.confirmed - other.contradicted + BETTER


class QualityCheck:
    """Keeps the thumbnails, as the first alignment places them, until the map is finished."""

    def __init__(self, thumbnails: Thumbnails, matrix: Array) -> None:
        self._level, self._matrix = thumbnails.under(matrix), matrix
        self._geometry, self._fixed = thumbnails.domain.geometry, thumbnails.pair.fixed.geometry
        self._spread = thumbnails.pair.grid(thumbnails.domain)
        self._second: tuple[Array, float] | None = None

    def search_afresh(self, thumbnails: Thumbnails, kind: str = "affine") -> None:
        """Seek a first alignment without the user's constraints, unless the images agree well."""
        if thumbnails.comm.bcast(agreement(self._level)) < WELL:
            pair = thumbnails.pair
            free = replace(pair, guides=replace(pair.guides, directions=None))
            found = alignment.find(free, kind, lambda line: None).matrix
            self._second = np.linalg.solve(self._matrix, found), agreement(thumbnails.under(found))

    @timed("checking")
    def examine(self, transformation: Transformation) -> Quality:
        """Return the quality of a map that deforms and then applies the first alignment."""
        return deal(self._spread.comm, self._examine, [self._moves(transformation)])[0]

    def mismatch_ratio(self, new: Transformation, old: Transformation, method: Method) -> float:
        """Return the mismatch under one map over that under another."""
        one, two = (mismatch(warped(self._level, self._moves(t)), method) for t in (new, old))
        return float(self._spread.comm.bcast(one / max(two, 1e-30)))

    def _moves(self, transformation: Transformation) -> Array:
        """Return the displacement of the deformation alone, in voxels of the thumbnails."""
        grid, geometry = self._spread, self._geometry
        flows = replace(transformation, transforms=tuple(transformation.flows))
        return replicated(grid, flows.mapped(grid, geometry, geometry.to_index) - grid.indices())

    def _examine(self, moves: Array) -> Quality:
        found = support.of_map(self._level, moves, self._geometry)
        region = found.worst_region(self._fixed)
        evidence = self._evidence(moves, found.score)
        grid = self._level.grid
        correction = found.correction(grid, self._geometry)
        if correction is not None:
            correction = -(correction.T * grid.spacing).T.astype(grid.dtype)
        fractions = found.confirmed, found.contradicted
        return Quality(found.confidence, *fractions, region, evidence, correction)

    def _evidence(self, moves: Array, score: float) -> Evidence:
        level, grid, geometry = self._level, self._level.grid, self._geometry
        smooth, full = gaussian(grid, moves, SMOOTH, "edge"), warped(level, moves)
        own = structure(full, full.weight), structure(level, level.moving_weight, 0)
        by_chance = [agreement(warped(level, smooth + shift)) for shift in (SHIFT, -SHIFT)]
        found = {
            "start_agreement": agreement(level),
            "agreement": agreement(full),
            "smooth_agreement": agreement(warped(level, smooth)),
            "chance_agreement": sum(by_chance) / 2,
            "block_agreement": score,
            "fixed_compared": min(structure(full, full.shared_weight) / own[0], 1.0),
            "moving_compared": min(structure(full, full.shared_weight, 0) / own[1], 1.0),
        }
        if self._second is not None:
            matrix, found["search_agreement"] = self._second
            others = grid.affine((geometry.to_index @ matrix @ geometry.to_world)[:-1])
            gaps = np.linalg.norm(others - grid.displaced(moves), axis=0)
            weight = full.weight * full.fixed[full.main]
            mean = grid.sum(weight * gaps) / max(grid.sum(weight), 1e-9)
            found["search_gap"] = mean / grid.size ** (1 / grid.ndim)
        return Evidence(**{name: round(value, 4) for name, value in found.items()})
