"""Two ranks against one, on free cores and on cores that other programs keep busy.

python -m benchmarks.busy WORK
"""

import argparse
import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from time import perf_counter

from benchmarks.memory import generated_pair
from claire_mpi.parallel.resources import available_cores


def run(pair, out, ranks):
    """Seconds on the clock and of the processor, for the whole command."""
    words = "register", *pair, "-o", out, "-j", ranks, "--overwrite", "--no-report", "--quiet"
    began, used = perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, "-m", "claire_mpi", *map(str, words)], check=True)
    return perf_counter() - began, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.busy", description=__doc__)
    parser.add_argument("work", type=Path, help="a folder for the images and the runs")
    parser.add_argument("--size", type=int, default=96, help="voxels along each axis (96)")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    pair = generated_pair(args.work, args.size)
    print("| cores | 1 rank: seconds (CPU) | 2 ranks | two over one |\n| --- | --- | --- | --- |")
    for name, others in ("free", 0), ("busy", available_cores()):
        with ExitStack() as stack:
            for _ in range(others):
                other = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while 1: 0"]))
                stack.callback(other.kill)
            runs = [[run(pair, args.work / "out", n) for n in (1, 2)] for _ in range(args.repeats)]
        one, two = ([*map(median, zip(*each, strict=True))] for each in zip(*runs, strict=True))
        cells = (f"{seconds:.1f} ({cpu:.1f})" for seconds, cpu in (one, two))
        print(f"| {name} | {' | '.join(cells)} | {two[0] / one[0]:.2f} |", flush=True)
    # Cores that share a cache or a pipeline limit what two ranks can gain.
    alone = median(run(pair, args.work / "out", 1)[0] for _ in range(args.repeats))
    with ThreadPoolExecutor(2) as pool:
        folders = [args.work / f"out-{n}" for n in range(2 * args.repeats)]
        beside = median(pool.map(lambda out: run(pair, out, 1)[0], folders))
    print(f"\nTwo separate runs do {2 * alone / beside:.2f} times the work of one in its time")


if __name__ == "__main__":
    main()
