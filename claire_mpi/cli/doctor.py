"""`claire doctor`: try each part of the stack, and say how to fix what fails.

A check takes a communicator and returns what it found, or raises ClaireError with the remedy.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from claire_mpi import __version__
from claire_mpi.cli.launch import launcher
from claire_mpi.errors import ClaireError
from claire_mpi.parallel import resources, stack

if TYPE_CHECKING:
    from mpi4py import MPI

TIME_LIMIT = 90


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Each part is tried alone, then all on -j ranks (here 2 by default).\n"
        "Under mpirun or srun, the ranks that it started are checked."
    )


def instead_of_launch(args: argparse.Namespace) -> int:
    """Run each check in a process of its own, since a mismatched library may crash or hang it."""
    print(
        f"claire {__version__}, Python {sys.version.split()[0]}, "
        f"{resources.available_cores()} cores, {resources.node_memory() / 2**30:.1f} GB free",
        flush=True,
    )
    failed = [name for name in CHECKS if not _passes(name, "_check_alone", name)]
    if not failed and not _passes("launcher", "_check_launcher", str(args.ranks or 2)):
        failed = ["launcher"]
    print(f"To fix: {', '.join(failed)}." if failed else "Everything works together.")
    return 1 if failed else 0


def run(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
    """Run all checks on the ranks that mpirun or srun started."""
    stack.check_petsc()
    for name, check in CHECKS.items():
        found = check(comm)
        if comm.rank == 0:
            _show("ok", name, found)


def _mpi(comm: MPI.Intracomm) -> str:
    _expect(comm.allreduce(1) == comm.size, "a sum over the ranks is wrong")
    return f"{stack.mpi_name()}, mpi4py {stack.require('mpi4py').__version__}"


def _petsc(comm: MPI.Intracomm) -> str:
    if not stack.installed("petsc4py"):
        return f"not installed; only some solvers need it. {stack.INSTALL_FULL}"
    stack.check_petsc()
    petsc = stack.require("petsc4py.PETSc")
    scalar = stack.require("numpy").dtype(petsc.ScalarType)
    if scalar.kind != "f":
        raise ClaireError("PETSc was built for complex numbers; set PETSC_DIR to a real build")
    vector = petsc.Vec().createMPI((3, None), comm=comm)
    vector.set(1)
    total = vector.sum()
    vector.destroy()
    _expect(total == 3 * comm.size, "the sum of a PETSc vector is wrong")
    bits = 8 * stack.require("numpy").dtype(petsc.IntType).itemsize
    limit = " (--preset claire up to 895 voxels cubed)" if bits == 32 else ""
    return f"{'.'.join(map(str, petsc.Sys.getVersion()))}, {scalar}, {bits}-bit indices{limit}"


def _fftw(comm: MPI.Intracomm) -> str:
    if not stack.installed("mpi4py_fft"):
        return "mpi4py-fft is not installed, and SciPy's FFT takes its place"
    np, fft = stack.require("numpy"), stack.require("mpi4py_fft")
    for precision in ("float32", "float64"):
        if fft.fftw.get_fftw_lib(np.dtype(precision).char) is None:
            raise ClaireError(
                f"mpi4py-fft has no FFTW for {precision}. Install FFTW in both precisions, then "
                "`pip install --force-reinstall --no-cache-dir --no-deps mpi4py-fft`"
            )
        shape = (comm.size + 3, 2 * comm.size + 4)
        plan = fft.PFFT(comm, shape, dtype=precision, planner_effort="FFTW_ESTIMATE")
        whole = np.random.default_rng(0).random(shape).astype(precision)
        spectrum = plan.forward(whole[plan.local_slice(False)]) * whole.size
        error = np.abs(spectrum - np.fft.rfftn(whole)[plan.local_slice(True)]).max()
        plan.destroy()
        _expect(error < 1e-5 * whole.size, f"a transform in {precision} differs from NumPy's")
    return f"mpi4py-fft {fft.__version__}, NumPy {np.__version__}, both precisions"


def _hdf5(comm: MPI.Intracomm) -> str:
    h5py = stack.require("h5py")
    parallel = h5py.get_config().mpi
    if parallel:
        remedy = "Build h5py with that MPI's HDF5, or take the serial wheel: `pip install h5py`"
        stack.check_same_mpi("h5py", h5py.defs.__file__, remedy)
    with h5py.File("doctor", "w", driver="core", backing_store=False) as file:
        file["numbers"] = [1, 2, 3]
        _expect(list(file["numbers"]) == [1, 2, 3], "a dataset does not read back")
    return f"{h5py.version.hdf5_version}, h5py {h5py.__version__}, " + (
        "parallel" if parallel else "serial"
    )


def _kernels(comm: MPI.Intracomm) -> str:
    import ctypes
    from importlib.util import find_spec

    names = sorted(source.stem for source in Path(__file__).parents[1].glob("kernels/*.c"))
    for name in names:
        spec = find_spec(f"claire_mpi.kernels._{name}")
        if spec is None:
            raise ClaireError(f"{name}.c is not compiled: install claire_mpi again with pip")
        ctypes.CDLL(spec.origin)
    return ", ".join(names)


CHECKS = {"MPI": _mpi, "PETSc": _petsc, "FFTW": _fftw, "HDF5": _hdf5, "kernels": _kernels}


def _expect(holds: bool, fault: str) -> None:
    if not holds:
        raise ClaireError(f"{fault}: the library is faulty or mismatched; install it again")


def _show(verdict: str, name: str, text: str) -> None:
    print(f"{verdict:<7}{name:<10}{text}", flush=True)


def _passes(name: str, function: str, word: str) -> bool:
    """Call a function of this module in a new process, and show what it printed."""
    import subprocess

    program = f"from {__name__} import {function}; raise SystemExit({function}([{word!r}]))"
    try:
        done = subprocess.run(
            [*launcher.python(), "-c", program],
            capture_output=True,
            errors="replace",
            timeout=TIME_LIMIT,
        )
    except subprocess.TimeoutExpired:
        _show("FAILED", name, f"no answer in {TIME_LIMIT} s: is the launcher that of this MPI?")
        return False
    if done.returncode == 0:
        _show("ok", name, done.stdout.strip())
    else:
        _show("FAILED", name, done.stderr.strip() or f"crashed with status {done.returncode}")
    return done.returncode == 0


def _check_alone(words: Sequence[str]) -> int | str:
    os.environ.update(launcher.one_node_settings(1))
    # Debian's h5py would otherwise load its serial build, not the one that ranks get.
    os.environ["H5PY_ALWAYS_USE_MPI"] = "1"
    try:
        print(CHECKS[words[0]](stack.start_mpi()))
    except ClaireError as error:
        return str(error)
    return 0


def _check_launcher(words: Sequence[str]) -> int:
    def together(args: argparse.Namespace, comm: MPI.Intracomm) -> None:
        for check in CHECKS.values():
            check(comm)
        if comm.rank == 0:
            print(f"{launcher.find_mpiexec()}, {comm.size} ranks" if comm.size > 1 else "not used")

    args = argparse.Namespace(ranks=int(words[0]))
    return launcher.execute(together, args, _check_launcher, words)
