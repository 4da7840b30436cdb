"""The reduced objective J(x) = Σ weight · D(m(1), f) + ½ ⟨v, R v⟩, its gradient and its Hessian."""

import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from math import sqrt

import numpy as np

from claire_mpi.kernels import pointwise
from claire_mpi.kernels.library import Array
from claire_mpi.operators.differences import determinant
from claire_mpi.operators.fourier import Fourier
from claire_mpi.optimize.problem import Operator
from claire_mpi.pde.equations import EQUATIONS
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.method import Method
from claire_mpi.registration.model import barrier, landmarks, preconditioners, segments
from claire_mpi.registration.model.comparison import Comparison
from claire_mpi.registration.model.distances import Distance
from claire_mpi.registration.model.state import ImageState, MapState, Residuals, State, Transfer
from claire_mpi.registration.model.velocities import FourierVelocity, VelocitySpace


class Objective:
    """One stage's problem, for any driver of `optimize`. Use it in a `with` block. Collective.

    The velocity has the modes of a grid of `velocity_shape`, on each of the time `intervals`. The
    level's masks are warped by the last `feasible` velocity and then held fixed, so that the
    gradient stays exact and the map gains nothing by hiding a mismatch.
    """

    def __init__(
        self,
        level: Level,
        settings: Method,
        beta: float,
        velocity_shape: tuple[int, ...],
        feasible: FourierVelocity | None = None,
        work: Counter[str] | None = None,
        intervals: int | None = None,
    ) -> None:
        self.settings, self.velocity_shape, self.comm = settings, velocity_shape, level.grid.comm
        self.work: Counter[str] = Counter() if work is None else work
        grid = level.grid if settings.transported == "image" else level.grid.resized(velocity_shape)
        intervals = intervals or settings.time_intervals or 1
        self.space = VelocitySpace(
            Fourier(grid, velocity_shape), settings, beta, intervals, level.guides.axes
        )
        self.transfer = Transfer(grid, level.grid)
        self.level, self._feasible = level, feasible
        points = [] if feasible is None else self.points(self.space.unknown(feasible))
        self.comparison = Comparison(level, settings, points)
        self._patches = landmarks.patches(level.guides.landmarks, grid, level.grid, settings, beta)
        self.pause: Callable[[], None] = lambda: None
        """Called before each Hessian product, as a Newton step may take longer than a stop can."""
        self._coarse: Objective | None = None
        self.spent: weakref.WeakSet[Evaluation] = weakref.WeakSet()
        """The evaluations that have given their gradient, and still hold their states."""

    def __enter__(self) -> "Objective":
        return self

    def __exit__(self, *exception: object) -> None:
        self.space.fourier.close()
        if self._coarse is not None:
            self._coarse.__exit__()

    @property
    def barrier_bound(self) -> float:
        """The barrier's bound, or 0 for none. The search for β must run without a barrier."""
        settings = self.settings
        if settings.transported == "map" and settings.search_beta == "none":
            return settings.det_bound
        return 0.0

    def evaluate(self, x: Array) -> "Evaluation":
        """Evaluate at x, after freeing the states of evaluations that have given their gradient."""
        for evaluation in list(self.spent):
            evaluation.release()
        self.spent.clear()
        return Evaluation(self, x)

    def velocity(self, x: Array) -> Array:
        """Return v as (interval, component, ...)."""
        grid = self.space.grid
        return self.space.velocity(x).reshape(self.space.intervals, grid.ndim, *grid.local_shape)

    def pull_back(self, force: Array) -> Array:
        grid = self.space.grid
        return self.space.pull_back(force.reshape(len(force) * grid.ndim, *grid.local_shape))

    def states(self, x: Array) -> list[State]:
        """Solve the state equation for the moving images and, if symmetric, the fixed ones."""
        settings, paths = self.settings, self._paths(x, self.settings.symmetric)
        self.work["pde_solves"] += 1
        if settings.transported == "image":
            sides = zip(paths, self.comparison.images, strict=True)
            return [ImageState(EQUATIONS[settings.model], *side) for side in sides]
        bound = self.barrier_bound
        limits = barrier.limits(bound, settings.symmetric) if bound else None
        sides = zip(paths, self.comparison.padded, strict=True)
        return [MapState(*side, self.comparison.boundary, self.transfer, limits) for side in sides]

    def pulls(self, x: Array) -> list[landmarks.Pull]:
        """Return the landmarks' terms, which depend on the whole map."""
        whole = self._paths(x, False)[0] if self._patches else []
        return [landmarks.Pull(own, whole, bool(n)) for n, own in enumerate(self._patches)]

    def points(self, x: Array) -> list[Array]:
        """Return where each side's images are sampled, for the nodes of the level."""
        moves = map(segments.displacement, self._paths(x, self.settings.symmetric))
        return [self.transfer.up.displaced(move, self.transfer.ratio) for move in moves]

    def determinant(self, x: Array) -> Array:
        """Return det ∇y of the whole map, on the grid of the images."""
        (whole,) = self._paths(x, False)
        return determinant(self.level.grid, self.transfer.refined(segments.displacement(whole)))

    def coarse(self) -> "Objective":
        """Return the same problem, discretised on a grid half as fine."""
        if self._coarse is None:
            shape, modes = (
                tuple(min(n, max((n + 1) // 2, 4)) for n in sizes)
                for sizes in (self.level.grid.shape, self.velocity_shape)
            )
            level = self.level.resized(shape, sharp=self.settings.smoothing >= 1)
            self._coarse = Objective(
                level,
                self.settings,
                self.space.beta,
                modes,
                self._feasible,
                None,
                self.space.intervals,
            )
            self._coarse.pause = self.pause
        return self._coarse

    def _paths(self, x: Array, halfway: bool) -> list[list[segments.Segment]]:
        flow = self.settings.flow_steps, self.settings.order
        return segments.paths(self.space.grid, self.velocity(x), *flow, halfway)


class Evaluation:
    """The state at one velocity, which the gradient and the Hessian product read. Collective."""

    def __init__(self, objective: Objective, x: Array) -> None:
        self.objective, self.x, self._space = objective, x, objective.space
        self._pulls = objective.pulls(x)
        self._guidance = sum(pull.value for pull in self._pulls)
        self.mismatch = sum(distance.value for distance in self.distances) + self._guidance
        self.penalty = sum(state.penalty for state in self.states)
        self._regularized = self._space.regularize(x)
        regularizer = self._space.grid.dot(x, self._regularized) / 2
        self.value = self.mismatch + regularizer + self.penalty

    @cached_property
    def states(self) -> list[State]:
        return self.objective.states(self.x)

    @cached_property
    def distances(self) -> list[Distance]:
        return self.objective.comparison.distances(*(state.warped for state in self.states))

    def release(self) -> None:
        """Free the states, which are solved for again if they are needed after all."""
        for name in ("states", "distances", "_by_side"):
            vars(self).pop(name, None)

    def gradient(self) -> Array:
        """Equation (5): x + R^(-1/2) b."""
        return self._gradient

    def gradient_norm(self) -> float:
        if self.objective.settings.gradient_norm == "paper":
            return self._space.paper_norm(self._gradient)
        return sqrt(self._space.grid.dot(self._gradient, self._gradient))

    def hessian_product(self, direction: Array, exact: bool = False) -> Array:
        """Equation (7), without the terms in λ unless `exact`.

        Where both images move, the residual changes by a + b, and |a + b|² is taken as
        2 |a|² + 2 |b|²: never less, and the same for a small deformation of a matching pair.
        """
        objective, sides = self.objective, len(self.states)
        objective.pause()
        objective.work.update(hessian_products=1, pde_solves=2 + 3 * exact)
        velocity = objective.velocity(direction)
        force = np.zeros_like(velocity)
        for state, distances in zip(self.states, self._by_side, strict=True):
            state.add_curvature(force, velocity, [distance.curvature for distance in distances])
        if sides > 1:
            force *= sides
        for pull in self._pulls:
            pull.add_curvature(force, velocity)
        if exact:
            (state,), (residuals,) = self.states, self._residuals()
            assert isinstance(state, ImageState)
            state.add_second_order_force(force, residuals, velocity[0])
        del velocity
        return pointwise.update(objective.pull_back(force), 1.0, self._space.regularize(direction))

    def preconditioner(self, tolerance: float) -> Operator | None:
        objective, choice = self.objective, self.objective.settings.preconditioner
        if choice == "spectral":
            return None
        invert = partial(
            preconditioners.inverse, objective.comm, objective.settings, objective.work, tolerance
        )
        if choice == "h0":
            channels = zip(
                (d.stiffness() for d in self.distances), self.states[0].slopes(), strict=True
            )
            return invert(
                preconditioners.zero_velocity_hessian(self._space, objective.transfer, channels)
            )
        coarse = objective.coarse()
        return preconditioners.two_level(
            self._space, coarse.space, self.x, lambda x: invert(coarse.evaluate(x).hessian_product)
        )

    def terms(self) -> tuple[list[float], list[Array]]:
        """Return each channel's distance and gradient. The first includes the penalties."""
        values = [distance.value for distance in self.distances]
        return [values[0] + self.penalty + self._guidance, *values[1:]], self._term_gradients

    @cached_property
    def _gradient(self) -> Array:
        self.objective.work["gradients"] += 1
        self.objective.spent.add(self)
        if "terms" in self.objective.settings.needs.methods:
            return np.asarray(sum(self._term_gradients, self.x))
        return pointwise.update(self._pull(self._residuals(), True), 1.0, self._regularized)

    @cached_property
    def _term_gradients(self) -> list[Array]:
        sides = self._residuals()
        return [
            self._pull(
                [[r if c == own else None for c, r in enumerate(side)] for side in sides], own == 0
            )
            for own in range(len(self.distances))
        ]

    @cached_property
    def _by_side(self) -> list[list[Distance]]:
        """The distances as functions of each moving side."""
        if len(self.states) == 1:
            return [self.distances]
        warped = (state.warped for state in self.states)
        return [self.distances, self.objective.comparison.swapped(*warped)]

    def _residuals(self) -> list[list[Array]]:
        """Return ∂D/∂m by side and channel."""
        if len(self.states) == 1:
            return [[distance.derivative() for distance in self.distances]]
        return [*map(list, zip(*(d.derivatives() for d in self.distances), strict=True))]

    def _pull(self, residuals: Sequence[Residuals], penalized: bool) -> Array:
        self.objective.work["pde_solves"] += 1
        force = self._space.grid.zeros(self._space.intervals, self._space.grid.ndim)
        for state, own in zip(self.states, residuals, strict=True):
            state.add_force(force, own, penalized)
        for pull in self._pulls if penalized else []:
            pull.add_force(force)
        return self.objective.pull_back(force)
