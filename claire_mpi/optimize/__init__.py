"""Drivers for smooth minimisation over a distributed unknown, behind one problem protocol.

Importing this package loads neither NumPy nor MPI nor PETSc, which keeps `--help` quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from claire_mpi.optimize.settings import SOLVERS

if TYPE_CHECKING:
    from claire_mpi.optimize.drivers import minimize
    from claire_mpi.optimize.problem import Counters, Evaluation, Iterate, Outcome, Problem

__all__ = ["SOLVERS", "Counters", "Evaluation", "Iterate", "Outcome", "Problem", "minimize"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(
        import_module(f"{__name__}.{'drivers' if name == 'minimize' else 'problem'}"), name
    )
