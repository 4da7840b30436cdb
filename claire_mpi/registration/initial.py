"""The user's initial transform. All is collective.

A matrix becomes the run's affine part. Any other map first warps the moving images onto the fixed
grid. The run then finds the remaining deformation, and its result is the composition of the two.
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
    """An initial transform: the `chain` from the `fixed` grid's world to the moving image's."""

    name: str
    chain: Transformation
    fixed: Geometry
    notices: list[str]

    @classmethod
    def open(cls, source: Any, fixed: Space, moving: Space, comm: MPI.Comm) -> "Initial":
        """Open any transform that `compose` accepts, between these two spaces."""
        assert fixed.grid is not None and moving.grid is not None
        part = open_part(source, comm, "initial", (fixed.grid, moving.grid))
        return cls(part.name, between(part, fixed, moving), fixed.grid, part.notices)

    @property
    def deforms(self) -> bool:
        return bool(self.chain.flows or self.chain.fields)

    @property
    def affine(self) -> Array:
        """The matrix that remains to be applied to the `pulled` images."""
        return np.eye(4) if self.deforms else self.chain.affine

    def fingerprint(self) -> Any:
        """Return the fingerprint by which a checkpoint recognises this transform."""
        rounded = self.chain.affine.round(6)
        vectors = [(transform.grid, transform.velocity) for transform in self.chain.flows]
        vectors += [(transform.grid, transform.displacement) for transform in self.chain.fields]
        sums = [checksum(grid, part) for grid, parts in vectors for part in parts]
        return [rounded, sums] if sums else rounded

    def pulled(self, side: Side) -> Side:
        """Warp the moving side onto the fixed grid, and mask what maps outside the image."""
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
        """Map RAS points (3, n) of the moving image into the world of the `pulled` one."""
        return self.chain.points(points, inverse=True) if self.deforms else points

    def joined(self, found: Transformation) -> Transformation:
        """Compose the map that the run found with the initial one."""
        return found.then(self.chain.transforms) if self.deforms else found
