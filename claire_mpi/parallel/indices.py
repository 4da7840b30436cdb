"""How many entries a PETSc vector may have. Starts neither MPI nor PETSc."""

from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from claire_mpi.errors import ClaireError
from claire_mpi.parallel import stack

WIDER = "a PETSc with 64-bit indices (`INDICES=64 make install VENV=.venv64`, or such a module)"

_PETSC_INT = 16  # in the enumeration PetscDataType


def fit(entries: int) -> bool:
    return entries < 2**31 or width() > 32


@cache
def width() -> int:
    """Return the bits of PETSc's indices.

    The library itself is asked, as its headers may be missing.
    """
    import ctypes

    stack.need_petsc("this solver")
    folder, size = Path(*stack.require("petsc4py.lib").getPathArchPETSc()), ctypes.c_size_t(4)
    for suffix in EXTENSION_SUFFIXES:
        if (library := folder / f"PETSc{suffix}").exists():
            try:
                ctypes.CDLL(str(library)).PetscDataTypeGetSize(_PETSC_INT, ctypes.byref(size))
            except OSError as error:
                raise ClaireError(f"PETSc does not load ({error}); run `claire doctor`") from None
    return 8 * size.value
