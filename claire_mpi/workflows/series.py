"""Motion correction of a series, and the stacking of serial sections."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.boxes import Box, shape_of
from claire_mpi.io.content import Content
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import Image, open_image
from claire_mpi.io.metadata import Metadata
from claire_mpi.io.placement import place_pair
from claire_mpi.io.sources import Source
from claire_mpi.io.storage.folder import ResultFolder
from claire_mpi.io.storage.output import PathLike
from claire_mpi.io.writers import write, write_image
from claire_mpi.kernels.library import Array
from claire_mpi.maps.inferred_geometry import state_spacing
from claire_mpi.maps.series import FRAME_MAPS, MOTION, frame_map_name, time_points
from claire_mpi.maps.transformation import Transformation
from claire_mpi.options import explicit
from claire_mpi.parallel.communicator import communicator
from claire_mpi.parallel.failure import collectively, on_root
from claire_mpi.parallel.grid import Grid
from claire_mpi.progress import Progress
from claire_mpi.registration.method import PRESETS, Settings
from claire_mpi.text import counted, flag
from claire_mpi.workflows import motion
from claire_mpi.workflows.farm import fewest_ranks, input_files, quietly, require_fields, run_tasks
from claire_mpi.workflows.frames import Frames, scratch_header
from claire_mpi.workflows.overview import PAGE, TABLE, Entry, ranked, write_csv, write_overview
from claire_mpi.workflows.sections import Stack
from claire_mpi.workflows.thumbnails import thumbnail
from claire_mpi.workflows.tracking import Tracker

PLOT, CORRECTED, MEAN = "motion.png", "corrected.nii.gz", "mean.nii.gz"
NAMES = PLOT, CORRECTED, MEAN, PAGE, TABLE, *FRAME_MAPS
FIELDS = 16
"""The arrays of a frame's size that are alive while the frames are compared with their mean."""


