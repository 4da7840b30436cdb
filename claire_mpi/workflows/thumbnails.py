"""A small picture by which a registration can be judged at a glance."""

from base64 import b64encode
from io import BytesIO

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.io.boxes import whole
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import Image
from claire_mpi.kernels.library import Array
from claire_mpi.maps.sampling import carried
from claire_mpi.maps.transformation import Transformation
from claire_mpi.registration.result import Result

PIXELS = 96


def thumbnail(chain: Transformation, fixed: Image, moving: Image) -> str:
    """Return the middle slice of the fixed image, of the warped one and of their overlay.

    The picture is a JPEG as a data URL, on rank 0. It is empty elsewhere, and if the map does not
    reach the moving image. Collective.
    """
    from PIL.Image import fromarray

    comm, plane = chain.comm, _middle_plane(fixed.geometry)
    box = whole([0] * plane.ndim if comm.rank else plane.shape)
    try:
        slices = [
            carried(through, image, plane).block(0, box)
            for through, image in ((Transformation(comm, chain.dtype, ()), fixed), (chain, moving))
        ]
    except InputError:
        return ""
    if comm.rank:
        return ""
    first, second = (_grey(values[0] if plane.ndim == 3 else values) for values in slices)
    # With equal means, the same tissue is grey in the overlay, and not tinted.
    second = np.clip(second * (first.mean() / (second.mean() or 1)), 0, 255).astype(np.uint8)
    panels = [np.dstack([first] * 3), np.dstack([second] * 3), np.dstack([first, second, first])]
    down = plane.directions[:, -2]
    if fixed.geometry.kind == "volume" and down[np.abs(down).argmax()] > 0:
        panels = [panel[::-1] for panel in panels]  # Anterior or superior is at the top.
    picture = BytesIO()
    fromarray(np.hstack(panels)).save(picture, "JPEG", quality=70)
    return f"data:image/jpeg;base64,{b64encode(picture.getvalue()).decode()}"


def thumbnail_of(result: Result) -> str:
    """Return the thumbnail of a result whose images can still be read."""
    try:
        pair = result._pair()
    except InputError:
        return ""
    return thumbnail(result._transformation, pair.fixed, pair.moving)


def _middle_plane(grid: Geometry) -> Geometry:
    """Return a grid of square pixels on the middle slice. Grids need two slices, so it has two."""
    lengths = np.multiply(grid.shape, grid.spacing)[-2:]
    counts = np.maximum(np.rint(PIXELS * lengths / lengths.max()), 2).astype(int)
    steps = np.divide(grid.shape[-2:], counts)
    if grid.ndim == 2:
        return grid.regridded(counts.tolist(), steps, (steps - 1) / 2)
    first = [(grid.shape[0] - 1) // 2, *(steps - 1) / 2]
    return grid.regridded([2, *counts.tolist()], [1, *steps], first)


def _grey(values: Array) -> Array:
    low, high = np.percentile(values, [0.5, 99.5])
    return np.asarray(255 * np.clip((values - low) / (high - low or 1), 0, 1), np.uint8)
