"""`claire -mr ... -mt ...`: one registration, and the files that were asked for."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from math import sqrt
from time import perf_counter
from typing import Any

import numpy as np

from claire_mpi import __version__, timing
from claire_mpi.cli.original.fields import AXES, Flow, Output, field_outputs
from claire_mpi.cli.original.files import VELOCITY, Files, numbered
from claire_mpi.cli.original.flags import Flags
from claire_mpi.cli.original.problem import Problem, set_up
from claire_mpi.cli.original.settings import skipped_stages
from claire_mpi.errors import ClaireError
from claire_mpi.kernels.library import Array
from claire_mpi.operators.fourier import fourier
from claire_mpi.optimize import Iterate
from claire_mpi.optimize.run import STAGNATED
from claire_mpi.pde.equations import Advection
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.method import Method
from claire_mpi.registration.model.objective import Objective
from claire_mpi.registration.model.velocities import FourierVelocity
from claire_mpi.registration.solve.continuation import Continuation, Record, Restart
from claire_mpi.registration.solve.schedule import Verdict
from claire_mpi.registration.summary import COUNTERS

BETA_LOG, WORKLOAD_LOG = "parameter-continuation-estimated-beta", "registration-performance"


def register(flags: Flags) -> None:
    """Check everything, solve, and write. Collective."""
    began, clock = perf_counter(), timing.seconds()
    with Files(flags) as files:
        problem = set_up(files)
        settings, grid = problem.settings, files.grid
        solver = _solver(files, problem)
        outputs, logs = _outputs(files, problem), _logs(files, settings)
        # A run may improve a stored velocity in place.
        velocity_files = [flags.get(name) for name in VELOCITY]
        for path in (*(path for output in outputs for path in output.paths), *logs.values()):
            files.check(path, replaceable=velocity_files)
        monitored, verbosity = flags.get("monitordefgrad"), flags.get("verbosity", 0)
        flags.report_unused()
        if verbosity > 0:
            flags.progress.line(_table(vars(settings)))

        series, record = solver.run()
        del solver
        if not record.figures:
            raise ClaireError("-train found no beta that converges within -jbound; raise -maxit")
        flow = Flow(grid, series.sampled(grid), settings.time_steps, settings.order)
        figures = _figures(flags, record, flow, monitored or settings.search_beta != "none")
        for output in outputs:
            output.write(files, flow)

        times = {"seconds": perf_counter() - began}
        times |= {f"seconds in {name}": spent for name, spent in timing.seconds(clock).items()}
        if BETA_LOG in logs:
            files.write_text(logs[BETA_LOG], f"betav {figures['beta']:e}\n", append=True)
        if WORKLOAD_LOG in logs:
            run = {"format version": 1, "claire_mpi": __version__, "ranks": flags.comm.size}
            files.write_text(logs[WORKLOAD_LOG], _table(run | figures | times) + "\n")
    flags.progress.line(_table(figures | times if verbosity > 1 else figures))


class _UntilSettled(Continuation):
    """-stopcond 1: a stage ends once the objective's fall, the step and the gradient are small."""

    def __init__(self, level: Level, settings: Method, *rest: Any) -> None:
        super().__init__(level, replace(settings, tolerance=0.0), *rest)
        self._tau = settings.tolerance
        self._before: Iterate | None = None

    def _observe(self, objective: Objective, iterate: Iterate) -> str | None:
        reason, before = super()._observe(objective, iterate), self._before
        self._before = replace(iterate, evaluation=None)
        if before is None or iterate.iteration < 2:
            return reason

        def norm(x: Array) -> float:
            space = objective.space
            velocity = space.velocity(x) * space.grid.spacing.reshape(3, 1, 1, 1).astype(x.dtype)
            return sqrt(space.grid.dot(velocity, velocity))

        tau, theta = self._tau, 1 + abs(iterate.value)
        settled = (
            abs(iterate.value - before.value) < tau * theta
            and iterate.gradient_norm < tau ** (1 / 3) * theta
            and norm(iterate.x - before.x) < sqrt(tau) * (1 + norm(iterate.x))
        )
        return STAGNATED if settled else reason


