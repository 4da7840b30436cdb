"""A command for testing the launcher: it does to its ranks what its first argument says."""

import json
import os
import sys
import time
from pathlib import Path

from claire_mpi.cli.launch import launcher
from claire_mpi.cli.parser import Parser
from claire_mpi.errors import InputError, Interrupted
from claire_mpi.parallel.signals import StopRequest
from claire_mpi.progress import Progress


def main(words):
    parser = Parser(prog="probe")
    parser.add_argument("action")
    parser.add_argument("words", nargs="*")
    parser.add_argument("--dry-run", action="store_true")
    if words[0] in ("solve", "hang"):
        parser.add_argument("--resume", action="store_true")
    launcher.add_ranks_flag(parser)
    args = parser.parse_command(words)
    status = launcher.execute(globals()[args.action], args, main, words, lambda args: 1)
    if args.action == "imports" and "MPI_STARTED" not in os.environ:
        print(sorted({"numpy", "mpi4py", "petsc4py"} & set(sys.modules)))
    return status


def echo(args, comm):
    told = {"size": comm.size, "ranks": args.ranks, "words": args.words}
    Progress(comm).line(json.dumps(told | {"threads": os.environ["OPENBLAS_NUM_THREADS"]}))


def imports(args, comm):
    os.environ["MPI_STARTED"] = "1"


def steps(args, comm):
    progress = Progress(comm)
    progress.step("one")
    progress.step("two")


def refuse(args, comm):
    raise InputError("scan.nii: not an image")


def refuse_on_last(args, comm):
    if comm.rank == comm.size - 1:
        refuse(args, comm)
    comm.Barrier()


def crash_on_last(args, comm):
    comm.allreduce(1 / (comm.size - 1 - comm.rank))


def krylov(args, comm):
    from petsc4py import PETSc

    matrix = PETSc.Mat().createAIJ(8, nnz=1, comm=comm)
    for row in range(*matrix.getOwnershipRange()):
        matrix[row, row] = row + 1
    matrix.assemble()
    solver = PETSc.KSP().create(comm)
    solver.setOperators(matrix)
    solver.getPC().setType("none")
    solver.setFromOptions()
    solution, right = matrix.createVecs()
    right.set(1)
    solver.solve(right, solution)
    Progress(comm).line(f"rtol {solver.rtol:.3g}")


def _announce(args, comm):
    pids = comm.gather(os.getpid())
    if comm.rank == 0:
        Path(args.words[0], "new").write_text(json.dumps(pids))
        Path(args.words[0], "new").rename(Path(args.words[0], "pids"))


def hang(args, comm):
    _announce(args, comm)
    time.sleep(100)


def wait(args, comm):
    hang(args, comm)


def solve(args, comm):
    """Iterate until told to stop, then take longer to save than mpirun would allow."""
    with StopRequest(comm) as stop:
        from petsc4py import PETSc  # noqa: F401 - it must not take over SIGTERM

        _announce(args, comm)
        while not stop.requested():
            time.sleep(0.02)
        Progress(comm).line("saving")
        time.sleep(float(args.words[1]))
        Path(args.words[0], f"saved-{comm.rank}").touch()
        raise Interrupted("stopped; go on with --resume")
