"""Runs the stages of a schedule, watches the determinant, and offers points to restart from."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any

from claire_mpi.kernels.library import Array
from claire_mpi.operators.statistics import quantiles
from claire_mpi.optimize import Iterate, minimize
from claire_mpi.optimize.run import ITERATION_LIMIT, STAGNATED
from claire_mpi.progress import Progress
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.method import Method
from claire_mpi.registration.model.objective import Evaluation, Objective
from claire_mpi.registration.model.velocities import FourierVelocity
from claire_mpi.registration.solve import schedule
from claire_mpi.registration.solve.schedule import Stage, Verdict

LBFGS_RESTART = 30
"""L-BFGS drops its memory after this many iterations, so that a restart there changes nothing."""
STRAY_FRACTION = 1e-4
WINDOW = 4

_MEMORYLESS = ("gauss-newton", "newton")


@dataclass
class Record:
    """All of a run's state but its velocities, in values that JSON can hold."""

    verdicts: list[Verdict] = field(default_factory=list)
    history: list[dict[str, Any]] = field(default_factory=list)
    work: Counter[str] = field(default_factory=Counter)
    iteration: int = 0
    step: float | None = None
    origin: dict[str, Any] = field(default_factory=dict)
    """The mismatch and the gradient norm at v = 0, to which the present stage's are relative."""
    figures: dict[str, Any] = field(default_factory=dict)
    """The figures of the stage that gave the last feasible velocity."""
    choices: dict[str, Any] = field(default_factory=dict)
    """The settings that were chosen from the images."""

    def __post_init__(self) -> None:
        self.verdicts, self.work = [Verdict(*v) for v in self.verdicts], Counter(self.work)


@dataclass(frozen=True)
class Restart:
    """A point to restart from. `feasible` is the last stage's result that kept the bound."""

    record: Record = field(default_factory=Record)
    velocity: FourierVelocity | None = None
    feasible: FourierVelocity | None = None


