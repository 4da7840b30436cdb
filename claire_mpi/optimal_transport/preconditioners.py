"""Preconditioners of the saddle-point system (the paper's sections 4 and 5.2).

Each takes the system and returns the action of the inverse. They need only W⁻¹ and sweeps through
time. C stands for J R⁻¹ J*. P1 and P2 assemble matrices, and so need all nodes on one rank.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.optimal_transport.evolution import sweep
from claire_mpi.optimal_transport.problem import Parts
from claire_mpi.optimal_transport.saddle_point import Operator, SaddlePoint

if TYPE_CHECKING:
    from claire_mpi.optimal_transport.blocks import Block

# μ, which stands in for the zeros of H, against the smaller of H's weights and 1/C.
_PERTURBATION = 1e-3


def p1(system: SaddlePoint) -> Operator:
    """Equations (17) and (22): diag(Ĥ, R, Ŝ₁)."""
    hessian, schur = _matched(system)
    return lambda y, m, p: (y / hessian, system.smooth(m), schur(p))


def p1_triangular(system: SaddlePoint) -> Operator:
    """Return the block triangular form that ends section 4.1: rows (Ĥ, 0, 0),
    (G*, R, 0), (A, J, −Ŝ₁).
    """
    iterate, (hessian, schur) = system.iterate, _matched(system)

    def apply(first: Array, second: Array, third: Array) -> Parts:
        y = first / hessian
        if system.newton:
            second = second - iterate.problem.equation.force(y, iterate.adjoint)
        m = system.smooth(second)
        return y, m, schur(iterate.evolution.apply(y) + iterate.jacobian(m) - third)

    return apply


def _matched(system: SaddlePoint) -> tuple[Array, Callable[[Array], Array]]:
    """Ĥ and the inverse of Ŝ₁, with M₁ = (Ĥ C)^½ or its diagonal stand-in.

    At a step without an observation Ĥ is tiny, and M₁ would add little but error. Its share of C
    goes to the next observed step instead. With a frame at every step this is the paper's M₁.
    """
    problem, blocks = system.iterate.problem, couplings(system)
    observed = sorted(problem.weights)
    mean = np.mean([np.abs(_diagonal(coupling)) for coupling in blocks])
    mu = _PERTURBATION / max(float(mean), 1 / min(problem.weights.values()))
    hessian = np.where(problem.observed > 0, problem.observed, mu)
    gaps = dict(zip(observed, np.diff([-1, *observed]), strict=True))
    match = [
        _root(coupling, gaps[k] * problem.weights[k]) if k in gaps else None
        for k, coupling in enumerate(blocks)
    ]
    return hessian, matched_schur(system, hessian, match)


def matched_schur(
    system: SaddlePoint, hessian: Array, match: Sequence[Block | Array | None]
) -> Callable[[Array], Array]:
    """Return the inverse of Ŝ₁ = (A + M₁) Ĥ⁻¹ (A* + M₁) in (15), given Ĥ and the blocks of M₁."""
    solve = _shifted(system, match)
    return lambda rhs: solve(hessian * solve(rhs), adjoint=True)


def p2(system: SaddlePoint) -> Operator:
    """Equation (19), with Ŝ₂ = (A* + H/τ) A⁻¹ (A + τ C).

    The powers of τ come from the paper's scaling Q = τh² of the constraint.
    """
    evolution, problem = system.iterate.evolution, system.iterate.problem
    tau, size = problem.equation.tau, problem.space.size
    left = _shifted(system, [np.full(size, w / tau) if w else None for w in problem.observed[:, 0]])
    right = _shifted(system, couplings(system, tau))
    return permuted(system, lambda rhs: right(evolution.apply(left(rhs, adjoint=True))))


def reduced(system: SaddlePoint) -> Operator:
    """P2 with Ŝ₂ = A*, which needs no factors beyond those of the transport equation.

    Only the middle equation is then left unsolved, so the Krylov method works, in effect, on the
    reduced Hessian R + J* A*⁻¹ H A⁻¹ J, preconditioned by R. Conjugate gradients apply.
    """
    return permuted(system, lambda rhs: system.iterate.evolution.solve(rhs, adjoint=True))


PRECONDITIONERS = {"p1": p1, "p1-triangular": p1_triangular, "p2": p2, "reduced": reduced}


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
    """Return the blocks of `factor` · C, as well as the discretisation can give them."""
    problem, equation = system.iterate.problem, system.iterate.problem.equation
    factor /= (1 + system.damping) * problem.beta * equation.tau
    scale, coupling = np.full(problem.space.size, factor), problem.space.matrices.coupling
    blocks = (coupling(y, equation.conservative, equation.tau) for y in system.iterate.state)
    return [scale * c if isinstance(c, np.ndarray) else c.scaled(scale) for c in blocks]


def _shifted(system: SaddlePoint, shifts: Sequence[Block | Array | None]) -> Callable[..., Array]:
    """Return the inverse of A, or of A* if `adjoint`, with a self-adjoint block
    diagonal matrix added.
    """
    equation = system.iterate.problem.equation
    step = equation.space.matrices.step
    pairs = zip(system.iterate.velocity, shifts, strict=True)
    return partial(sweep, [step(m, equation.conservative, equation.tau, s) for m, s in pairs])


def _diagonal(coupling: Block | Array) -> Array:
    return coupling if isinstance(coupling, np.ndarray) else coupling.diagonal()


def _root(coupling: Block | Array, factor: float) -> Block | Array:
    """(`factor` · C)^½ as in (16) where C is dense anyway, and else that of its diagonal."""
    if isinstance(coupling, np.ndarray) or not coupling.dense:
        return np.sqrt(factor * _diagonal(coupling))
    # Collocation leaves C unsymmetric, and a few of its eigenvalues just below zero.
    values, vectors = np.linalg.eig(factor * coupling.array.astype(np.float64))
    roots = np.sqrt(np.where(values.real < 0, -values, values))
    return coupling.of(np.real((vectors * roots) @ np.linalg.inv(vectors)))
