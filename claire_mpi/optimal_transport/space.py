"""What the transport equations need from a discretisation of space."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from claire_mpi.kernels.library import Array
from claire_mpi.parallel.grid import Grid

if TYPE_CHECKING:
    from mpi4py import MPI

    from claire_mpi.optimal_transport.matrices import Matrices

# (rhs, previous, adjoint) ↦ L⁻¹ (rhs + Dₜ previous), with L* if `adjoint`. NaN if there is none.
Step = Callable[[Array, Array, bool], Array]


class Space(Protocol):
    """Functions on a periodic box, given by their values at nodes. Every method is collective.

    The last axis of a field runs over this rank's `size` nodes. Pictures are blocks of a `Grid`
    over the same box, with cell-centred pixels.
    """

    comm: MPI.Comm
    ndim: int
    size: int
    # Whether the discretised adjoint operators are the transposes of the forward ones.
    symmetric: bool
    # The relative error that rounding may leave in a state.
    rounding: float

    @property
    def matrices(self) -> Matrices:
        """The same operators, assembled. That needs PETSc, and all nodes on one rank."""

    def dot(self, first: Array, second: Array) -> float:
        """Return the mean of the product over the box, summed over the leading axes."""

    def flux(self, velocity: Array, fields: Array, inside: bool, factor: float) -> Array:
        """`factor` times ∇·(m u) if `inside`, else times m·∇u, for each time step."""

    def gradient(self, fields: Array, weights: Array, factor: float) -> Array:
        """factor · weights · ∇u, for each time step."""

    def average(self, fields: Array) -> Array:
        """Dₜ, which carries a state into the next time step."""

    def regularize(self, fields: Array) -> Array:
        """W, the discrete Q*Q, on each component of the velocity."""

    def smooth(self, fields: Array) -> Array:
        """W⁻¹."""

    def step(self, velocity: Array, inside: bool, tau: float) -> Step:
        """Return the solver for L = I + τ flux(m, ·) at one time."""

    def sample(self, grid: Grid, picture: Array) -> Array:
        """Return the values of a image at the nodes."""

    def evaluate(self, values: Array, grid: Grid) -> Array:
        """Return the images that a stack of nodal values stands for."""
