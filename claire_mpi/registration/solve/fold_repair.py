"""The last check of the determinant: on the fixed grid, which may be finer than the solver's."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from math import ceil, prod

import numpy as np

from claire_mpi.io.geometry import Geometry
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.transforms import Flow, Matrix, Transform
from claire_mpi.maps.warping import Warps
from claire_mpi.operators.filters import gaussian
from claire_mpi.parallel.grid import Grid
from claire_mpi.parallel.scatter import Scatter
from claire_mpi.pde.characteristics import Characteristics
from claire_mpi.pde.equations import Advection
from claire_mpi.registration.images.volumes import Volume

SLACK, NEARLY_FOLDED, TINY = 0.95, 0.1, 1e-4
LOCAL_ATTEMPTS, ATTEMPTS, SHRINK = 8, 40, 0.85
MARKED_VOXELS = 2**25


@dataclass(frozen=True)
class Repaired:
    """A map within its bound, the `warps` of the whole chain, and the velocity's `scale`."""

    transformation: Transformation
    warps: Warps
    scale: float


def repair(
    own: Transformation, fixed: Geometry, bound: float, after: Transformation | None = None
) -> Repaired:
    """Bring a map within the bound, and keep it from folding with the map `after` it. Collective.

    The bound is on the deformation, without the affine part. The few voxels that break it are
    mended by smoothing the velocity there; should that fail, the whole velocity is scaled down.
    """
    mended = _mended(own, (), fixed, bound, SLACK * bound)
    if after is None:
        return mended
    warps = Warps(mended.transformation.then(after.transforms), fixed)
    if not (bound and warps.determinants.folded) or Warps(after, fixed).determinants.folded:
        return replace(mended, warps=warps)
    joined = _mended(mended.transformation, after.transforms, fixed, TINY, TINY)
    return replace(joined, scale=joined.scale * mended.scale)


def _mended(
    own: Transformation, after: Iterable[Transform], fixed: Geometry, bound: float, least: float
) -> Repaired:
    scale = 1.0
    for attempt in range(ATTEMPTS + 1):
        warps = Warps(own.then(after), fixed)
        volume = abs(float(np.linalg.det(warps.transformation.affine)))
        low, high = sorted(end / volume for end in warps.determinants[:2])
        kept = not bound or min(low, 1 / high) >= least
        if kept or not own.flows or attempt == ATTEMPTS:
            break
        factor = SHRINK if attempt >= LOCAL_ATTEMPTS else 1.0
        scale *= factor
        own = replace(
            own, transforms=tuple(_relaxed(own.transforms, _trouble(warps, volume, bound), factor))
        )
    return Repaired(own, warps, scale)


def _trouble(warps: Warps, volume: float, bound: float) -> Volume:
    """1 where a voxel breaks the bound. On a large grid, several voxels share a mark."""
    fixed, found = warps.geometry, []
    step = ceil((prod(fixed.shape) / MARKED_VOXELS) ** (1 / fixed.ndim))
    shape = [max(ceil(n / step), 2) for n in fixed.shape]
    for tile in warps.tiles():
        own = tile.determinant() / volume
        nodes = np.nonzero((own < max(bound, NEARLY_FOLDED)) | (own > 1 / bound))
        cells = [(index + part.start) // step for index, part in zip(nodes, tile.box, strict=True)]
        found.append(np.unique(np.ravel_multi_index(cells, shape)))
    grid = Grid(warps.comm, shape, warps.dtype)
    marked = np.array(np.unravel_index(np.concatenate(found), shape), float)
    guests = Scatter(grid.comm, marked, grid.owners(marked.astype(int))).guests
    marks = grid.zeros()
    marks[tuple(guests.astype(int) - np.reshape(grid.start, (-1, 1)))] = 1
    return Volume(grid, fixed.regridded(shape, step, (step - 1) / 2), marks)


def _relaxed(transforms: Iterable[Transform], trouble: Volume, scale: float) -> Iterator[Transform]:
    """With each velocity smoothed along the paths of the points where `trouble` is not zero."""
    back, threshold = np.eye(4), 1e-3
    for transform in transforms:
        if isinstance(transform, Matrix):
            back = back @ transform.inverse().matrix
        elif isinstance(transform, Flow):
            grid, velocity, sign = (
                transform.grid,
                transform.velocity,
                1 if transform.inverted else -1,
            )
            marks = np.abs(trouble.sampled(grid, transform.geometry, back)) > threshold
            paths = Advection(Characteristics(grid, velocity, 2 * transform.steps, sign, 1))
            visited = grid.zeros()
            for padded in paths.solve(marks.astype(grid.dtype)):
                visited += grid.interior(padded)
            trouble = Volume(grid, transform.geometry, np.ascontiguousarray(grid.interior(padded)))
            back, threshold = np.eye(4), 0.1
            weight = gaussian(grid, (visited > 0.3).astype(grid.dtype), 0.8)
            change = gaussian(grid, velocity, 0.7) - velocity
            transform = replace(transform, velocity=(velocity + weight * change) * scale)
        yield transform
