"""The initial alignment: centres of mass, then a rigid and an affine fit from coarse to fine.

A result is a 4 x 4 matrix that takes fixed world points to moving ones. All is collective.
"""

from collections.abc import Callable, Iterator
from itertools import combinations, combinations_with_replacement, permutations, product
from math import prod, radians, tan

import numpy as np

from claire_mpi.io.geometry import Geometry, transformed
from claire_mpi.kernels.interpolate import GHOST
from claire_mpi.kernels.library import Array
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.operators.statistics import profiles
from claire_mpi.optimize import minimize
from claire_mpi.registration.images.domain import Domain
from claire_mpi.registration.images.pairs import Pair
from claire_mpi.registration.model.distances import DISTANCES, Target
from claire_mpi.text import sides

NODES = {2: (32, 64, 128), 3: (20, 36, 60)}
"""The mean number of nodes along an axis on each level."""
TRIAL_ANGLE, TRIALS = radians(25), 3
FAR_TRIALS, CLEARLY_BETTER, ROUNDING = 2, 0.9, 1e-5
"""A fit right angles away must win by a margin, as a symmetric object fits them all alike."""
STIFFNESS = 0.05
"""The price of a squared strain, in units of the distance: it stops a fit from collapsing."""


def align(pair: Pair, kind: str, say: Callable[[str], None]) -> Array:
    """The alignment of the kind "center", "rigid" or "affine"."""
    fixed, moving = (side.channels[0] for side in (pair.fixed, pair.moving))
    center, centered = fixed.center_of_mass(), np.eye(4)
    centered[:3, 3] = moving.center_of_mass() - center
    if kind == "center":
        return centered

    domain, levels = pair.domain(), []
    for nodes in reversed(NODES[fixed.grid.ndim]):
        geometry = _coarse(domain, nodes)
        pair = Pair(
            pair.fixed.blurred_for(geometry), pair.moving.blurred_for(geometry), pair.settings
        )
        levels.append(_Level(pair, domain, geometry, center))
    levels.reverse()

    # Headers may be right already; if not, the best of some turns about the centres is near.
    turned = sorted(levels[0].turns(centered), key=levels[0].score)[:TRIALS]
    starts = [*turned, centered, _in_plane_of(fixed.geometry, centered, np.eye(4))]
    fits = [levels[0].fit(start, rigid=True, masked=False) for start in _distinct(starts)]
    matrix = min(fits, key=levels[1].score)
    matrix = _upright(levels[0], levels[1], matrix, centered)
    for level in levels if kind == "affine" else levels[1:]:
        matrix = level.fit(matrix, rigid=kind == "rigid")
        say(f"  {kind} fit on {sides(level.geometry.file_shape)}")
    # With nothing to hold on to, a fit may drift right off the image.
    shared = level.weight * level.pair.moving.weight(level.grid, level.geometry, matrix)
    return matrix if level.grid.max(shared) > 0 else centered


def _upright(coarse: "_Level", judge: "_Level", matrix: Array, centered: Array) -> Array:
    """`matrix`, or a fit right angles away, as after a wrong header, if that is clearly better."""
    starts = sorted(coarse.right_angles(centered), key=coarse.score)[:FAR_TRIALS]
    rival = min((coarse.fit(start, rigid=True, masked=False) for start in starts), key=judge.score)
    better = judge.score(rival) < CLEARLY_BETTER * judge.score(matrix) - ROUNDING
    return rival if better else matrix


