"""Motion correction: every frame of a series aligned with one reference."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import Image, open_image
from claire_mpi.io.metadata import Metadata
from claire_mpi.io.placement import place_pair
from claire_mpi.io.sources import Source
from claire_mpi.io.storage.folder import SCRATCH, ResultFolder
from claire_mpi.io.storage.output import PathLike
from claire_mpi.io.writers import write_image
from claire_mpi.kernels.library import Array
from claire_mpi.maps import stored
from claire_mpi.maps.grids import with_spacing
from claire_mpi.maps.inferred_geometry import state_spacing
from claire_mpi.maps.parts import Part, Space
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.transforms import Matrix
from claire_mpi.options import explicit
from claire_mpi.parallel.communicator import communicator
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.grid import Grid
from claire_mpi.progress import Progress
from claire_mpi.registration.method import PRESETS, Settings
from claire_mpi.registration.result import Result
from claire_mpi.text import counted, flag
from claire_mpi.workflows import motion
from claire_mpi.workflows.farm import (
    fewest_ranks,
    group_count,
    input_files,
    register_quietly,
    require_fields,
    run_tasks,
)
from claire_mpi.workflows.overview import write_csv

MAPS, PLOT, CORRECTED, TABLE = "maps", "motion.png", "corrected.nii.gz", "motion.csv"
NAMES = PLOT, CORRECTED, *(f"{MAPS}/{'[0-9]' * digits}.h5" for digits in range(3, 8))
FIELDS = 6
"""The arrays of a frame's size that are alive while the series is unpacked."""
WORSE = 1.3
"""A frame whose objective is this many times its neighbour's is searched for afresh."""


def series(
    frames: Source,
    output: PathLike,
    *,
    reference: int | Source = 0,
    comm: MPI.Comm | None = None,
    ranks_each: int | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Any,
) -> list[dict[str, Any]]:
    """Align each of the `frames` with `reference`: a frame's number, from 0, or an image.

    Writes corrected.nii.gz, motion.csv, motion.png and each frame's map, and returns the table's
    rows. `options` are those of `register`, but `transform` is "rigid" by default. Collective.
    """
    world = communicator(comm)
    options = {"transform": "rigid"} | explicit(Settings, PRESETS, **options)
    if options["transform"] == "deformable":
        options.setdefault("initial", "rigid")
    inputs = [frames, reference, *input_files(options)]
    image, target, home = _opened(frames, reference, world, options)
    for one in image, target:
        require_fields(world, one, FIELDS)
    times, progress = _times(image), Progress(world, quiet)
    if ranks_each is None:
        ranks_each = fewest_ranks(world, [(target.geometry, image.geometry)], options)
    runs = _runs(times, home, group_count(world, times, ranks_each))
    with ResultFolder(output, world, NAMES, inputs, overwrite, TABLE).staging() as stage:
        scratch = stage / SCRATCH
        job = _Job.unpacked(image, target, home, scratch, world, options)

        def work(index: int, group: MPI.Comm) -> list[motion.Frame]:
            return list(job.aligned(runs[index], group, Progress(group, quiet)))

        found = [
            frame for run in run_tasks(world, len(runs), work, scratch, ranks_each) for frame in run
        ]
        rows = motion.table(found, job.points, target.geometry, image.time_step)
        grid, channels = Grid(world, target.geometry.shape), range(job.channels)
        moved = (job.path("moved", t, c) for c, t in product(channels, range(times)))
        blocks = (open_image(path, world).read(grid) for path in moved)
        metadata = Metadata.of(times, job.channels, time_step=image.time_step)
        if metadata.shape == image.metadata.shape:
            metadata = image.metadata
        write_image(stage / CORRECTED, grid, blocks, target.geometry, metadata=metadata)
        on_root(world, lambda: write_csv(stage / TABLE, rows))
        on_root(world, lambda: motion.plot(stage / PLOT, rows))

    for notice in (*image.notices, *target.notices):
        progress.warn(notice)
    if doubted := [str(row["frame"]) for row in rows if not row["trusted"]]:
        listed = ", ".join(doubted[:12]) + ", ..." * (len(doubted) > 12)
        progress.warn(f"check {counted(len(doubted), 'frame')} ({listed}); {TABLE} says why")
    most = max(row["displacement"] for row in rows)
    progress.line(f"{times} frames moved by up to {most:.3g} mm (see {Path(output) / PLOT})")
    return rows


