"""`claire_mpi.transport`."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from claire_mpi import options
from claire_mpi.errors import InputError
from claire_mpi.io.sources import Source, is_path
from claire_mpi.kernels.library import Array
from claire_mpi.optimal_transport.inputs import open_sequence, read_densities
from claire_mpi.optimal_transport.plan import Plan
from claire_mpi.optimal_transport.result import Transport
from claire_mpi.optimal_transport.settings import PRESETS, Settings
from claire_mpi.optimize import petsc
from claire_mpi.parallel.communicator import communicator
from claire_mpi.parallel.resources import available_memory, peak_mb
from claire_mpi.progress import Progress

if TYPE_CHECKING:
    from claire_mpi.optimal_transport.timeline import Timeline


def transport(
    source: Source,
    target: Source,
    *,
    frames: Sequence[Source] = (),
    comm: MPI.Comm | None = None,
    quiet: bool = False,
    **given: Any,
) -> Transport:
    """Find the velocity that carries `source` to `target`, and the frames in between.

    Images are paths, nibabel images or NumPy arrays on one grid, without negative values.
    `frames` are further images to pass through, evenly spaced in time between the two. Other
    keywords are the options of `claire transport`. Collective over `comm` (default: all ranks).
    """
    began = time.perf_counter()
    settings = options.build(Settings, PRESETS, **given)
    frames = [frames] if is_path(frames) or hasattr(frames, "affine") else list(frames)
    if settings.delta is not None and not frames:
        raise InputError("delta weighs the intermediate frames, but none were given with --frames")
    comm = communicator(comm)
    progress = Progress(comm, quiet)

    images = open_sequence(comm, source, frames, target, progress)
    geometry = images[0].geometry
    plan = Plan(geometry.shape, geometry.spacing, sum(image.frames for image in images), settings)
    plan.check_memory(images[0].name, comm.size, available_memory(comm))
    pictures = read_densities(comm, images, settings.model == "continuity", progress)

    # PETSc must start on this communicator before the modules that use it are imported.
    petsc.library(comm)
    from claire_mpi.optimal_transport.solve import follow, solve

    peak = pictures[0].max()
    solution = solve(comm, plan, pictures, progress)
    progress.stage("frames on the images' own grid")
    states, velocity = follow(solution, plan, pictures[0] / peak)
    states *= peak

    timeline = solution.problem.timeline
    figures = _judge(timeline, states, pictures[0], pictures[-1])
    _advise(figures, solution.stop_reason, progress)
    summary = {
        "format_version": 1,
        "converged": solution.stop_reason == "tolerance",
        "stop_reason": solution.stop_reason,
        "objective": solution.objective,
        **figures,
        "iterations": len(solution.steps),
        "krylov_iterations": sum(step.krylov_iterations for step in solution.steps),
        "time_steps": plan.steps,
        "seconds": comm.bcast(time.perf_counter() - began),
        "ranks": comm.size,
        "peak_mb_per_rank": peak_mb(comm),
        "warnings": progress.warnings,
        "settings": asdict(settings),
    }
    ends, inputs = (pictures[0], pictures[-1]), [source, *frames, target]
    return Transport(timeline, geometry, ends, (states, velocity), summary, inputs)


def _judge(timeline: Timeline, states: Array, source: Array, target: Array) -> dict[str, Any]:
    """The figures of the frames as they are written. Collective."""
    comm = timeline.comm
    is_last = timeline.steps - 1 in timeline.owned
    before = float(np.linalg.norm(source - target))
    after = timeline.sum(float(np.linalg.norm(states[-1] - target)) if is_last else 0)
    drift = [abs(state.sum(dtype=np.float64) / source.sum() - 1) for state in states]
    negative = [np.maximum(-state, 0).sum(dtype=np.float64) / source.sum() for state in states]
    return {
        # Normalising leaves rounding between an image and itself.
        "relative_mismatch": after / before if before > 1e-6 * np.linalg.norm(source) else None,
        "mass_error": float(comm.allreduce(max(drift, default=0), MPI.MAX)),
        "negative_mass": float(comm.allreduce(max(negative, default=0), MPI.MAX)),
    }


def _advise(figures: dict[str, Any], stop_reason: str, progress: Progress) -> None:
    if stop_reason == "max-iterations":
        progress.warn("the solver had not converged; raise --max-iterations or --beta")
    elif stop_reason != "tolerance":
        progress.warn("the solver found no better step; raise --beta or --max-krylov-iterations")
    if (figures["relative_mismatch"] or 0) > 0.75:
        progress.warn(
            f"{figures['relative_mismatch']:.0%} of the mismatch is left; lower --beta or"
            " --diffusion, or raise --resolution or --time-steps"
        )
    if figures["negative_mass"] > 0.02:
        progress.warn(
            f"ripples put {figures['negative_mass']:.0%} of the mass below zero;"
            " raise --diffusion or --beta"
        )