class _Level:
    """The fixed images on one coarse grid, and the moving ones about as blurred."""

    def __init__(self, pair: Pair, domain: Domain, geometry: Geometry, center: Array) -> None:
        self.pair, self.geometry, self.center = pair, geometry, center
        self.grid = pair.grid(domain, geometry.shape)
        self.comm = self.grid.comm
        self.fixed = pair.fixed.sampled(self.grid, geometry)
        self.weight = pair.fixed.weight(self.grid, geometry)
        self.padded = [v.grid.pad(v.values, GHOST, "edge") for v in pair.moving.channels]
        self.distance = DISTANCES["mi" if pair.settings.distance == "mi" else "lncc"]
        self.basis = np.linalg.qr(geometry.to_world[:3, :-1])[0]
        self.voxel = prod(geometry.spacing) ** (1 / geometry.ndim)
        self.radius = self.voxel * self.grid.size ** (1 / geometry.ndim) / 4
        self._unmasked = self.targets(self.weight)

    def targets(self, weight: Array) -> list[Target]:
        pairs = zip(self.fixed, self.pair.shares, strict=True)
        return [Target(self.grid, fixed, weight * share) for fixed, share in pairs]

    def score(self, matrix: Array) -> float:
        return self.compare(matrix, self._unmasked)[0]

    def turns(self, matrix: Array) -> Iterator[Array]:
        """`matrix` after turns about the centre, on a lattice of angles."""
        generators = self.generators(rigid=True)[self.grid.ndim :]
        size = 2 * tan(TRIAL_ANGLE / 2) * self.radius / self.voxel
        for angles in product(
            (0, -1, 1) if self.grid.ndim == 3 else (0, -1, 1, -2, 2), repeat=len(generators)
        ):
            yield matrix @ self.motion(size * np.tensordot(angles, generators, 1))

    def right_angles(self, matrix: Array) -> Iterator[Array]:
        """`matrix` after each turn about the centre that exchanges or reverses the grid's axes."""
        ndim, basis = self.grid.ndim, self.basis
        for rows, signs in product(permutations(np.eye(ndim)), product((1, -1), repeat=ndim)):
            exchange = np.multiply(rows, signs)
            if np.linalg.det(exchange) > 0 and np.trace(exchange) < ndim:
                turn = np.eye(4)
                turn[:3, :3] += basis @ (exchange - np.eye(ndim)) @ basis.T
                yield matrix @ self._about_center(turn)

    def generators(self, rigid: bool) -> Array:
        """Shifts, turns and strains of the grid's space, each moving it by about one voxel."""
        axes, found = self.basis.T, []
        for axis in axes:
            found.append(np.zeros((4, 4)))
            found[-1][:3, 3] = axis * self.voxel
        pairs = [(a, b, -1) for a, b in combinations(axes, 2)]
        pairs += [] if rigid else [(a, b, 1) for a, b in combinations_with_replacement(axes, 2)]
        for a, b, sign in pairs:
            found.append(np.zeros((4, 4)))
            linear = np.outer(a, b) + sign * np.outer(b, a)
            found[-1][:3, :3] = linear / (1 + abs(a @ b)) * self.voxel / self.radius
        return np.array(found)

    def motion(self, generator: Array) -> Array:
        """The Cayley transform about the centre, which makes a skew generator an exact rotation."""
        cayley = np.linalg.solve(np.eye(4) - generator / 2, np.eye(4) + generator / 2)
        return self._about_center(cayley)

    def _about_center(self, matrix: Array) -> Array:
        shift = np.eye(4)
        shift[:3, 3] = self.center
        return np.asarray(shift @ matrix @ np.linalg.inv(shift))

    def compare(self, matrix: Array, targets: list[Target]) -> tuple[float, Callable[[], Array]]:
        """The distance, and a function for its derivative by the entries of `matrix`."""
        parts = []
        for volume, padded, target in zip(
            self.pair.moving.channels, self.padded, targets, strict=True
        ):
            points = volume.points(self.grid, self.geometry, matrix)
            sampled = Interpolator(volume.grid, points, 3, "edge").of_padded(padded, slopes=True)
            parts.append((volume, points, sampled[1:], self.distance(target, sampled[0])))

        def derivative() -> Array:
            total = np.zeros((4, 4))
            for volume, points, slopes, distance in parts:
                residual, moments = distance.derivative(), []
                for index, slope, n in zip(points, slopes, volume.grid.shape, strict=True):
                    sums = profiles(self.grid, residual * slope * ((index > 0) & (index < n - 1)))
                    moments.append([*(s @ np.arange(len(s)) for s in sums), sums[0].sum()])
                total += volume.geometry.to_index[:-1].T @ moments @ self.geometry.to_world.T
            return total * self.grid.cell_volume

        return sum(part[-1].value for part in parts), derivative

    def fit(self, start: Array, rigid: bool, masked: bool = True) -> Array:
        """Improve `start`. If `masked`, compare only where it finds moving data."""
        targets = self._unmasked
        if masked:
            targets = self.targets(
                self.weight * self.pair.moving.weight(self.grid, self.geometry, start)
            )
        problem = _Fit(self, start, self.generators(rigid), targets)
        x0 = np.zeros(len(problem.generators) if self.comm.rank == 0 else 0)
        first = problem.evaluate(x0)
        slope = np.linalg.norm(self.comm.bcast(first.gradient()))
        if not slope > 1e-6 * first.value > 0:
            return start
        outcome = minimize(
            problem,
            x0,
            solver="lbfgs",
            initial_step=0.5 / slope,
            tolerance=1e-2,
            objective_tolerance=1e-4,
            max_iterations=30,
        )
        return problem.matrix(self.comm.bcast(outcome.x))


