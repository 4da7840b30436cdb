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
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.matching.blocks import CELL, Matches, match_blocks
from claire_mpi.registration.summary import Region

SMOOTH, REACH = {2: 4.0, 3: 2.0}, {2: 15, 3: 5}
"""In voxels: the Gaussian that takes from the map what it could fake, and the blocks' reach."""
MARGIN = 0.15
"""The relative difference of two scores at which one is clearly the better."""
TEXTURE, STRONG = (0.05, 0.2), (0.2, 0.35)
"""The ranges of texture over which a block gains its say, and over which it can be no noise."""
COPY = 0.83, 0.9
"""The range over which a score becomes that of a copy."""
BEYOND_CHANCE = 0.7
"""A score this high is no accident, whatever the other blocks reach."""
WORTH_A_TRY = 0.06
"""The fraction of the texture that must offer better matches, for them to be tried."""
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
    score: float
    """The blocks' mean score where the map puts them: 1 for copies."""
    better: Array
    """The displacement to a distinct and better match, in voxels, or 0 where there is none."""

    @property
    def confirmed(self) -> float:
        return round(float(self.weight[self.confidence.values > UNKNOWN + DECIDED].sum()), 4)

    @property
    def contradicted(self) -> float:
        return round(float(self.weight[self._against].sum()), 4)

    def correction(self, grid: Grid, geometry: Geometry) -> Array | None:
        """Return a smooth displacement to the better matches, if there are enough to be real."""
        offers = self.better.any(axis=0) & self._against
        if self.weight[offers].sum() < WORTH_A_TRY:
            return None
        blocks = Grid(grid.comm, offers.shape, grid.dtype)
        decided = offers | (self.confidence.values > UNKNOWN + DECIDED)
        fields = np.array([*(self.better * offers), decided], grid.dtype)
        smooth = gaussian(blocks, fields, 0.6, "edge")
        nodes = grid.affine((self.confidence.geometry.to_index @ geometry.to_world)[:-1])
        return Interpolator(blocks, nodes, 1, "edge")(smooth[:-1] / (smooth[-1] + 0.02))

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
    matches = match_blocks(warped(level, smooth), REACH[grid.ndim])
    return of_matches(matches, geometry, deforms=bool(np.abs(moves).max() > 0.01))


def of_matches(matches: Matches, geometry: Geometry, deforms: bool) -> Support:
    """Weigh the scores of the blocks, which lie on a grid of that geometry."""
    counts = _ramp(matches.texture, *TEXTURE) * _ramp(matches.seen, 0.5, 0.9)
    weight = matches.texture * counts / max((matches.texture * counts).sum(), 1e-12)
    shown = _ramp(matches.moving_texture / np.maximum(matches.texture, 1e-6), 0.2, 0.6)
    vote = _by_rivals(matches, weight) * shown
    confirmed = vote * counts > 2 * DECIDED
    good, textured = (
        float(np.quantile(values[confirmed], 0.75)) if confirmed.any() else 1e-3
        for values in (matches.central, matches.texture)
    )
    if deforms:  # A deformation can scramble the true match, so that no rival shows.
        vote = vote - _unmatched(matches, good, textured) * (1 + vote)
        vote = vote - _cut_off(matches, shown, weight, good) * (1 + vote)
    first = matches.centers.reshape(geometry.ndim, -1)[:, 0]
    lattice = geometry.regridded(vote.shape, CELL[geometry.ndim], first)
    better = matches.displacements * (matches.distinct & ~matches.in_place) * (shown > 0.5)
    score = float((weight * matches.central).sum())
    return Support(Confidence(lattice, UNKNOWN + vote * counts / 2), weight, score, better)


def _by_rivals(matches: Matches, weight: Array) -> Array:
    """Return from -1 to 1 how each block matches in place, against how it matches elsewhere."""
    best, placed = np.maximum(matches.best, 1e-3), matches.in_place
    usual = np.average(best, weights=weight * (placed + 0.05) + 1e-12)
    strength = best / min(usual, BEYOND_CHANCE)
    in_favour = np.tanh((1 - matches.rival / best) / MARGIN) * _ramp(strength, 0.2, 0.6)
    # Among so many places some match by chance, but less well than is usual for this pair.
    against = np.tanh((1 - matches.central / best) / (2 * MARGIN)) * _ramp(strength, 0.5, 1.0)
    return np.where(placed, in_favour, -against)


def _unmatched(matches: Matches, good: float, textured: float) -> Array:
    """Find blocks that match nothing, though others with as much texture reach a `good` score.

    A plain outline is excused, as the end of a field of view has no counterpart.
    """
    shared = np.minimum(matches.texture, matches.moving_texture)
    able = _ramp(shared / textured, 0.65, 0.85) * (1 - _ramp(matches.outline, 0.25, 0.45))
    return able * (1 - _ramp(matches.central / good, 0.35, 0.6)) * _ramp(good, 0.65, 0.8)


def _cut_off(matches: Matches, shown: Array, weight: Array, good: float) -> Array:
    """Find a part that the moving image lacks, as the map may have stretched the rest over it.

    It has not if the rest matches as a copy would, or if the part lies all round, as a skull does.
    """
    missing = (1 - shown) * _ramp(matches.texture, *STRONG)
    points = matches.centers.reshape(len(matches.centers), -1).T
    lost, kept = ((weight * part).ravel() + 1e-12 for part in (missing, shown))
    offsets = points - np.average(points, axis=0, weights=kept)
    radius = np.sqrt(np.average((offsets**2).sum(axis=1), weights=kept)) + 1e-6
    one_sided = _ramp(np.linalg.norm(np.average(offsets, axis=0, weights=lost)) / radius, 0.6, 1.0)
    return missing * one_sided * (1 - _ramp(good, *COPY))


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


def _ramp(values: Array | np.floating | float, low: float, high: float) -> Array:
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
