"""`claire demo`."""

from __future__ import annotations

import argparse
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING

from claire_mpi.text import sides, unavailable

if TYPE_CHECKING:
    from mpi4py import MPI

SHAPE, VOXEL = (64, 72, 60), 2.75
FIXED, MOVING = "demo-fixed.nii.gz", "demo-moving.nii.gz"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="DIR", default="demo", help="the output folder (default: demo)")
    add("--overwrite", action="store_true", help="replace a result that is not an earlier demo's")


def useful_ranks(args: argparse.Namespace) -> int:
    from claire_mpi.registration.resources.plan import VOXELS_PER_RANK

    return max(1, prod(SHAPE) // VOXELS_PER_RANK)


def run(args: argparse.Namespace, comm: MPI.Comm) -> None:
    import numpy as np

    from claire_mpi.io.geometry import Geometry
    from claire_mpi.io.storage.folder import ResultFolder
    from claire_mpi.io.storage.output import check_output
    from claire_mpi.io.writers import write_image
    from claire_mpi.parallel.failure import on_root
    from claire_mpi.parallel.grid import Grid
    from claire_mpi.progress import Progress
    from claire_mpi.registration import phantom
    from claire_mpi.registration.api import register
    from claire_mpi.registration.saving import FILES

    fixed, moving = Path(args.output, FIXED), Path(args.output, MOVING)
    progress = Progress(comm)
    overwrite = args.overwrite or on_root(comm, lambda: _holds_a_demo(Path(args.output)))
    affine = np.diag([VOXEL, VOXEL, VOXEL, 1])
    affine[:3, 3] = np.subtract(1, SHAPE) * VOXEL / 2
    geometry = Geometry(SHAPE, affine)
    grid = Grid(comm, geometry.shape)
    nodes = grid.affine(geometry.to_world[:3])
    with ResultFolder(args.output, comm, FILES, overwrite=overwrite):
        for path in fixed, moving:
            check_output(path, comm)
        write_image(fixed, grid, phantom.head(phantom.true_map(nodes)), geometry, grid.dtype)
        write_image(moving, grid, phantom.head(nodes), geometry, grid.dtype)
        progress.line(f"wrote a pair of {sides(SHAPE)} voxels, whose true map is known")
        progress.line(f"claire register {fixed} {moving} -o {args.output}")
        with unavailable("--resume"):
            result = register(fixed, moving, args.output, comm=comm, overwrite=overwrite)
    points = np.random.default_rng(0).uniform(-90, 90, (3, 200_000))
    points = points[:, phantom.radius(phantom.true_map(points)) < 1]
    found = result.apply_points(points.T, inverse=True).T
    progress.stage(f"distance from the true map within the head, whose voxels are {VOXEL} mm wide")
    for name, places in (("before", points), ("after", found)):
        errors = np.linalg.norm(places - phantom.true_map(points), axis=0)
        progress.line(
            f"  {name:<13}{errors.mean():.2f} mm on average, {errors.max():.2f} mm at most"
        )


def _holds_a_demo(folder: Path) -> bool:
    """Return whether the folder holds an earlier demo's result, which may be replaced."""
    import h5py

    from claire_mpi.maps.stored import RESULT

    try:
        with h5py.File(folder / RESULT, locking=False) as file:
            return all(name in file.attrs["files"] for name in (FIXED, MOVING))
    except (OSError, KeyError):
        return False
