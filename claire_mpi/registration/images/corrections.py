"""Takes out what the two images do not share, before they are compared. All is collective."""

from dataclasses import replace

from claire_mpi.registration.images.lesions import without_lesions
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.images.shading import unshaded
from claire_mpi.registration.method import Settings

NODES = {2: 96, 3: 32}
"""The mean number of voxels along an axis of the grid on which shading is estimated."""


def corrected(level: Level, settings: Settings, shapes: bool) -> Level:
    """Return the images without the shading and the lesions in which they differ."""
    nodes = NODES[level.grid.ndim]
    if shapes and {"shading", "lesions"} & {*settings.adapt}:
        # Round a shape there is background, however far: leaving the image must hide nothing.
        return level if settings.moving_mask is not None else replace(level, moving_weight=None)
    if "shading" in settings.adapt:
        level = unshaded(level, level.shrunk(nodes))
    if "lesions" in settings.adapt:
        level = without_lesions(level, level.shrunk(2 * nodes))
    return level
