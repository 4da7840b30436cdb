"""Scaling on the paper's synthetic problem, as in its Table 4 and Figure 12.

    mpirun -n 8 python -m benchmarks.scaling run --size 256 --output runs/256-8.json
    python -m benchmarks.scaling table runs/*.json
    python -m benchmarks.scaling plot runs/*.json --output scaling.png
    python -m benchmarks.scaling project runs/*.json --size 1024 --ranks 256 4096

Each rank generates its own block of the problem, so no file is read, whatever the size.
"""

import argparse
import json
import os
import sys
from collections import defaultdict
from pathlib import Path
from time import perf_counter

from benchmarks import projection
from claire_mpi import ClaireError, InputError, timing
from claire_mpi.cli.launch import launcher, rank
from claire_mpi.parallel import resources
from claire_mpi.registration.method import resolve
from claire_mpi.registration.resources.footprint import MB, Footprint
from claire_mpi.registration.resources.plan import require_indices
from claire_mpi.registration.solve.schedule import ladder

FORMAT = "claire_mpi scaling 1"
TABLE_4 = {"preset": "claire", "beta": 1e-3, "tolerance": 1e-2, "inner_tolerance": 0.1}
PARTS = ("fft", "interpolation", "communication", "other")
PURPOSES = ("fft", "ghost", "points")


def measure(comm, size, **options):
    """Solve the problem on size³ nodes. Times are means over the ranks, traffic their largest."""
    from mpi4py import MPI

    from claire_mpi.parallel.grid import Grid
    from claire_mpi.progress import Progress
    from claire_mpi.registration.model.synthetic import paper_problem
    from claire_mpi.registration.solve.continuation import Continuation, Restart

    settings = resolve(**TABLE_4 | options)
    require_indices(f"--size {size}", ladder((size,) * 3, settings)[-1], settings)
    grid = Grid(comm, [size] * 3, settings.dtype)
    level = paper_problem(grid)
    comm.Barrier()
    began, clock, sent = perf_counter(), timing.seconds(), timing.traffic.copy()
    _, record = Continuation(level, settings, Progress(comm, quiet=True), Restart()).run()
    seconds, spent, sent = perf_counter() - began, timing.seconds(clock), timing.traffic - sent
    spent["other"] = seconds - sum(spent.get(part, 0) for part in PARTS[:-1])

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    crowded, nodes = node.size > cores_of(node), comm.allreduce(int(node.rank == 0))
    node.Free()
    return {
        "format": FORMAT,
        "size": size,
        "ranks": comm.size,
        "nodes": nodes,
        "mesh": grid.mesh,
        "shared_cores": comm.allreduce(crowded, MPI.LOR),
        "options": TABLE_4 | options,
        "converged": record.figures["converged"],
        "relative_mismatch": record.history[-1]["mismatch"],
        **record.work,
        "seconds": comm.allreduce(seconds, MPI.MAX),
        "time": {part: comm.allreduce(spent.get(part, 0)) / comm.size for part in PARTS},
        **{
            unit: {use: comm.allreduce(sent[f"{use} {unit}"], MPI.MAX) for use in PURPOSES}
            for unit in ("bytes", "messages")
        },
        "peak_mb_per_rank": resources.peak_mb(comm),
    }


def cores_of(node):
    """The cores that the ranks of one node have between them, bound or not."""
    if not hasattr(os, "sched_getaffinity"):
        return resources.available_cores()
    return len(node.allreduce(os.sched_getaffinity(0), set.union))


def run(args):
    def work(world):
        from claire_mpi.io.storage.output import check_output, write_json
        from claire_mpi.parallel.communicator import communicator
        from claire_mpi.parallel.failure import on_root

        comm = communicator(world)
        if args.size < 8:
            raise InputError("--size must be 8 or more")
        check_output(args.output, comm)
        limit = {} if args.max_iterations is None else {"max_iterations": args.max_iterations}
        figures = measure(comm, args.size, **limit)
        on_root(comm, lambda: write_json(args.output, figures))
        on_root(comm, lambda: print(tabulate([figures])))

    return rank.live(work, resumable=False)


def read(paths):
    """The runs in those files, by size and then by ranks."""
    runs = []
    for path in paths:
        try:
            runs.append(json.loads(path.read_text()))
            if runs[-1]["format"] != FORMAT:
                raise ValueError
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path}: is not a result of `scaling run`") from None
    return sorted(runs, key=lambda run: (run["size"], run["ranks"]))


def efficiency(run, runs):
    """Voxels per second and rank, against the fewest ranks at this size or else at any size."""
    peers = [other for other in runs if other["size"] == run["size"]]
    first = min(peers if len(peers) > 1 else runs, key=lambda other: other["ranks"])
    costs = [each["seconds"] * each["ranks"] / each["size"] ** 3 for each in (first, run)]
    return costs[0] / costs[1]


def tabulate(runs):
    """A Markdown table. Times are left out where ranks shared cores."""
    timed = [run for run in runs if not run["shared_cores"]]
    rows = [
        [
            *("grid", "ranks", "iterations", "products (coarse)", "mismatch", "MB a rank"),
            *(f"{use}: MB (messages)" for use in PURPOSES),
            *("seconds", *PARTS[:-1], "efficiency"),
        ]
    ]
    rows.append(["---"] * len(rows[0]))
    for run in runs:
        times = [""] * 5
        if run in timed:
            shares = (f"{run['time'][part] / run['seconds']:.0%}" for part in PARTS[:-1])
            times = [f"{run['seconds']:.2f}", *shares, f"{efficiency(run, timed):.0%}"]
        rows.append(
            [
                f"{run['size']}³",
                " × ".join(str(n) for n in run["mesh"] if n > 1) or "1",
                str(run.get("iterations", 0)),
                f"{run.get('hessian_products', 0)} ({run.get('coarse_hessian_products', 0)})",
                f"{run['relative_mismatch']:.5f}",
                f"{run['peak_mb_per_rank']:.0f}",
                *(f"{run['bytes'][use] / 2**20:.1f} ({run['messages'][use]})" for use in PURPOSES),
                *times,
            ]
        )
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def table(args):
    print(tabulate(read(args.files)))


