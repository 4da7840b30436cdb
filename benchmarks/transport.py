"""Iteration counts and accuracy of optimal transport. Prints Markdown tables.

    python -m benchmarks.transport p2|p1 [--sizes 8 16 32 64] [--betas ...] [--unscaled]
    python -m benchmarks.transport meshless [--time-steps 10] [--betas ...]
    python -m benchmarks.transport defaults

The meshless table and the real pictures of the last need CLAIRE_DATA.
"""

import argparse
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from PIL import Image
from scipy import sparse

import claire_mpi
from claire_mpi import options
from claire_mpi.optimal_transport import newton, preconditioners
from claire_mpi.optimal_transport.blocks import Block
from claire_mpi.optimal_transport.plan import Plan
from claire_mpi.optimal_transport.problem import Iterate
from claire_mpi.optimal_transport.settings import PRESETS, Settings
from claire_mpi.optimal_transport.solve import discretize, spaces

PAIRS = {
    "hands": ("fair/hands-T.jpg", "fair/hands-R.jpg"),
    "disc to C": ("fair/disc.jpg", "fair/c.jpg"),
    "histology": ("fair/HNSP-T.jpg", "fair/HNSP-R.jpg"),
    "Urban2": ("middlebury/Urban2/frame10.png", "middlebury/Urban2/frame11.png"),
}


def blob(size, position, width=0.1, ndim=2):
    x = np.meshgrid(*[(np.arange(size) + 0.5) / size] * ndim, indexing="ij")
    squares = (x[0] - position) ** 2 + sum((other - 0.5) ** 2 for other in x[1:])
    return np.exp(-squares / (2 * width**2))


def problem_of(pictures, **given):
    settings = options.build(Settings, PRESETS, preset="paper", **given)
    plan = Plan(pictures[0].shape, (1, 1), len(pictures), settings)
    (space,) = spaces(plan, pictures[0])
    return discretize(MPI.COMM_WORLD, plan, space, pictures), settings


def blob_problem(size, steps, tracking=False, **given):
    """A Gaussian that moves by a fifth of the box; when tracking, it is seen at every step."""
    positions = np.linspace(0.4, 0.6, steps + 1 if tracking else 2)
    return problem_of(
        [blob(size, x) for x in positions], time_steps=steps, resolution=size, **given
    )


def p1_with_exact_root(system):
    """P1 for tracking with the dense M₁ = (H C)^½ of Lemma 1, for small grids."""
    problem, roots = system.iterate.problem, []
    for weight, step in zip(problem.observed, system.iterate.jacobian.steps, strict=True):
        block = problem.space.coupling(*step)
        values, vectors = np.linalg.eigh(np.array([block @ e for e in np.eye(problem.space.size)]))
        values *= weight / ((1 + system.damping) * problem.beta * problem.timeline.tau)
        roots.append(Block.of(sparse.csr_matrix((vectors * values.clip(0) ** 0.5) @ vectors.T)))
    schur = preconditioners.matched_schur(system, problem.observed, roots)
    return lambda y, m, p: (y / problem.observed, system.smooth(m), schur(p))


def p2_with_gramian(system):
    """P2 with Ŝ₂ = (I + H Γ) A*, where Γ stands for the block of A⁻¹ C A*⁻¹ at an observed step.

    At rest and with y constant, that block is C Σ Dₜ²ᵏ, which C (I + τ I − Dₜ²)⁻¹ is close to.
    """
    problem, evolution = system.iterate.problem, system.iterate.evolution
    space = problem.space
    loss = space.identity.plus([space.averaging.times(space.averaging)], -1)
    loss = loss.plus([np.full(space.size, problem.timeline.tau)])
    steps = enumerate(zip(problem.observed[:, 0], preconditioners.couplings(system), strict=True))
    factors = {k: loss.plus([coupling], weight) for k, (weight, coupling) in steps if weight}

    def schur(rhs):
        for k, factor in factors.items():
            rhs[k] = factor.solve(loss @ rhs[k])
        return evolution.solve(rhs, adjoint=True)

    return preconditioners.permuted(system, schur)


class Unsolved(Exception):
    """The Krylov method reached its limit."""


def counts(problem, settings):
    """The Krylov iterations of each step, and why the steps ended."""
    found = []

    def note(step):
        found.append(step.krylov_iterations)
        if found[-1] >= settings.max_krylov_iterations:
            raise Unsolved

    try:
        _, reason = newton.minimize(Iterate(problem, problem.rest()), settings, note)
    except Unsolved:
        reason = "unsolved"
    return found, reason


def cell(found, reason):
    """The first step's iterations, their mean, and the steps, with + if these were cut off."""
    if reason == "unsolved":
        return (
            f"> {found[0]}"
            if len(found) == 1
            else f"{found[0]}, > {found[-1]} in step {len(found)}"
        )
    return f"{found[0]}, {np.mean(found):.0f} ({len(found)}{'' if reason == 'tolerance' else '+'})"


