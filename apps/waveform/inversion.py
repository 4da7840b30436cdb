"""Waveform inversion as a problem for `claire_mpi.optimize`:

    minimise  Σᵢ ½|Wᵢ(Gᵢ(m) - dᵢ)|² + ½|Dm|²,    D = λ(I - ℓ²Δ).

The unknown x is Dm in the cosine basis, in which D is diagonal. Each rank holds a slice of x, and
simulates every `size`-th source. Sums run in the order of the sources, whatever the rank count.
"""

import math
import weakref
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.fft import dctn, idctn
from scipy.sparse.linalg import splu

from apps.waveform.preconditioner import Operator, QuasiNewton
from apps.waveform.survey import Array, Survey
from apps.waveform.wave import Propagator
from claire_mpi.optimize import Iterate, Outcome, minimize

DENSITY_RADIUS = 100.0  # km over which receivers count as neighbours


@dataclass(frozen=True)
class Observations:
    """The traces dᵢ and weights Wᵢ of this rank's sources, and the model that made them."""

    truth: Array
    traces: dict[int, Array]
    weights: dict[int, Array]


class Record(NamedTuple):
    """A point of the convergence curves. The model's error is relative to the truth's norm."""

    pde_solves: int
    model_error: float
    relative_gradient_norm: float
    objective: float


def observe(
    comm: MPI.Comm, propagator: Propagator, truth: Array, noise: float, seed: int
) -> Observations:
    """Simulate traces, and add the noise σ Re F⁻¹(z ⊙ F d), which shares their frequency band."""
    traces, weights = {}, {}
    for source in range(comm.rank, len(propagator.survey.sources), comm.size):
        clean = propagator.forward(truth, source).astype(np.float64)
        z = np.random.default_rng([seed, source]).standard_normal(clean.shape)
        traces[source] = clean + noise * np.fft.ifft(z * np.fft.fft(clean, axis=0), axis=0).real
        weights[source] = receiver_weights(propagator.survey, traces[source])
    return Observations(truth, traces, weights)


def receiver_weights(survey: Survey, traces: Array) -> Array:
    """1 / (|trace| √density), so that neither near nor crowded receivers dominate.

    A receiver that the wave has not reached by the end gets no weight.
    """
    distances = np.linalg.norm(survey.receivers[:, None] - survey.receivers, axis=-1)
    kernel = np.exp(-0.5 * (distances / DENSITY_RADIUS) ** 2)
    density = kernel.mean(axis=1) / (math.sqrt(2 * math.pi) * DENSITY_RADIUS)
    norms = np.linalg.norm(traces, axis=0)
    # The wavelet has unit height, and its wave weakens only with the root of the distance.
    return 1 / (np.where(norms > 1e-4, norms, np.inf) * np.sqrt(density))


class Inversion:
    """The problem. `weight` is λ and `length` is ℓ, in km.

    With `quasi_newton`, Gauss-Newton has the paper's preconditioner rather than DᵀD alone.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        propagator: Propagator,
        observations: Observations,
        weight: float,
        length: float,
        quasi_newton: bool = False,
    ) -> None:
        self.comm, self.propagator, self.observations = comm, propagator, observations
        survey = propagator.survey
        # Eigenvalues of the five-point -Δ with reflecting ends, along each axis.
        y, x = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in survey.shape)
        self._weight, self._stiffness = weight, (length / survey.spacing) ** 2
        self._symbol = weight * (1 + self._stiffness * (y[:, None] + x))
        self.quasi_newton = quasi_newton
        self.memory: QuasiNewton | None = None
        self.spare_snapshots: list[Array] = []
        self.pde_solves = 0  # one solve covers all sources

    def zeros(self) -> Array:
        """This rank's part of the unknown, for the background model."""
        return self._slices(np.zeros_like(self._symbol))[self.comm.rank]

    def evaluate(self, x: Array) -> "Misfit":
        return Misfit(self, x)

    def model(self, x: Array) -> Array:
        """The whole of m = D⁻¹x. Collective."""
        return idctn(self._whole(x) / self._symbol, norm="ortho")

    def unknown(self, model: Array) -> Array:
        """This rank's part of x = Dm."""
        return self._slices(self._symbol * dctn(model, norm="ortho"))[self.comm.rank]

    def lumped_inverse(self, at: "Misfit") -> Operator:
        """The inverse of diag(H 1) + DᵀD, as it acts on x. Collective, as are its calls.

        Every rank factorises the matrix, where the paper takes 300 Richardson steps.
        """
        shape = self._symbol.shape

        def by_model(gradient: Array) -> Array:
            return np.ravel(idctn(self._symbol * self._whole(gradient), norm="ortho"))

        ones = self.unknown(np.ones(shape))
        curvature = by_model(at.hessian_product(ones, False) - ones).clip(0)
        # A third of H 1 may be negative. At zero there, steps grow wild where they are least sure.
        curvature = np.maximum(curvature, 0.1 * curvature.mean())
        y, x = (sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n)) for n in shape)
        laplacian = sparse.kronsum(x.T @ x, y.T @ y)
        d = self._weight * (sparse.identity(curvature.size) + self._stiffness * laplacian)
        factors = splu((sparse.diags(curvature) + d @ d).tocsc())
        return lambda gradient: self.unknown(factors.solve(by_model(gradient)).reshape(shape))

    def pull_back(self, images: dict[int, Array]) -> list[Array]:
        """From gradients in m of our sources to our part of those in x of all. Collective."""
        parts = {i: self._slices(dctn(g, norm="ortho") / self._symbol) for i, g in images.items()}
        outgoing = [{i: part[rank] for i, part in parts.items()} for rank in range(self.comm.size)]
        return _by_source(self.comm.alltoall(outgoing))

    def _whole(self, x: Array) -> Array:
        return np.concatenate(self.comm.allgather(x)).reshape(self._symbol.shape)

    def _slices(self, whole: Array) -> list[Array]:
        return np.array_split(whole.ravel(), self.comm.size)


