"""The contest of starts, which finds the basin in which the solver then refines.

Each start is improved by a short descent on local correlation. All are then judged on a finer grid
by self-similarity, which that descent did not minimise, so a start cannot win by fitting noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.grid import Grid
from claire_mpi.parallel.tasks import deal
from claire_mpi.registration.images.corrections import corrected
from claire_mpi.registration.images.domain import Domain
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.images.thumbnails import Thumbnails
from claire_mpi.registration.matching.descriptors import structure
from claire_mpi.registration.matching.search import search
from claire_mpi.registration.method import Method
from claire_mpi.registration.model.velocities import FourierVelocity
from claire_mpi.registration.solve import coarse
from claire_mpi.registration.solve.continuation import Record, Restart
from claire_mpi.registration.solve.conversion import to_transformation, to_velocity
from claire_mpi.registration.solve.schedule import Stage, Verdict

PENALTY = 4.0
"""The β of the descents, over the run's."""
BETTER = 0.985
"""A start replaces a simpler one if its mismatch is below this fraction of that one's."""
BASIN, UNCHANGED = 1.5, 0.05
"""Starts so many voxels apart lie in different basins, if that holds for about this fraction."""
FINER = 1.25
"""A stage with so many times the nodes of the descents, along an axis, counts as finer."""


@dataclass(frozen=True)
class Start:
    """A matrix, and the deformation before it as a velocity at the nodes of the thumbnails' box."""

    name: str
    matrix: Array
    searches: bool = False
    descends: bool = False
    values: Array | None = None
    descent_ratio: float = 0.0
    """The mismatch after the descent over that of the matrix alone, if they have competed."""

    def velocity(self, level: Level) -> FourierVelocity | None:
        if self.values is None:
            return None
        return FourierVelocity.of(level.grid.resized(self.values.shape[1:]), self.values)


@dataclass(frozen=True)
class _Entry:
    """A start, and at each node its mismatch, its weight and where it leads."""

    start: Start
    mismatch: Array
    weight: Array
    points: Array


def contest(thumbnails: Thumbnails, matrix: Array, method: Method) -> Start:
    """Return the best start. The ranks share the work, and their number makes no difference."""
    starts = [
        Start("the first alignment", matrix),
        Start("descent", matrix, descends=True),
        Start("the discrete search", matrix, searches=True, descends=True),
    ]
    headers = np.eye(4)
    if method.initial == "affine" and "initial" not in method.given and not method.symmetric:
        # A matrix that follows one organ drags along all that stands still.
        fitted, placed = (thumbnails.under(m).shared_weight for m in (matrix, headers))
        if np.minimum(fitted, placed).sum() > 0.6 * fitted.sum():
            starts.append(Start("the discrete search from the headers", headers, True, True))
    geometry = thumbnails.domain.geometry
    levels = [thumbnails.under(start.matrix) for start in starts]

    def entry(start: Start, level: Level) -> _Entry:
        relative = geometry.to_index @ np.linalg.solve(matrix, start.matrix) @ geometry.to_world
        level = corrected(level, method, shapes=False)
        return _entry(start, level, method, relative[:-1])

    jobs = list(zip(starts, levels, strict=True))
    plain, descent, *others = deal(thumbnails.comm, lambda job: entry(*job), jobs)
    best = descent if _ratio(descent, plain) < BETTER else plain
    for other in others:
        if _ratio(other, best, BASIN) < BETTER:
            best = other
    return replace(best.start, descent_ratio=_ratio(descent if best is plain else best, plain))


def first_state(
    start: Start, box: Domain, stages: Sequence[Stage], grid: Grid, domain: Domain, method: Method
) -> Restart:
    """Return the state from which the stages go on. `box` is that of the thumbnails.

    Plain descent is simply done again by the first stages. Any other start has beaten it, and so
    passes over the stages that are no finer than the contest, which would lead it astray again.
    """
    if start.descends and not start.searches:
        return Restart()
    finer = FINER * coarse.NODES[grid.ndim]
    passed = sum(prod(stage.shape) < finer**grid.ndim for stage in stages[:-1])
    record = Record([Verdict(0.0, True)] * passed)
    if start.values is None:
        return Restart(record)
    nodal = Grid(grid.comm, start.values.shape[1:], grid.dtype, box.lengths)
    velocity = FourierVelocity.of(nodal, np.ascontiguousarray(start.values[:, *nodal.slices]))
    flows = to_transformation(np.eye(4), velocity, nodal, box, replace(method, symmetric=False))
    return Restart(record, to_velocity(flows, grid, domain))


def _entry(start: Start, level: Level, method: Method, relative: Array) -> _Entry:
    grid = level.grid
    velocity = search(level) if start.searches else None
    if start.descends:
        nodes = min(coarse.NODES[grid.ndim], 0.6 * grid.size ** (1 / grid.ndim))
        velocity = coarse.descend(level.shrunk(nodes), method, PENALTY, velocity)
        nodal = grid.resized([2 * limit + 2 for limit in velocity.modes.limits])
        start = replace(start, values=velocity.sampled(nodal))
    met, moves = coarse.warp(level, method, velocity)
    mismatches, weights = [], []
    for channel in range(met.images):
        images = met.moving[channel], met.fixed[channel]
        (moving, one), (fixed, two) = map(structure, (grid, grid), images, met.epsilons[channel])
        mismatches.append(np.abs(moving - fixed).sum(axis=0))
        # Matching an outline to anything at all must be no merit, so both images need texture.
        weights.append(met.channel_weights[channel] * met.weight * one * two)
    points = grid.affine(relative, moves, relative[:, :-1].copy())
    return _Entry(start, np.array(mismatches), np.array(weights), points)


def _ratio(new: _Entry, old: _Entry, basin: float = 0.0) -> float:
    """Compare two mismatches where the starts differ, and where both have something to compare.

    Differences well below `basin` voxels count for nothing, as the solver will undo them.
    """
    gaps = ((new.points - old.points) ** 2).sum(axis=0)
    apart = gaps**2 / (gaps**2 + basin**4) if basin else gaps / (gaps + 1)
    weight = np.minimum(new.weight, old.weight)
    common = 1e-3 + (UNCHANGED * (weight * old.mismatch).sum() if basin else 0)
    one, two = ((apart * weight * entry.mismatch).sum() + common for entry in (new, old))
    return float(one / two)
