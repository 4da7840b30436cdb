"""One registration from its images to its checked map: align, match, choose, refine and check.

All is collective. The images are released as soon as the solver has its own copy.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.kernels.library import Array
from claire_mpi.maps.confidence import Confidence
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.transforms import Matrix
from claire_mpi.maps.warping import Warps
from claire_mpi.parallel.signals import StopRequest
from claire_mpi.registration.affine import alignment
from claire_mpi.registration.affine.alignment import Alignment
from claire_mpi.registration.affine.guidance import landmark_errors
from claire_mpi.registration.checkpoint.file import StagePlan
from claire_mpi.registration.checkpoint.policy import Checkpoints
from claire_mpi.registration.images.corrections import corrected
from claire_mpi.registration.images.domain import Domain
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.images.pairs import Pair
from claire_mpi.registration.images.thumbnails import Thumbnails
from claire_mpi.registration.loading import Loader
from claire_mpi.registration.method import Method, choose
from claire_mpi.registration.model.comparison import mismatch
from claire_mpi.registration.model.velocities import FourierVelocity
from claire_mpi.registration.quality.check import Quality, QualityCheck
from claire_mpi.registration.solve.contest import Start, contest, first_state
from claire_mpi.registration.solve.continuation import Continuation, Record, Restart
from claire_mpi.registration.solve.conversion import to_transformation, to_velocity
from claire_mpi.registration.solve.fold_repair import repair
from claire_mpi.registration.solve.measure import are_shapes, measure
from claire_mpi.registration.summary import COUNTERS, Summary
from claire_mpi.text import flag
from claire_mpi.timing import timed

LINEAR = "a linear fit alone"


@dataclass(frozen=True)
class Solution:
    """The whole map on the fixed grid, how well it is supported, and how it was found."""

    warps: Warps
    confidence: Confidence
    summary: Summary
    method: Method
    history: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Problem:
    """What the solver is given. `choices` are the part of the method that the images decided."""

    alignment: Alignment
    domain: Domain
    method: Method
    choices: dict[str, Any]
    start: Start
    start_box: Domain
    unaligned_mismatch: float
    """The mismatch of the images as their headers place them."""


@dataclass(frozen=True)
class Outcome:
    """The map that the solver found, before any fold is repaired."""

    transformation: Transformation
    intervals: int
    record: Record
    quality: Quality


class Run:
    """Runs the first alignment, the contest of starts, the solver and the quality check."""

    def __init__(self, loader: Loader, checkpoints: Checkpoints | None) -> None:
        self.loader, self.checkpoints = loader, checkpoints
        self.comm, self.progress = loader.comm, loader.progress

    def solve(self) -> Solution:
        with ExitStack() as stack:
            stop = stack.enter_context(StopRequest(self.comm)) if self.checkpoints else None
            problem, level, check = self._prepare()
            if problem.method.transform == "deformable":
                found = self._refine(problem, level, check, stop)
            else:
                linear = (Matrix(problem.alignment.matrix),)
                own = Transformation(self.comm, problem.method.dtype, linear)
                found = Outcome(own, 0, _linear_record(level, problem.method), check.examine(own))
        del level
        return self._finish(problem, found, check)

    def _prepare(self) -> tuple[Problem, Level, QualityCheck]:
        """Load and align the images, choose the method, and only then plan the memory."""
        pair = self.loader.pair(self.checkpoints)
        found, thumbnails = self._align(pair)
        with timed("matching"):
            shapes = are_shapes(thumbnails, found.matrix)
            start = self._match(thumbnails, found.matrix, shapes)
            choices = self._choose(thumbnails, start, shapes)
        found = replace(found, matrix=start.matrix)
        with timed("checking"):
            check, given = QualityCheck(thumbnails, found.matrix), self.loader.given
            if given.affine is not None and given.warm is None and not given.deforms:
                check.search_afresh(thumbnails)
            elif pair.guides.directions is not None and pair.settings.transform == "deformable":
                check.search_afresh(thumbnails, "rigid")
        box, method = thumbnails.domain, self.loader.method.with_choices(choices)
        del thumbnails
        pair, domain = self.loader.domain(pair, found.matrix, method)
        with timed("preparation"):
            level, unaligned = pair.level(domain, found.matrix), 0.0
            if not np.allclose(found.matrix, np.eye(4)):
                moving = pair.moving.sampled(level.grid, domain.geometry)
                unaligned = mismatch(replace(level, moving=moving), method)
            if method.transform == "deformable":
                level = corrected(level, method, shapes)
        return Problem(found, domain, method, choices, start, box, unaligned), level, check

    @timed("first alignment")
    def _align(self, pair: Pair) -> tuple[Alignment, Thumbnails]:
        method, start = self.loader.method, self.loader.given.affine
        linear = method.transform != "deformable"
        kind = method.transform if linear else method.initial
        exact = linear or not method.max_iterations
        if self.checkpoints is not None and self.checkpoints.alignment is not None:
            self.progress.line("resuming from the checkpoint")
            found = self.checkpoints.alignment
        elif start is not None and not linear:
            found = Alignment(start)
        else:
            self.progress.stage(f"initial alignment: {kind}", share=0.9 if linear else 0.1)
            if kind == "rigid" and "initial" in method.given and not exact:
                # The subject may have moved in any direction, whatever the deformation may do.
                pair = replace(pair, guides=replace(pair.guides, directions=None))
            find = partial(alignment.find, pair, say=self.progress.step)
            if linear and start is None and method.initial == "center":
                start = find("center").matrix
            found = find(kind, exact=exact, start=start)
        thumbnails = Thumbnails(pair, found.matrix)
        if not thumbnails.under(found.matrix).shared_weight.max() > 0:
            names = " and ".join(side.all[-1].name for side in self.loader.files)
            raise InputError(
                f"{names}: do not overlap in the world; try {flag('--initial', 'affine')}"
            )
        if found.agreement is not None and not self._resumed:
            voted = alignment.outvoted(found, thumbnails, kind, exact)
            if voted is not None:
                self.progress.step("  block matches found a better alignment")
                found, thumbnails = voted, Thumbnails(pair, voted.matrix)
        return found, thumbnails

    def _match(self, thumbnails: Thumbnails, matrix: Array, shapes: bool) -> Start:
        method = self.loader.method
        if not method.searches or method.transform != "deformable" or shapes or self._resumed:
            return Start("descent", matrix, descends=True)
        start = contest(thumbnails, matrix, method)
        self.progress.step(f"  the best start is {start.name}")
        return start

    def _choose(self, thumbnails: Thumbnails, start: Start, shapes: bool) -> dict[str, Any]:
        method = self.loader.method
        if method.transform != "deformable":
            return {"distance": method.distance.replace("auto", "lncc")}
        if self.checkpoints is not None and self.checkpoints.choices:
            return self.checkpoints.choices
        if not method.needs_statistics:
            return {"distance": method.distance}
        statistics = measure(thumbnails, start, method, shapes)
        return choose(method, statistics, thumbnails.domain.geometry.ndim)

    @timed("arithmetic")
    def _refine(
        self, problem: Problem, level: Level, check: QualityCheck, stop: StopRequest | None
    ) -> Outcome:
        """Run the stages. Where the check then finds better matches, try those once."""
        method, checkpoints, warm = problem.method, self.checkpoints, self.loader.given.warm
        plan = StagePlan.of(problem.alignment, problem.domain, level.grid, method)
        setting = problem.start_box, plan.stages, plan.grid, plan.domain, method

        def watch(restart: Callable[[], Restart]) -> None:
            if checkpoints is not None and stop is not None:
                checkpoints.watch(stop, plan, restart)

        def examined(velocity: FourierVelocity, record: Record) -> Outcome:
            own = to_transformation(problem.alignment.matrix, velocity, *setting[2:])
            return Outcome(own, velocity.intervals, record, check.examine(own))

        state = None if checkpoints is None else checkpoints.state(plan, method)
        if state is None and warm is not None:
            state = Restart(velocity=to_velocity(warm, plan.grid, plan.domain))
        state = state or first_state(problem.start, *setting)
        state.record.choices = problem.choices
        velocity, record = Continuation(level, method, self.progress, state, watch).run()
        solved = Restart(record, velocity, velocity)
        if checkpoints is not None:
            checkpoints.solved(plan, solved)
        first = examined(velocity, record)
        if first.quality.correction is None or not method.searches:
            return first
        self.progress.line("  a part of the map is contradicted: trying its better matches")
        step = first_state(
            replace(problem.start, searches=True, values=first.quality.correction), *setting
        )
        assert step.velocity is not None
        step.record.work = record.work
        state = Restart(step.record, velocity.plus(step.velocity))
        # A run that is stopped now resumes from the end of the first attempt.
        again = Continuation(level, method, self.progress, state, lambda _: watch(lambda: solved))
        second = examined(*again.run())
        return second if second.quality.beats(first.quality) else first

    def _finish(self, problem: Problem, outcome: Outcome, check: QualityCheck) -> Solution:
        """Repair folds on the fixed grid, check the map, and gather the figures."""
        method, found, given = problem.method, problem.alignment, self.loader.given
        own, record, quality = outcome.transformation, outcome.record, outcome.quality
        with timed("warping"):
            after = given.initial.chain if given.initial is not None and given.deforms else None
            mended = repair(own, self.loader.fixed, method.det_bound, after)
            warps, determinants = mended.warps, mended.warps.determinants
        ending = dict(record.figures)
        if mended.scale < 1:
            quality = check.examine(mended.transformation)
            ending["mismatch"] *= check.mismatch_ratio(mended.transformation, own, method)
        if not method.max_iterations and method.initial in alignment.FITS:
            ending |= {"converged": True, "stop_reason": LINEAR}
        before = max(ending["initial_mismatch"], problem.unaligned_mismatch)
        errors: tuple[list[float] | None, list[float] | None] = None, None
        if self.loader.landmarks is not None:
            moving = self.loader.files[1].channels[0].geometry
            errors = landmark_errors(self.loader.landmarks, warps.transformation, moving)
        summary = Summary(
            converged=ending["converged"],
            stop_reason=ending["stop_reason"],
            objective=ending["objective"],
            relative_mismatch=max(ending["mismatch"], 0) / before if before > 1e-7 else 0.0,
            **{name: record.work[name] for name in COUNTERS},
            beta=ending["beta"],
            relative_gradient=ending["relative_gradient"],
            distance=method.distance,
            time_intervals=outcome.intervals,
            choices=problem.choices,
            det_min=determinants.low,
            det_max=determinants.high,
            folded_voxels=determinants.folded,
            velocity_scale=mended.scale,
            motion=alignment.motion(found, warps.transformation.affine, self.loader.fixed),
            evidence=quality.evidence,
            confirmed=quality.confirmed,
            contradicted=quality.contradicted,
            worst_region=quality.worst_region,
            landmark_errors_mm=errors[0],
            landmark_errors_voxels=errors[1],
        )
        return Solution(warps, quality.confidence, summary, method, record.history)

    @property
    def _resumed(self) -> bool:
        return self.checkpoints is not None and self.checkpoints.resumed


def _linear_record(level: Level, method: Method) -> Record:
    figures = dict.fromkeys(("objective", "mismatch", "initial_mismatch"), mismatch(level, method))
    ending = {"converged": True, "stop_reason": LINEAR, "beta": None, "relative_gradient": None}
    return Record(figures=figures | ending)
