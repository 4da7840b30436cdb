"""Model error of the drivers on waveform inversion, at a budget of 100 PDE solves.

    python -m benchmarks.waveform DIR [--tuned]        (or under mpirun)

All drivers share one objective. With --tuned, each is first tuned over the same grid, on a layout
and noise of another seed. Finished runs are kept in DIR, so an interrupted benchmark goes on where
it stopped.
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
LAYOUTS = [("clustered", 5), ("uniform", 8), ("clustered", 25), ("uniform", 25)]
NOISES = [0.01, 0.1, 1.0]

# The regularizer's weight is strength · noise / length, so that the strength alone sets the
# prior's variance. Every pair is tried, and then each driver's own options in turn.
STRENGTHS = [1000, 300, 100]
LENGTHS = [10, 5]
OWN = {
    "gogn": {},
    "nonlinear-cg": {},
    "lbfgs": {"history": [5, 20]},
    "gauss-newton": {"max_krylov_iterations": [10, 4]},
    "gogn-hybrid": {"gogn_iterations": [10, 25], "max_krylov_iterations": [10, 4]},
}
# The strength and length that tuning gives to GOGN, and those that it gives to its best rivals.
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


def tune(folder, solver):
    def error(settings):
        return inversion(folder, ("clustered", 5, 0.1, 1), solver, **settings)[1][-1].model_error

    def choose(candidates):
        """The first within 2% of the best: of near equals, the most strongly regularized."""
        least = min(map(error, candidates))
        return next(settings for settings in candidates if error(settings) <= 1.02 * least)

    own = {name: values[0] for name, values in OWN[solver].items()}
    best = choose([{"strength": s, "length": n, **own} for s in STRENGTHS for n in LENGTHS])
    for name, values in OWN[solver].items():
        best = choose([best | {name: value} for value in values])
    say(f"{solver}: {best}, error {error(best):.3f}")
    return best


def say(text):
    if COMM.rank == 0:
        print(text, flush=True)


def shared_table(folder, solvers):
    say("Each cell: model error after 30 PDE solves, and at the end; objective over the least\n")
    say(f"| layout | strength, ℓ | {' | '.join(solvers)} |\n" + "| --- " * (len(solvers) + 2) + "|")
    for name, sources in LAYOUTS[:2]:
        for strength, length in SHARED:
            case, models, records = (name, sources, 0.1, 0), {}, {}
            for solver in solvers:
                own = {key: values[0] for key, values in OWN[solver.split()[0]].items()}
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
                picture = folder / f"shared-{name}-{strength}.png"
                draw(survey, TRUTH, *shown).savefig(picture, dpi=75)


def tuned_table(folder):
    tuned = {solver: tune(folder, solver) for solver in OWN}

    say("\nEach cell: relative model error at the budget (and after 30 PDE solves)\n")
    say("| layout | sources | noise | " + " | ".join(OWN) + " |\n" + "| --- " * 8 + "|")
    for name, sources in LAYOUTS:
        for noise in NOISES:
            case, models, records, cells = (name, sources, noise, 0), {}, {}, []
            for solver, settings in tuned.items():
                models[solver], records[solver] = inversion(folder, case, solver, **settings)
                early = next(
                    (r for r in records[solver] if r.pde_solves >= 30), records[solver][-1]
                )
                cells.append(f"{records[solver][-1].model_error:.3f} ({early.model_error:.2f})")
            say(f"| {name} | {sources} | {noise:g} | " + " | ".join(cells) + " |")
            picture = folder / f"waveform-{name}-{sources}-{noise:g}.png"
            if not COMM.bcast(picture.exists()):
                survey = experiment(*case)[0].survey
                if COMM.rank == 0:
                    draw(survey, TRUTH, models, records).savefig(picture, dpi=75)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("--tuned", action="store_true", help="give each driver its own objective")
    parser.add_argument("--solvers", nargs="+", default=[*OWN, QUASI_NEWTON], help="when shared")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    if args.tuned:
        tuned_table(args.folder)
    else:
        shared_table(args.folder, args.solvers)
