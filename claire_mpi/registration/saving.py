"""The files of a registration's folder. All is collective."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from claire_mpi.io import writers
from claire_mpi.io.formats import itk
from claire_mpi.io.geometry import Geometry, transformed
from claire_mpi.io.images import Image
from claire_mpi.io.sources import Source
from claire_mpi.io.storage.folder import SUMMARY, ResultFolder
from claire_mpi.io.storage.output import write_json
from claire_mpi.kernels import pointwise
from claire_mpi.kernels.library import Array
from claire_mpi.maps import stored
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.warping import Sampler, Warp, background
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.grid import Grid
from claire_mpi.parallel.resources import peak_mb
from claire_mpi.report.page import write_report
from claire_mpi.report.planes import Plane, take_planes

WARP, REPORT = "warp.nii.gz", "report.html"
FILES = (stored.RESULT, WARP, REPORT, "warped.nii.gz", "warped.png", "warped.tif")


@dataclass(frozen=True)
class Inputs:
    """The main pair of a run, as its caller gave it and as it was opened."""

    sources: list[Source]
    fixed: Image
    moving: Image


def write_folder(
    folder: ResultFolder,
    transformation: Transformation,
    notes: dict[str, Any],
    inputs: Inputs | None,
    report: bool,
    warp: Warp,
    determinant: Array | None = None,
) -> None:
    """Write all the files or none. Without `inputs` there is no warped image and no report.

    The summary among the `notes` is brought up to date with what the writing cost.
    """
    began, summary, comm = perf_counter(), notes["summary"], warp.grid.comm
    moving = Geometry.from_dict(notes["moving"])
    with folder.staging() as stage:
        itk.write_displacement(stage / WARP, warp.grid, warp.displacement, warp.geometry, moving)
        if inputs is not None:
            determinant = warp.determinant() if determinant is None else determinant
            density = summary["settings"]["model"] == "continuity"
            warped = _write_warped(stage, inputs.moving, warp, determinant if density else None)
            if report:
                _write_report(stage / REPORT, inputs, notes, warp, warped, determinant)
            summary["seconds"] += perf_counter() - began
            summary["peak_mb_per_rank"] = peak_mb(comm)
        stored.write_result(stage / stored.RESULT, transformation, notes)
        on_root(comm, lambda: write_json(stage / SUMMARY, summary))


def _write_warped(stage: Path, moving: Image, warp: Warp, modulation: Array | None) -> Array:
    """Write the moving image on the fixed grid, and return it in grey."""
    frames = list(Sampler(warp, moving.geometry).frames(moving))
    if modulation is not None:
        frames = [frame * modulation for frame in frames]
    pictures = warp.geometry.kind == moving.geometry.kind == "picture"
    dtype = moving.dtype if pictures else warp.grid.dtype
    name = "warped" + writers.natural_suffix(warp.geometry, dtype, len(frames))
    writers.write_image(stage / name, warp.grid, frames, warp.geometry, dtype)
    return frames[0] if len(frames) == 1 else np.mean(frames, axis=0)


def report_planes(
    inputs: Inputs, warp: Warp, warped: Array | None = None, determinant: Array | None = None
) -> list[Plane]:
    """What a report shows, on rank 0. The last two arguments are made if they are not given."""
    if warped is None:
        warped = np.mean(list(Sampler(warp, inputs.moving.geometry).frames(inputs.moving)), axis=0)
    determinant = warp.determinant() if determinant is None else determinant
    images = inputs.fixed.read(warp.grid), partial(_unregistered, inputs.moving, warp), warped
    return take_planes(warp.grid, warp.geometry, *images, warp.displacement, determinant)


def _write_report(
    path: Path, inputs: Inputs, notes: dict[str, Any], warp: Warp, warped: Array, determinant: Array
) -> None:
    planes, comm = report_planes(inputs, warp, warped, determinant), warp.grid.comm
    names = inputs.fixed.name, inputs.moving.name
    on_root(comm, lambda: write_report(path, planes, notes["summary"], notes["history"], names))


def _unregistered(moving: Image, warp: Warp, points: Array) -> Array:
    """The moving image at nodes of the fixed one, as the headers alone place it."""
    grid = Grid(warp.grid.comm, moving.geometry.shape, warp.grid.dtype)
    values, nodes = moving.read(grid, grid.dtype), moving.geometry.to_index @ warp.geometry.to_world
    indices = transformed(nodes, points).astype(grid.dtype)
    sampled = Interpolator(grid, indices, 1, "edge")(values)
    return np.where(pointwise.outside(indices, grid.shape), background(grid, values), sampled)