def series(
    frames: Source,
    output: PathLike,
    *,
    reference: int | Source = None,
    sections: bool = False,
    comm: MPI.Comm | None = None,
    ranks_each: int | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Any,
) -> list[dict[str, Any]]:
    """Align each of the `frames` with `reference`: a frame's number (0), "mean" or an image.

    With `sections` they are serial sections, which are aligned with their neighbours. Writes
    corrected.nii.gz, motion.csv and each frame's map, and returns the table's rows. `options` are
    those of `register`, but `transform` is "rigid" by default, except for sections. Collective.
    """
    world, progress = communicator(comm), Progress(communicator(comm), quiet)
    kind = "deformable" if sections else "rigid"
    options = {"transform": kind} | explicit(Settings, PRESETS, **options)
    if sections and (unused := sorted({"initial", "warm_start", "landmarks"} & {*options})):
        option = flag(f"--{unused[0].replace('_', '-')}")
        raise InputError(f"{option} cannot be used with {flag('--sections', True)}")
    if options["transform"] == "deformable":
        options.setdefault("initial", "rigid")
    if reference is None:
        reference = "mean" if sections else 0
    elif isinstance(reference, str) and re.fullmatch(r"-?[0-9]+", reference):
        reference = int(reference)
    to_mean = isinstance(reference, str) and reference == "mean"
    other = None if to_mean or isinstance(reference, Integral) else reference
    if sections and other is not None:
        raise InputError(f"for sections, {flag('--reference')} is the number of the one that stays")

    folder = ResultFolder(
        output, world, NAMES, [frames, other, *input_files(options)], overwrite, MOTION
    )
    image, target = _opened(frames, other, sections, world, options)
    times = image.geometry.shape[0] if _is_stack(image, sections) else time_points(image)
    home = int(reference) if isinstance(reference, Integral) else None
    if home is not None and not 0 <= home < times:
        raise InputError(f"{image.name}: has the frames 0 to {times - 1}, not {reference}")

    def say(group: MPI.Comm, text: str) -> None:
        Progress(group, quiet).line(text)

    with folder.staging() as stage:
        files = _unpacked(image, times, sections, stage, world, options)
        fixed = files.header if target is None else scratch_header(target)
        geometry = files.space("fixed", fixed).grid or fixed
        if ranks_each is None:
            ranks_each = fewest_ranks(world, [(geometry, files.header)], options, FIELDS)
        first = _first_reference(files, image, target, home, world)
        if sections:
            Stack(files, world, ranks_each, home, say).align(image.name)
        else:
            start = files.filled[len(files.filled) // 2] if to_mean else home
            Tracker(files, world, ranks_each, start, first, fixed, say).align(to_mean)
        grid = Grid(world, geometry.shape)
        points = motion.foreground(grid, geometry, open_image(first, world).read(grid))

        def finish(time: int, group: MPI.Comm) -> motion.Frame:
            return _moved(files, time, points, group)

        found = run_tasks(world, times, finish, files.scratch, ranks_each)
        rows = motion.table(found, points, geometry, image.time_step)
        if sections:
            write(stage / CORRECTED, _volume(files, image, geometry, world))
        else:
            _write_series(files, image, geometry, world)
        entries = ranked(_entries(files, found, image.name, sections, world))
        on_root(world, lambda: write_overview(stage, stage, "series", os.fspath(output), entries))
        on_root(world, lambda: write_csv(stage / MOTION, rows))
        on_root(world, lambda: motion.plot(stage / PLOT, rows))

    for notice in (*image.notices, *(target.notices if target else ())):
        progress.warn(notice)
    noun = "section" if sections else "frame"
    if flagged := [str(row["frame"]) for row in rows if not row["trusted"]]:
        listed = ", ".join(flagged[:12] + ["..."] if flagged[12:] else flagged)
        progress.warn(f"check {counted(len(flagged), noun)} ({listed}); {MOTION} says why")
    most = max(row["displacement"] for row in rows)
    progress.line(f"{times} {noun}s moved by up to {most:.3g} mm (see {Path(output) / PAGE})")
    return rows


def _is_stack(image: Image, sections: bool) -> bool:
    """Whether the frames are the slices of a volume."""
    return sections and image.geometry.ndim == 3


def _opened(
    frames: Source, other: Source, sections: bool, world: MPI.Intracomm, options: dict[str, Any]
) -> tuple[Image, Image | None]:
    """Open the series and the `other` image that is the reference, and state their voxel sizes."""
    image = open_image(frames, world, "the series")
    if image.metadata.times == 1 and not sections:
        image = open_image(frames, world, "the series", ndim=2)
    stack = _is_stack(image, sections)
    if stack and image.metadata.times > 1:
        raise InputError(f"{image.name}: is a series of volumes, but sections are 2D")
    if not stack and time_points(image) < 2:
        advice = f"; if its slices are serial sections, pass {flag('--sections', True)}"
        hint = advice if image.geometry.ndim == 3 else ""
        raise InputError(f"{image.name}: is one image, not a series{hint}")
    if not stack:
        require_fields(world, image, FIELDS)
    moving, fixed = (options.get(f"{side}_spacing") for side in ("moving", "fixed"))
    if other is None:
        if sizes := moving or fixed:
            # The sections' own sizes may be given alone, or with their distance.
            distance = [image.geometry.spacing[0]] if stack and len(sizes) == 2 else []
            state_spacing([image], [*sizes, *distance], "the spacing")
            sizes = sizes[:2] if stack else sizes
            options.update(moving_spacing=sizes, fixed_spacing=sizes)
        return image, None
    target = open_image(other, world, "the reference")
    target.require_one_frame()
    if target.geometry.ndim != image.geometry.ndim:
        raise InputError(f"{target.name}: is not {image.geometry.ndim}D, as {image.name} is")
    require_fields(world, target, FIELDS)
    for one, spacing in (image, moving), (target, fixed):
        if spacing:
            state_spacing([one], spacing, "the spacing")
    place_pair(target, image)
    return image, target


def _unpacked(
    image: Image, times: int, sections: bool, stage: Path, world: MPI.Comm, options: dict[str, Any]
) -> Frames:
    stack, header = _is_stack(image, sections), scratch_header(image)
    colours = image.colour or 1

    def read(grid: Grid, time: int, channel: int) -> Array:
        frame, colour = divmod(channel, colours)
        which = colour if image.colour else None
        if stack:
            box = slice(time, time + 1), *grid.slices
            return np.asarray(image.read_box(world, box, frame=frame, channel=which)[0])
        return image.read(grid, frame=frame * times + time, channel=which)

    if stack:
        header = replace(header, file_shape=header.file_shape[:2])
    channels = (image.frames if stack else image.frames // times) * colours
    return Frames(stage, times, channels, header, options).unpacked(world, read)


def _first_reference(
    files: Frames, image: Image, target: Image | None, home: int | None, world: MPI.Comm
) -> Path:
    """Return the file with the reference, or with a frame that stands in for the mean."""
    if target is not None:
        grid = Grid(world, target.geometry.shape)
        values = target.read(grid)
        if grid.min(values) == grid.max(values):
            raise InputError(f"{target.name}: is constant; choose another {flag('--reference')}")
        write_image(files.path("reference"), grid, values, scratch_header(target))
    if home in files.blank:
        raise InputError(
            f"{image.name}: frame {home} is constant; choose another {flag('--reference')}"
        )
    if not files.filled:
        raise InputError(f"{image.name}: all its frames are constant")
    if target is not None:
        return files.path("reference")
    return files.grey(files.filled[len(files.filled) // 2] if home is None else home)


def _moved(files: Frames, time: int, points: Array, group: MPI.Comm) -> motion.Frame:
    """Write a frame's channels on the reference's grid, and return how it has moved."""
    result = files.load(time, group)
    for channel in range(files.channels):
        paths = (files.path(kind, time, channel) for kind in ("frame", "moved"))
        with quietly():
            result.apply(*paths, interpolation="cubic")
    return motion.Frame(time, result.affine, result._moved(points, inverse=True), result.summary)


def _write_series(files: Frames, image: Image, geometry: Geometry, world: MPI.Comm) -> None:
    """Write the corrected frames, and the mean of those that are not blank."""
    grid = Grid(world, geometry.shape)
    total = grid.zeros()

    def blocks() -> Iterator[Array]:
        for channel, time in product(range(files.channels), range(files.times)):
            values = open_image(files.path("moved", time, channel), world).read(grid)
            if time not in files.blank:
                total[...] += values
            yield values

    metadata = Metadata.of(files.times, files.channels, time_step=image.time_step)
    if metadata.shape == image.metadata.shape:
        metadata = image.metadata
    write_image(files.stage / CORRECTED, grid, blocks(), geometry, metadata=metadata)
    write_image(files.stage / MEAN, grid, total / (len(files.filled) * files.channels), geometry)


def _volume(files: Frames, image: Image, plane: Geometry, world: MPI.Comm) -> Content:
    """Return the corrected sections as the slices of one volume."""

    def block(channel: int, box: Box) -> Array:
        values = np.empty(shape_of(box), np.float32)
        with collectively(world):
            for at, number in enumerate(range(box[0].start, box[0].stop)):
                section = open_image(files.path("moved", number, channel), MPI.COMM_SELF)
                values[at] = section.read_box(MPI.COMM_SELF, box[1:])
        return values

    geometry = image.geometry
    if geometry.ndim == 2:
        axes = plane.file_axes[::-1]
        affine = plane.affine[:, [*axes, 3 - sum(axes), 3]]
        geometry = Geometry((*plane.shape[::-1], files.times), affine, unit=plane.unit)
    in_colour = bool(image.colour) and files.channels == 3
    metadata = Metadata.of(1, files.channels, colour=in_colour)
    dtype = np.uint8 if in_colour and image.dtype == np.uint8 else np.float32
    return Content(world, geometry, np.dtype(dtype), block, metadata)


def _entries(
    files: Frames, found: list[motion.Frame], name: str, sections: bool, world: MPI.Comm
) -> list[Entry]:
    """Return the overview's entries. Each shows a frame beside the mean or its neighbour."""
    still, entries = Transformation(world, np.float32, ()), []
    for frame in found:
        neighbour = abs(frame.number - 1)
        other = files.path("moved", neighbour) if sections else files.stage / MEAN
        pair = (open_image(path, world) for path in (other, files.path("moved", frame.number)))
        names = f"section {neighbour}" if sections else MEAN, f"{name}, frame {frame.number}"
        where = frame_map_name(frame.number, files.times)
        entries.append(Entry(where, *names, frame.number, frame.summary, thumbnail(still, *pair)))
    return entries