def _opened(
    frames: Source, reference: int | Source, world: MPI.Comm, options: dict[str, Any]
) -> tuple[Image, Image, int | None]:
    """The series, the image that holds the reference, and its frame if that is the series."""
    image = open_image(frames, world, "the series")
    if image.metadata.times == 1:
        image = open_image(frames, world, "the series", ndim=2)
    if _times(image) < 2:
        raise InputError(f"{image.name}: is one image, not a series")
    moving, fixed = (options.get(f"{side}_spacing") for side in ("moving", "fixed"))
    if isinstance(reference, str) and re.fullmatch(r"-?[0-9]+", reference):
        reference = int(reference)
    if isinstance(reference, Integral):
        if not 0 <= int(reference) < _times(image):
            last = _times(image) - 1
            raise InputError(f"{image.name}: has the frames 0 to {last}, not {reference}")
        if moving or fixed:
            options.update(moving_spacing=moving or fixed, fixed_spacing=moving or fixed)
            state_spacing([image], moving or fixed, "the spacing")
        return image, image, int(reference)
    target = open_image(reference, world, "the reference")
    target.require_one_frame()
    if target.geometry.ndim != image.geometry.ndim:
        raise InputError(f"{target.name}: is not {image.geometry.ndim}D, as {image.name} is")
    for one, spacing in (image, moving), (target, fixed):
        if spacing:
            state_spacing([one], spacing, "the spacing")
    place_pair(target, image)
    return image, target, None


def _times(image: Image) -> int:
    """The pages of a stack that does not say what they are count as times."""
    return image.metadata.times if image.metadata.times > 1 else image.frames


