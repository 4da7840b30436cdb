"""A discrete search for large displacements, after deeds (Heinrich et al., 2013).

On each of several levels, every control point knows the cost of a cube of displacements, and
dynamic programming over a minimum spanning tree couples their choices. The images are matched in
both directions, each warped half of the way so far. The mean of both directions is then a change of
velocity to second order, so the result is a flow, which cannot fold.

Each rank works alone here, on thumbnails, so memory does not depend on the size of the images.
"""

from typing import NamedTuple

import numpy as np

from claire_mpi.kernels import matching
from claire_mpi.kernels.library import Array
from claire_mpi.operators.filters import gaussian
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.operators.resampling import prolongation
from claire_mpi.parallel.grid import Grid
from claire_mpi.pde import maps
from claire_mpi.pde.characteristics import Characteristics
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.matching.descriptors import structure
from claire_mpi.registration.model.velocities import FourierVelocity

LEVELS = {
    2: [(0.24, 8), (0.32, 6), (0.48, 5), (0.72, 4)],
    3: [(0.57, 7), (0.71, 5), (0.86, 3), (1.0, 2)],
}
"""Each level's nodes along an axis over the thumbnails', and its largest displacement in voxels."""
STRIDE = 4
"""The voxels between control points."""
CELL = {2: 8, 3: 4}
"""The side of the cell that a control point compares."""
PENALTY = 0.7
"""The cost of a squared strain between neighbours. Unrelated cells differ by about 1."""
NEUTRAL = 0.7
"""Leaving the other image costs as much as a match this far from the best to the mean one."""
SOFTNESS, SMOOTHING = 0.02, 0.55
"""The difference of costs below which choices are averaged, and the steps' Gaussian in points."""


class _Side(NamedTuple):
    image: Array
    descriptor: Array
    weight: Array


def search(level: Level) -> FourierVelocity:
    """Return the velocity that the search finds."""
    ndim, side = level.grid.ndim, level.grid.size ** (1 / level.grid.ndim)
    control = level.grid.resized([4] * ndim)
    moves = control.zeros(ndim)  # the negated velocity, in the box's lengths
    for fraction, radius in LEVELS[ndim]:
        shape = [max(round(fraction * n / STRIDE), 4) for n in level.grid.shape]
        control, previous = control.resized(shape), control
        moves = _resampled(previous, moves, control)
        grid, small = control.resized([STRIDE * n for n in shape]), level.shrunk(fraction * side)
        fixed, moving = _halfway(small, grid, control, moves)
        prior = moves / _column(grid.spacing)
        radius = min(radius, max(round(fraction * side / 4), 2))
        there = _choose(grid, fixed, moving, radius, prior)
        back = _choose(grid, moving, fixed, radius, -prior)
        step = gaussian(control, _consistent(control, there, back), SMOOTHING)
        moves = moves + step * _column(grid.spacing)
    return FourierVelocity.of(control, -moves)


def _halfway(level: Level, grid: Grid, control: Grid, moves: Array) -> list[_Side]:
    """Return the fixed and the moving image on a grid, each warped half of the way."""
    moving = np.ones_like(level.weight) if level.moving_weight is None else level.moving_weight
    sides = (level.fixed, level.weight, 1), (level.moving, moving, -1)
    velocity, found = moves / _column(2 * control.spacing), []
    for (images, weight, sign), epsilon in zip(
        sides, level.epsilons[level.main][::-1], strict=True
    ):
        half = maps.displacement(Characteristics(control, velocity, 2, sign))
        points = grid.displaced(_resampled(control, half, grid), STRIDE)
        points *= _column(grid.spacing / level.grid.spacing)
        image = Interpolator(level.grid, points, 3, "edge")(images[level.main])
        shown = Interpolator(level.grid, points, 1, "edge")(weight)
        shown = gaussian(grid, shown, 0.3 * CELL[grid.ndim], "edge").astype(np.float32)
        found.append(_Side(image, matching.packed(structure(grid, image, epsilon)[0]), shown))
    return found


def _choose(grid: Grid, own: _Side, other: _Side, radius: int, prior: Array) -> Array:
    """Return the control points' displacements from one image to the other, in voxels."""
    ndim, cell = grid.ndim, CELL[grid.ndim]
    margin = radius + cell
    images = [np.pad(side.descriptor, margin, "edge") for side in (own, other)]
    # A cell's weight is that of its centre, which is thus moved to its first voxel.
    widths = margin - cell // 2, margin + cell // 2
    weights = [np.pad(side.weight, widths, "edge") for side in (own, other)]
    corners = np.indices(prior.shape[1:]).reshape(ndim, -1) * STRIDE + margin - cell // 2
    costs = matching.costs(images, weights, corners, cell, [radius] * ndim, NEUTRAL)
    means = gaussian(grid, own.image, 0.4 * STRIDE, "edge")[(slice(None, None, STRIDE),) * ndim]
    coupling = prior.reshape(ndim, -1), PENALTY / STRIDE**2, SOFTNESS
    order, parents = _spanning_tree(means)
    found = matching.couple(costs, order, parents, *coupling)
    return np.ascontiguousarray(found, prior.dtype).reshape(prior.shape)


def _spanning_tree(values: Array) -> tuple[Array, Array]:
    """Return the order and the parents of a tree that joins neighbours of like intensity.

    Its few edges across an organ's border let that organ slide.
    """
    nodes = np.arange(values.size).reshape(values.shape)
    ends = [
        np.concatenate([np.moveaxis(nodes, axis, 0)[part].ravel() for axis in range(values.ndim)])
        for part in (slice(-1), slice(1, None))
    ]
    # Rounding keeps noise from changing the tree, and a fixed shuffle decides between equals.
    lengths = np.round(255 * np.abs(values.flat[ends[0]] - values.flat[ends[1]]))
    lengths = lengths + np.random.default_rng(0).random(len(lengths))
    edges = np.array(ends).T[np.argsort(lengths)]
    return matching.spanning_tree(values.size, edges, nodes[tuple(n // 2 for n in values.shape)])


def _consistent(control: Grid, there: Array, back: Array) -> Array:
    """Return the mean of both directions, each read at its own end of the displacement."""
    step = (there - back) / 2
    for _ in range(2):
        one, two = (
            Interpolator(control, control.displaced(step, sign / (2 * STRIDE)), 1)(moves)
            for sign, moves in ((-1, there), (1, back))
        )
        step = (one - two) / 2
    return np.asarray(step)


def _resampled(source: Grid, fields: Array, target: Grid) -> Array:
    return prolongation(source, target)(np.asarray(fields, target.dtype))


def _column(values: Array) -> Array:
    return values.astype(np.float32).reshape(-1, *[1] * len(values))
