"""The last check of the determinant: on the fixed grid, which may be finer than the solver's."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from claire_mpi.io.geometry import Geometry
from claire_mpi.kernels.library import Array
from claire_mpi.maps.links import Flow, Link, Matrix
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
    volume = abs(float(np.linalg.det(transformation.affine)))
    for attempt in range(ATTEMPTS + 1):
        warp = Warp(transformation, fixed)
        determinant = warp.determinant()
        low, high = sorted(end(determinant) / volume for end in (warp.grid.min, warp.grid.max))
        kept = not bound or min(low, 1 / high) >= SLACK * bound
        if kept or not transformation.flows or attempt == ATTEMPTS:
            break
        own = determinant / volume
        trouble = ((own < max(bound, NEARLY_FOLDED)) | (own > 1 / bound)).astype(own.dtype)
        scale = 0.85 if attempt >= LOCAL_ATTEMPTS else 1.0
        links = _relaxed(transformation.links, Volume(warp.grid, fixed, trouble), scale)
        transformation = replace(transformation, links=tuple(links))
    return transformation, warp, determinant


def _relaxed(links: Iterable[Link], trouble: Volume, scale: float) -> Iterator[Link]:
    """With each velocity smoothed along the paths of the points where `trouble` is not zero."""
    back, threshold = np.eye(4), 1e-3
    for link in links:
        if isinstance(link, Matrix):
            back = back @ link.inverse().matrix
        elif isinstance(link, Flow):
            grid, velocity, sign = link.grid, link.velocity, 1 if link.inverted else -1
            marks = np.abs(trouble.sampled(grid, link.geometry, back)) > threshold
            paths = Advection(Characteristics(grid, velocity, 2 * link.steps, sign, 1))
            visited = grid.zeros()
            for padded in paths.solve(marks.astype(grid.dtype)):
                visited += grid.interior(padded)
            trouble = Volume(grid, link.geometry, np.ascontiguousarray(grid.interior(padded)))
            back, threshold = np.eye(4), 0.1
            share = gaussian(grid, (visited > 0.3).astype(grid.dtype), 0.8)
            change = gaussian(grid, velocity, 0.7) - velocity
            link = replace(link, velocity=(velocity + share * change) * scale)
        yield link
