"""A map that the user gives as the first alignment. All is collective.

A matrix is the run's affine part. Through any other map the moving images are drawn onto the fixed
grid, the run finds what is left, and its result is the two joined.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry
from claire_mpi.kernels import pointwise
from claire_mpi.kernels.library import Array
from claire_mpi.maps.joining import between
from claire_mpi.maps.parts import Space, open_part
from claire_mpi.maps.transformation import Transformation
from claire_mpi.operators.interpolation import Interpolator
from claire_mpi.operators.statistics import checksum
from claire_mpi.registration.images.pairs import Side
from claire_mpi.registration.images.volumes import Volume


@dataclass(frozen=True)
class Initial:
    """The `chain` from the world of the image on the grid `fixed` to the moving one's."""

    name: str
    chain: Transformation
    fixed: Geometry
    notices: list[str]

    @classmethod
    def open(cls, source: Any, fixed: Space, moving: Space, comm: MPI.Comm) -> "Initial":
        """Anything that `compose` takes as a link, for the images of these two spaces."""
        assert fixed.grid is not None and moving.grid is not None
        part = open_part(source, comm, "initial", (fixed.grid, moving.grid))
        return cls(part.name, between(part, fixed, moving), fixed.grid, part.notices)

    @property
    def deforms(self) -> bool:
        return bool(self.chain.flows or self.chain.fields)

    @property
    def affine(self) -> Array:
        """The alignment of the `pulled` images."""
        return np.eye(4) if self.deforms else self.chain.affine

    def fingerprint(self) -> Any:
        """By which a checkpoint knows it."""
        rounded = self.chain.affine.round(6)
        vectors = [(transform.grid, transform.velocity) for transform in self.chain.flows]
        vectors += [(transform.grid, transform.displacement) for transform in self.chain.fields]
        sums = [checksum(grid, part) for grid, parts in vectors for part in parts]
        return [rounded, sums] if sums else rounded

    def pulled(self, side: Side) -> Side:
        """The moving side as the run is to see it. Its mask leaves out what the map misses."""
        if not self.deforms:
            return side
        grid, affine = side.channels[0].grid.resized(self.fixed.shape), self.chain.affine
        moves = self.chain.displacement(grid, self.fixed)

        def indices(volume: Volume) -> Array:
            to_index = volume.geometry.to_index[:-1]
            return grid.affine(to_index @ self.fixed.to_world, moves, to_index[:, :3])

        def drawn(volume: Volume, order: int) -> Volume:
            volume = volume.blurred_for(self.fixed, affine)
            values = Interpolator(volume.grid, indices(volume), order, "edge")(volume.values)
            return replace(volume, grid=grid, geometry=self.fixed, values=values)

        main = side.channels[0]
        weight = (~pointwise.outside(indices(main), main.grid.shape)).astype(grid.dtype)
        if side.mask is not None:
            weight *= drawn(side.mask, 1).values
        if not grid.max(weight) > 0:
            raise InputError(f"{self.name}: maps the whole fixed image outside the moving one")
        mask = None if grid.min(weight) == 1 else Volume(grid, self.fixed, weight)
        region = None if side.region is None or mask is None else mask.foreground()
        return replace(
            side, channels=[drawn(v, 3) for v in side.channels], mask=mask, region=region
        )

    def pulled_points(self, points: Array) -> Array:
        """RAS points (3, n) of the moving image, in the world of the `pulled` one."""
        return self.chain.points(points, inverse=True) if self.deforms else points

    def joined(self, found: Transformation) -> Transformation:
        """The whole map, from the one that the run found."""
        return found.then(self.chain.transforms) if self.deforms else found
