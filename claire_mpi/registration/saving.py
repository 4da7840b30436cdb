"""Writes the files of a registration's folder. All is collective."""

from dataclasses import dataclass, replace
from pathlib import Path
from time import perf_counter
from typing import Any

from claire_mpi.io import writers
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import Image
from claire_mpi.io.sources import Source
from claire_mpi.io.storage.folder import SUMMARY, ResultFolder
from claire_mpi.io.storage.output import write_json
from claire_mpi.maps import stored
from claire_mpi.maps.confidence import Confidence
from claire_mpi.maps.sampling import Sampler
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.warping import Warps
from claire_mpi.parallel.failure import on_root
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
    warps: Warps,
    warp: bool = True,
) -> None:
    """Write all the files or none. Without `inputs` there is no warped image and no report.

    The summary among the `notes` is brought up to date with what the writing cost.
    """
    began, summary, comm = perf_counter(), notes["summary"], warps.comm
    with folder.staging() as stage:
        if warp:
            warps.write(stage / WARP, Geometry.from_dict(notes["moving"]))
        if inputs is not None:
            _write_warped(stage, Sampler(warps, inputs.moving), is_density(notes))
            if report:
                planes = report_planes(inputs, warps, notes)
                names = inputs.fixed.name, inputs.moving.name
                texts = summary, notes["history"], names, str(folder.path)
                on_root(comm, lambda: write_report(stage / REPORT, planes, *texts))
            summary["seconds"] += perf_counter() - began
            summary["peak_mb_per_rank"] = peak_mb(comm)
        stored.write_result(stage / stored.RESULT, transformation, notes)
        on_root(comm, lambda: write_json(stage / SUMMARY, summary))


def _write_warped(stage: Path, sampler: Sampler, modulate: bool) -> None:
    """Write the moving image on the fixed grid, as ITK would resample it."""
    moving, geometry = sampler.image, sampler.warps.geometry
    photographs = geometry.kind == moving.geometry.kind == "picture"
    content = sampler.content(writers.writable(moving.dtype) if photographs else None, modulate)
    metadata = content.metadata if moving.colour else replace(content.metadata, shape=())
    suffix = writers.natural_suffix(geometry, content.dtype, metadata.frames)
    writers.write(stage / f"warped{suffix}", replace(content, metadata=metadata))


def report_planes(inputs: Inputs, warps: Warps, notes: dict[str, Any]) -> list[Plane]:
    """Return what a report shows, on rank 0."""
    return take_planes(inputs.fixed, inputs.moving, warps, is_density(notes), Confidence.of(notes))


def is_density(notes: dict[str, Any]) -> bool:
    """Return whether the intensities of a result scale with the volume."""
    return bool(notes["summary"].get("settings", {}).get("model") == "continuity")
