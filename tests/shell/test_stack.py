"""A stack whose parts do not belong together is named, with the remedy."""

import subprocess
import sys
from importlib.machinery import EXTENSION_SUFFIXES

import pytest

from claire_mpi.parallel import stack
from claire_mpi.text import addressing


def fake_petsc4py(folder, code):
    """Make a petsc4py whose compiled module is this C code, and return the variables to use it."""
    package = folder / "petsc4py"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "lib.py").write_text(f"def getPathArchPETSc(): return {str(package)!r}, ''")
    library = package / f"PETSc{EXTENSION_SUFFIXES[0]}"
    compiler = ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", library]
    subprocess.run(compiler, input=code, text=True, check=True)
    return {"PYTHONPATH": str(folder)}


def test_doctor_passes_this_installation(claire):
    lines = claire("doctor").stdout.splitlines()
    passed = [line.split()[1] for line in lines if line.startswith("ok")]
    assert passed == ["MPI", "PETSc", "FFTW", "HDF5", "kernels", "launcher"]


def test_doctor_names_a_petsc_without_mpi(claire, tmp_path):
    shown = claire("doctor", env=fake_petsc4py(tmp_path, "int uniprocessor;"), status=1).stdout
    assert "PETSc was built without MPI" in shown and "pip install" in shown
    assert shown.endswith("To fix: PETSc.\n")


def test_a_petsc_on_another_mpi_is_named_once(mpiexec, tmp_path):
    other = fake_petsc4py(tmp_path, "int PMPI_Comm_size(void) { return 0; }")
    done = mpiexec(2, sys.executable, "-m", "claire_mpi", "doctor", env=other, status=1)
    assert done.stderr.count("PETSc was built against another MPI") == 1
    assert "PETSc" not in done.stdout


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, None),
        ({"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "4"}, (1, 4)),
        (
            {"PMI_RANK": "2", "PMI_SIZE": "3", "SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "1"},
            (2, 3),
        ),
        ({"SLURM_PROCID": "5", "SLURM_STEP_NUM_TASKS": "8"}, (5, 8)),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "8"}, None),
        ({"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "1", "SLURM_PTY_PORT": "1"}, None),
        ({"PMIX_RANK": "3"}, (3, 0)),
    ],
    ids=["plain", "open-mpi", "mpich-in-job", "srun", "batch-script", "srun-shell", "pmix"],
)
def test_launchers_are_recognised(monkeypatch, variables, expected):
    with monkeypatch.context() as patch:
        patch.setattr(stack.os, "environ", variables)
        found = stack.assigned_rank()
    assert found == expected


def test_an_optional_import_is_put_off_in_commands_only(monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    with addressing(python=False), stack.without("colorsys"), pytest.raises(ImportError):
        __import__("colorsys")
    with stack.without("colorsys"):
        assert __import__("colorsys").rgb_to_hsv(0, 0, 0) == (0, 0, 0)
