"""Table S6 of the CLAIRE paper: the Hessian products that each preconditioner needs.

    python -m benchmarks.preconditioners [--betas 1e-1 5e-2 1e-2] [--data FOLDER]

As in section 4.3: v* registers na02 to na01, the reference is replaced by the template that v*
transports, and one Gauss-Newton system at v* is solved to a relative residual of 1e-3.
"""

import argparse
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from claire_mpi.optimize import krylov
from claire_mpi.parallel.communicator import communicator
from claire_mpi.progress import Progress
from claire_mpi.registration.images.pairs import Pair, Side, open_files
from claire_mpi.registration.method import resolve
from claire_mpi.registration.model.objective import Objective
from claire_mpi.registration.solve.continuation import Continuation, Restart

TOLERANCE = 1e-3
CHEBYSHEV = {"preconditioner": "two-level", "inner_solver": "chebyshev"}
VARIANTS = {
    "spectral": {"preconditioner": "spectral"},
    **{f"Chebyshev({k})": CHEBYSHEV | {"chebyshev_steps": k} for k in (5, 10, 20)},
    "nested PCG": {"preconditioner": "two-level", "inner_tolerance": 0.1},
    # H0 is too rough a model to repay an accurate solve: its residual falls by 0.1.
    "H0": {"preconditioner": "h0", "inner_tolerance": 0.1 / TOLERANCE},
}
PAPER = {
    1e-1: ["14", "4 (34)", "4 (54)", "3 (73)", "3 (54)"],
    5e-2: ["19", "6 (46)", "5 (65)", "4 (94)", "4 (100)"],
    1e-2: ["44", "15 (100)", "11 (131)", "8 (178)", "5 (279)"],
    5e-3: ["64", "25 (160)", "18 (208)", "13 (283)", "7 (556)"],
}


def solved_problem(folder, settings, comm):
    """Smoothed images that the velocity v* matches exactly, and v*."""
    files = open_files(folder / "na01.nii.gz", folder / "na02.nii.gz", settings, comm)
    pair = Pair(*(Side.read(side, settings, comm) for side in files), settings)
    level = pair.level(pair.domain(), np.eye(4))
    velocity, _ = Continuation(level, settings, Progress(comm, quiet=True), Restart()).run()
    level = level.smoothed(settings.smoothing)
    with Objective(level, settings, settings.beta, level.grid.shape) as objective:
        warped = objective.states(objective.space.unknown(velocity))[0].warped
    return replace(level, fixed=np.stack(warped)), velocity


def products(level, velocity, settings):
    """Fine products, and in brackets the inner ones, for one solve."""
    with Objective(level, settings, settings.beta, level.grid.shape) as objective:
        point = objective.evaluate(objective.space.unknown(velocity))
        krylov.solve(
            objective.comm,
            point.hessian_product,
            -point.gradient(),
            tolerance=TOLERANCE,
            preconditioner=point.preconditioner(TOLERANCE),
            prefix="outer_",
        )
    fine, inner = objective.work["hessian_products"], objective.work["coarse_hessian_products"]
    return f"{fine} ({inner})" if inner else str(fine)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--betas", type=float, nargs="+", default=[1e-1, 5e-2, 1e-2])
    parser.add_argument("--data", type=Path, help="default: $CLAIRE_DATA/nirep/half")
    args = parser.parse_args()
    comm = communicator()
    show = Progress(comm).line
    settings = resolve(preset="claire", tolerance=1e-2)
    folder = args.data or Path(os.environ["CLAIRE_DATA"], "nirep", "half")
    level, velocity = solved_problem(folder, settings, comm)
    show("| β | | " + " | ".join(VARIANTS) + " |\n" + "| --- " * (2 + len(VARIANTS)) + "|")
    for beta in args.betas:
        variants = (replace(settings, beta=beta, **options) for options in VARIANTS.values())
        cells = [products(level, velocity, variant) for variant in variants]
        show(f"| {beta:g} | here | " + " | ".join(cells) + " |")
        if beta in PAPER:
            show("| | paper | " + " | ".join(PAPER[beta]) + " | |")


if __name__ == "__main__":
    main()
