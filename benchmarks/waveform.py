"""Model error of five drivers on waveform inversion, at a budget of 100 PDE solves.

    python -m benchmarks.waveform DIR        (or under mpirun)

Every driver is first tuned over the same grid, on a layout and noise of another seed. Finished
runs are kept in DIR, so an interrupted benchmark goes on where it stopped.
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
        problem = Inversion(COMM, *experiment(*case), strength * case[2] / length, length)
        outcome, records = invert(problem, BUDGET, solver=solver, **options)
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="DIR")
    args = parser.parse_args()
    folder = args.folder
    folder.mkdir(parents=True, exist_ok=True)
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
    main()
