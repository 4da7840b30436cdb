"""The files that can be made from a result. All is collective."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.boxes import Box, dealt, shape_of, whole
from claire_mpi.io.formats import itk
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import Image
from claire_mpi.io.metadata import Metadata
from claire_mpi.io.storage.output import atomic
from claire_mpi.io.transforms import write_transform
from claire_mpi.io.writers import write
from claire_mpi.kernels.library import Array
from claire_mpi.maps.confidence import Confidence
from claire_mpi.maps.overlap import overlap_rows, write_table
from claire_mpi.maps.sampling import Sampler
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.volumes import volume_rows
from claire_mpi.maps.warping import Tile, Warps
from claire_mpi.operators.statistics import distinct
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.grid import Grid

ANTS_FILES = ("0GenericAffine.mat", "1Warp.nii.gz", "1InverseWarp.nii.gz")


class Products:
    """One method for each product of a map from the geometry `here` to `there`.

    `fixed` and `moving` open the images that some of them need.
    """

    def __init__(
        self,
        transformation: Transformation,
        here: Geometry,
        there: Geometry,
        fixed: Callable[[], Image],
        moving: Callable[[], Image],
        notes: Mapping[str, Any],
    ) -> None:
        self._map, self._here, self._there = transformation, here, there
        self._notes = notes
        self._fixed, self._moving, self._comm = fixed, moving, transformation.comm

    def warp(self, path: Path) -> None:
        Warps(self._map, self._here).write(path, self._there)

    def inverse_warp(self, path: Path) -> None:
        Warps(self._map, self._there, inverse=True).write(path, self._here)

    def velocity(self, path: Path) -> None:
        """Write the velocity, or for several flows its mean over time."""
        if self._map.fields:
            raise InputError("this map holds a displacement field, and so has no velocity")

        def along(weights: Array, box: Box) -> Array:
            shape = [max(n, 2) for n in shape_of(box)]
            geometry = self._here.regridded(shape, first=[part.start for part in box])
            grid = Grid(MPI.COMM_SELF, shape, self._map.dtype)
            return self._map.velocity_on(grid, geometry, weights[None])[0][whole(shape_of(box))]

        itk.write_field(path, self._comm, along, self._here, self._here)

    def affine(self, path: Path) -> None:
        arguments = self._map.affine, self._here.itk_ndim, self._here, self._there
        on_root(self._comm, lambda: write_transform(path, *arguments))

    def ants(self, affine: Path, warp: Path, inverse: Path) -> None:
        """Write the three files together. As in ANTs, both fields lie on the fixed grid."""
        deformation = self._map.without_affine()
        with ExitStack() as drafts:
            affine, warp, inverse = (
                drafts.enter_context(atomic(path, self._comm)) for path in (affine, warp, inverse)
            )
            self.affine(affine)
            Warps(deformation, self._here).write(warp, self._here)
            Warps(deformation, self._here, inverse=True).write(inverse, self._here)

    def jacobian(self, path: Path) -> None:
        write(
            path, Warps(self._map, self._here, keep=0).content(lambda _, tile: tile.determinant())
        )

    def log_jacobian(self, path: Path) -> None:
        """Write the determinant's logarithm, with NaN where the map folds."""

        def logarithm(_: int, tile: Tile) -> Array:
            values = tile.determinant()
            return np.asarray(np.log(np.where(values > 0, values, np.nan)))

        write(path, Warps(self._map, self._here, keep=0).content(logarithm))

    def deformation_gradient(self, path: Path) -> None:
        """Write the map's derivative as a series of its entries, row by row."""
        ndim = self._here.itk_ndim

        def entry(frame: int, tile: Tile) -> Array:
            return np.asarray(tile.jacobian()[divmod(frame, ndim)])

        write(path, Warps(self._map, self._here).content(entry, Metadata.of(ndim**2)))

    def confidence(self, path: Path) -> None:
        write(path, Confidence.required(self._notes).content(self._comm, self._here))

    def ravens(self, path: Path) -> None:
        """A series with one density for each label but 0, whose integral is the label's volume."""
        warps, image = Warps(self._map, self._here), self._moving()
        sampler, grid = Sampler(warps, image), Grid(self._comm, image.geometry.shape)
        sampler.require_overlap()
        boxes = dealt(self._comm, image.pieces(whole(grid.shape)))
        found = (distinct(grid, image.read_label_box(self._comm, box)) for box in boxes)
        ids = sorted({label for labels in found for label in labels} - {0})
        if not ids:
            raise InputError(f"{image.name}: holds no label but 0")

        def density(frame: int, tile: Tile) -> Array:
            return sampler.indicator(ids[frame], tile) * tile.determinant()

        write(path, warps.content(density, Metadata.of(len(ids))))

    def residual(self, path: Path) -> None:
        """Write the warped image less the fixed one, each first scaled to [0, 1]."""
        fixed, moving = self._fixed(), self._moving()
        warps = Warps(self._map, fixed.geometry, keep=0)
        sampler = Sampler(warps, moving)
        sampler.require_overlap()

        def scaled(image: Image, values: Array) -> Array:
            low, high = ranges[image]
            return (values - low) / (high - low or 1.0)

        def difference(_: int, tile: Tile) -> Array:
            target = scaled(fixed, fixed.read_box(self._comm, tile.box, warps.dtype))
            return sampler(0, tile, partial(scaled, moving)) - target

        ranges = {image: image.survey(self._comm)[:2] for image in (fixed, moving)}
        write(path, warps.content(difference))

    def overlap(self, path: Path) -> None:
        self._table(path, lambda: overlap_rows(self._map, self._fixed(), self._moving()))

    def volumes(self, path: Path) -> None:
        self._table(path, lambda: volume_rows(self._map, self._fixed(), Confidence.of(self._notes)))

    def _table(self, path: Path, make_rows: Callable[[], list[dict[str, Any]]]) -> None:
        if path.suffix.lower() not in (".csv", ".json"):
            raise InputError(f"{path}: the name of this table must end in .csv or .json")
        rows = make_rows()
        on_root(self._comm, lambda: write_table(path, rows))