def _solver(files: Files, problem: Problem) -> Continuation:
    flags, settings, start = files.flags, problem.settings, None
    if any(name in flags for name in VELOCITY):
        start = FourierVelocity.of(files.grid, files.velocity())
    # The schedule passes over the stages that already have a verdict.
    record = Record([Verdict(0.0, True)] * skipped_stages(flags, settings))
    state = Restart(record, start, None if settings.search_beta == "none" else start)
    kind = _UntilSettled if flags.get("stopcond") == "1" else Continuation
    return kind(problem.level, settings, flags.progress, state)


def _outputs(files: Files, problem: Problem) -> list[Output]:
    flags, inverse = files.flags, files.flags.get("invdefgrad", False)
    outputs = field_outputs(files, flags.get("detdefgrad", False) and not inverse, inverse)
    if flags.get("velocity"):
        paths = [files.prefixed(f"velocity-field{axis}") for axis in AXES]
        outputs.append(Output(paths, lambda flow: flow.velocity))
    if flags.get("velnorm"):
        paths = [files.prefixed("velocity-field-norm")]
        outputs.append(Output(paths, lambda flow: [np.linalg.norm(flow.velocity, axis=0)]))

    def add(
        flag: str,
        name: str,
        make: Callable[[Flow], Iterable[Array]],
        dtypes: Sequence[np.dtype] | None = None,
    ) -> None:
        if flags.get(flag):
            paths = numbered(files.prefixed(name), len(problem.templates))
            outputs.append(Output(paths, make, dtypes=dtypes))

    def deformed(flow: Flow) -> Iterable[Array]:
        return map(Advection(flow.characteristics).final, problem.templates)

    def blurred(images: list[Array], flow: Flow) -> Array:
        with fourier(flow.grid) as transform:
            return transform.smooth(np.stack(images), problem.sigmas)

    def residual(time: int, inverted: bool, flow: Flow) -> Array:
        level = problem.level.smoothed(problem.settings.smoothing)
        moving = Advection(flow.characteristics).final(level.moving) if time else level.moving
        difference: Array = np.abs(moving - level.fixed)
        return 1 - difference if inverted else difference

    add("deftemplate", "deformed-template-image", deformed, problem.template_types)
    add("template", "template-image", partial(blurred, problem.templates), problem.template_types)
    types = problem.reference_types
    add("reference", "reference-image", partial(blurred, problem.references), types)
    for time in (0, 1):
        add("residual", f"residual-t={time}", partial(residual, time, False))
        add("invresidual", f"inv-residual-t={time}", partial(residual, time, True))
    return outputs


def _logs(files: Files, settings: Method) -> dict[str, str]:
    names = [BETA_LOG] * (settings.search_beta == "binary" and "x" in files.flags)
    names += [WORKLOAD_LOG] * files.flags.get("logworkload", False)
    return {name: files.prefixed(name, ".log") for name in names}


def _figures(flags: Flags, record: Record, flow: Flow, with_range: bool) -> dict[str, Any]:
    """Print any warnings, and return how the run ended."""
    grid, ending = flow.grid, record.figures
    if not ending["converged"]:
        flags.progress.warn(f"the solver stopped before it converged ({ending['stop_reason']})")
    if folds := int(grid.sum(np.count_nonzero(flow.differenced_determinant() <= 0))):
        flags.progress.warn(f"the map folds at {folds:,} voxels; raise beta, or try -train binary")
    figures = {
        "stop reason": ending["stop_reason"],
        "beta": ending["beta"],
        "relative mismatch": ending["mismatch"] / (ending["initial_mismatch"] or 1.0),
        "relative objective": ending["objective"] / (ending["initial_mismatch"] or 1.0),
        "initial gradient norm": record.origin["gradient"],
        **{name.replace("_", " "): record.work[name] for name in COUNTERS},
    }
    if with_range:
        values = flow.determinant()
        figures["least 1 / det grad y"] = grid.min(values)
        figures["largest 1 / det grad y"] = grid.max(values)
    return figures


def _table(figures: dict[str, Any]) -> str:
    return "\n".join(
        f"{name:<25}{value:.6e}" if isinstance(value, float) else f"{name:<25}{value}"
        for name, value in figures.items()
    )
