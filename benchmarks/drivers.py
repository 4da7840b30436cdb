"""PDE solves and time that each driver needs for the same reduction of a registration's gradient.

    python -m benchmarks.drivers compare DIR [--only na02 histology]
    python -m benchmarks.drivers sweep DIR

The model is the preset "claire". Images come from the folder that CLAIRE_DATA names. Finished runs
are kept in DIR, so an interrupted benchmark goes on where it stopped.
"""

import argparse
import json
import os
from functools import cache
from pathlib import Path
from time import process_time

import numpy as np

from claire_mpi.cli.launch.rank import keep_freed_memory
from claire_mpi.optimize import minimize
from claire_mpi.parallel.communicator import communicator
from claire_mpi.registration.images.pairs import Pair, Side, open_files
from claire_mpi.registration.method import resolve
from claire_mpi.registration.model.objective import Objective

COMM = communicator()
TOLERANCE = 2e-3
MOST_SOLVES = 3000


def brains(name, coarsening, beta):
    return ("nirep/half/na01.nii.gz", f"nirep/half/{name}.nii.gz", coarsening), {"beta": beta}


def pictures(name, coarsening, **model):
    # With the preset's steps and smoothing, the gradient is less accurate than the tolerance.
    files = f"fair/{name}-R.jpg", f"fair/{name}-T.jpg", coarsening
    return files, {"beta": 1e-3, "time_steps": 8, "smoothing": 2.0, **model}


CASES = {
    "na02, β = 1e-2": brains("na02", 2, 1e-2),
    "na03, β = 1e-2": brains("na03", 2, 1e-2),
    "na02, β = 1e-3": brains("na02", 2, 1e-3),
    "na03, β = 1e-3": brains("na03", 2, 1e-3),
    "na02, β = 3e-4": brains("na02", 2, 3e-4),
    "na03, β = 3e-4": brains("na03", 2, 3e-4),
    "histology, advection": pictures("HNSP", 4),
    "histology, incompressible": pictures("HNSP", 4, regularizer="incompressible"),
    "histology, mass-preserving": pictures("HNSP", 4, model="continuity"),
}
SWEEP_CASES = {
    "na10, β = 1e-3": brains("na10", 4, 1e-3),
    "na10, β = 1e-2": brains("na10", 4, 1e-2),
    "hands, mass-preserving": pictures("hands", 2, model="continuity"),
    "hands, incompressible": pictures("hands", 2, regularizer="incompressible"),
}
DRIVERS = {
    "gradient-descent": {"solver": "gradient-descent"},
    "gogn": {"solver": "gogn"},
    "nonlinear-cg": {"solver": "nonlinear-cg"},
    "anderson": {"solver": "anderson"},
    "ga-ngmres": {"solver": "ga-ngmres"},
    "lbfgs": {"solver": "lbfgs"},
    "gogn-hybrid": {"solver": "gogn-hybrid"},
    "newton": {"solver": "newton"},
    "gauss-newton": {"solver": "gauss-newton"},
    "gauss-newton, two-level": {"solver": "gauss-newton", "preconditioner": "two-level"},
}


