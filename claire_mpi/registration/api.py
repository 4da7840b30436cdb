"""One registration, from its inputs to its result."""

from contextlib import ExitStack
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

from claire_mpi import timing
from claire_mpi.errors import InputError
from claire_mpi.io.sources import Source
from claire_mpi.io.storage.folder import ResultFolder
from claire_mpi.io.storage.output import PathLike
from claire_mpi.options import explicit
from claire_mpi.parallel.communicator import communicator
from claire_mpi.parallel.resources import peak_mb
from claire_mpi.progress import Progress
from claire_mpi.registration.checkpoint.policy import Checkpoints
from claire_mpi.registration.images.pairs import open_files
from claire_mpi.registration.loading import Loader
from claire_mpi.registration.method import PRESETS, STARTS, Settings, resolve
from claire_mpi.registration.notes import about, judged, plain
from claire_mpi.registration.result import Result, load
from claire_mpi.registration.run import Run
from claire_mpi.registration.saving import FILES, Inputs, write_folder
from claire_mpi.registration.summary import closing_lines
from claire_mpi.text import flag


def register(
    fixed: Source,
    moving: Source,
    output: PathLike | None = None,
    *,
    comm: MPI.Comm | None = None,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    warp: bool = True,
    quiet: bool = False,
    checkpoint_interval: float = 120.0,
    **options: Any,
) -> Result:
    """Find the map that aligns `moving` with `fixed`. Collective over `comm` (default: all ranks).

    Images are paths, nibabel images or arrays. `options` are `preset`, `config` and the other
    settings of `claire register`. With an `output` folder the result is saved there, and so is a
    checkpoint, every `checkpoint_interval` seconds and on a stop signal. `resume` continues it.
    """
    began = perf_counter()
    clock = timing.seconds()
    comm = communicator(comm)
    options = explicit(Settings, PRESETS, **options)
    progress = Progress(comm, quiet)
    files = open_files(fixed, moving, resolve(**options), comm)
    settings = resolve(files[0].channels[0].geometry.shape, **options)
    inputs = Inputs([fixed, moving, *settings.sources], *(side.channels[0] for side in files))
    if resume and output is None:
        raise InputError(
            f"{flag('--resume', True)} needs the output folder that holds the checkpoint"
        )
    with ExitStack() as held:
        folder = checkpoints = None
        if output is not None:
            starts = [settings.warm_start, None if settings.initial in STARTS else settings.initial]
            # A resumed run may find its own result there, but may replace no other.
            folder = ResultFolder(
                output, comm, FILES, [*inputs.sources, *starts], overwrite or resume
            )
            held.enter_context(folder)
            checkpoints = Checkpoints(Path(output), comm, checkpoint_interval, resume, overwrite)
            if resume and not (overwrite or checkpoints.finished):
                folder.refuse_to_overwrite()
            checkpoints.require_settings(plain(settings), set(options))
        loader = Loader(files, settings, comm, progress)
        if output is not None and checkpoints is not None and checkpoints.finished:
            loader.pair(checkpoints)
            checkpoints.remove()
            progress.line(f"{output}: this run has finished already; nothing is left to do")
            return load(output, comm=comm)

        solution = Run(loader, checkpoints).solve()
        summary = judged(solution, settings, progress) | {
            "seconds": perf_counter() - began,
            "time": comm.bcast(timing.seconds(clock)),
            "ranks": comm.size,
            "peak_mb_per_rank": peak_mb(comm),
            "resumed": checkpoints is not None and checkpoints.resumed,
        }
        identity = None if checkpoints is None else checkpoints.identity
        notes = about(inputs) | {"summary": summary, "history": solution.history}
        notes |= {"identity": identity, "confidence": solution.confidence.to_dict()}
        transformation = solution.warps.transformation
        if folder is not None and checkpoints is not None:
            write_folder(folder, transformation, notes, inputs, report, solution.warps, warp)
            checkpoints.remove()
    for line in closing_lines(summary):
        progress.line(line)
    if folder is not None:
        hint = " (see its report.html)" if report else ""
        progress.line(f"  result       {folder.path}{hint}")
    return Result(transformation, notes, inputs)
