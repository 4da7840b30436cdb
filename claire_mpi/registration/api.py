"""One registration, from its inputs to its result."""

import os
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi import __version__, timing
from claire_mpi.errors import InputError
from claire_mpi.io.sources import Source, is_path
from claire_mpi.io.storage.folder import ResultFolder
from claire_mpi.io.storage.output import PathLike
from claire_mpi.options import explicit
from claire_mpi.parallel.communicator import communicator
from claire_mpi.parallel.resources import available_memory, peak_mb
from claire_mpi.progress import Progress
from claire_mpi.registration import summary as summaries
from claire_mpi.registration.checkpoints import Checkpoints
from claire_mpi.registration.images.pairs import open_files
from claire_mpi.registration.plan import Plan
from claire_mpi.registration.result import Result, load
from claire_mpi.registration.run import Run
from claire_mpi.registration.saving import FILES, Inputs, write_folder
from claire_mpi.registration.settings import PRESETS, Settings, resolve
from claire_mpi.registration.solve.bounding import bounded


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

    Images are paths, nibabel images or arrays. `options` are `preset`, `config` and the other
    settings of `claire register`. With an `output` folder the result is saved there, and so is a
    checkpoint, every `checkpoint_interval` seconds and on a stop signal; `resume` goes on from it.
    """
    began, clock = perf_counter(), timing.seconds()
    comm = communicator(comm)
    options, progress = explicit(Settings, PRESETS, **options), Progress(comm, quiet)
    files = open_files(fixed, moving, resolve(**options), comm)
    settings = resolve(files[0].channels[0].geometry.shape, **options)
    sources = [fixed, moving, settings.fixed_mask, settings.moving_mask, *sum(settings.channel, ())]
    inputs = Inputs(sources, files[0].channels[0], files[1].channels[0])
    folder = checkpoints = None
    if output is not None:
        # A resumed run may find its own result there, but may replace no other.
        folder = ResultFolder(output, comm, FILES, sources, overwrite or resume)
        checkpoints = Checkpoints(Path(output), comm, checkpoint_interval, resume, overwrite)
        if checkpoints.finished:
            Run(settings, comm, progress, checkpoints).read(files)
            checkpoints.remove()
            progress.line(f"{output}: this run has finished already; nothing is left to do")
            return load(output, comm=comm)
        if resume and not overwrite:
            folder.refuse_to_overwrite()
    elif resume:
        raise InputError("resume needs the output folder that holds the checkpoint")
    plan = Plan(inputs.fixed.geometry, inputs.moving.geometry, settings)
    room = available_memory(comm)
    plan.require_memory(inputs.fixed.name, comm.size, room)

    run = Run(settings, comm, progress, checkpoints)
    transformation, record = run.solve(files, plan, room)
    transformation, warp, determinant = bounded(
        transformation, inputs.fixed.geometry, settings.det_bound
    )
    summary = summaries.solver_figures(record, run.unaligned_mismatch) | {
        "det_min": warp.grid.min(determinant),
        "det_max": warp.grid.max(determinant),
        "folded_voxels": int(warp.grid.sum(np.count_nonzero(determinant <= 0))),
    }
    doubts = list(summaries.doubts(summary, transformation.affine, settings))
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
    if folder is not None and checkpoints is not None:
        write_folder(folder, transformation, notes, inputs, report, warp, determinant)
        checkpoints.remove()
    for line in summaries.closing_lines(summary):
        progress.line(line)
    if folder is not None:
        progress.line(f"  result       {folder.path}" + " (see its report.html)" * report)
    return Result(transformation, notes, inputs)


def _absolute(source: Source) -> str | None:
    return os.path.abspath(source) if is_path(source) else None
