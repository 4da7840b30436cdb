"""One registration, from its inputs to its result."""

import os
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi import __version__, timing
from claire_mpi.errors import InputError
from claire_mpi.io import itk
from claire_mpi.io.headers import Source, is_path
from claire_mpi.io.output import PathLike, ResultFolder
from claire_mpi.kernels.library import Array
from claire_mpi.operators.statistics import checksum
from claire_mpi.parallel.communicator import communicator
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.resources import available_memory, peak_mb
from claire_mpi.parallel.signals import StopRequest
from claire_mpi.pipeline import summary as summaries
from claire_mpi.pipeline.bounding import bounded
from claire_mpi.pipeline.checkpoints import Checkpoints
from claire_mpi.pipeline.plan import Plan
from claire_mpi.pipeline.result import FILES, Inputs, Result, load
from claire_mpi.progress import Progress
from claire_mpi.registration import affine as alignment
from claire_mpi.registration.continuation import Continuation, Record, State
from claire_mpi.registration.distances import DISTANCES, Target
from claire_mpi.registration.domain import Domain
from claire_mpi.registration.levels import Level
from claire_mpi.registration.pairs import Files, Pair, Side, open_files
from claire_mpi.registration.schedule import ladder
from claire_mpi.registration.settings import STARTS, Settings, resolve
from claire_mpi.registration.transformation import Transformation
from claire_mpi.text import suggestion


def register(
    fixed: Source,
    moving: Source,
    output: PathLike | None = None,
    *,
    comm: MPI.Comm | None = None,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    quiet: bool = False,
    checkpoint_interval: float = 120.0,
    **options: Any,
) -> Result:
    """Find the map that aligns `moving` with `fixed`. Collective over `comm` (default: all ranks).

    Images are paths, nibabel images or arrays. `options` are `preset`, `config` and the fields of
    `Settings`. With an `output` folder the result is saved there, and so is a checkpoint, every
    `checkpoint_interval` seconds and on a stop signal; `resume` goes on from it.
    """
    began, clock = perf_counter(), timing.seconds()
    comm = communicator(comm)
    settings, progress = resolve(**options), Progress(comm, quiet)
    files = open_files(fixed, moving, settings, comm)
    settings = resolve(files[0].channels[0].geometry.shape, **options)
    sources = [fixed, moving, settings.fixed_mask, settings.moving_mask, *sum(settings.channel, ())]
    inputs = Inputs(sources, files[0].channels[0], files[1].channels[0])
    folder = checkpoints = None
    if output is not None:
        # A resumed run may find its own result there, but may replace no other.
        folder = ResultFolder(output, comm, FILES, sources, overwrite or resume)
        checkpoints = Checkpoints(Path(output), comm, checkpoint_interval, resume, overwrite)
        if checkpoints.finished:
            _Run(settings, comm, progress, checkpoints).read(files)
            checkpoints.remove()
            progress.line(f"{output}: this run has finished already; nothing is left to do")
            return load(output, comm=comm)
        if resume:
            folder = ResultFolder(output, comm, FILES, sources, overwrite)
    elif resume:
        raise InputError("resume needs the output folder that holds the checkpoint")
    plan = Plan(inputs.fixed.geometry, inputs.moving.geometry, settings)
    room = available_memory(comm)
    plan.require_memory(comm.size, room)

    run = _Run(settings, comm, progress, checkpoints)
    transformation, record = run.solve(files, plan, room)
    transformation, warp, determinant = bounded(
        transformation, inputs.fixed.geometry, settings.det_bound
    )
    summary = summaries.solver_figures(record, run.unaligned_mismatch) | {
        "det_min": warp.grid.min(determinant),
        "det_max": warp.grid.max(determinant),
        "folded_voxels": int(warp.grid.sum(np.count_nonzero(determinant <= 0))),
    }
    doubts = list(summaries.doubts(summary, transformation.affine))
    for doubt in doubts:
        progress.warn(doubt)
    summary |= {
        "verdict": summaries.verdict(doubts),
        "warnings": progress.warnings,
        "seconds": perf_counter() - began,
        "time": comm.bcast(timing.seconds(clock)),
        "ranks": comm.size,
        "peak_mb_per_rank": peak_mb(comm),
        "resumed": checkpoints is not None and checkpoints.resumed,
        "settings": summaries.plain_settings(settings),
        "format_version": 1,
        "claire_mpi_version": __version__,
    }
    notes = {
        "fixed": inputs.fixed.geometry.to_dict(),
        "moving": inputs.moving.geometry.to_dict(),
        "files": {"fixed": _absolute(fixed), "moving": _absolute(moving)},
        "summary": summary,
        "history": record.history,
        "identity": None if checkpoints is None else checkpoints.identity,
    }
    result = Result(transformation, notes, inputs)
    if folder is not None and checkpoints is not None:
        result._write(folder, warp, determinant, report)
        checkpoints.remove()
    for line in summaries.closing_lines(summary):
        progress.line(line)
    if folder is not None:
        progress.line(f"  result       {folder.path}" + " (see its report.html)" * report)
    return result


class _Run:
    """Reading, the initial alignment and the stages, holding images no longer than needed."""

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
            last = ladder(level.grid.shape, settings)[-1]
            grid = level.grid.resized(
                last.velocity_shape if settings.transported == "map" else last.shape
            )
            state = None if checkpoints is None else checkpoints.state(grid)
            if state is None:
                state = State(
                    velocity=None if self.warm is None else self.warm.series(grid, domain)
                )
            watch = {}
            if checkpoints is not None and stop is not None:
                watch["watch"] = partial(checkpoints.watch, stop, affine)
            series, record = Continuation(level, settings, self.progress, state, **watch).run()
            if checkpoints is not None:
                checkpoints.solved(affine, State(record, series, series))
        del level, state
        return Transformation.of_series(affine, series, grid, domain, settings), record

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
            warm = self.warm and [checksum(self.warm.grid, part) for part in self.warm.velocity]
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
        replace(plan, shape=domain.geometry.shape).require_memory(self.comm.size, room)
        level = pair.level(domain, affine)
        shared = level.weight if level.moving_weight is None else level.weight * level.moving_weight
        if not level.grid.max(shared) > 0:
            names = " and ".join(side.all[-1].name for side in files)
            raise InputError(f"{names}: do not overlap in the world; try --initial affine")
        if not np.allclose(affine, np.eye(4)):
            unaligned = pair.moving.sampled(level.grid, domain.geometry)
            self.unaligned_mismatch = _mismatch(level, unaligned, shared, settings)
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
        return on_root(self.comm, lambda: itk.read_transform(settings.initial, fixed, moving))


def _mismatch(level: Level, moving: Array, weight: Array, settings: Settings) -> float:
    distance, radius = DISTANCES[settings.distance], settings.window_radius
    return sum(
        share * distance(Target(level.grid, fixed, weight, radius), image).value
        for share, fixed, image in zip(level.shares, level.fixed, moving, strict=True)
    )


def _absolute(source: Source) -> str | None:
    return os.path.abspath(source) if is_path(source) else None
