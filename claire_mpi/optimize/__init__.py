"""Drivers for smooth minimisation over a distributed unknown, behind one problem protocol.

Importing this package starts neither MPI nor PETSc.
"""

from claire_mpi.optimize.drivers import minimize
from claire_mpi.optimize.problem import Counters, Evaluation, Iterate, Outcome, Problem
from claire_mpi.optimize.settings import SOLVERS

__all__ = ["SOLVERS", "Counters", "Evaluation", "Iterate", "Outcome", "Problem", "minimize"]
