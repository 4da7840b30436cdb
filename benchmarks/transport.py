"""Iteration counts and accuracy of optimal transport. Prints Markdown tables.

    python -m benchmarks.transport p2 [--sizes 8 16 32] [--betas ...] [--cell-volume]
    python -m benchmarks.transport p1 [--deltas ...] [--preconditioner p1-triangular]
    python -m benchmarks.transport meshless [--time-steps 10] [--betas ...]
    python -m benchmarks.transport defaults
    python -m benchmarks.transport volume [--sizes 128] [--resolution 24]

Only the last two use several ranks. p1, meshless and the real pictures need CLAIRE_DATA.
"""

import argparse
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI
from PIL import Image

import claire_mpi
from claire_mpi import options
from claire_mpi.optimal_transport import all_at_once, newton, preconditioners
from claire_mpi.optimal_transport.plan import Plan
from claire_mpi.optimal_transport.problem import Iterate
from claire_mpi.optimal_transport.settings import PRESETS, Settings
from claire_mpi.optimal_transport.solve import discretize, spaces
from claire_mpi.parallel.grid import Grid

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
    grid = Grid(MPI.COMM_SELF, plan.shape, float, plan.lengths)
    (space,) = spaces(plan, grid, pictures[0])
    return discretize(plan, space, grid, pictures), settings


def blob_problem(size, steps, **given):
    """A Gaussian that moves by a fifth of the box."""
    return problem_of(
        [blob(size, x) for x in (0.4, 0.6)], time_steps=steps, resolution=size, **given
    )


def p2_with_gramian(system):
    """P2 with Ŝ₂ = (I + H Γ) A*, where Γ stands for the block of A⁻¹ C A*⁻¹ at an observed step.

    At rest and with y constant, that block is C Σ Dₜ²ᵏ, which C (I + τ I − Dₜ²)⁻¹ is close to.
    """
    problem, evolution = system.iterate.problem, system.iterate.evolution
    space, size = problem.space.matrices, problem.space.size
    loss = space.identity.plus([space.averaging.times(space.averaging)], -1)
    loss = loss.plus([np.full(size, problem.equation.tau)])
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
    """The Krylov iterations of each step, why the steps ended, and the misfit left."""
    found = []

    def note(step):
        found.append(step.krylov_iterations)
        if found[-1] >= settings.max_krylov_iterations:
            raise Unsolved

    minimize = all_at_once.minimize if settings.all_at_once else newton.minimize
    start = Iterate(problem, problem.rest())
    try:
        last, reason = minimize(start, settings, note)
    except Unsolved:
        return found, "unsolved", None
    return found, reason, (last.misfit / start.misfit) ** 0.5


def cell(found, reason, left):
    """The first step's iterations, their mean, the steps, and the rms misfit against rest's."""
    if reason == "unsolved":
        return f"{found[0]}, > {found[-1]} in step {len(found)}" if found[1:] else f"> {found[0]}"
    ending = {"tolerance": "", "max-iterations": "+", "no-decrease": ", diverged"}[reason]
    return f"{found[0]}, {np.mean(found):.0f} ({len(found)}{ending}); {left:.0%}"


def row(*cells):
    if MPI.COMM_WORLD.rank == 0:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def head(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def chosen(args, preconditioner):
    """The options that the two experiments of the paper's section 6.1 share."""
    return {
        "preconditioner": args.preconditioner or preconditioner,
        "krylov": args.krylov,
        "max_iterations": args.max_iterations,
        "unit_weights": not args.cell_volume,
        "all_at_once": not args.controlled,
    }


def p2(args):
    """The paper's Figure 4: a final-time term, on n × n points in n steps."""
    if args.gramian:
        preconditioners.PRECONDITIONERS["p2"] = p2_with_gramian
    betas = args.betas or [1e-1, 1e-2, 1e-3, 1e-4]
    head("n", *(f"β = {beta:g}" for beta in betas))
    for n in args.sizes or [8, 16, 32]:
        row(n, *(cell(*counts(*blob_problem(n, n, beta=b, **chosen(args, "p2")))) for b in betas))


def p1(args):
    """The paper's Figure 5: a picture at each of 10 steps, here a blend of two radiographs."""
    folder = Path(os.environ["CLAIRE_DATA"])
    given = chosen(args, "p1") | {"gamma": 10, "krylov_tolerance": 1e-3, "tolerance": 1e-2}
    deltas = args.deltas or [1e-3, 1e-2, 1e-1, 1, 10]
    head("n", *(f"δ = {delta:g}" for delta in deltas))
    for n in args.sizes or [100]:
        pair = [Image.open(folder / name).convert("L").resize((n, n)) for name in PAIRS["hands"]]
        frames, given["resolution"] = blend(*np.array(pair, float), 10), n
        row(
            n,
            *(cell(*counts(*problem_of(frames, time_steps=10, delta=d, **given))) for d in deltas),
        )


def blend(first, last, steps):
    """Pictures of one mass that fade from the first to the last."""
    last = last * first.sum() / last.sum()
    return [first + t * (last - first) for t in np.linspace(0, 1, steps + 1)]


def meshless(args):
    """The paper's Table 1: the first three steps, towards a linear blend of two video frames."""
    folder = Path(os.environ["CLAIRE_DATA"]) / "middlebury" / "RubberWhale"
    first, last = (
        np.asarray(Image.open(folder / name).convert("L").reduce(2), float)
        for name in ("frame10.png", "frame11.png")
    )
    frames = blend(first, last, args.time_steps)
    betas = args.betas or [1, 1e-1, 1e-2, 1e-3]
    given = {"centres": 500, "regularizer": "h1", "time_steps": args.time_steps}
    given |= {"preconditioner": args.preconditioner or "p1"}
    given |= {"krylov": "gmres", "krylov_tolerance": 1e-4, "all_at_once": False}
    head("δ", "centres", *(f"β = {beta:g}" for beta in betas))
    for delta in args.deltas or [0, 0.1, 1, 10]:
        pictures = frames if delta else [frames[0], frames[-1]]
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


def volume(args):
    """A blob in a cube, for comparing numbers of ranks."""
    head("side", "ranks", "mismatch left", "steps", "seconds", "MB a rank")
    for n in args.sizes or [128]:
        pair = (np.float32(blob(n, x, 0.12, 3)) for x in (0.4, 0.6))
        how = {"resolution": args.resolution, "max_iterations": args.max_iterations}
        summary = claire_mpi.transport(*pair, quiet=True, **how).summary
        figures = f"{summary['seconds']:.1f}", f"{summary['peak_mb_per_rank']:.0f}"
        row(
            n,
            summary["ranks"],
            f"{summary['relative_mismatch']:.1%}",
            summary["iterations"],
            *figures,
        )


def main():
    tables = {table.__name__: table for table in (p2, p1, meshless, defaults, volume)}
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("table", choices=tables)
    add("--sizes", type=int, nargs="+")
    add("--betas", type=float, nargs="+")
    add("--deltas", type=float, nargs="+")
    add("--max-iterations", type=int, default=30)
    add("--time-steps", type=int, default=10, help="for meshless")
    add("--resolution", type=int, help="for volume")
    add("--preconditioner", help="in place of the table's own")
    add("--krylov", default="cgs", help="for p1 and p2")
    add("--cell-volume", action="store_true", help="W = h² I, in place of W = I")
    add("--controlled", action="store_true", help="our outer iteration, in place of the paper's")
    add("--gramian", action="store_true", help="another Schur complement in P2")
    args = parser.parse_args()
    tables[args.table](args)


if __name__ == "__main__":
    main()
