"""How the default solver's time per iteration and memory grow with the grid.

python -m benchmarks.growth [SIZE ...]     each size in a process of its own, on one rank
"""

import sys
import time
from math import log2

from benchmarks import common

ITERATIONS = 4


def measure(size: int) -> None:
    from claire_mpi.cli.launch.rank import keep_freed_memory
    from claire_mpi.optimize import minimize
    from claire_mpi.parallel.communicator import communicator
    from claire_mpi.parallel.grid import Grid
    from claire_mpi.parallel.resources import peak_mb
    from claire_mpi.registration.method import resolve
    from claire_mpi.registration.model.objective import Objective
    from claire_mpi.registration.model.synthetic import paper_problem

    keep_freed_memory()
    comm, settings, marks = communicator(), resolve(), []
    level = paper_problem(Grid(comm, (size,) * 3), strength=0.25, steps=1)
    with Objective(level, settings, settings.beta, (size // 2,) * 3) as objective:
        minimize(
            objective,
            objective.space.zero(),
            tolerance=0,
            max_iterations=ITERATIONS,
            callback=lambda _: marks.append(time.perf_counter()),
        )
    print(min(b - a for a, b in zip(marks, marks[1:], strict=False)), peak_mb(comm))


def main(sizes: list[int]) -> None:
    print("| grid | s an iteration | ns over N log₂ N | MB | bytes over N |\n" + "| --- " * 5 + "|")
    for size in sizes:
        _, output = common.timed_process(sys.executable, "-m", "benchmarks.growth", "one", size)
        (seconds, mb), n = map(float, output.split()), size**3
        cells = (
            f"{seconds:.3f} | {seconds / n / log2(n) * 1e9:.2f} | {mb:.0f} | {mb * 2**20 / n:.0f}"
        )
        print(f"| {size}³ | {cells} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["one"]:
        measure(int(sys.argv[2]))
    else:
        main([int(size) for size in sys.argv[1:]] or [64, 128, 256, 384])