def row(*cells):
    if MPI.COMM_WORLD.rank == 0:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def head(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def grids(args):
    """The two experiments of the paper's section 6.1, with its weights and inner tolerances."""
    given = {"max_iterations": args.max_iterations, "tolerance": 1e-2, "krylov": args.krylov}
    if args.table == "p1":
        given |= {"tracking": True, "preconditioner": "p1", "delta": 1e-3, "gamma": 10}
        given |= {"krylov_tolerance": 1e-3}
    if args.preconditioner:
        given["preconditioner"] = args.preconditioner
    if args.regularizer:
        given["regularizer"] = args.regularizer
    if args.exact_root:
        PETSc.Options()["mat_no_inode"] = True  # PETSc 3.18 crashes on full sparse blocks.
        preconditioners.PRECONDITIONERS["p1"] = p1_with_exact_root
    if args.gramian:
        preconditioners.PRECONDITIONERS["p2"] = p2_with_gramian
    betas = args.betas or [1e-1, 1e-2, 1e-3, 1e-4]
    head("grid", *(f"β = {beta:g}" for beta in betas))
    for n in args.sizes:
        scale = n**2 if args.unscaled else 1
        runs = (counts(*blob_problem(n, n, beta=scale * b, **given)) for b in betas)
        row(f"{n}³", *(cell(*run) for run in runs))


def meshless(args):
    """The paper's Table 1: the first three steps, towards a linear blend of two video frames."""
    folder = Path(os.environ["CLAIRE_DATA"]) / "middlebury" / "RubberWhale"
    first, last = (
        np.asarray(Image.open(folder / name).convert("L").reduce(2), float)
        for name in ("frame10.png", "frame11.png")
    )
    last = last * first.sum() / last.sum()
    blend = [first + t * (last - first) for t in np.linspace(0, 1, args.time_steps + 1)]
    betas = args.betas or [1, 1e-1, 1e-2, 1e-3]
    given = {"centres": 500, "regularizer": "h1", "time_steps": args.time_steps}
    given |= {"preconditioner": args.preconditioner or "p1"}
    given |= {"krylov": "gmres", "krylov_tolerance": 1e-4}
    head("δ", "centres", *(f"β = {beta:g}" for beta in betas))
    for delta in args.deltas:
        pictures = blend if delta else [first, last]
        problem, settings = problem_of(pictures, delta=delta or None, max_iterations=3, **given)
        runs = (counts(replace(problem, beta=beta), settings) for beta in betas)
        cells = (cell(*run) if run[1] == "unsolved" else f"{np.mean(run[0]):.1f}" for run in runs)
        row(f"{delta:g}", problem.space.size, *cells)


def defaults(args):
    cases = {
        f"blob, σ = {width}": (blob(n, 0.4, width, ndim), blob(n, 0.6, width, ndim))
        for n, width, ndim in [(256, 0.1, 2), (64, 0.03, 2), (48, 0.12, 3)]
    }
    if "CLAIRE_DATA" in os.environ:
        folder = Path(os.environ["CLAIRE_DATA"])
        cases |= {name: [folder / file for file in pair] for name, pair in PAIRS.items()}
    head("pair", "voxels", "mismatch left", "mass error", "negative mass", "steps", "seconds", "MB")
    for name, pair in cases.items():
        result = claire_mpi.transport(*pair, quiet=True)
        summary = result.summary
        row(
            name,
            " × ".join(map(str, result.density.shape[:0:-1])),
            f"{summary['relative_mismatch']:.1%}",
            f"{summary['mass_error']:.0e}",
            f"{summary['negative_mass']:.2%}",
            f"{summary['iterations']}{'' if summary['converged'] else '+'}",
            f"{summary['seconds']:.1f}",
            f"{summary['peak_mb_per_rank']:.0f}",
        )


def main():
    tables = {"p2": grids, "p1": grids, "meshless": meshless, "defaults": defaults}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--sizes", type=int, nargs="+", default=[8, 16, 32, 64])
    parser.add_argument("--betas", type=float, nargs="+")
    parser.add_argument("--unscaled", action="store_true", help="W = I, in place of W = h² I")
    parser.add_argument("--max-iterations", type=int, default=30)
    parser.add_argument("--time-steps", type=int, default=10)
    parser.add_argument("--deltas", type=float, nargs="+", default=[0, 0.1, 1, 10])
    parser.add_argument("--preconditioner", help="in place of the table's own")
    parser.add_argument("--regularizer", help="for the tables p1 and p2")
    parser.add_argument("--krylov", default="gmres", help="for the tables p1 and p2")
    parser.add_argument("--exact-root", action="store_true", help="equation (16) in P1")
    parser.add_argument("--gramian", action="store_true", help="another Schur complement in P2")
    args = parser.parse_args()
    tables[args.table](args)


if __name__ == "__main__":
    main()