def _runs(times: int, home: int | None, groups: int) -> list[list[int]]:
    """Frames in runs of neighbours that lead away from the reference, about one for each group."""
    home, longest = home or 0, -(-times // groups)
    sides = np.arange(home, times), np.arange(home)[::-1]
    parts = (np.array_split(side, -(-len(side) // longest)) for side in sides if len(side))
    return sorted((run.tolist() for part in parts for run in part), key=len, reverse=True)


@dataclass(frozen=True)
class _Job:
    """A series as one plain file for each frame and channel, which any group can read at once.

    `points` are spread over the reference's foreground. `blank` frames have nothing to align.
    """

    folder: Path
    times: int
    channels: int
    home: int | None
    blank: set[int]
    points: Array
    options: dict[str, Any]

    @classmethod
    def unpacked(
        cls,
        image: Image,
        target: Image,
        home: int | None,
        folder: Path,
        world: MPI.Comm,
        options: dict[str, Any],
    ) -> "_Job":
        times, grid = _times(image), Grid(world, image.geometry.shape)
        colours = range(image.colour) or [None]
        channels = image.frames // times * len(colours)
        job = cls(folder, times, channels, home, set(), np.zeros(0), options)
        for frame, (number, colour) in product(range(image.frames), enumerate(colours)):
            path = job.path("frame", frame % times, frame // times * len(colours) + number)
            write_image(path, grid, image.read(grid, frame=frame, channel=colour), _plain(image))
        for time in range(times):
            paths = (job.path("frame", time, channel) for channel in range(channels))
            values = sum((open_image(path, world).read(grid) for path in paths), grid.zeros())
            if channels > 1:
                write_image(job.guide(time), grid, values / channels, _plain(image))
            if grid.min(values) == grid.max(values):
                job.blank.add(time)
        grid = Grid(world, target.geometry.shape)
        values = (target if home is None else open_image(job.guide(home), world)).read(grid)
        if grid.min(values) == grid.max(values):
            which = "is" if home is None else f"frame {home} is"
            raise InputError(
                f"{target.name}: {which} constant; choose another {flag('--reference')}"
            )
        write_image(folder / "reference.nii", grid, values, _plain(target))
        return replace(job, points=motion.foreground(grid, target.geometry, values))

    def path(self, kind: str, time: int, channel: int) -> Path:
        return self.folder / f"{kind}-{time}-{channel}.nii"

    def guide(self, time: int) -> Path:
        """The image that is registered: the mean of a frame's channels."""
        return self.path("frame" if self.channels == 1 else "mean", time, 0)

    def aligned(self, run: list[int], group: MPI.Comm, says: Progress) -> Iterator[motion.Frame]:
        """Align a run of frames, each from the map of the last trusted one before it."""
        beside = self.home is not None and abs(run[0] - self.home) == 1
        neighbour = self._still(run[0], group, "") if beside else None
        for time in run:
            if time == self.home:
                result = self._still(time, group, "This is the reference.")
            elif time in self.blank:
                result = self._still(time, group, "Check this frame: it is blank, and was left.")
            else:
                result = self._registered(time, group, neighbour)
            neighbour = result if result.summary["trusted"] else neighbour
            for channel in range(self.channels):
                paths = (self.path(kind, time, channel) for kind in ("frame", "moved"))
                result.apply(*paths, interpolation="cubic")
            name = f"{time:0{max(3, len(str(self.times - 1)))}d}.h5"
            notes = result._notes | {"files": {"fixed": None, "moving": None}}
            stored.write_result(self.folder.parent / MAPS / name, result._transformation, notes)
            says.line(f"frame {time}: {'aligned' if result.summary['trusted'] else 'doubted'}")
            there = result.apply_points(self.points.T, inverse=True).T
            yield motion.Frame(time, result.affine, there, result.summary)

    def _registered(self, time: int, group: MPI.Comm, neighbour: Result | None) -> Result:
        pair = self.folder / "reference.nii", self.guide(time)
        register = partial(register_quietly, *pair, comm=group, **self.options)
        if neighbour is None:
            return register()
        if self.options["transform"] != "deformable":
            result = register(initial=neighbour.affine)
        else:
            # A warm start keeps its affine part, so that is brought up to date first.
            kind, chain = self.options["initial"], neighbour._transformation
            if isinstance(kind, str) and kind in ("rigid", "affine"):
                matrix = register(transform=kind, initial=chain.affine).affine
                chain = chain.then([Matrix(matrix @ np.linalg.inv(chain.affine))])
            warm = {"warm_start": Result(chain, neighbour._notes)}
            result = register(**warm if chain.flows else {"initial": chain.affine})
        # After a jump, the neighbour's map may be the wrong place to start from.
        left, usual = result.summary["objective"], neighbour.summary.get("objective", 0.0)
        if result.summary["trusted"] and left <= WORSE * usual:
            return result
        fresh = register()
        rescued = fresh.summary["trusted"] and not result.summary["trusted"]
        return fresh if rescued or WORSE * fresh.summary["objective"] < left else result

    def _still(self, time: int, group: MPI.Comm, verdict: str) -> Result:
        """The map of a frame that stays where it is."""
        paths = self.folder / "reference.nii", self.guide(time)
        spaces = []
        for path, side in zip(paths, ("fixed", "moving"), strict=True):
            grid, sizes = open_image(path, group).geometry, self.options.get(f"{side}_spacing", ())
            spaces.append(Space(with_spacing(grid, sizes) if sizes else grid, spacing=sizes))
        part = Part("", Transformation(communicator(group), np.float32, ()), spaces[0], spaces[1])
        summary = {"trusted": not verdict.startswith("Check"), "verdict": verdict}
        return Result(part.chain, part.notes(summary))


def _plain(image: Image) -> Geometry:
    """Return the grid for an image's scratch copy: placed, but with its file's voxel sizes.

    Each registration states the user's sizes itself, so that masks on that grid follow them.
    """
    geometry = with_spacing(image.geometry, image._header.geometry.spacing[::-1])
    return replace(geometry, space=1, itk_affine=None)
