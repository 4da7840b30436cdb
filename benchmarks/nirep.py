"""Overlap against time on the NIREP brains: our presets and their peers, on the same two cores.

    python -m benchmarks.nirep run RESULTS.json --resolution full --programs default greedy
    python -m benchmarks.nirep show RESULTS.json --plot FILE.png

Each process is timed from its start to its written warp. `run` adds to RESULTS.json.
"""

import argparse
import json
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import common

PRESETS, PEERS = ("fast", "default", "accurate"), ("greedy", "demons", "ants")
BARE = ("--initial", "none", "--no-report")
FLAGS = {preset: ("--preset", preset) for preset in PRESETS} | {
    "bare": BARE,
    "one-rank": ("-j", "1"),
    "gauss-newton": ("--solver", "gauss-newton"),
}
LABELS = {"greedy": "greedy", "demons": "Demons", "ants": "ANTs SyN"}


def run(args: argparse.Namespace) -> None:
    results = json.loads(args.results.read_text()) if args.results.exists() else {}
    for subject, program in product(args.subjects, args.programs):
        fixed, moving, *labels = common.nirep(args.resolution, subject)
        with tempfile.TemporaryDirectory() as name:
            warp = Path(name, "warp.nii.gz")
            if program in PEERS:
                figures = common.peer(program, fixed, moving, warp)
            else:
                summary = common.register(fixed, moving, Path(name), *FLAGS[program])
                figures = {key: summary[key] for key in ("wall", "mb", "pde_solves", "time")}
            figures |= common.score(warp, fixed, *labels)
        print(args.resolution, subject, program, figures, flush=True)
        results.setdefault(args.resolution, {}).setdefault(program, {})[subject] = figures
        args.results.write_text(json.dumps(results, indent=1))


def mean(runs: dict, key: str, subjects: object = None) -> float:
    return float(np.mean([runs[subject][key] for subject in subjects or runs]))


def show(args: argparse.Namespace) -> None:
    results = json.loads(args.results.read_text())
    print(
        "| data | program | Dice by subject | mean | over greedy | sd log det | folds | seconds"
        " | × greedy | MB |"
    )
    print("|" + " --- |" * 10)
    for resolution, programs in results.items():
        greedy = programs["greedy"]
        for program, runs in programs.items():
            gain = mean(runs, "dice") - mean(greedy, "dice", runs)
            ratio = mean(runs, "wall") / mean(greedy, "wall", runs)
            cells = [
                resolution,
                LABELS.get(program, f"`{program}`"),
                " / ".join(f"{figures['dice']:.3f}" for figures in runs.values()),
                f"{mean(runs, 'dice'):.3f} | {gain:+.3f} | {mean(runs, 'spread'):.2f}",
                sum(figures["folds"] for figures in runs.values()),
                f"{mean(runs, 'wall'):.1f} | {ratio:.2f} | {mean(runs, 'mb'):.0f}",
            ]
            print("| " + " | ".join(map(str, cells)) + " |")
    if args.plot:
        plot(results, args.plot)


def plot(results: dict, path: Path) -> None:
    """Means over the subjects that every program of a panel has registered."""
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, len(results), figsize=(4.6 * len(results), 3.3), squeeze=False)
    for axes, (resolution, programs) in zip(panels[0], sorted(results.items()), strict=True):
        shown = {name: programs[name] for name in (*PRESETS, *PEERS) if name in programs}
        subjects = sorted(set.intersection(*map(set, shown.values())))
        spots = {
            n: (mean(r, "wall", subjects), mean(r, "dice", subjects)) for n, r in shown.items()
        }
        axes.plot(*zip(*(spots[n] for n in PRESETS if n in spots), strict=True), color="#1f6feb")
        for name, spot in spots.items():
            colour = "#1f6feb" if name in PRESETS else "#57606a"
            axes.plot(*spot, "o", color=colour)
            label = LABELS.get(name, name)
            axes.annotate(
                label,
                spot,
                (5, 4 if name == "accurate" else -11),
                textcoords="offset points",
                color=colour,
            )
        axes.set(xscale="log", xlabel="seconds on two cores", ylabel="mean Dice, 32 labels")
        axes.set_title(f"NIREP {', '.join(subjects)}, {resolution} resolution", fontsize=10)
        axes.set_xticks([2, 5, 10, 20, 50, 100])
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.margins(0.22, 0.15)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.tight_layout()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=("run", "show"))
    parser.add_argument("results", type=Path)
    parser.add_argument("--resolution", choices=("half", "full"), default="half")
    parser.add_argument("--subjects", nargs="+", default=["na02", "na03", "na10"])
    parser.add_argument(
        "--programs",
        nargs="+",
        choices=(*FLAGS, *PEERS),
        default=[*PRESETS, "greedy"],
        help='"bare" (no affine stage, no report), "one-rank" and "gauss-newton" vary the default',
    )
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    (run if arguments.action == "run" else show)(arguments)
