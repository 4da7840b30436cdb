"""The files that can be made from a result. All is collective."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.io.formats import itk
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import Image
from claire_mpi.io.transforms import write_transform
from claire_mpi.io.writers import write_image
from claire_mpi.maps.overlap import agreement, write_table
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.warping import Sampler, Warp
from claire_mpi.operators.statistics import distinct, rescaled
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.grid import Grid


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
    ) -> None:
        self._map, self._here, self._there = transformation, here, there
        self._fixed, self._moving, self._comm = fixed, moving, transformation.comm

    def warp(self, path: Path) -> None:
        warp = Warp(self._map, self._here)
        itk.write_displacement(path, warp.grid, warp.displacement, self._here, self._there)

    def inverse_warp(self, path: Path) -> None:
        warp = Warp(self._map, self._there, inverse=True)
        itk.write_displacement(path, warp.grid, warp.displacement, self._there, self._here)

    def velocity(self, path: Path) -> None:
        """Of several flows, the mean over time."""
        if self._map.fields:
            raise InputError("this map holds a displacement field, and so has no velocity")
        grid = Grid(self._comm, self._here.shape, self._map.dtype)
        velocity = self._map.velocity_on(grid, self._here)
        itk.write_displacement(path, grid, velocity, self._here, self._here)

    def affine(self, path: Path) -> None:
        transform = self._map.affine, self._here.itk_ndim, self._here, self._there
        on_root(self._comm, lambda: write_transform(path, *transform))

    def jacobian(self, path: Path) -> None:
        warp = Warp(self._map, self._here)
        write_image(path, warp.grid, warp.determinant(), self._here)

    def log_jacobian(self, path: Path) -> None:
        """NaN where the map folds."""
        warp = Warp(self._map, self._here)
        values = warp.determinant()
        write_image(path, warp.grid, np.log(np.where(values > 0, values, np.nan)), self._here)

    def deformation_gradient(self, path: Path) -> None:
        """The entries by rows, as a series."""
        warp, ndim = Warp(self._map, self._here), self._here.itk_ndim
        tensor = warp.jacobian()
        write_image(path, warp.grid, (tensor[i] for i in np.ndindex(ndim, ndim)), self._here)

    def ravens(self, path: Path) -> None:
        """A series with one density for each label but 0, whose integral is the label's volume."""
        warp, image = Warp(self._map, self._here), self._moving()
        sampler = Sampler.of(warp, image)
        labels, determinant = image.read_labels(sampler.grid), warp.determinant()
        ids = [label for label in distinct(sampler.grid, labels) if label]
        if not ids:
            raise InputError(f"{image.name}: holds no label but 0")
        maps = (sampler.indicator(labels, label) * determinant for label in ids)
        write_image(path, warp.grid, maps, self._here)

    def residual(self, path: Path) -> None:
        """Warped less fixed, each image first scaled to [0, 1]."""
        fixed, moving = self._fixed(), self._moving()
        warp = Warp(self._map, fixed.geometry)
        sampler = Sampler.of(warp, moving)
        target, source = (
            rescaled(grid, image.read(grid, grid.dtype))
            for grid, image in ((warp.grid, fixed), (sampler.grid, moving))
        )
        write_image(path, warp.grid, sampler(source) - target, warp.geometry)

    def overlap(self, path: Path) -> None:
        if path.suffix.lower() not in (".csv", ".json"):
            raise InputError(f"{path}: the name of this table must end in .csv or .json")
        fixed, moving = self._fixed(), self._moving()
        warp = Warp(self._map, fixed.geometry)
        sampler = Sampler.of(warp, moving, "nearest")
        moved = sampler.labels(moving.read_labels(sampler.grid))
        rows = agreement(warp.grid, fixed.read_labels(warp.grid), moved)
        on_root(self._comm, lambda: write_table(path, rows))