class Misfit:
    """The objective at one model, with the wave fields that its derivatives need."""

    def __init__(self, problem: Inversion, x: Array) -> None:
        self.problem, self.x, self.model = problem, x, problem.model(x)
        self.value = math.inf
        propagator, observed, spare = (
            problem.propagator,
            problem.observations,
            problem.spare_snapshots,
        )
        if not propagator.admits(self.model):
            return
        # Fresh memory costs half as much as a solve, so an evaluation bequeaths its own.
        self._snapshots = {
            i: spare.pop() if spare else propagator.snapshots() for i in observed.traces
        }
        weakref.finalize(self, spare.extend, list(self._snapshots.values()))
        problem.pde_solves += 1
        self._residuals = {
            i: observed.weights[i] * (propagator.forward(self.model, i, kept) - observed.traces[i])
            for i, kept in self._snapshots.items()
        }
        mine = {i: 0.5 * float(np.sum(residual**2)) for i, residual in self._residuals.items()}
        self._values = _by_source(problem.comm.allgather(mine))
        self.value = sum(self._values) + 0.5 * problem.comm.allreduce(float(x @ x))

    def gradient(self) -> Array:
        return sum(self._gradients, self.x)

    def terms(self) -> tuple[list[float], list[Array]]:
        return self._values, self._gradients

    def hessian_product(self, direction: Array, exact: bool) -> Array:
        """The Gauss-Newton product, which is the only one that this problem has."""
        problem, change = self.problem, self.problem.model(direction)
        problem.pde_solves += 1
        residuals = {
            i: problem.observations.weights[i]
            * problem.propagator.derivative(self.model, kept, change)
            for i, kept in self._snapshots.items()
        }
        product = sum(self._adjoint(residuals), direction)
        if problem.memory is not None:
            problem.memory.learn(direction, product)
        return product

    def preconditioner(self, tolerance: float) -> Operator | None:
        problem = self.problem
        if problem.quasi_newton and problem.memory is None:
            problem.memory = QuasiNewton(problem.comm, problem.lumped_inverse(self))
        return None if problem.memory is None else problem.memory.frozen()

    @cached_property
    def _gradients(self) -> list[Array]:
        return self._adjoint(self._residuals)

    def _adjoint(self, residuals: dict[int, Array]) -> list[Array]:
        problem, weights = self.problem, self.problem.observations.weights
        problem.pde_solves += 1
        images = {
            i: problem.propagator.transpose(self.model, kept, weights[i] * residuals[i])
            for i, kept in self._snapshots.items()
        }
        return problem.pull_back(images)


def invert(
    problem: Inversion, budget: int, show: Any = None, **options: Any
) -> tuple[Outcome, list[Record]]:
    """Minimise up to the first iterate that uses up `budget` PDE solves. Collective.

    `show`, if given, is called with each record. `options` are those of `minimize`.
    """
    truth, records, before = problem.observations.truth, [], problem.pde_solves
    problem.memory = None  # No run profits from another's products.

    def note(iterate: Iterate) -> str | None:
        error = np.linalg.norm(iterate.evaluation.model - truth) / (np.linalg.norm(truth) or 1)
        solves = problem.pde_solves - before
        records.append(Record(solves, float(error), iterate.relative_gradient_norm, iterate.value))
        if show is not None:
            show(records[-1])
        return "budget of PDE solves" if solves >= budget else None

    options = {"tolerance": 1e-6, "max_iterations": budget, "max_trials": 10} | options
    return minimize(problem, problem.zeros(), callback=note, **options), records


def _by_source(shares: list[dict[int, Any]]) -> list[Any]:
    merged = {source: item for share in shares for source, item in share.items()}
    return [merged[source] for source in sorted(merged)]
