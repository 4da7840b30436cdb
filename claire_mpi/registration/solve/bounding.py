"""The last check of the determinant: on the fixed grid, which may be finer than the solver's."""

from dataclasses import replace

import numpy as np

from claire_mpi.io.geometry import Geometry
from claire_mpi.kernels.library import Array
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.warping import Warp
from claire_mpi.operators.filters import gaussian
from claire_mpi.pde.characteristics import Characteristics
from claire_mpi.pde.equations import Advection
from claire_mpi.registration.images.volumes import Volume

SLACK, NEARLY_FOLDED = 0.95, 0.1
LOCAL_ATTEMPTS, ATTEMPTS = 8, 40


def bounded(
    transformation: Transformation, fixed: Geometry, bound: float
) -> tuple[Transformation, Warp, Array]:
    """The transformation, its warp and its determinant, within the bound. Collective.

    The bound is on the deformation, without the affine part. The few voxels that break it are
    mended by smoothing the velocity there; should that fail, the whole velocity is scaled down.
    """
    volume = float(np.linalg.det(transformation.affine))
    for attempt in range(ATTEMPTS + 1):
        warp = Warp(transformation, fixed)
        determinant = warp.determinant()
        low, high = sorted(end(determinant) / volume for end in (warp.grid.min, warp.grid.max))
        if not bound or min(low, 1 / high) >= SLACK * bound or attempt == ATTEMPTS:
            break
        own = determinant / volume
        trouble = ((own < max(bound, NEARLY_FOLDED)) | (own > 1 / bound)).astype(own.dtype)
        transformation = _relaxed(transformation, Volume(warp.grid, fixed, trouble))
        if attempt >= LOCAL_ATTEMPTS:
            transformation = replace(transformation, velocity=transformation.velocity * 0.85)
    return transformation, warp, determinant


def _relaxed(transformation: Transformation, trouble: Volume) -> Transformation:
    """With the velocity smoothed along the paths of the points where `trouble` is not zero."""
    grid, velocity = transformation.grid, transformation.velocity
    marks = np.abs(trouble.sampled(grid, transformation.geometry)) > 1e-3
    paths = Advection(Characteristics(grid, velocity, 2 * transformation.steps, -1, 1))
    visited = sum(map(grid.interior, paths.solve(marks.astype(grid.dtype))))
    share = gaussian(grid, (np.asarray(visited) > 0.3).astype(grid.dtype), 0.8)
    change = gaussian(grid, velocity, 0.7) - velocity
    return replace(transformation, velocity=velocity + share * change)
