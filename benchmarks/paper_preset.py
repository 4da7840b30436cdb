"""--preset claire on the full-resolution brains and on the paper's synthetic problem.

python -m benchmarks.paper_preset [na02] [na03] [na10] [spectral] [one-rank] [greedy] [synthetic]
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import common

FLAGS = ("--preset", "claire", "--no-report")
COMPILED = ("fft", "interpolation", "kernels", "communication")


def brain(subject: str, *flags: str, ranks: int = 2) -> None:
    fixed, moving, *labels = common.nirep("full", subject)
    with tempfile.TemporaryDirectory() as name:
        summary = common.register(fixed, moving, Path(name), *FLAGS, *flags, ranks=ranks)
        folds = common.score(Path(name, "warp.nii.gz"), fixed, *labels)["folds"]
    time = summary["time"]
    shares = ", ".join(f"{kind} {time[kind] / sum(time.values()):.0%}" for kind in sorted(time))
    print(
        f"{subject} {' '.join(flags)} on {ranks}: mismatch {summary['relative_mismatch']:.4f},"
        f" {summary['iterations']} iterations, {summary['hessian_products']}"
        f" ({summary['coarse_hessian_products']}) products, {folds} folds,"
        f" {summary['wall']:.1f} s, {summary['mb']:.0f} MB; {shares};"
        f" kernels, FFT and MPI {sum(time[kind] for kind in COMPILED) / sum(time.values()):.0%}",
        flush=True,
    )


def greedy() -> None:
    with tempfile.TemporaryDirectory() as name:
        figures = common.peer("greedy", *common.nirep("full", "na02")[:2], Path(name, "w.nii.gz"))
    print(f"greedy on na02: {figures['wall']:.1f} s", flush=True)


def synthetic() -> None:
    from claire_mpi.parallel.communicator import communicator
    from claire_mpi.parallel.grid import Grid
    from claire_mpi.progress import Progress
    from claire_mpi.registration.method import resolve
    from claire_mpi.registration.model.synthetic import paper_problem
    from claire_mpi.registration.solve.continuation import Continuation, Restart

    comm = communicator()
    level, settings = paper_problem(Grid(comm, (128,) * 3)), resolve(preset="claire", smoothing=0)
    _, record = Continuation(level, settings, Progress(comm), Restart()).run()
    print("synthetic, 128³:", dict(record.work))


CASES = {
    **{subject: partial(brain, subject) for subject in ("na02", "na03", "na10")},
    "spectral": lambda: brain("na02", "--preconditioner", "spectral"),
    "one-rank": lambda: brain("na02", ranks=1),
    "greedy": greedy,
    "synthetic": synthetic,
}

if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        CASES[case]()
