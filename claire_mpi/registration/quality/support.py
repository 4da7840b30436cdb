"""Tells for each block of the fixed image whether a map is confirmed, contradicted, or neither.

A block confirms the map if it matches clearly better where the map puts it than anywhere nearby,
and contradicts it if the reverse holds. An outline, a blank, noise, and whatever lies beyond the
moving image can do neither.
"""

from dataclasses import dataclass, replace

import numpy as np

from claire_mpi.io.geometry import Geometry, corners, transformed
from claire_mpi.kernels.library import Array
from claire_mpi.maps.confidence import UNKNOWN, Confidence
from claire_mpi.operators.filters import gaussian
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.matching.blocks import CELL, Matches, match_blocks
from claire_mpi.registration.summary import Region

SMOOTH, REACH = {2: 4.0, 3: 2.0}, {2: 15, 3: 5}
"""In voxels: the Gaussian that takes from the map what it could fake, and the blocks' reach."""
MARGIN = 0.15
"""The relative difference of two scores at which one is clearly the better."""
TEXTURE, COPY = (0.05, 0.2), (0.83, 0.9)
"""The ranges over which a block gains its say, and over which a score becomes that of a copy."""
BEYOND_CHANCE = 0.7
"""A score this high is no accident, whatever the other blocks reach."""
DECIDED = 0.2
"""A block counts as confirmed or contradicted if its confidence is this far from unknown."""

_Ends = tuple[tuple[str, str], ...]
_ANATOMICAL: _Ends = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))
_ON_A_PAGE: _Ends = (("top", "bottom"), ("left", "right"))


@dataclass(frozen=True)
class Support:
    """The confidence, and each block's `weight`: its fraction of the texture that is compared."""

    confidence: Confidence
    weight: Array

    @property
    def confirmed(self) -> float:
        return round(float(self.weight[self.confidence.values > UNKNOWN + DECIDED].sum()), 4)

    @property
    def contradicted(self) -> float:
        return round(float(self.weight[self._against].sum()), 4)

    def worst_region(self, fixed: Geometry) -> Region | None:
        """Return the largest connected part that is contradicted."""
        if not self._against.any():
            return None
        parts = _connected(self._against)
        region = parts == np.bincount(parts[self._against], self.weight[self._against]).argmax()
        nodes, geometry = np.indices(region.shape), self.confidence.geometry

        def center(where: Array) -> Array:
            mean = np.average(nodes[:, where], axis=1, weights=self.weight[where] + 1e-12)
            return transformed(geometry.to_world, mean[:, None])[:, 0]

        own, whole = center(region), center(self.weight >= 0)
        fraction = round(float(self.weight[region].sum()), 4)
        return Region(fraction, own.round(2).tolist(), _place(own - whole, fixed))

    @property
    def _against(self) -> Array:
        return self.confidence.values < UNKNOWN - DECIDED


def of_map(level: Level, moves: Array, geometry: Geometry) -> Support:
    """Judge a displacement, in voxels of the level, which `geometry` puts in the fixed world."""
    grid = level.grid
    smooth = gaussian(grid, moves, SMOOTH[grid.ndim], "edge")
    return of_matches(match_blocks(warped(level, smooth), REACH[grid.ndim]), geometry)


def of_matches(matches: Matches, geometry: Geometry) -> Support:
    """Weigh the scores of the blocks, which lie on a grid of that geometry."""
    counts = _ramp(matches.texture, *TEXTURE) * _ramp(matches.seen, 0.5, 0.9)
    weight = matches.texture * counts / max((matches.texture * counts).sum(), 1e-12)
    best, placed = np.maximum(matches.best, 1e-3), matches.in_place
    usual = np.average(best, weights=weight * (placed + 0.05) + 1e-12)
    strength = best / min(usual, BEYOND_CHANCE)
    in_favour = np.tanh((1 - matches.rival / best) / MARGIN) * _ramp(strength, 0.2, 0.6)
    # Among so many places some match by chance, but less well than is usual for this pair.
    against = np.tanh((1 - matches.central / best) / (2 * MARGIN)) * _ramp(strength, 0.5, 1.0)
    shown = _ramp(matches.moving_texture / np.maximum(matches.texture, 1e-6), 0.15, 0.45)
    vote = np.where(placed, in_favour, -against) * shown
    # Where the moving image is blank, the map may have stretched other tissue to fill the gap.
    # It has not if that tissue matches as a copy would.
    scores = matches.central[(vote * counts > 2 * DECIDED)]
    copy = _ramp(np.quantile(np.append(scores, 0), 0.75), *COPY)
    vote -= (1 - shown) * _ramp(matches.texture, 0.25, 0.5) * (1 - copy)
    first = matches.centers.reshape(geometry.ndim, -1)[:, 0]
    lattice = geometry.regridded(vote.shape, CELL[geometry.ndim], first)
    return Support(Confidence(lattice, UNKNOWN + vote * counts / 2), weight)


def warped(level: Level, moves: Array) -> Level:
    """Return the level with its moving images read at displaced nodes."""
    grid = level.grid
    points = grid.displaced(np.ascontiguousarray(moves))
    weight = np.ones_like(level.weight) if level.moving_weight is None else level.moving_weight
    return replace(
        level,
        moving=Interpolator(grid, points, 3, "edge")(level.moving),
        moving_weight=Interpolator(grid, points, 1, "edge")(weight),
    )


def _ramp(values: Array | np.floating, low: float, high: float) -> Array:
    return np.asarray(np.clip((values - low) / (high - low), 0, 1))


def _connected(where: Array) -> Array:
    """Number the connected parts from 1, by spreading the largest number within each."""
    parts = where * np.arange(1, where.size + 1).reshape(where.shape)
    while True:
        padded, spread = np.pad(parts, 1), parts
        for axis in range(where.ndim):
            for step in -1, 1:
                spread = np.maximum(
                    spread, np.roll(padded, step, axis)[(slice(1, -1),) * where.ndim]
                )
        if np.array_equal(spread * where, parts):
            return np.asarray(parts)
        parts = spread * where


def _place(offset: Array, fixed: Geometry) -> str:
    """Say where a point lies that is so far, in RAS, from the middle of the texture."""
    ends, words = _ANATOMICAL, "on the {} side"
    along = offset / np.maximum(np.ptp(corners(fixed), axis=1), 1e-9)
    if fixed.ndim == 2 and fixed.kind != "volume":
        ends, words = _ON_A_PAGE, "at the {}"
        along = fixed.to_index[:-1, :3] @ offset / fixed.shape
        along = along if fixed.kind == "picture" else along[::-1]
    least = max(0.1, abs(along).max() / 2)
    named = [end[bool(at > 0)] for end, at in zip(ends, along, strict=True) if abs(at) > least]
    return words.format(" ".join(named)) if named else "in the middle"
