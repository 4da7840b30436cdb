"""An unbiased template of many images.

Each round registers every image to the template. The mean of the warped images, carried back
through the mean of their maps, is the next template. So the first image, which starts as the
template, lends it only its grid and its pose.
"""

import os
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
from claire_mpi.io.geometry import Geometry, nearest_orthogonal, transformed
from claire_mpi.io.images import open_image
from claire_mpi.io.locations import located
from claire_mpi.io.sources import Source, is_path
from claire_mpi.io.storage.folder import SCRATCH, ResultFolder
from claire_mpi.io.storage.output import PathLike
from claire_mpi.io.writers import write_image
from claire_mpi.kernels.library import Array
from claire_mpi.maps.grids import lattice_on, with_spacing
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.transforms import Field
from claire_mpi.operators.filters import gaussian
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.options import explicit
from claire_mpi.parallel.communicator import communicator
from claire_mpi.parallel.grid import Grid
from claire_mpi.progress import Progress
from claire_mpi.registration.method import PRESETS, Settings, resolve
from claire_mpi.registration.result import Result
from claire_mpi.workflows.farm import (
    fewest_ranks,
    input_files,
    register_quietly,
    require_fields,
    run_tasks,
)
from claire_mpi.workflows.members import MEMBER_FILES, saved_member, write_members
from claire_mpi.workflows.similarity import read_covered, write_covered

TEMPLATE = "template.nii"
FIELDS = 16
"""The arrays of the template's size that are alive while it is moved by the mean map."""
FADE = 1.5
"""The standard deviation, in voxels, over which a scan's weight fades."""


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
    with ResultFolder(output, world, MEMBER_FILES, inputs, overwrite, TEMPLATE).staging() as stage:
        scratch = stage / SCRATCH
        header, geometry, largest = _checked(images, world, options)
        if ranks_each is None:
            ranks_each = fewest_ranks(world, [(geometry, largest)], options)
        grid, lattice = Grid(world, geometry.shape), lattice_on(geometry)
        warped = [scratch / f"warped-{index}.nii" for index in range(len(images))]

        def work(template: Source, last: bool, total: Array, index: int, group: MPI.Comm) -> Any:
            result = register_quietly(template, images[index], comm=group, **options)
            write_covered(result, images[index], warped[index])
            total += _without_pose(result, lattice) / group.size
            if not last:
                return None
            result._notes["files"]["fixed"] = located(Path(output) / TEMPLATE)
            return saved_member(result, stage, index, TEMPLATE, images[index], warp)

        template = images[0]
        for number in range(1, rounds + 1):
            total, last = np.zeros((lattice.ndim, *lattice.shape)), number == rounds
            task = partial(work, template, last, total)
            entries = run_tasks(world, len(images), task, scratch, ranks_each)
            nodes = Grid(world, lattice.shape)
            drift = grid.total(total)[(slice(None), *nodes.slices)] / len(images)
            field = Field(nodes, lattice, drift.astype(nodes.dtype))
            mean_map = Transformation(world, grid.dtype, (field,))
            mean = _mean(grid, warped, open_image(template, world).read(grid))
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
        write_members(stage, "atlas", os.fspath(output), entries, world)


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


def _without_pose(result: Result, lattice: Geometry) -> Array:
    """Return a map's displacement in the lattice's voxels, without the subject's rigid pose."""
    nodes = np.indices(lattice.shape).reshape(lattice.ndim, -1)
    points = transformed(lattice.to_world, nodes)
    rotation = nearest_orthogonal(result.affine[:3, :3])
    centre = points.mean(axis=1, keepdims=True)
    moved = result.apply_points(points.T, inverse=True).T - transformed(result.affine, centre)
    moved = transformed(lattice.to_index, rotation.T @ moved + centre)
    return np.asarray((moved - nodes).reshape(lattice.ndim, *lattice.shape))


def _mean(grid: Grid, paths: Sequence[Path], before: Array) -> Array:
    """Average warped images where each one covers the grid, scaled to the same brightness.

    Brightness is measured against the template `before`, over what an image covers.
    """
    total, weights, gains = grid.zeros(), grid.zeros(), []
    for path in paths:
        values, inside = read_covered(path, grid)
        gains.append(grid.sum(np.abs(values)) / (grid.sum(np.abs(before) * inside) or 1) or 1.0)
        # The weight fades towards the end of a scan, which would otherwise leave a step.
        weight = inside * np.maximum(2 * gaussian(grid, inside, FADE, "edge") - 1, 0.01)
        total += weight * values / gains[-1]
        weights += weight
    mean = np.divide(total, weights, out=before.copy(), where=weights > 0)
    return mean * (sum(gains) / len(gains))
