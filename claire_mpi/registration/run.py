"""The solve of one registration: the first alignment, and then the stages. All is collective."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.transforms import Matrix
from claire_mpi.maps.warping import Warps
from claire_mpi.parallel.signals import StopRequest
from claire_mpi.registration import summary as summaries
from claire_mpi.registration.affine import alignment
from claire_mpi.registration.affine.alignment import Alignment
from claire_mpi.registration.affine.guidance import landmark_figures
from claire_mpi.registration.checkpoint.file import StagePlan
from claire_mpi.registration.checkpoint.policy import Checkpoints
from claire_mpi.registration.images.domain import Domain
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.images.pairs import Pair
from claire_mpi.registration.loading import Loader
from claire_mpi.registration.method import Settings, with_choices
from claire_mpi.registration.model.comparison import Comparison
from claire_mpi.registration.model.velocities import FourierVelocity
from claire_mpi.registration.quality.check import Witness
from claire_mpi.registration.solve.continuation import Continuation, Record, Restart
from claire_mpi.registration.solve.conversion import to_transformation, to_velocity
from claire_mpi.registration.solve.fold_repair import bounded
from claire_mpi.text import flag
from claire_mpi.timing import timed

LINEAR = "a linear fit alone"


@dataclass(frozen=True)
class Solution:
    """The whole map on the fixed grid, and the figures that tell how it was found."""

    warps: Warps
    figures: dict[str, Any]
    history: list[dict[str, Any]] = field(default_factory=list)


class Run:
    """Holds the images no longer than it needs them."""

    def __init__(self, loader: Loader, checkpoints: Checkpoints | None) -> None:
        self.loader, self.checkpoints = loader, checkpoints
        self.settings, self.comm, self.progress = loader.settings, loader.comm, loader.progress

    def solve(self) -> Solution:
        settings, given, fixed = self.settings, self.loader.given, self.loader.fixed
        with ExitStack() as stack:
            stop = stack.enter_context(StopRequest(self.comm)) if self.checkpoints else None
            found, domain, level, witness, unaligned = self._prepare()
            if settings.transform == "deformable":
                course = StagePlan.of(found, domain, level.grid, settings)
                series, record = self._stages(level, course, stop)
            else:
                series, record = None, _linear_record(level, settings)
        settings = with_choices(settings, record.choices)
        del level
        if series is None:
            own = Transformation(self.comm, settings.dtype, (Matrix(found.matrix),))
        else:
            own = to_transformation(found.matrix, series, course.grid, domain, settings)
        with timed("warping"):
            own, warps = bounded(own, fixed, settings.det_bound)
            warps = Warps(given.joined(own), fixed) if given.deforms else warps
            low, high, folded = warps.determinants
        with timed("checking"):
            evidence = witness.evidence(
                replace(own, transforms=tuple(own.flows)) if own.flows else None
            )
        motion = alignment.figures(warps.transformation.affine, fixed)
        motion |= {"agreement": found.agreement, "mirror_fits_better": found.mirror_fits_better}
        figures = summaries.solver_figures(record, unaligned) | {
            "relative_gradient": record.figures["relative_gradient"],
            "distance": settings.distance,
            "time_intervals": 0 if series is None else series.intervals,
            "choices": record.choices,
            "det_min": low,
            "det_max": high,
            "folded_voxels": folded,
            "motion": motion,
            "evidence": evidence,
        }
        if self.loader.landmarks is not None:
            moving = self.loader.files[1].channels[0].geometry
            figures |= landmark_figures(self.loader.landmarks, warps.transformation, moving)
        if not settings.max_iterations and found.agreement is not None:
            figures |= {"converged": True, "stop_reason": LINEAR}
        return Solution(warps, figures, record.history)

    def _prepare(self) -> tuple[Alignment, Domain, Level, Witness, float]:
        """The last is the mismatch of the images as their headers place them."""
        pair = self.loader.pair(self.checkpoints)
        found = self._alignment(pair)
        pair, domain = self.loader.domain(pair, found.matrix)
        with timed("preparation"):
            level, unaligned = pair.level(domain, found.matrix), 0.0
            shared = level.shared_weight
            if not level.grid.max(shared) > 0:
                names = " and ".join(side.all[-1].name for side in self.loader.files)
                raise InputError(
                    f"{names}: do not overlap in the world; try {flag('--initial', 'affine')}"
                )
            if not np.allclose(found.matrix, np.eye(4)):
                moving = pair.moving.sampled(level.grid, domain.geometry)
                unaligned = _mismatch(replace(level, moving=moving), self.settings)
        with timed("checking"):
            witness, given = Witness(level, domain), self.loader.given
            if given.affine is not None and given.warm is None and not given.deforms:
                witness.consult(pair, found.matrix)
        return found, domain, level, witness, unaligned

    @timed("first alignment")
    def _alignment(self, pair: Pair) -> Alignment:
        settings, start = self.settings, self.loader.given.affine
        if self.checkpoints is not None and self.checkpoints.alignment is not None:
            self.progress.line("resuming from the checkpoint")
            return self.checkpoints.alignment
        linear = settings.transform != "deformable"
        if start is not None and not linear:
            return Alignment(start)
        kind = settings.transform if linear else settings.initial
        self.progress.stage(f"initial alignment: {kind}", share=0.9 if linear else 0.1)
        find = partial(alignment.find, pair, say=self.progress.step)
        if linear and start is None and settings.initial == "center":
            start = find("center").matrix
        return find(kind, exact=linear or not settings.max_iterations, start=start)

    @timed("arithmetic")
    def _stages(
        self, level: Level, course: StagePlan, stop: StopRequest | None
    ) -> tuple[FourierVelocity, Record]:
        settings, checkpoints, warm = self.settings, self.checkpoints, self.loader.given.warm
        state = None if checkpoints is None else checkpoints.state(course, settings)
        if state is None:
            state = Restart(
                velocity=to_velocity(warm, course.grid, course.domain) if warm else None
            )
        if checkpoints is None or stop is None:
            return Continuation(level, settings, self.progress, state).run()
        watch = partial(checkpoints.watch, stop, course)
        series, record = Continuation(level, settings, self.progress, state, watch).run()
        checkpoints.solved(course, Restart(record, series, series))
        return series, record


def _linear_record(level: Level, settings: Settings) -> Record:
    choices = {"distance": settings.distance.replace("auto", "lncc")}
    mismatch = _mismatch(level, with_choices(settings, choices))
    figures = dict.fromkeys(("objective", "mismatch", "initial_mismatch"), mismatch)
    ending = {"converged": True, "stop_reason": LINEAR, "beta": None, "relative_gradient": None}
    return Record(figures=figures | ending, choices=choices)


def _mismatch(level: Level, settings: Settings) -> float:
    comparison = Comparison(level, settings, [])
    distances = comparison.distances(list(comparison.images[0]))
    return float(sum(distance.value for distance in distances))
