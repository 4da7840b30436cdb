"""The reduced objective J(x) = Σ share · D(m(1), f) + ½ ⟨v, R v⟩, its gradient and its Hessian."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from math import sqrt

import numpy as np

from claire_mpi.kernels import pointwise
from claire_mpi.kernels.library import Array
from claire_mpi.operators.differences import determinant
from claire_mpi.operators.fourier import Fourier
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.optimize.problem import Operator
from claire_mpi.pde import maps
from claire_mpi.pde.characteristics import Characteristics
from claire_mpi.pde.equations import EQUATIONS
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.model import preconditioners
from claire_mpi.registration.model.distances import DISTANCES, Target
from claire_mpi.registration.model.state import ImageState, MapState, State, Transfer
from claire_mpi.registration.model.velocities import Series, VelocitySpace
from claire_mpi.registration.settings import Settings


class Objective:
    """One stage's problem, for any driver of `optimize`. Use it in a `with` block. Collective.

    The velocity has the modes of a grid of `velocity_shape`. The level's moving weight is taken
    along by the velocity `anchor` and then held still, so that the gradient stays exact.
    """

    def __init__(
        self,
        level: Level,
        settings: Settings,
        beta: float,
        velocity_shape: tuple[int, ...],
        anchor: Series | None = None,
        work: Counter[str] | None = None,
    ) -> None:
        self.settings, self.velocity_shape, self.comm = settings, velocity_shape, level.grid.comm
        self.work: Counter[str] = Counter() if work is None else work
        grid = level.grid if settings.transported == "image" else level.grid.resized(velocity_shape)
        self.space = VelocitySpace(Fourier(grid, velocity_shape), settings, beta)
        self.transfer = Transfer(grid, level.grid)
        self.level = self._with_one_weight(level, anchor)
        self.targets = [
            Target(level.grid, fixed, _scaled(self.level.weight, share), settings.window_radius)
            for fixed, share in zip(level.fixed, level.shares, strict=True)
        ]
        self.pause: Callable[[], None] = lambda: None
        """Called before each Hessian product, as a Newton step may take longer than a stop can."""
        self._coarse: Objective | None = None

    def __enter__(self) -> "Objective":
        return self

    def __exit__(self, *exception: object) -> None:
        self.space.fourier.close()
        if self._coarse is not None:
            self._coarse.__exit__()

    @property
    def barrier_bound(self) -> float:
        """The barrier's bound, or 0 for none: the search must see what each β does unaided."""
        settings = self.settings
        return settings.det_bound * (
            settings.transported == "map" and settings.search_beta == "none"
        )

    def evaluate(self, x: Array) -> "Evaluation":
        return Evaluation(self, x)

    def characteristics(self, x: Array) -> Characteristics:
        velocity, settings = self.space.velocity(x), self.settings
        return Characteristics(self.space.grid, velocity, settings.time_steps, 1, settings.order)

    def state(self, x: Array) -> State:
        characteristics = self.characteristics(x)
        if self.settings.transported == "map":
            bound = self.barrier_bound
            return MapState(characteristics, self.level, self.transfer, self.work, bound)
        equation = EQUATIONS[self.settings.model](characteristics)
        return ImageState(equation, self.level, self.work)

    def determinant(self, x: Array) -> Array:
        """det ∇y on the grid of the images."""
        return determinant(self.level.grid, self._displacement(x))

    def coarse(self) -> "Objective":
        """The same problem discretised on a grid half as fine."""
        if self._coarse is None:
            shape, modes = (
                tuple(min(n, max((n + 1) // 2, 4)) for n in sizes)
                for sizes in (self.level.grid.shape, self.velocity_shape)
            )
            level = self.level.resized(shape, sharp=self.settings.smoothing >= 1)
            self._coarse = Objective(level, self.settings, self.space.beta, modes)
            self._coarse.pause = self.pause
        return self._coarse

    def _displacement(self, x: Array) -> Array:
        return self.transfer.refined(maps.displacement(self.characteristics(x)))

    def _with_one_weight(self, level: Level, anchor: Series | None) -> Level:
        weight = level.moving_weight
        if weight is None:
            return level
        if anchor is not None:
            points = level.grid.displaced(self._displacement(self.space.unknown(anchor)))
            weight = Interpolator(level.grid, points, 1)(weight)
        return replace(level, weight=level.weight * weight, moving_weight=None)


class Evaluation:
    """The state at one velocity, which the gradient and the Hessian product read. Collective."""

    def __init__(self, objective: Objective, x: Array) -> None:
        self.objective, self.x, self._space = objective, x, objective.space
        self.state = objective.state(x)
        pairs = zip(objective.targets, self.state.warped, strict=True)
        self.distances = [DISTANCES[objective.settings.distance](*pair) for pair in pairs]
        self.mismatch = sum(distance.value for distance in self.distances)
        self._regularized = self._space.regularize(x)
        regularizer = self._space.grid.dot(x, self._regularized) / 2
        self.value = self.mismatch + regularizer + self.state.penalty

    def gradient(self) -> Array:
        """Equation (5): x + R^(-1/2) b."""
        return self._gradient

    def gradient_norm(self) -> float:
        if self.objective.settings.gradient_norm == "paper":
            return self._space.paper_norm(self._gradient)
        return sqrt(self._space.grid.dot(self._gradient, self._gradient))

    def hessian_product(self, direction: Array, exact: bool = False) -> Array:
        """Equation (7), without the terms in λ unless `exact`."""
        self.objective.pause()
        self.objective.work["hessian_products"] += 1
        velocity = self._space.velocity(direction)
        pairs = zip(self.distances, self.state.increments(velocity), strict=True)
        force = self.state.force([distance.curvature(change) for distance, change in pairs])
        if exact:
            assert isinstance(self.state, ImageState)
            force += self.state.second_order_force(list(self._residuals()), velocity)
        del velocity
        return pointwise.update(
            self._space.pull_back(force), 1.0, self._space.regularize(direction)
        )

    def preconditioner(self, tolerance: float) -> Operator | None:
        objective, choice = self.objective, self.objective.settings.preconditioner
        if choice == "spectral":
            return None
        invert = partial(
            preconditioners.inverse, objective.comm, objective.settings, objective.work, tolerance
        )
        if choice == "h0":
            channels = zip(
                (d.stiffness() for d in self.distances), self.state.slopes(), strict=True
            )
            return invert(
                preconditioners.zero_velocity_hessian(self._space, objective.transfer, channels)
            )
        coarse = objective.coarse()
        return preconditioners.two_level(
            self._space, coarse.space, self.x, lambda x: invert(coarse.evaluate(x).hessian_product)
        )

    def terms(self) -> tuple[list[float], list[Array]]:
        """Each channel's distance, and its gradient. The first includes the barrier."""
        values = [distance.value for distance in self.distances]
        return [values[0] + self.state.penalty, *values[1:]], self._term_gradients

    @cached_property
    def _gradient(self) -> Array:
        self.objective.work["gradients"] += 1
        if "terms" in self.objective.settings.needs.methods:
            return np.asarray(sum(self._term_gradients, self.x))
        force = self.state.force(list(self._residuals()), penalized=True)
        return pointwise.update(self._space.pull_back(force), 1.0, self._regularized)

    @cached_property
    def _term_gradients(self) -> list[Array]:
        channels = range(len(self.distances))
        forces = (
            self.state.force([r if c == own else None for c in channels], penalized=own == 0)
            for own, r in enumerate(self._residuals())
        )
        return [self._space.pull_back(force) for force in forces]

    def _residuals(self) -> Iterable[Array]:
        return (distance.derivative() for distance in self.distances)


def _scaled(weight: Array, share: float) -> Array:
    return weight if share == 1 else weight * share
