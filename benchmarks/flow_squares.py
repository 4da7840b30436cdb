"""The square experiments of section 4.1 of the optical-flow paper, in steps rather than seconds.

    python -m benchmarks.flow_squares [convergence|alpha|size|noise|literal ...] [--picture FILE]

All use the paper's energy on one periodic grid, without a pyramid.
"""

import argparse

import numpy as np
from mpi4py import MPI
from scipy import ndimage

from claire_mpi.optical_flow.pyramid import Level
from claire_mpi.optical_flow.settings import PRESETS, FlowSettings
from claire_mpi.optical_flow.solve import iterates
from claire_mpi.options import build
from claire_mpi.parallel.grid import Grid

SOLVERS = ("gradient-descent", "mass-flow", "constant-density", "wave")
CLOSE = 0.1  # pixels


def boxes(size, first, second, shift):
    """Two white boxes (rows, columns) on black, whose centres lie `shift` columns apart."""
    images = np.zeros((2, size, size), np.float32)
    for image, (rows, columns), offset in zip(images, (first, second), (0, shift), strict=True):
        top, left = (size - rows) // 2, (size - columns - shift) // 2 + offset
        image[top : top + rows, left : left + columns] = 1
    return images


def solve(images, solver, alpha, tolerance=1e-9, most=10**7):
    """A solver's name may be followed by its flag --literal."""
    solver, *literal = solver.split()
    options = {"solver": solver, "alpha": alpha, "tolerance": tolerance, "max_iterations": most}
    settings = build(
        FlowSettings, PRESETS, preset="paper", levels=1, literal=bool(literal), **options
    )
    grid = Grid(MPI.COMM_SELF, images.shape[1:], lengths=images.shape[1:])
    return iterates(Level(grid, "periodic"), images, settings)


def end_point_error(flow, shift):
    return float(np.hypot(flow[0], flow[1] - shift).mean())


def mismatch(images, flow):
    """‖I₁∘φ − I₀‖."""
    warped = ndimage.map_coordinates(images[1], np.indices(flow.shape[1:]) + flow, order=1)
    return float(np.linalg.norm(warped - images[0]))


def steps_to_truth(size, side, shift, solver, alpha):
    """The steps after which the error stays below CLOSE, for half as many steps again."""
    beyond = 0
    patience = 1.0 if solver == "gradient-descent" else 1.5  # descent does not overshoot
    for now in solve(boxes(size, (side, side), (side, side), shift), solver, alpha):
        if end_point_error(now.flow, shift) >= CLOSE:
            beyond = now.steps
        elif now.steps > patience * beyond:
            return f"{beyond + 20:,}"
    return "never"


def table(title, columns, rows):
    print(f"\n| {title} | {' | '.join(columns)} |\n|{' --- |' * (len(columns) + 1)}")
    for name, cells in rows:
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def convergence(picture=None):
    cases = {
        "square moved by 10, α = 5": (boxes(50, (20, 20), (20, 20), 10), 5),
        "square to rectangle, α = 2": (boxes(50, (17, 17), (14, 20), 8), 2),
    }
    curves = {name: {} for name in cases}
    for name, (images, alpha) in cases.items():
        rows = []
        for solver in SOLVERS:
            most = 50_000 if solver == "gradient-descent" else 3000
            run = [
                (i.steps, i.energy.value(i.flow), i.flow)
                for i in solve(images, solver, alpha, most=most)
            ]
            curves[name][solver] = np.array([row[:2] for row in run]).T
            _, value, flow = [row for row in run if row[0] <= 3000][-1]
            cells = f"{value:.3g}", f"{mismatch(images, flow):.2f}", f"{run[-1][1]:.3g}"
            rows.append((solver, [*cells, f"{run[-1][0]:,}"]))
        table(name, ["energy at step 3,000", "mismatch there", "last energy", "steps"], rows)
    if picture:
        draw(curves, picture)


def draw(curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), layout="constrained")
    for axes, (name, runs) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        for solver, (steps, values) in runs.items():
            axes.semilogx(steps, values, label=solver)
        axes.set(title=name, xlabel="step", ylabel="energy")
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(path, dpi=80)


def alpha():
    rows = ((a, [steps_to_truth(50, 16, 7, s, a) for s in SOLVERS]) for a in (1, 2, 4, 8, 16))
    table("α", SOLVERS, rows)


def size():
    solvers = ("gradient-descent", "mass-flow", "wave")
    rows = ((n, [steps_to_truth(n, 16, 7, s, 8) for s in solvers]) for n in (50, 75, 100))
    table("side of the image", solvers, rows)


def noise(shares=(0.02, 0.05, 0.1, 0.2, 0.4)):
    """Salt and pepper in a share of both images' pixels; the mean over three draws.

    Every solver may take the same steps, and descent runs once more with twenty times as many.
    """

    def mean_error(clean, error, share, solver, most):
        errors = []
        for seed in range(3):
            hit, salt = np.random.default_rng(seed).random((2, *clean.shape))
            images = np.where(hit < share, salt < 0.5, clean).astype(np.float32)
            *_, last = solve(images, solver, 1, 0.002, most)
            errors.append(error(last.flow))
        return f"{np.mean(errors):.2f}"

    moved, stretched = boxes(50, (16, 16), (16, 16), 4), boxes(50, (15, 15), (10, 20), 5)
    runs = [*((solver, 1500) for solver in SOLVERS), ("gradient-descent", 30_000)]
    for title, clean, error in (
        ("noise: end-point error", moved, lambda flow: end_point_error(flow, 4)),
        ("noise: mismatch of the clean images", stretched, lambda flow: mismatch(stretched, flow)),
    ):
        rows = ((p, [mean_error(clean, error, p, *run) for run in runs]) for p in shares)
        table(title, [f"{solver}, {most:,} steps" for solver, most in runs], rows)


def literal():
    """The energy under Algorithm 6.1 as printed, on the first case of `convergence`."""
    images, marks = boxes(50, (20, 20), (20, 20), 10), (20, 200, 1000, 3000)

    def energies(solver):
        run = solve(images, solver, 5, most=marks[-1])
        return [f"{now.energy.value(now.flow):.3g}" for now in run if now.steps in marks]

    solvers = [name + flag for name in SOLVERS[1:3] for flag in ("", " --literal")]
    table("energy at step", [f"{mark:,}" for mark in marks], ((s, energies(s)) for s in solvers))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", default=["convergence", "alpha", "size", "noise"])
    parser.add_argument("--picture", help="draw the convergence curves to this file")
    args = parser.parse_args()
    experiments = {"alpha": alpha, "size": size, "noise": noise, "literal": literal}
    experiments["convergence"] = lambda: convergence(args.picture)
    for experiment in args.experiments:
        experiments[experiment]()
