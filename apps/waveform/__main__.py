"""Recover a 2D model of wave speed from simulated, noisy seismograms.

Run it as `mpirun -n 2 python -m apps.waveform -o DIR`; the ranks share the sources.
"""

import argparse
import json
import math
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from apps.ranks import main, together
from apps.waveform.inversion import Inversion, Record, invert, observe
from apps.waveform.survey import LAYOUTS, Array, Survey, layout, read_layout, read_speeds, smiley
from apps.waveform.wave import Propagator
from claire_mpi import InputError
from claire_mpi.optimize import SOLVERS

FILES = ("speeds.npz", "inversion.png", "summary.json")


def arguments() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m apps.waveform", description=__doc__)
    add, positive, count = parser.add_argument, _number(float, 1e-9), _number(int, 1)
    add("-o", "--output", required=True, type=Path, metavar="DIR", help="folder for the results")
    add("--overwrite", action="store_true", help="replace the results in DIR")
    solvers = [name for name in SOLVERS if name != "newton"]
    add("--solver", nargs="+", choices=solvers, default=["gogn"], metavar="NAME",
        help=f"one or more of {', '.join(solvers)} (gogn)")  # fmt: skip
    add("--quasi-newton", action="store_true", help="precondition Gauss-Newton as the paper does")
    add("--budget", type=count, default=100, help="PDE solves for each solver (100)")
    add("--model", metavar="FILE.npy", help="true speeds in km/s, rows along y (a face)")
    add("--layout", default="clustered", help="uniform, clustered (default) or a kind,x,y CSV file")
    add("--sources", type=count, help="sources of a built-in layout (uniform: 8, clustered: 5)")
    add("--noise", type=_number(float, 0), default=0.1, help="relative noise level (0.1)")
    add("--seed", type=_number(int, 0), default=0, help="of the layout and the noise (0)")
    add("--weight", type=positive, default=6.0, help="of the regularizer (6)")
    add("--length", type=positive, default=5.0, help="over which it smooths, in km (5)")
    add("--speed", type=positive, help="of the uniform start, in km/s (the model's median)")
    add("--spacing", type=positive, default=Survey.spacing, help="of the grid, in km (2.4)")
    add("--frequency", type=positive, default=Survey.frequency, help="of the wavelet, in Hz (0.1)")
    add("--duration", type=positive, default=200.0, help="of the records, in seconds (200)")
    return parser


def set_up(args: argparse.Namespace) -> tuple[Propagator, Array]:
    """The propagator for the survey that the arguments describe, and the true model."""
    if args.model is None:
        speeds = Survey.speed * (1 + smiley(Survey.shape))
    else:
        speeds = read_speeds(args.model)
    interval = 0.1 / args.frequency
    survey = Survey(
        sources=np.empty((0, 2)),
        receivers=np.empty((0, 2)),
        shape=(speeds.shape[0], speeds.shape[1]),
        spacing=args.spacing,
        speed=args.speed or float(np.median(speeds)),
        frequency=args.frequency,
        samples=round(args.duration / interval),
        interval=interval,
    )
    if args.layout in LAYOUTS:
        fractions = layout(args.layout, args.sources or LAYOUTS[args.layout], args.seed)
        sources, receivers = (survey.extent * part for part in fractions)
    elif args.sources:
        raise InputError(f"{args.layout}: a layout file has its own sources; leave out --sources")
    else:
        sources, receivers = read_layout(args.layout, survey.extent)
    if (cells := speeds.min() / args.frequency / args.spacing) < 5:
        raise InputError(
            f"the slowest wavelength spans {cells:.2g} cells and needs 5: lower --frequency or "
            "--spacing, and give speeds in km/s"
        )
    if survey.samples < 20:
        raise InputError("--duration must cover two periods of --frequency")
    survey = replace(survey, sources=sources, receivers=receivers)
    return Propagator(survey, fastest=speeds.max()), speeds / survey.speed - 1


def run(comm: MPI.Comm, args: argparse.Namespace) -> None:
    with together(comm):
        propagator, truth = set_up(args)
        if comm.rank == 0:
            _claim(args.output, args.overwrite)
    observations = observe(comm, propagator, truth, args.noise, args.seed)
    problem = Inversion(comm, propagator, observations, args.weight, args.length, args.quasi_newton)

    def say(text: str) -> None:
        if comm.rank == 0:
            print(text, flush=True)

    def show(record: Record) -> None:
        say("{:10d}  {:11.4f}  {:8.2e}  {:.6g}".format(*record))

    models, records, reasons = {}, {}, {}
    for solver in dict.fromkeys(args.solver):
        say(f"{solver}\nPDE solves  model error  gradient  objective")
        outcome, records[solver] = invert(problem, args.budget, show, solver=solver)
        models[solver], reasons[solver] = outcome.evaluation.model, outcome.stop_reason
        say(f"stopped: {outcome.stop_reason}")
        del outcome  # it holds the wave fields
    with together(comm):
        if comm.rank == 0:
            _write(args, propagator.survey, truth, models, records, reasons)
    say(f"wrote {', '.join(FILES)} in {args.output}")


def _claim(folder: Path, overwrite: bool) -> None:
    """Find out before the work whether its results can be written."""
    if not overwrite and any((folder / name).exists() for name in FILES):
        raise InputError(f"{folder}: holds results already; --overwrite replaces them")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None


def _write(
    args: argparse.Namespace,
    survey: Survey,
    truth: Array,
    models: dict[str, Array],
    records: dict[str, list[Record]],
    reasons: dict[str, str],
) -> None:
    from apps.waveform.pictures import draw

    solvers = {
        name: {"stop_reason": reasons[name], "history": [record._asdict() for record in curve]}
        for name, curve in records.items()
    }
    summary = {"format_version": 1, "settings": vars(args), "solvers": solvers}
    speeds: dict[str, Any] = {name: survey.speed * (1 + model) for name, model in models.items()}
    with tempfile.TemporaryDirectory(dir=args.output) as draft:
        np.savez(Path(draft, "speeds.npz"), **speeds)
        draw(survey, truth, models, records).savefig(Path(draft, "inversion.png"))
        Path(draft, "summary.json").write_text(json.dumps(summary, indent=1, default=str))
        for name in FILES:
            Path(draft, name).replace(args.output / name)


def _number(kind: Callable[[str], float], least: float) -> Callable[[str], float]:
    def number(word: str) -> float:
        if not least <= kind(word) < math.inf:
            raise argparse.ArgumentTypeError(f"must be finite and at least {least:g}, not {word}")
        return kind(word)

    return number


if __name__ == "__main__":
    sys.exit(main("waveform", arguments(), run))
