"""Optical flow between two images, from their sources to the result."""

import time
from dataclasses import asdict
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.io.images import open_image
from claire_mpi.io.sources import Source
from claire_mpi.optical_flow.inputs import common_level, read_pair
from claire_mpi.optical_flow.result import Flow
from claire_mpi.optical_flow.settings import FLUIDS, PRESETS, FlowSettings
from claire_mpi.optical_flow.solve import iterates
from claire_mpi.options import build
from claire_mpi.parallel.communicator import communicator
from claire_mpi.parallel.failure import collectively
from claire_mpi.progress import Progress
from claire_mpi.text import flag, sides


def flow(
    first: Source,
    second: Source,
    *,
    comm: MPI.Comm | None = None,
    quiet: bool = False,
    **options: Any,
) -> Flow:
    """Find where each pixel of `first` lies in `second`. Collective on `comm` (default: all ranks).

    The images are paths, nibabel images or arrays, on one 2D or 3D grid. The options have the
    names of the flags of `claire flow`, such as `preset`, `solver` and `alpha`.
    """
    started, comm = time.perf_counter(), communicator(comm)
    with collectively(comm):
        settings = build(FlowSettings, PRESETS, **options)
    progress = Progress(comm, quiet)
    one = open_image(first, comm, "the first image")
    two = open_image(second, comm, "the second image")
    level = common_level([one, two], comm, settings)
    grid = level.grid
    images = read_pair(one, two, grid, settings.lighting)
    for notice in one.notices + two.notices:
        progress.warn(notice)

    if settings.literal and settings.solver in FLUIDS:
        progress.warn("Algorithm 6.1 as printed is unstable: use this flow for comparisons only")

    steps = []
    for last in iterates(level, images, settings):
        if last.ends_level:
            steps.append(last.steps)
            size = sides(last.energy.level.grid.shape[::-1])
            progress.step(f"level {size}: {last.steps} steps")
    if not last.converged:
        progress.warn(
            f"{one.name}: the flow was still changing after {last.steps} steps;"
            f" raise {flag('--max-iterations')}, {flag('--tolerance')} or {flag('--alpha')}"
        )

    pixels = last.flow / level.per_axis(level.spacing)
    length = np.linalg.norm(pixels, axis=0)
    summary = {
        "converged": last.converged,
        "objective": last.energy.value(last.flow),
        "iterations": sum(steps),
        "iterations_per_level": steps,
        "mean_length": grid.sum(length) / grid.size,
        "max_length": grid.max(length),
        "seconds": comm.bcast(time.perf_counter() - started),
        "ranks": comm.size,
        "settings": asdict(settings),
        "format_version": 1,
    }
    progress.line(
        f"{one.name} -> {two.name}: mean motion {summary['mean_length']:.2f} px,"
        f" largest {summary['max_length']:.2f} px, {summary['seconds']:.1f} s"
    )
    return Flow(grid, pixels, (one.geometry, two.geometry), (first, second), summary)
