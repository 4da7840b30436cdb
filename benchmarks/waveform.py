"""Model error of the drivers on waveform inversion, at a budget of 100 PDE solves.

    python -m benchmarks.waveform DIR        (or under mpirun)

All drivers share one objective. Finished runs are kept in DIR, so an interrupted benchmark goes on
where it stopped.
"""

import argparse
from functools import lru_cache
from pathlib import Path

import numpy as np
from mpi4py import MPI

from apps.waveform.inversion import Inversion, Record, invert, observe
from apps.waveform.pictures import draw
from apps.waveform.survey import Survey, layout, smiley
from apps.waveform.wave import Propagator

COMM = MPI.COMM_WORLD
TRUTH = smiley(Survey.shape)
BUDGET = 100
LAYOUTS = [("clustered", 5), ("uniform", 8)]
OWN = {
    "gogn": {},
    "nonlinear-cg": {},
    "lbfgs": {"history": 5},
    "gauss-newton": {"max_krylov_iterations": 10},
    "gogn-hybrid": {"gogn_iterations": 10, "max_krylov_iterations": 10},
}
# The regularizer's weight is strength · noise / length, so that the strength alone sets the
# prior's variance. The first strength and length suit GOGN, and the second its best rivals.
SHARED = [(100, 5), (300, 10)]
QUASI_NEWTON = "gauss-newton --quasi-newton"


@lru_cache(maxsize=1)
def experiment(name, sources, noise, seed):
    extent = Survey.spacing * Survey.shape[0]
    propagator = Propagator(Survey(*(extent * part for part in layout(name, sources, seed))))
    return propagator, observe(COMM, propagator, TRUTH, noise, seed)


def inversion(folder, case, solver, length, strength, **options):
    """The recovered model and the convergence records of one run."""
    path = folder / (
        "_".join(map(str, [*case, solver, length, strength, *options.values()])) + ".npz"
    )
    if not COMM.bcast(path.exists()):
        weight = strength * case[2] / length
        problem = Inversion(COMM, *experiment(*case), weight, length, solver == QUASI_NEWTON)
        outcome, records = invert(problem, BUDGET, solver=solver.split()[0], **options)
        if COMM.rank == 0:
            np.savez(folder / "draft.npz", model=outcome.evaluation.model, records=records)
            (folder / "draft.npz").replace(path)
        COMM.Barrier()
    with np.load(path) as stored:
        return stored["model"], [Record(*row) for row in stored["records"]]


def say(text):
    if COMM.rank == 0:
        print(text, flush=True)


def table(folder, solvers):
    say("Each cell: model error after 30 PDE solves, and at the end; objective over the least\n")
    say(f"| layout | strength, ℓ | {' | '.join(solvers)} |\n" + "| --- " * (len(solvers) + 2) + "|")
    for name, sources in LAYOUTS:
        for strength, length in SHARED:
            case, models, records = (name, sources, 0.1, 0), {}, {}
            for solver in solvers:
                own = OWN[solver.split()[0]]
                models[solver], curve = inversion(folder, case, solver, length, strength, **own)
                records[solver] = [record for record in curve if record.pde_solves <= BUDGET]
            least = min(curve[-1].objective for curve in records.values())
            cells = (
                f"{[r for r in curve if r.pde_solves <= 30][-1].model_error:.2f},"
                f" {curve[-1].model_error:.3f}; {curve[-1].objective / least:.3f}"
                for curve in records.values()
            )
            say(f"| {name}, {sources} | {strength}, {length} | {' | '.join(cells)} |")
            survey = experiment(*case)[0].survey
            if COMM.rank == 0:
                shown = [{s: runs[s] for s in solvers if s in OWN} for runs in (models, records)]
                picture = folder / f"{name}-{strength}.png"
                draw(survey, TRUTH, *shown).savefig(picture, dpi=75)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("--solvers", nargs="+", default=[*OWN, QUASI_NEWTON])
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    table(args.folder, args.solvers)