@cache
def level(fixed, moving, coarsening, model, smoothing):
    settings, data = resolve(preset="claire", model=model), Path(os.environ["CLAIRE_DATA"])
    sides = open_files(data / fixed, data / moving, settings, COMM)
    pair = Pair(*(Side.read(side, settings, COMM) for side in sides), settings)
    images = pair.level(pair.domain(np.eye(4)), np.eye(4))
    return images.resized([n // coarsening for n in images.grid.shape]).smoothed(smoothing)


def solve(files, registration, **options):
    """The figures of one run, with its history of (PDE solves, relative gradient norm)."""
    base = {"preset": "claire", "gradient_norm": "dual", "preconditioner": "spectral"}
    settings = resolve(**base | registration)
    images, history = level(*files, settings.model, settings.smoothing), []
    with Objective(images, settings, settings.beta, images.grid.shape) as objective:

        def note(iterate):
            history.append((objective.work["pde_solves"], iterate.relative_gradient_norm))
            return "too many solves" if history[-1][0] >= MOST_SOLVES else None

        options = {"tolerance": TOLERANCE, "max_iterations": MOST_SOLVES} | options
        began = process_time()
        outcome = minimize(
            objective, objective.space.zero(), solver=settings.solver, callback=note, **options
        )
        return {
            "seconds": process_time() - began,
            "solves": objective.work["pde_solves"],
            "gradients": outcome.counters.gradients,
            "objective": outcome.value,
            "converged": outcome.converged,
            "history": history,
        }


def kept(folder, name, *arguments, **options):
    """`solve`, unless the folder has its result."""
    path = folder / f"{name}.json"
    if not COMM.bcast(path.exists()):
        figures = solve(*arguments, **options)
        if COMM.rank == 0:
            (folder / "draft").write_text(json.dumps(figures))
            (folder / "draft").replace(path)
        COMM.Barrier()
    return json.loads(path.read_text())


def table(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    if COMM.rank == 0:
        print(
            f"\n{title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n"
        )


def solves(run):
    return f"{run['solves']}" + "*" * (not run["converged"])


def compare(folder, only):
    runs = {
        case: {
            name: kept(folder, f"{case}, {name}", files, model | driver)
            for name, driver in DRIVERS.items()
        }
        for case, (files, model) in CASES.items()
        if any(text in case for text in only)
    }
    cells = {
        "PDE solves (*: stopped short of the tolerance)": lambda run, case: solves(run),
        "Processor time over that of L-BFGS": lambda run, case: (
            f"{run['seconds'] / case['lbfgs']['seconds']:.2f}"
        ),
        "Objective above the lowest, in percent": lambda run, case: (
            f"{100 * (run['objective'] / min(r['objective'] for r in case.values()) - 1):.1f}"
        ),
        "Gradients": lambda run, case: run["gradients"],
    }
    for title, cell in cells.items():
        rows = [[name, *(cell(case[name], case) for case in runs.values())] for name in DRIVERS]
        table(title, ["driver", *runs], rows)
    if COMM.rank == 0:
        draw(runs).savefig(folder / "drivers.png", dpi=75)


def draw(runs):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15, 7), layout="constrained")
    axes = figure.subplots(2, 5, sharey=True).ravel()
    for axis, (case, results) in zip(axes, runs.items(), strict=False):
        for name, run in results.items():
            counts, norms = np.transpose(run["history"])
            width = 2.5 if name == "ga-ngmres" else 1.2
            axis.loglog(counts, np.minimum.accumulate(norms), label=name, linewidth=width)
        axis.axhline(TOLERANCE, color="gray", linestyle=":")
        axis.set(title=case, xlabel="PDE solves")
    for axis in axes[len(runs) :]:
        axis.axis("off")
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.supylabel("least relative gradient norm so far")
    return figure


def sweep(folder):
    periods = [(1, 0), (1, 2), (1, 4), (1, 8), (2, 4), (4, 2)]
    grid = [("ga-ngmres", w, *period) for w in (5, 10, 20) for period in periods]
    grid += [("anderson", w, *period) for w in (5, 10) for period in periods[:3]]
    rows = []
    for solver, *numbers in grid:
        options = dict(zip(("window", "accelerated_steps", "plain_steps"), numbers, strict=True))
        runs = [
            kept(
                folder, f"{case}, {solver} {numbers}", files, model | {"solver": solver}, **options
            )
            for case, (files, model) in SWEEP_CASES.items()
        ]
        mean = np.exp(np.mean(np.log([run["solves"] for run in runs])))
        rows.append([solver, *numbers, *map(solves, runs), f"{mean:.1f}"])
    table("PDE solves", ["driver", "w", "σ", "τ", *SWEEP_CASES, "geometric mean"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("compare", "sweep"))
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("--only", nargs="+", default=[""], help="compare the cases so named")
    args = parser.parse_args()
    if "CLAIRE_DATA" not in os.environ:
        parser.error("set CLAIRE_DATA to the folder that holds nirep/ and fair/")
    args.folder.mkdir(parents=True, exist_ok=True)
    keep_freed_memory()
    if args.job == "sweep":
        sweep(args.folder)
    else:
        compare(args.folder, args.only)


if __name__ == "__main__":
    main()
