"""Checks that the launcher, mpi4py and PETSc share one MPI. Imports without MPI.

When they do not, each process takes itself for a whole job, or crashes in its first MPI call.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from claire_mpi.errors import ClaireError, InputError
from claire_mpi.parallel.slurm import started_by_hand
from claire_mpi.text import in_shell

if TYPE_CHECKING:
    from mpi4py import MPI

# How Open MPI, MPICH and its relatives, and srun tell a process its rank and their number.
_RANK_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)

NAP_VARIABLE = "CLAIRE_NAP"
"""If it is 1 on all ranks, they nap while they wait: see `waiting`."""
INSTALL_MPI = (
    'If this machine has no MPI, run `pip install "claire-mpi[mpich]"`; on a cluster, load its '
    "MPI module instead"
)
INSTALL_FULL = (
    'Run `pip install "claire-mpi[full]"`, which compiles PETSc and mpi4py-fft and needs mpicc, '
    "FFTW and LAPACK; or in conda, `conda install -c conda-forge petsc4py mpi4py-fft`"
)
_REBUILD_PETSC = (
    "With the mpicc of mpi4py's MPI first on PATH, run "
    "`pip install --force-reinstall --no-cache-dir --no-deps petsc petsc4py`, "
    "or load the PETSc module that belongs to that MPI"
)


def assigned_rank() -> tuple[int, int] | None:
    """Return (rank, ranks) as mpirun or srun gave them to this process, or None if neither did.

    The number of ranks is 0 under a launcher that does not tell it.
    """
    for rank, size in _RANK_VARIABLES:
        is_shell = rank == "SLURM_PROCID" and started_by_hand()
        if rank in os.environ and size in os.environ and not is_shell:
            return int(os.environ[rank]), int(os.environ[size])
    for rank in ("PMIX_RANK", "PALS_RANKID", "PMI_RANK"):
        if rank in os.environ and not started_by_hand():
            return int(os.environ[rank]), 0
    return None


@cache
def installed(name: str) -> bool:
    """Return whether an optional part of the stack is there. It is not loaded."""
    return find_spec(name) is not None


@contextmanager
def without(name: str) -> Iterator[None]:
    """Keep what is imported here from loading an optional package that our commands do not need.

    A user's program may want it, and is left alone.
    """
    hide = in_shell() and name not in sys.modules
    if hide:
        sys.modules[name] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        if hide:
            del sys.modules[name]


def need_petsc(purpose: str) -> None:
    """Raise InputError, with the command that mends it, unless PETSc is installed."""
    if not installed("petsc4py"):
        raise InputError(f"{purpose} needs PETSc, which is not installed. {INSTALL_FULL}")


def require(name: str) -> ModuleType:
    """Import a compiled part of the stack, or raise ClaireError with the remedy."""
    try:
        return import_module(name)
    except (ImportError, RuntimeError, ValueError) as error:
        if name == "mpi4py.MPI":
            cause = str(error).partition("\n")[0]
            raise ClaireError(f"MPI does not load ({cause}). {INSTALL_MPI}") from None
        raise ClaireError(
            f"{name} does not load ({error}). Load the modules that it was built with, "
            "or install it again as docs/install.md describes"
        ) from error


def mpi_name() -> str:
    """Return the name and version of mpi4py's MPI."""
    vendor, version = require("mpi4py.MPI").get_vendor()
    return f"{vendor} {'.'.join(map(str, version))}"


def start_mpi() -> MPI.Intracomm:
    """Initialise MPI and return all ranks. Raise ClaireError if some that started are missing."""
    require("mpi4py.MPI")
    from claire_mpi.parallel.communicator import communicator

    comm = communicator()
    rank, size = assigned_rank() or (0, 1)
    if comm.size == 1 and (size > 1 or rank > 0):
        raise ClaireError(
            f"{size or 'several'} processes were started, but each is alone in its MPI world: the "
            f"launcher does not belong to mpi4py's MPI ({mpi_name()}). Use that MPI's own mpiexec "
            "(for -j, name it in CLAIRE_MPIEXEC). With srun, add --mpi=pmix for Open MPI or "
            "--mpi=pmi2 for MPICH"
        )
    return comm


@cache
def check_petsc() -> None:
    """Raise ClaireError unless PETSc calls the same MPI library as mpi4py. Initialises no PETSc."""
    if not installed("petsc4py"):
        return
    # Only the shared library is loaded: after an import, `from petsc4py import PETSc` would
    # find the module present and leave it uninitialised.
    folder = Path(*require("petsc4py.lib").getPathArchPETSc())
    for suffix in EXTENSION_SUFFIXES:
        if (library := folder / f"PETSc{suffix}").exists():
            check_same_mpi("PETSc", str(library), _REBUILD_PETSC)


def check_same_mpi(name: str, library: str, remedy: str) -> None:
    """Raise ClaireError unless this shared library is linked to the MPI that mpi4py uses."""
    try:
        ours, theirs = _mpi_address(require("mpi4py.MPI").__file__), _mpi_address(library)
    except OSError as error:
        raise ClaireError(f"{name} does not load ({error}). {remedy}") from error
    # An MPI that is preloaded or linked statically has no address to compare with.
    if ours is None or theirs == ours:
        return
    fault = "without MPI" if theirs is None else f"against another MPI than mpi4py's {mpi_name()}"
    raise ClaireError(f"{name} was built {fault}. {remedy}")


def _mpi_address(library: str | None) -> int | None:
    """Return where MPI's code lies among this library's own dependencies, if it does."""
    import ctypes

    function = getattr(ctypes.CDLL(library), "PMPI_Comm_size", None)
    return None if function is None else ctypes.cast(function, ctypes.c_void_p).value
