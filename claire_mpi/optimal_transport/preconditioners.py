"""Preconditioners of the saddle-point system (the paper's sections 4 and 5.2).

Each takes the system and returns the action of the inverse. All leave out Newton's blocks G, and
need only W⁻¹ and sweeps through time. C stands for J R⁻¹ J*. Building and applying are collective.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from claire_mpi.optimal_transport.blocks import Array, Block
from claire_mpi.optimal_transport.saddle_point import Operator, Parts, SaddlePoint

# μ, which stands in for the zeros of H, against the smaller of H's weights and 1/C.
_PERTURBATION = 1e-3


def p1(system: SaddlePoint) -> Operator:
    """Equations (17) and (22): diag(Ĥ, R, Ŝ₁), with M₁ = (Ĥ C)^½ or its diagonal stand-in.

    At a step without an observation Ĥ is tiny, and M₁ would add little but error. Its share of C
    goes to the next observed step instead. With a frame at every step this is the paper's M₁.
    """
    problem, blocks = system.iterate.problem, couplings(system)
    timeline, observed = problem.timeline, sorted(problem.weights)
    trace = sum(np.abs(c.diagonal() if isinstance(c, Block) else c).sum() for c in blocks)
    mean = timeline.sum(trace) / (timeline.steps * problem.space.size)
    mu = _PERTURBATION / max(mean, 1 / min(problem.weights.values()))
    hessian = np.where(problem.observed > 0, problem.observed, mu)
    gaps = dict(zip(observed, np.diff([-1, *observed]), strict=True))
    match = [
        _root(coupling, gaps[k] * problem.weights[k]) if k in gaps else None
        for k, coupling in zip(timeline.owned, blocks, strict=True)
    ]
    schur = matched_schur(system, hessian, match)
    return lambda y, m, p: (y / hessian, system.smooth(m), schur(p))


def matched_schur(
    system: SaddlePoint, hessian: Array, match: Sequence[Block | Array | None]
) -> Callable[[Array], Array]:
    """The inverse of Ŝ₁ = (A + M₁) Ĥ⁻¹ (A* + M₁) in (15), given Ĥ and the blocks of M₁."""
    factor = system.iterate.evolution.plus(match)
    return lambda rhs: factor.solve(hessian * factor.solve(rhs), adjoint=True)


def p2(system: SaddlePoint) -> Operator:
    """Equation (19), with Ŝ₂ = (A* + H/τ) A⁻¹ (A + τ C).

    The powers of τ come from the paper's scaling Q = τh² of the constraint.
    """
    evolution, problem = system.iterate.evolution, system.iterate.problem
    tau, size = problem.timeline.tau, problem.space.size
    left = evolution.plus([np.full(size, w / tau) if w else None for w in problem.observed[:, 0]])
    right = evolution.plus(couplings(system, tau))
    return permuted(system, lambda rhs: right.solve(evolution.apply(left.solve(rhs, adjoint=True))))


def reduced(system: SaddlePoint) -> Operator:
    """P2 with Ŝ₂ = A*, which needs no factors beyond those of the transport equation.

    Only the middle equation is then left unsolved, so the Krylov method works, in effect, on the
    reduced Hessian R + J* A*⁻¹ H A⁻¹ J, preconditioned by R. Conjugate gradients apply.
    """
    return permuted(system, lambda rhs: system.iterate.evolution.solve(rhs, adjoint=True))


PRECONDITIONERS = {"p1": p1, "p2": p2, "reduced": reduced}


def permuted(system: SaddlePoint, schur: Callable[[Array], Array]) -> Operator:
    """Section 4.2's substitution, given the inverse of Ŝ₂ ≈ A* + H A⁻¹ C.

    The paper has −Ŝ₂, which puts the eigenvalues around 1 and −1. This sign puts all around 1.
    """
    iterate = system.iterate

    def apply(first: Array, second: Array, third: Array) -> Parts:
        m = system.smooth(second)
        y = iterate.evolution.solve(third - iterate.jacobian(m))
        return y, m, schur(first - iterate.problem.observed * y)

    return apply


def couplings(system: SaddlePoint, factor: float = 1.0) -> list[Block | Array]:
    """The blocks of `factor` · C, as well as the discretisation can give them."""
    problem = system.iterate.problem
    factor /= (1 + system.damping) * problem.beta * problem.timeline.tau
    scale = np.full(problem.space.size, factor)
    blocks = (problem.space.coupling(*step) for step in system.iterate.jacobian.steps)
    return [c.scaled(scale) if isinstance(c, Block) else scale * c for c in blocks]


def _root(coupling: Block | Array, factor: float) -> Block | Array:
    """(`factor` · C)^½ as in (16) where C is dense anyway, and else that of its diagonal."""
    if isinstance(coupling, Block) and coupling.dense:
        # Collocation leaves C unsymmetric, and a few of its eigenvalues just below zero.
        values, vectors = np.linalg.eig(factor * coupling.array.astype(np.float64))
        roots = np.sqrt(np.where(values.real < 0, -values, values))
        return Block.of(np.real((vectors * roots) @ np.linalg.inv(vectors)))
    return np.sqrt(factor * (coupling.diagonal() if isinstance(coupling, Block) else coupling))
