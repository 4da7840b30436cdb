"""What a problem gives to the drivers, and what they give back.

The unknown x is distributed: each rank holds a flat float32 or float64 array, possibly empty, and
the inner product is the Euclidean one. A problem with a regularizer ½ vᵀRv should choose
x = R^(1/2) v. Its objective is then data + ½|x|², and every driver is preconditioned by R⁻¹.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from numpy.typing import NDArray

if TYPE_CHECKING:
    from mpi4py import MPI

Vector = NDArray[Any]
Operator = Callable[[Vector], Vector]


class Evaluation(Protocol):
    """The objective at one point, with whatever state its derivatives need.

    Every method is collective, and every number is the same on all ranks. The drivers never
    change an array that they are given. These further methods are optional:

    `hessian_product(direction, exact) -> Vector`
        The Hessian (`exact`) or its Gauss-Newton part times `direction`, which is only lent.
    `preconditioner(tolerance) -> Operator | None`
        An approximate inverse of the Hessian, for a Krylov solve to that relative tolerance.
    `terms() -> (values, gradients)`
        The terms φᵢ ≥ 0 and their gradients, where the objective is Σ φᵢ + ½|x|².
    `gradient_norm() -> float`
        The norm that the stopping rule measures, in place of the Euclidean one.
    """

    @property
    def value(self) -> float:
        """The objective. Infinity refuses the point, and the step is shortened."""

    def gradient(self) -> Vector:
        """Return this rank's part of the gradient. It is asked for at most once."""


class Problem(Protocol):
    """An objective over the ranks of `comm`."""

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that share the unknown."""

    def evaluate(self, x: Vector) -> Evaluation:
        """Evaluate at `x`, which is never changed afterwards and may be kept. Collective."""


@dataclass
class Counters:
    """The work that a driver asked of the problem."""

    iterations: int = 0
    evaluations: int = 0
    gradients: int = 0
    hessian_products: int = 0
    krylov_iterations: int = 0


@dataclass(frozen=True)
class Iterate:
    """An accepted point, as the callback sees it. Iteration 0 is the start."""

    iteration: int
    x: Vector
    evaluation: Any
    value: float
    gradient_norm: float
    relative_gradient_norm: float
    reference_norm: float
    step: float
    krylov_iterations: int
    counters: Counters


@dataclass(frozen=True)
class Outcome:
    """The last accepted point, and why it was the last.

    `step_hint` is a good `initial_step` for a similar problem, if the driver learnt one.
    """

    x: Vector
    evaluation: Any
    value: float
    gradient_norm: float
    reference_norm: float
    converged: bool
    stop_reason: str
    counters: Counters
    step_hint: float | None
