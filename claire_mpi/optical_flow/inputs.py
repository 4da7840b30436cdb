"""The two images of a flow: checked, read and scaled to [0, 1]. Everything here is collective."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.images import Image
from claire_mpi.io.placement import place_pair
from claire_mpi.kernels.library import Array
from claire_mpi.operators.statistics import quantiles
from claire_mpi.optical_flow.pyramid import Level
from claire_mpi.optical_flow.settings import FLUIDS, FlowSettings
from claire_mpi.options import PRECISIONS
from claire_mpi.parallel.grid import Grid
from claire_mpi.parallel.resources import available_memory, require_memory
from claire_mpi.text import flag, sides

# The memory of a solve at its peak, measured in vector fields.
_WAVE_FIELDS, _FLUID_FIELDS = 19, 25


def common_level(images: Sequence[Image], comm: MPI.Intracomm, settings: FlowSettings) -> Level:
    """Return the grid that all the images share.

    Raises InputError if their headers rule out a flow.
    """
    first = images[0]
    for image in images:
        place_pair(first, image)
        _check(image, first)
    shape = first.geometry.shape
    dtype = PRECISIONS[settings.precision]
    grid = Grid(comm, shape, dtype, np.multiply(shape, first.geometry.spacing).tolist())
    fields = (_FLUID_FIELDS if settings.solver in FLUIDS else _WAVE_FIELDS) * grid.ndim
    needed = fields * grid.dtype.itemsize * grid.size / comm.size
    require_memory(first.name, needed, available_memory(comm), comm.size)
    return Level(grid, "periodic" if settings.boundary == "periodic" else "edge")


def read_pair(first: Image, second: Image, grid: Grid, lighting: bool) -> Array:
    """Return the stack of both images. They share one scale unless the lighting may change."""
    blocks = [image.read(grid, grid.dtype) for image in (first, second)]
    ranges = [value_range(first, grid, blocks[0]), value_range(second, grid, blocks[1])]
    if not lighting:
        lows, highs = zip(*ranges, strict=True)
        if max(highs) - min(lows) > 20 * min(np.subtract(highs, lows)):
            raise InputError(
                f"{second.name}: its values span {lows[1]:g} to {highs[1]:g}, and those of"
                f" {first.name} {lows[0]:g} to {highs[0]:g}; rescale one, or pass"
                f" {flag('--lighting', True)}"
            )
        ranges = [(min(lows), max(highs))] * 2
    pair = grid.zeros(2)
    for out, block, (low, high) in zip(pair, blocks, ranges, strict=True):
        out[...] = np.clip((block.astype(np.float64) - low) / (high - low), 0, 1)
    return pair


def value_range(image: Image, grid: Grid, block: Array) -> tuple[float, float]:
    """Return the range of an image, given this rank's block, without a few extreme outliers."""
    least, greatest = grid.min(block), grid.max(block)
    if least == greatest:
        raise InputError(f"{image.name}: has the value {least:g} everywhere, so it shows no motion")
    rare = min(max(1e-4, 8 / grid.size), 0.01)
    low, high = quantiles(grid, block, (rare, 1 - rare))
    reach = 2 * (high - low) or np.inf
    return (
        least if least >= low - reach else low,
        greatest if greatest <= high + reach else high,
    )


def _check(image: Image, first: Image) -> None:
    geometry = image.geometry
    if image.frames > 1:
        raise InputError(
            f"{image.name}: holds {image.frames} frames; save each as a file of its own in one"
            " folder, and name that folder"
        )
    if (
        geometry.kind == "array"
        and image.dtype == np.uint8
        and geometry.file_shape[2:] in [(3,), (4,)]
    ):
        raise InputError(
            f"{image.name}: an array of shape {geometry.file_shape} may be a colour image or a"
            " thin volume; pass a 2D image as grey or by its path, and a volume as floats"
        )
    if geometry.shape != first.geometry.shape:
        ours, theirs = (sides(i.geometry.file_shape) for i in (image, first))
        raise InputError(
            f"{image.name}: is {ours}, but {first.name} is {theirs}; optical flow needs one grid"
            " (`claire register` does not)"
        )
    if not geometry.same_grid(first.geometry):
        raise InputError(
            f"{image.name}: has another spacing, origin or orientation than {first.name};"
            " optical flow needs one grid (`claire register` does not)"
        )
