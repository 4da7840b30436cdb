"""The solve of one registration: reading, the initial alignment and the stages."""

import os
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.sources import is_path
from claire_mpi.io.transforms import read_transform
from claire_mpi.kernels.library import Array
from claire_mpi.maps.transformation import Transformation
from claire_mpi.operators.statistics import checksum
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.signals import StopRequest
from claire_mpi.progress import Progress
from claire_mpi.registration import summary as summaries
from claire_mpi.registration.checkpoints import Checkpoints
from claire_mpi.registration.images.domain import Domain
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.images.pairs import Files, Pair, Side
from claire_mpi.registration.model.comparison import Comparison
from claire_mpi.registration.plan import Plan
from claire_mpi.registration.result import Result, load
from claire_mpi.registration.settings import STARTS, Settings
from claire_mpi.registration.solve.continuation import Continuation, Record, Restart
from claire_mpi.registration.solve.conversion import to_series, to_transformation
from claire_mpi.registration.solve.schedule import ladder
from claire_mpi.registration.start import affine as alignment
from claire_mpi.text import suggestion


class Run:
    """Holds the images no longer than it needs them. All is collective."""

    def __init__(
        self,
        settings: Settings,
        comm: MPI.Comm,
        progress: Progress,
        checkpoints: Checkpoints | None,
    ) -> None:
        self.settings, self.comm, self.progress = settings, comm, progress
        self.checkpoints = checkpoints
        self.unaligned_mismatch = 0.0
        self.warm: Transformation | None = None

    def solve(
        self, files: tuple[Files, Files], plan: Plan, room: int
    ) -> tuple[Transformation, Record]:
        settings, checkpoints = self.settings, self.checkpoints
        with ExitStack() as stack:
            stop = None if checkpoints is None else stack.enter_context(StopRequest(self.comm))
            affine, domain, level = self._prepare(files, plan, room)
            last = ladder(level.grid.shape, settings, level.grid.spacing.tolist())[-1]
            grid = level.grid.resized(
                last.velocity_shape if settings.transported == "map" else last.shape
            )
            state = None if checkpoints is None else checkpoints.state(grid)
            if state is None:
                state = Restart(
                    velocity=None if self.warm is None else to_series(self.warm, grid, domain)
                )
            watch = {}
            if checkpoints is not None and stop is not None:
                watch["watch"] = partial(checkpoints.watch, stop, affine)
            series, record = Continuation(level, settings, self.progress, state, **watch).run()
            if checkpoints is not None:
                checkpoints.solved(affine, Restart(record, series, series))
        del level, state
        return to_transformation(affine, series, grid, domain, settings), record

    def read(self, files: tuple[Files, Files]) -> tuple[Pair, Array | None]:
        """The images and any given alignment, which must be those of a run that is resumed."""
        settings, comm, checkpoints = self.settings, self.comm, self.checkpoints
        affine = self._given_alignment(files)
        if checkpoints is not None:
            plain = summaries.plain_settings(settings)
            free = (*summaries.INPUT_OPTIONS, "process_grid")
            checkpoints.require_same("settings", {n: v for n, v in plain.items() if n not in free})
        pair = Pair(
            Side.read(files[0], settings, comm), Side.read(files[1], settings, comm), settings
        )
        for notice in (n for side in files for image in side.all for n in image.notices):
            self.progress.warn(notice)
        if checkpoints is not None:
            given = None if affine is None else affine.round(6)
            prints = {"fixed": pair.fixed.fingerprints, "moving": pair.moving.fingerprints}
            warm = self.warm and [
                checksum(f.grid, part) for f in self.warm.flows for part in f.velocity
            ]
            starts = {"initial transform": given, "warm start": warm}
            checkpoints.require_same("inputs", prints | starts)
        return pair, affine

    def _prepare(
        self, files: tuple[Files, Files], plan: Plan, room: int
    ) -> tuple[Array, Domain, Level]:
        settings, checkpoints = self.settings, self.checkpoints
        pair, affine = self.read(files)
        if checkpoints is not None and checkpoints.resumed:
            self.progress.line("resuming from the checkpoint")
            affine = checkpoints.affine
        if affine is None:
            self.progress.stage(f"initial alignment: {settings.initial}")
            affine = alignment.align(pair, settings.initial, self.progress.step)

        domain = pair.domain(affine)
        name = files[0].channels[0].name
        replace(plan, shape=domain.geometry.shape).require_memory(name, self.comm.size, room)
        level = pair.level(domain, affine)
        shared = level.weight if level.moving_weight is None else level.weight * level.moving_weight
        if not level.grid.max(shared) > 0:
            names = " and ".join(side.all[-1].name for side in files)
            raise InputError(f"{names}: do not overlap in the world; try --initial affine")
        if not np.allclose(affine, np.eye(4)):
            unaligned = pair.moving.sampled(level.grid, domain.geometry)
            self.unaligned_mismatch = _mismatch(level, unaligned, settings)
        return affine, domain, level

    def _given_alignment(self, files: tuple[Files, Files]) -> Array | None:
        """The alignment that needs no search, if there is one."""
        settings, (fixed, moving) = self.settings, (side.channels[0].geometry for side in files)
        if settings.warm_start is not None:
            start = settings.warm_start
            if not (is_path(start) or isinstance(start, Result)):
                raise InputError("warm_start must be a result or its folder")
            self.warm = (load(start, comm=self.comm) if is_path(start) else start)._transformation
            if self.warm.grid.ndim != fixed.ndim:
                raise InputError(f"{start}: is a {self.warm.grid.ndim}D result")
            return self.warm.affine
        if settings.initial in STARTS:
            return np.eye(4) if settings.initial == "none" else None
        if not on_root(self.comm, lambda: os.path.exists(settings.initial)):
            hint = suggestion(settings.initial, STARTS)
            raise InputError(
                f"initial must be one of {', '.join(STARTS)} or an ITK transform file,"
                f" and there is no file {settings.initial}{hint}"
            )
        return on_root(self.comm, lambda: read_transform(settings.initial, fixed, moving))


def _mismatch(level: Level, moving: Array, settings: Settings) -> float:
    comparison = Comparison(replace(level, moving=moving), settings, [])
    return sum(distance.value for distance in comparison.distances(comparison.images[0]))
