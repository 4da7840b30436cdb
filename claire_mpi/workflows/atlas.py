"""An unbiased template of many images.

Each round registers every image to the template. The mean of the warped images, carried back
through the mean of their maps, is the next template. So the first image, which starts as the
template, lends it only its grid and its pose.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry, placed, transformed
from claire_mpi.io.images import open_image
from claire_mpi.io.sources import Source, is_path, name_of
from claire_mpi.io.storage.folder import SCRATCH, SUMMARY, ResultFolder
from claire_mpi.io.storage.output import PathLike
from claire_mpi.io.writers import write_image
from claire_mpi.kernels.library import Array
from claire_mpi.maps.grids import with_spacing
from claire_mpi.maps.links import Field
from claire_mpi.maps.transformation import Transformation
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.options import explicit
from claire_mpi.parallel.communicator import communicator
from claire_mpi.parallel.grid import Grid
from claire_mpi.progress import Progress
from claire_mpi.registration.result import Result
from claire_mpi.registration.saving import FILES
from claire_mpi.registration.settings import PRESETS, Settings, resolve
from claire_mpi.workflows.batch import stem
from claire_mpi.workflows.farm import (
    fewest_ranks,
    input_files,
    register_quietly,
    require_fields,
    run_tasks,
)

MAPS, TEMPLATE = "maps", "template.nii"
NAMES = [f"{MAPS}/[0-9][0-9][0-9]*-*/{name}" for name in (SUMMARY, *FILES)]
FIELDS = 16
"""The arrays of the template's size that are alive while it is moved by the mean map."""
LATTICE = 64
"""The mean map is smooth, and is held on at most this many nodes along an axis."""


def atlas(
    images: Sequence[Source],
    output: PathLike,
    *,
    comm: MPI.Comm | None = None,
    rounds: int = 4,
    ranks_each: int | None = None,
    overwrite: bool = False,
    warp: bool = True,
    quiet: bool = False,
    **options: Any,
) -> None:
    """Write output/template.nii, and in output/maps each image's registration to it.

    `options` are those of `register`. Collective over `comm`.
    """
    world, images = communicator(comm), [images] if is_path(images) else list(images)
    options, progress = explicit(Settings, PRESETS, **options), Progress(world, quiet)
    resolve(**options)
    if len(images) < 2 or not isinstance(rounds, Integral) or rounds < 1:
        raise InputError("an atlas needs two images and one round at least")
    inputs = [*images, *input_files(options)]
    with ResultFolder(output, world, NAMES, inputs, overwrite, TEMPLATE).staging() as stage:
        scratch = stage / SCRATCH
        header, geometry, largest = _checked(images, world, options)
        if ranks_each is None:
            ranks_each = fewest_ranks(world, [(geometry, largest)], options)
        grid, lattice = Grid(world, geometry.shape), _lattice(geometry)
        warped = [scratch / f"warped-{index}.nii" for index in range(len(images))]

        def work(template: Source, last: bool, total: Array, index: int, group: MPI.Comm) -> Any:
            image = images[index]
            name = f"{index + 1:03d}-{stem(name_of(image, 'image'))}"
            result = register_quietly(template, image, comm=group, **options)
            result.apply(image, warped[index], interpolation="cubic")
            total += _without_pose(result, lattice) / group.size
            if last:
                result._notes["files"]["fixed"] = str(Path(output).absolute() / TEMPLATE)
                result.save(stage / MAPS / name, warp=warp)
            return [f"{MAPS}/{name}: {warning}" for warning in result.summary["warnings"]]

        template = images[0]
        for number in range(1, rounds + 1):
            total, last = np.zeros((lattice.ndim, *lattice.shape)), number == rounds
            task = partial(work, template, last, total)
            warnings = run_tasks(world, len(images), task, scratch, ranks_each)
            nodes = Grid(world, lattice.shape)
            drift = grid.total(total)[(slice(None), *nodes.slices)] / len(images)
            field = Field(nodes, lattice, drift.astype(nodes.dtype))
            mean_map, mean = Transformation(world, grid.dtype, (field,)), _mean(grid, warped)
            moves, inside = mean_map.displacement(grid, geometry), mean > grid.sum(mean) / grid.size
            bias = np.sqrt(grid.sum(moves[:, inside] ** 2) / max(grid.sum(inside), 1))
            progress.line(f"round {number}: the mean map moves the template by {bias:.2f} mm")
            # The last template stays where the saved maps lead.
            if not last:
                back = mean_map.mapped(grid, geometry, geometry.to_index, inverse=True)
                mean = Interpolator(grid, back, 1, "edge")(mean)
            template = stage / TEMPLATE
            # Until the end it keeps the first image's header, which a fixed mask shares.
            write_image(template, grid, mean, geometry if last else header)
        for warning in (warning for own in warnings for warning in own):
            progress.warn(warning)


def _checked(
    images: Sequence[Source], world: MPI.Intracomm, options: dict[str, Any]
) -> tuple[Geometry, Geometry, Geometry]:
    """Refuse now what would fail after hours.

    Return the template's grid without and with the user's voxel sizes, and the largest grid.
    """
    opened = [open_image(image, world, f"image {n}") for n, image in enumerate(images, 1)]
    for image in opened:
        if image.frames > 1 or image.geometry.ndim != opened[0].geometry.ndim:
            raise InputError(f"{image.name}: is not one {opened[0].geometry.ndim}D image")
        require_fields(world, image, FIELDS if image is opened[0] else 2)
        grid = Grid(world, image.geometry.shape)
        values = image.read(grid)
        if grid.min(values) == grid.max(values):
            raise InputError(f"{image.name}: is constant, so there is nothing to align")
    first = opened[0].geometry
    header = geometry = replace(first, space=first.space or 1, itk_affine=None)
    if spacing := options.get("moving_spacing") or options.get("fixed_spacing"):
        options.update(fixed_spacing=spacing, moving_spacing=spacing)
        geometry = with_spacing(geometry, spacing)
    largest = max((image.geometry for image in opened), key=lambda grid: prod(grid.shape))
    return header, geometry, largest


def _lattice(geometry: Geometry) -> Geometry:
    counts = np.minimum(geometry.shape, LATTICE)
    steps = np.subtract(geometry.shape, 1) / (counts - 1)
    return placed(counts.tolist(), geometry.to_world * [*steps, 1])


def _without_pose(result: Result, lattice: Geometry) -> Array:
    """A map's displacement in the lattice's voxels, less the shift and turn of the subject."""
    nodes = np.indices(lattice.shape).reshape(lattice.ndim, -1)
    points = transformed(lattice.to_world, nodes)
    left, _, right = np.linalg.svd(result.affine[:3, :3])
    centre = points.mean(axis=1, keepdims=True)
    moved = result.apply_points(points.T, inverse=True).T - transformed(result.affine, centre)
    moved = transformed(lattice.to_index, (left @ right).T @ moved + centre)
    return np.asarray((moved - nodes).reshape(lattice.ndim, *lattice.shape))


def _mean(grid: Grid, paths: Sequence[Path]) -> Array:
    """Of images on one grid, in grey, each scaled to the same brightness."""
    total, brightnesses = grid.zeros(), []
    for path in paths:
        image = open_image(path, grid.comm)
        values = sum(image.read(grid, frame=f) for f in range(image.frames)) / image.frames
        brightnesses.append(grid.sum(np.abs(values)))
        total += values / (brightnesses[-1] or 1)
    return total * (sum(brightnesses) / len(paths) ** 2)
