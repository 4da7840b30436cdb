"""`minimize`, and the table of drivers behind it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.optimize import descent, gogn, lbfgs, newton, tao
from claire_mpi.optimize.problem import Outcome, Problem, Vector
from claire_mpi.optimize.run import Callback, Run
from claire_mpi.optimize.settings import NEEDS, Settings, check_installed
from claire_mpi.options import build
from claire_mpi.parallel.threads import in_turn

_DRIVERS: dict[str, Callable[[Run], None]] = {
    "gauss-newton": newton.newton,
    "newton": newton.newton,
    "lbfgs": lbfgs.lbfgs,
    "nonlinear-cg": tao.nonlinear_cg,
    "ga-ngmres": descent.ga_ngmres,
    "anderson": descent.anderson,
    "gradient-descent": descent.gradient_descent,
    "gogn": gogn.gogn,
    "gogn-hybrid": gogn.gogn_hybrid,
}


def minimize(
    problem: Problem, x0: Vector, *, callback: Callback | None = None, **options: Any
) -> Outcome:
    """Minimise `problem` from `x0`, this rank's flat float32 or float64 part of the unknown.

    `options` are the fields of `Settings`. `callback(iterate)` sees the start and every accepted
    point. It may end the run by returning a reason, the same on all ranks, or by raising.
    `x0` is not changed, and is the outcome's `x` if no step is taken. Collective.
    """
    settings = build(Settings, **options)
    if not isinstance(x0, np.ndarray) or x0.ndim != 1 or x0.dtype not in (np.float32, np.float64):
        raise InputError("x0 must be a flat NumPy array of float32 or float64")
    check_installed(settings.solver)
    with in_turn(problem.comm):
        run = Run(problem, x0, settings, callback)
        for method in NEEDS[settings.solver].methods:
            run.require(method)
        run.report()
        if run.active:
            _DRIVERS[settings.solver](run)
        return run.outcome()
