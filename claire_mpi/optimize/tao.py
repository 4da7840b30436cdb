"""TAO's nonlinear CG, and the adapter that Newton shares."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from claire_mpi.optimize.petsc import PetscSession, petsc_session
from claire_mpi.optimize.problem import Vector
from claire_mpi.optimize.run import LINE_SEARCH_FAILED, Point, Run
from claire_mpi.optimize.search import first_step, learn_step, shrinkage
from claire_mpi.optimize.vectors import dot, same

ARMIJO = {"tao_ls_type": "armijo", "tao_ls_max_funcs": 100}
_UNLIMITED = 2**30


def nonlinear_cg(run: Run) -> None:
    """Run Dai and Kou's conjugate gradients, which unlike the classical ones
    need no exact search.
    """
    options = {
        "tao_bncg_type": "dk",
        "tao_bncg_diag_scaling": False,
        "tao_bncg_delta_min": 1,
        "tao_bncg_delta_max": 1,
    }
    with petsc_session(run.comm, run.current.x) as session:
        Adapter(run, session, "bncg", ARMIJO | options, first_step(run)).solve()


class Adapter:
    """Lets a TAO solver advance a `Run`.

    TAO's unknown is x / √unit_step, which turns its first step, of length 1 along the negative
    gradient, into one of length `unit_step`. A trial is refused by giving it an infinite value.
    """

    def __init__(
        self,
        run: Run,
        session: PetscSession,
        kind: str,
        options: Mapping[str, object],
        unit_step: float = 1.0,
    ) -> None:
        self.run, self.session = run, session
        self._scale = math.sqrt(unit_step)
        self._first = run.current.value, run.current.norm
        self._trial: Point | None = None
        self._trials = 0
        self._refusals = 0
        self._started = False
        self.solution = session.vector(run.current.x / self._scale)
        self.tao = tao = session.own(session.petsc.TAO().create(run.comm))
        # petsc4py renamed this table.
        self._reasons = getattr(tao, "ConvergedReason", None) or tao.Reason
        tao.setType(kind)
        tao.setSolution(self.solution)
        tao.setObjective(session.callback(self._objective))
        tao.setGradient(session.callback(self._gradient), None)
        tao.setObjectiveGradient(session.callback(self._objective_and_gradient), None)
        tao.setConvergenceTest(session.callback(self._iteration_ended))
        tao.setTolerances(gatol=0, grtol=0, gttol=0)
        session.read_options(
            tao, {"tao_max_it": _UNLIMITED, "tao_max_funcs": _UNLIMITED, **options}
        )

    def solve(self) -> None:
        self.tao.solve()
        if self.run.active:
            failed = self.tao.getConvergedReason() == self._reasons.DIVERGED_LS_FAILURE
            self.run.stop_reason = LINE_SEARCH_FAILED if failed else "stopped by PETSc"

    def search_begins(self) -> None:
        """Called before the first trial of an iteration."""

    def accept(self, point: Point, step: float) -> None:
        """End an iteration."""
        if self.run.counters.iterations == 0:
            learn_step(self.run, *self._first, point, step * self._scale**2)
        self.run.accept(point, step)

    def _unknown(self, y: Any) -> Vector:
        x = np.empty(y.getLocalSize(), self.session.dtype)
        return np.multiply(y.array_r, self._scale, out=x, casting="same_kind")

    def _point(self, y: Any) -> Point | None:
        """Return the evaluation at TAO's `y`, or None once the line search has
        used up its trials.
        """
        run = self.run
        if not self._started:
            return run.current
        x = self._unknown(y)
        if self._trial is not None and same(run.comm, x, self._trial.x):
            return self._trial
        self._trial = None  # evaluations are large: free this one before making the next
        if self._trials == 0:
            self.search_begins()
        self._trials += 1
        if self._trials <= run.settings.max_trials and not same(run.comm, x, run.current.x):
            self._trial = run.evaluate(x)
        return self._trial

    def _objective(self, _: Any, y: Any) -> float:
        """Evaluate a trial of Armijo's search, which only ever halves the step.

        The halvings that a parabola through the last failure rules out are refused unseen.
        """
        if self._trial is not None:
            self._refusals = self._halvings(self._trial) - 1
            self._trial = None
        if self._refusals > 0:
            self._refusals -= 1
            return math.inf
        point = self._point(y)
        return math.inf if point is None else point.value

    def _halvings(self, failure: Point) -> int:
        start = self.run.current
        slope = dot(self.run.comm, start.gradient, failure.x - start.x)
        return round(-math.log2(shrinkage(slope, failure.value - start.value, self._trials)))

    def _gradient(self, _: Any, y: Any, out: Any) -> None:
        """Write the gradient. Armijo's search asks for it only at its result,
        so the old point is freed.
        """
        self.run.current = self._point(y) or self.run.current
        self._write_gradient(self.run.current, out)

    def _objective_and_gradient(self, _: Any, y: Any, out: Any) -> float:
        point = self._point(y)
        if point is None or not math.isfinite(point.value):
            return math.inf
        self._write_gradient(point, out)
        return point.value

    def _write_gradient(self, point: Point, out: Any) -> None:
        if math.isfinite(point.norm):
            np.multiply(point.gradient, self._scale, out=out.array, casting="same_kind")
        else:
            out.zeroEntries()  # TAO would raise; the stopping rule gives the reason instead

    def _iteration_ended(self, tao: Any) -> None:
        run, trial = self.run, self._trial
        self._trial, self._trials, self._refusals = None, 0, 0
        if not self._started:
            self._started = True
        elif trial is not None and (
            trial is run.current or same(run.comm, self._unknown(self.solution), trial.x)
        ):
            self.accept(trial, tao.getSolutionStatus()[4])
        else:
            run.stop_reason = LINE_SEARCH_FAILED
        if not run.active:
            tao.setConvergedReason(self._reasons.CONVERGED_USER)