class _Fit:
    """The distance as a function of a few parameters, which rank 0 holds."""

    def __init__(
        self, level: _Level, start: Array, generators: Array, targets: list[Target]
    ) -> None:
        self.level, self.start, self.generators, self.targets = level, start, generators, targets
        self.comm = level.comm
        self.price = STIFFNESS * level.compare(start, targets)[0]

    def matrix(self, x: Array) -> Array:
        return np.asarray(self.start @ self.level.motion(np.tensordot(x, self.generators, 1)))

    def penalty(self, matrix: Array) -> float:
        stretches = np.linalg.svd(matrix[:3, :3] @ self.level.basis, compute_uv=False)
        return float(self.price * (np.log(stretches) ** 2).sum())

    def evaluate(self, x: Array) -> "_Point":
        return _Point(self, self.comm.bcast(x))


class _Point:
    def __init__(self, fit: _Fit, x: Array) -> None:
        self._fit, self._x, matrix = fit, x, fit.matrix(x)
        distance, self._derivative = fit.level.compare(matrix, fit.targets)
        self.value = distance + fit.penalty(matrix) if np.linalg.det(matrix) > 0 else np.inf

    def gradient(self) -> Array:
        """The chain rule, with central differences for the small matrices."""
        fit, by_entries, step = self._fit, self._derivative(), 1e-4
        changes = []
        for offset in step * np.eye(len(self._x)) if fit.comm.rank == 0 else []:
            above, below = fit.matrix(self._x + offset), fit.matrix(self._x - offset)
            change = np.vdot(by_entries, above - below) + fit.penalty(above) - fit.penalty(below)
            changes.append(change / (2 * step))
        return np.array(changes, np.float64)


def _coarse(domain: Domain, nodes: int) -> Geometry:
    """A grid of the domain with nearly cubic cells, about `nodes` a side."""
    finest = domain.geometry
    lengths = np.multiply(finest.shape, finest.spacing)
    counts = np.round(nodes * lengths / prod(lengths) ** (1 / finest.ndim)).astype(int)
    return domain.resized(np.minimum(np.maximum(counts, 8), finest.shape).tolist())


def _in_plane_of(geometry: Geometry, centered: Array, matrix: Array) -> Array:
    """`matrix`, with the shift of `centered` across a 2D image, whose slices must meet."""
    shift = centered[:3, 3:]
    within = transformed(geometry.to_world @ geometry.to_index, np.hstack([shift, 0 * shift]))
    matrix[:3, 3] = shift[:, 0] - (within[:, 0] - within[:, 1])
    return matrix


def _distinct(matrices: list[Array]) -> list[Array]:
    return [m for i, m in enumerate(matrices) if not any(np.allclose(m, n) for n in matrices[:i])]