def plot(args):
    """Stacked times, with the ideal as a line, over the memory and the traffic of each run."""
    from matplotlib.figure import Figure

    runs = read(args.files)
    groups = defaultdict(list)
    for run in runs:
        groups[f"{run['size']}³"].append(run)
    if len(groups) == len(runs) > 1:
        groups = {"weak scaling": runs}
    figure = Figure(figsize=(12, 3.2 * len(groups)), layout="constrained")
    for row, (title, group) in zip(
        figure.subplots(len(groups), 3, squeeze=False), groups.items(), strict=True
    ):
        timed = [run for run in group if not run["shared_cores"]]
        _stack(row[0], timed, {part: [run["time"][part] for run in timed] for part in PARTS})
        ideal = [run["seconds"] * efficiency(run, timed) for run in timed]
        row[0].plot(ideal, "k.--", label="ideal")
        _stack(row[1], group, {"peak": [run["peak_mb_per_rank"] for run in group]})
        sent = {use: [run["bytes"][use] / 2**20 for run in group] for use in PURPOSES}
        _stack(row[2], group, sent)
        for axes, unit in zip(
            row, ("seconds", "MB held by a rank", "MB sent by a rank"), strict=True
        ):
            axes.set(title=f"{title}: {unit}", xlabel="ranks")
            axes.legend(frameon=False)
        if len(timed) < len(group):
            row[0].set_xlabel("ranks (runs that shared cores are left out)")
    figure.savefig(args.output, dpi=80)


def project(args):
    """Hold the model against the runs, and then apply it to the size and ranks asked for."""
    runs = read(args.files)
    timed = [run for run in runs if run["ranks"] == 1 and run["converged"]]
    if not timed or min(args.size, *args.ranks) < 1:
        raise InputError("the model needs a converged run on one rank, a size and rank counts")
    settings = resolve(**TABLE_4)
    os.environ.update(launcher.one_node_settings(1))

    def megabytes(size, ranks):
        shape = (size,) * 3
        return Footprint(shape, shape, settings, ranks).peak(ladder(shape, settings)[-1]) / MB

    print("The model over the measurement:")
    for run in (run for run in runs if run["ranks"] > 1):
        load = projection.load(run, run["size"], run["ranks"])
        ratios = {
            f"{use} bytes": (load[f"{use} bytes"] + 1) / (run["bytes"][use] + 1) for use in PURPOSES
        }
        ratios["messages"] = load["messages"] / sum(run["messages"].values())
        ratios["memory"] = megabytes(run["size"], run["ranks"]) / run["peak_mb_per_rank"]
        figures = ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items())
        print(f"  {run['size']}³ on {run['ranks']}: {figures}")
    print(f"A MODEL, not a measurement, from the {timed[-1]['size']}³ run on one rank:")
    machine = args.latency * 1e-6, args.bandwidth * 1e9, args.routing * 1e-9
    for ranks in args.ranks:
        load = projection.load(timed[-1], args.size, ranks)
        parts = projection.seconds(timed[-1], args.size, ranks, *machine)
        sent = ", ".join(f"{use} {load[f'{use} bytes'] / MB:.0f}" for use in PURPOSES)
        print(
            f"  {args.size}³ on {ranks}: {sum(parts.values()):.1f} s"
            f" ({', '.join(f'{name} {value:.1f}' for name, value in parts.items())});"
            f" a rank holds {megabytes(args.size, ranks):.0f} MB,"
            f" and sends {load['messages']:.0f} messages (MB: {sent})"
        )


def _stack(axes, runs, parts):
    below = [0.0] * len(runs)
    for name, heights in parts.items():
        axes.bar(range(len(runs)), heights, bottom=below or 0, label=name)
        below = [a + b for a, b in zip(below, heights, strict=True)]
    axes.set_xticks(range(len(runs)), [str(run["ranks"]) for run in runs])


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.scaling",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(required=True)

    def command(function, text):
        subparser = commands.add_parser(function.__name__, help=text)
        subparser.set_defaults(function=function)
        return subparser.add_argument

    add = command(run, "solve the problem once, on the ranks of mpirun or srun")
    add("--size", type=int, required=True, metavar="N", help="nodes along each axis")
    add("--output", type=Path, required=True, metavar="FILE.json")
    add("--max-iterations", type=int, metavar="N", help="stop before the tolerance is met")
    command(table, "print runs as a table")("files", type=Path, nargs="+", metavar="FILE.json")
    add = command(plot, "draw runs")
    add("files", type=Path, nargs="+", metavar="FILE.json")
    add("--output", type=Path, required=True, metavar="FILE.png")
    add = command(project, "model a larger run")
    add("files", type=Path, nargs="+", metavar="FILE.json")
    add("--size", type=int, default=1024, metavar="N")
    add("--ranks", type=int, nargs="+", default=[256, 512, 1024, 2048, 4096], metavar="N")
    add("--latency", type=float, default=5, help="microseconds a message (5)")
    add("--bandwidth", type=float, default=0.5, help="GB/s for each rank (0.5)")
    add("--routing", type=float, default=60, help="nanoseconds to route a point to its rank (60)")
    args = parser.parse_args()
    try:
        return args.function(args)
    except (ClaireError, OSError) as error:
        return rank.report(error)


if __name__ == "__main__":
    sys.exit(main())