class Continuation:
    """Solves the stages up to the `finest` level, starting from `state`. All is collective.

    `watch` is called at every iteration and Hessian product, with a function that gives the latest
    restart point.
    """

    def __init__(
        self,
        finest: Level,
        settings: Method,
        progress: Progress,
        state: Restart,
        watch: Callable[[Callable[[], Restart]], None] = lambda restart: None,
    ) -> None:
        self._finest, self._settings, self._progress = finest, settings, progress
        self._record, self._velocity, self._feasible = state.record, state.velocity, state.feasible
        if state.feasible is None and not state.record.history and settings.search_beta == "none":
            self._feasible = state.velocity  # masks start where a warm start has taken them
        self._watch = watch
        self._restart = lambda: state
        self._level: tuple[tuple[Any, ...], Level] | None = None

    def run(self) -> tuple[FourierVelocity, Record]:
        """Return the velocity at the end of the schedule, and the record of the run."""
        record = self._record
        grid = self._finest.grid
        planned = schedule.ladder(grid.shape, self._settings, grid.spacing.tolist())
        planner = schedule.stages(grid.shape, self._settings, grid.spacing.tolist())
        stage, verdicts = next(planner), self._record.verdicts
        for index in count():
            if index == len(verdicts):
                self._progress.stage(
                    f"stage {index + 1}: {stage}", share=1 / max(len(planned) - index, 1)
                )
                with self._objective(stage) as objective:
                    self._solve(stage, objective)
            try:
                stage = planner.send(verdicts[index])
            except StopIteration:
                break
        if self._feasible is None or (verdicts[-1].excess > 1 and not stage.from_feasible):
            with self._objective(stage) as objective:
                self._retreat(objective)
        assert self._feasible is not None
        return self._feasible, record

    def _objective(self, stage: Stage) -> Objective:
        if self._level is None or self._level[0] != (stage.shape, stage.sigma):
            self._level = None
            level = self._finest.resized(stage.shape).smoothed(stage.sigma)
            self._level = (stage.shape, stage.sigma), level
        problem = self._level[1], self._settings, stage.beta, stage.velocity_shape
        start = self._feasible or self._velocity
        intervals = self._settings.time_intervals or (1 if start is None else start.intervals)
        return Objective(*problem, self._feasible, self._record.work, intervals)

    def _solve(self, stage: Stage, objective: Objective) -> None:
        record, settings, space = self._record, self._settings, objective.space
        start = self._feasible if stage.from_feasible and not record.iteration else self._velocity
        x = space.zero() if start is None else space.unknown(start)
        # The paper's norm hardly depends on β, and keeps its first reference.
        beta = 0.0 if settings.gradient_norm == "paper" else stage.beta
        problem = [*stage.shape, stage.sigma, beta]
        if record.origin.get("problem") != problem:
            record.origin = {"problem": problem}
            if start is not None:
                self._note_origin(objective.evaluate(space.zero()))
        warm = start is not None
        self._velocity = start = None  # frees its memory during the solve
        objective.pause = lambda: self._watch(self._restart)
        while True:
            left = settings.max_iterations - record.iteration
            own = {
                "tolerance": stage.tolerance,
                "reference_norm": record.origin.get("gradient"),
                "min_iterations": int(warm and not record.iteration),
                "max_iterations": min(left, LBFGS_RESTART) if settings.solver == "lbfgs" else left,
                "initial_step": record.step,
            }
            see = partial(self._observe, objective)
            outcome = minimize(objective, x, callback=see, **settings.driver | own)
            x, record.step, reason = outcome.x, outcome.step_hint, outcome.stop_reason
            if reason != ITERATION_LIMIT or record.iteration >= settings.max_iterations:
                break
            del outcome

        # Between identical images, no step can gain more than rounding loses.
        converged = outcome.converged or reason == STAGNATED or record.origin["mismatch"] < 1e-7
        figures = self._figures(outcome.evaluation) | {
            "converged": converged,
            "stop_reason": reason,
            "relative_gradient": outcome.gradient_norm / (outcome.reference_norm or 1.0),
        }
        del outcome
        verdict = Verdict(self._excess(objective, x), converged)
        self._velocity = space.fourier_velocity(x)
        if verdict.excess > 1:
            self._progress.line("  the determinant left its bound")
        elif converged or not stage.from_feasible:
            self._feasible, record.figures = self._velocity, figures
        record.verdicts.append(verdict)
        record.iteration = 0

    def _observe(self, objective: Objective, iterate: Iterate) -> str | None:
        """Record and show an iterate, offer a restart point, and notice stagnation."""
        record, stage = self._record, len(self._record.verdicts) + 1
        if "mismatch" not in record.origin:
            self._note_origin(iterate.evaluation)
        if iterate.iteration or not record.history or record.history[-1]["stage"] != stage:
            record.iteration += bool(iterate.iteration)
            record.work["iterations"] += bool(iterate.iteration)
            entry = {
                "stage": stage,
                "iteration": record.iteration,
                "grid": list(objective.level.grid.shape[::-1]),
                "beta": objective.space.beta,
                "objective": iterate.value,
                "mismatch": iterate.evaluation.mismatch / (record.origin["mismatch"] or 1.0),
                "gradient": iterate.relative_gradient_norm,
            }
            record.history.append(entry)
            self._progress.step(_line(entry, iterate.krylov_iterations))
        if self._settings.solver in _MEMORYLESS or not iterate.iteration:
            saved = replace(record, verdicts=[*record.verdicts], history=[*record.history])
            space, x, feasible = objective.space, iterate.x, self._feasible
            self._restart = lambda: Restart(saved, space.fourier_velocity(x), feasible)
        self._watch(self._restart)

        values = [entry["objective"] for entry in record.history[-WINDOW - 1 :]]
        gained = record.origin["mismatch"] - iterate.value
        slow = values[0] - values[-1] < WINDOW * self._settings.objective_tolerance * gained
        return STAGNATED if record.iteration >= WINDOW and slow else None

    def _retreat(self, objective: Objective) -> None:
        """Bisect towards the last feasible velocity, or v = 0, until the bound is kept."""
        assert self._velocity is not None
        space, outside = objective.space, objective.space.unknown(self._velocity)
        inside = space.zero() if self._feasible is None else space.unknown(self._feasible)
        for _ in range(7):
            middle = (inside + outside) / 2
            within = self._excess(objective, middle) <= 1
            inside, outside = (middle, outside) if within else (inside, middle)
        self._feasible = space.fourier_velocity(inside)
        ending = {
            "converged": False,
            "stop_reason": "determinant bound",
            "relative_gradient": self._record.history[-1]["gradient"],
        }
        self._record.figures = self._figures(objective.evaluate(inside)) | ending

    def _note_origin(self, origin: Evaluation) -> None:
        figures = {"mismatch": origin.mismatch, "gradient": origin.gradient_norm()}
        self._record.origin = self._record.origin | figures

    def _figures(self, evaluation: Evaluation) -> dict[str, Any]:
        return {
            "objective": evaluation.value,
            "mismatch": evaluation.mismatch,
            "initial_mismatch": self._record.origin["mismatch"],
            "beta": evaluation.objective.space.beta,
        }

    def _excess(self, objective: Objective, x: Array) -> float:
        if not self._settings.det_bound:
            return 0.0
        grid, values = objective.level.grid, objective.determinant(x)
        # Isolated voxels that slip past the barrier are repaired at the end, at less cost.
        spared = STRAY_FRACTION if objective.barrier_bound > 0 else 0.0
        low, high = quantiles(grid, values, (spared, 1 - spared))
        return schedule.excess(low, high, self._settings.det_bound)


def _line(entry: dict[str, Any], krylov_iterations: int) -> str:
    text = "{iteration:5d}  objective {objective:.5e}  mismatch {mismatch:.4f}"
    text += "  gradient {gradient:.2e}"
    if krylov_iterations:
        text += f"  Krylov {krylov_iterations}"
    return text.format(**entry)
