"""The preconditioner of the GOGN paper's Gauss-Newton-CG (its section 5.2).

It is the L-BFGS matrix of the products that earlier Newton steps formed, built on the inverse of
diag(H 1) + DᵀD, where H is the data's Hessian at the start.
"""

from collections import deque
from collections.abc import Callable

from mpi4py import MPI

from apps.waveform.survey import Array

Operator = Callable[[Array], Array]

PAIRS = 30


class QuasiNewton:
    """An inverse Hessian that learns from products. Vectors are spread over `comm`."""

    def __init__(self, comm: MPI.Comm, initial: Operator) -> None:
        self._comm, self._initial = comm, initial
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=PAIRS)

    def learn(self, direction: Array, product: Array) -> None:
        """Collective."""
        if (curvature := self._dot(direction, product)) > 0:
            self._pairs.append((direction.copy(), product.copy(), curvature))

    def frozen(self) -> Operator:
        """The inverse as known now, since CG needs one matrix throughout. Calls are collective."""
        pairs = list(self._pairs)

        def inverse(vector: Array) -> Array:
            weights = []
            for s, y, curvature in reversed(pairs):
                weights.append(self._dot(s, vector) / curvature)
                vector = vector - weights[-1] * y
            vector = self._initial(vector)
            for (s, y, curvature), weight in zip(pairs, reversed(weights), strict=True):
                vector = vector + (weight - self._dot(y, vector) / curvature) * s
            return vector

        return inverse

    def _dot(self, a: Array, b: Array) -> float:
        return float(self._comm.allreduce(float(a @ b)))
