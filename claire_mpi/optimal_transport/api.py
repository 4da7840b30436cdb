"""The public function `claire_mpi.transport`."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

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
from claire_mpi.optimal_transport.slabs import slab_grid
from claire_mpi.optimal_transport.solve import find_velocity, follow
from claire_mpi.optimize import petsc
from claire_mpi.parallel.communicator import communicator
from claire_mpi.parallel.grid import Grid
from claire_mpi.parallel.resources import available_memory, peak_mb
from claire_mpi.parallel.stack import need_petsc
from claire_mpi.progress import Progress
from claire_mpi.text import flag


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
        raise InputError(
            f"delta weighs the intermediate frames, but none were given with {flag('--frames')}"
        )
    comm = communicator(comm)
    progress = Progress(comm, quiet)
    if settings.krylov_method != "cg":
        need_petsc(
            f"transport with {flag('--centres')}, {flag('--preconditioner')}, {flag('--krylov')} or"
            f" {flag('--preset', 'paper')}"
        )
        petsc.library(comm)  # On this communicator, before the modules that use it are imported.

    images = open_sequence(comm, source, frames, target, progress)
    geometry = images[0].geometry
    plan = Plan(geometry.shape, geometry.spacing, sum(image.frames for image in images), settings)
    plan.check_memory(images[0].name, comm.size, available_memory(comm))
    grid = slab_grid(comm, plan.shape, plan.lengths)
    pictures = read_densities(grid, images, settings.model == "continuity", progress)

    velocities, record = find_velocity(plan, grid, pictures, progress)
    progress.stage("frames on the images' own grid")
    density, velocity = follow(plan, grid, pictures[0], velocities)

    figures = _judge(grid, density[1:], pictures[0], pictures[-1])
    _advise(figures, record.stop_reason, settings, progress)
    summary = {
        "format_version": 1,
        "converged": record.stop_reason == "tolerance",
        "stop_reason": record.stop_reason,
        "objective": record.objective,
        **figures,
        "iterations": len(record.steps),
        "krylov_iterations": sum(step.krylov_iterations for step in record.steps),
        "time_steps": plan.steps,
        "seconds": comm.bcast(time.perf_counter() - began),
        "ranks": comm.size,
        "peak_mb_per_rank": peak_mb(comm),
        "warnings": progress.warnings,
        "settings": asdict(settings),
    }
    inputs = [source, *frames, target]
    return Transport(grid, geometry, pictures[-1], (density, velocity), summary, inputs)


def _judge(grid: Grid, states: Array, source: Array, target: Array) -> dict[str, Any]:
    """Return the figures of the frames as they are written. Collective."""
    size, before, after = (
        grid.sum(field**2) ** 0.5 for field in (source, source - target, states[-1] - target)
    )
    mass = grid.sum(source)
    return {
        # Normalising leaves rounding between an image and itself.
        "relative_mismatch": after / before if before > 1e-6 * size else None,
        "mass_error": max(abs(grid.sum(state) / mass - 1) for state in states),
        "negative_mass": max(grid.sum(np.maximum(-state, 0)) / mass for state in states),
    }


def _advise(
    figures: dict[str, Any], stop_reason: str, settings: Settings, progress: Progress
) -> None:
    if stop_reason != "tolerance" and settings.all_at_once:
        progress.warn(
            f"the whole steps did not settle; turn off {flag('--all-at-once')}, or raise"
            f" {flag('--beta')}"
        )
    elif stop_reason == "max-iterations":
        progress.warn(
            f"the solver had not converged; raise {flag('--max-iterations')} or {flag('--beta')}"
        )
    elif stop_reason != "tolerance":
        progress.warn(
            f"the solver found no better step; raise {flag('--beta')} or"
            f" {flag('--max-krylov-iterations')}"
        )
    if (figures["relative_mismatch"] or 0) > 0.75:
        progress.warn(
            f"{figures['relative_mismatch']:.0%} of the mismatch is left; lower {flag('--beta')} or"
            f" {flag('--diffusion')}, or raise {flag('--resolution')} or {flag('--time-steps')}"
        )
    if figures["negative_mass"] > 0.02:
        progress.warn(
            f"ripples put {figures['negative_mass']:.0%} of the mass below zero;"
            f" raise {flag('--diffusion')} or {flag('--beta')}"
        )
