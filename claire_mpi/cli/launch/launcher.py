"""Starting the ranks of a command, unless mpirun or srun already has.

Every run waits for this module, so it imports neither NumPy nor MPI.
"""

from __future__ import annotations

import argparse
import os
import shutil
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from claire_mpi.cli.launch import lifeline, rank
from claire_mpi.errors import ClaireError, InputError
from claire_mpi.parallel.resources import available_cores
from claire_mpi.parallel.stack import INSTALL_MPI, NAP_VARIABLE, assigned_rank
from claire_mpi.progress import TERMINAL_VARIABLE, terminal_width
from claire_mpi.text import addressing

if TYPE_CHECKING:
    from mpi4py import MPI

# More ranks than this on one node is surely a typing mistake, and would bring the machine down.
MAX_RANKS_PER_CORE = 64

# With these variables mpiexec would spread over a batch job's nodes, and count its slots.
_SCHEDULER_PREFIXES: tuple[str, ...] = ("SLURM_", "PBS_", "LSB_", "PE_HOSTFILE", "HYDRA_BOOTSTRAP")
# With these, which the shell of `srun --pty` may hold, MPI would try to join that shell's step.
_SCHEDULER_PREFIXES += ("PMIX_RANK", "PMIX_NAMESPACE", "PMIX_SERVER_")

_RANK_PROGRAM = "from claire_mpi.cli.launch.launcher import enter; enter()"


def add_ranks_flag(parser: argparse.ArgumentParser) -> None:
    """Add -j, whose value is `args.ranks`."""

    def count(word: str) -> int:
        if not word.isdecimal() or int(word) < 1:
            raise argparse.ArgumentTypeError(f"needs a number of ranks, 1 or more, not {word!r}")
        return int(word)

    parser.add_argument(
        "-j",
        dest="ranks",
        type=count,
        metavar="N",
        help="MPI ranks to start, unless mpirun or srun has done so (default: the useful cores)",
    )


@addressing(python=False)
def execute(
    run: Callable[[argparse.Namespace, MPI.Intracomm], int | None],
    args: argparse.Namespace,
    entry: Callable[[Sequence[str]], int],
    words: Sequence[str],
    useful_ranks: Callable[[argparse.Namespace], int] | None = None,
) -> int:
    """Have `run(args, comm)` called on `args.ranks` ranks, and return the exit status.

    New ranks begin at `entry(words)`, a module-level function that must lead here again.
    """
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    resumable, dry_run = hasattr(args, "resume"), getattr(args, "dry_run", False)
    if assigned_rank() == (0, 1) and not any(name.startswith("PMI") for name in os.environ):
        # One task of an srun without --mpi: Open MPI would look for the others through SLURM.
        _forget_scheduler()
        args.ranks = args.ranks if dry_run and args.ranks else 1
    if assigned_rank():
        args.ranks = args.ranks if dry_run and args.ranks else None
    else:
        try:
            args.ranks = args.ranks or _default_ranks(args, useful_ranks)
            if args.ranks > 1 and not dry_run:
                return _launch(args.ranks, entry, words, resumable)
        except (ClaireError, OSError) as error:
            return rank.report(error)
        _forget_scheduler()
        os.environ.update(one_node_settings(1))

    def work(comm: MPI.Intracomm) -> int | None:
        args.ranks = args.ranks or comm.size
        return run(args, comm)

    return rank.live(work, resumable)


def find_mpiexec() -> str:
    """Return the MPI launcher: CLAIRE_MPIEXEC, else the one beside Python, else the one on PATH."""
    chosen = os.environ.get("CLAIRE_MPIEXEC")
    names = [chosen] if chosen else [f"{os.path.dirname(sys.executable)}/mpiexec", "mpiexec"]
    for name in names:
        if path := shutil.which(name):
            return path
    raise ClaireError(
        f"cannot start ranks: {names[-1]} was not found. {INSTALL_MPI}. Or name its mpiexec "
        "in CLAIRE_MPIEXEC, start the command under srun, or run on one rank with -j 1"
    )


def python() -> list[str]:
    """Return a Python command that imports from the working folder only if this one does."""
    return [sys.executable] if sys.path[0] in ("", os.getcwd()) else [sys.executable, "-P"]


def one_node_settings(ranks: int) -> dict[str, str]:
    """Return the variables that make Open MPI start quickly on one node, and allow any rank count.

    Those that the user has set are left out. Other MPIs ignore those of Open MPI.
    """
    # Probing for networks that one node does not need takes half of the start-up time.
    settings = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,vader"}
    if any(name in os.environ for name in (*settings, "OMPI_MCA_mtl")):
        settings = {}
    settings |= {
        "OMPI_MCA_ess_singleton_isolated": "1",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        # Bound ranks of two runs would crowd on the same first cores.
        "OMPI_MCA_hwloc_base_binding_policy": "none",
        "PRTE_MCA_hwloc_default_binding_policy": "none",
    }
    # A rank that spins keeps its core from the one that it waits for.
    if ranks > 1:
        crowded = ranks > available_cores()
        settings["OMPI_MCA_mpi_yield_when_idle" if crowded else NAP_VARIABLE] = "1"
    return {name: value for name, value in settings.items() if name not in os.environ}


def enter() -> None:
    """Begin a rank that `_launch` started."""
    from importlib import import_module

    module, function, *words = sys.argv[1:]
    entry = getattr(import_module(module), function)
    sys.argv[1:] = [_decode(word) for word in words]
    sys.exit(entry(sys.argv[1:]))


def _forget_scheduler() -> None:
    for name in [name for name in os.environ if name.startswith(_SCHEDULER_PREFIXES)]:
        del os.environ[name]


def _default_ranks(args: argparse.Namespace, useful_ranks: Callable[[Any], int] | None) -> int:
    cores = available_cores()
    return max(1, min(cores, useful_ranks(args))) if useful_ranks and cores > 1 else cores


def _launch(ranks: int, entry: Callable[..., int], words: Sequence[str], resumable: bool) -> int:
    if ranks > (most := MAX_RANKS_PER_CORE * available_cores()):
        raise InputError(f"-j {ranks}: this machine can start at most {most} ranks")
    _forget_scheduler()
    environment = os.environ | one_node_settings(ranks)
    environment[TERMINAL_VARIABLE] = str(terminal_width())
    # The ranks say what went wrong; Open MPI's banners would bury it.
    environment.setdefault("OMPI_MCA_orte_execute_quiet", "1")
    program = [*python(), "-c", _RANK_PROGRAM, entry.__module__, entry.__name__]
    command = [find_mpiexec(), "-n", str(ranks), *program, *map(_encode, words)]
    return lifeline.supervise(command, environment, ranks, resumable)


def _encode(word: str) -> str:
    """Percent-encode an argument: mpiexec acts on ":", and may drop quotes and empty words."""
    from urllib.parse import quote

    return quote(os.fsencode(word) or b"\0", safe="/=,")


def _decode(word: str) -> str:
    from urllib.parse import unquote_to_bytes

    return os.fsdecode(unquote_to_bytes(word).rstrip(b"\0"))
