"""PNG, JPEG and their like, through Pillow. No MPI here."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.voxels import (
    BEST_RATIOS,
    Header,
    SlicedVoxels,
    Stated,
    Unusable,
    check_room,
    check_shape,
)
from claire_mpi.kernels.library import Array

MAX_PIXELS = 2**30

_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "WEBP", "TIFF")
_GREY = {"1": "u1", "L": "u1", "LA": "u1", "I": "i4", "F": "f4", "I;16": "u2", "I;16B": "u2"}
_EXIF_ORIENTATION = 274


@contextmanager
def opened(path: str) -> Iterator[Any]:
    from PIL import Image

    # Pillow's own limit is below the size of a scanned slide; MAX_PIXELS stands in for it.
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with Image.open(path, formats=_FORMATS) as picture:
            yield picture
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def check_size(width: int, height: int) -> None:
    check_shape((width, height))
    if width * height > MAX_PIXELS:
        raise Unusable(f"claims {width} x {height} pixels; the limit in this format is 2^30")


def read_header(path: str) -> Header:
    """Read the header of a bitmap. One pixel is one millimetre, x to the right
    and y down, in LPS.
    """
    with opened(path) as picture:
        check_size(*picture.size)
        if picture.format != "WEBP":  # A pixel takes a bit at least, before it is packed.
            check_room(path, picture.width * picture.height // 8, BEST_RATIOS["zlib"])
        indexed, grey = picture.mode == "P", picture.mode in _GREY
        axes = "ji" if indexed or grey else "jic"
        shape = (picture.height, picture.width, 3)[: len(axes)]
        stored = np.dtype(_GREY.get(picture.mode, "u1"))
        if picture.format == "PNG" and picture.mode == "I":  # before Pillow 10.3
            stored = np.dtype(np.uint16)
        voxels = SlicedVoxels(partial(_pixels, path), axes, shape, sequential=True)
        per_unit = picture.info.get("jfif_density", (0, 0))
        unit = {1: 25.4, 2: 10.0}.get(picture.info.get("jfif_unit"))
        itk = placement([unit / n for n in per_unit]) if unit and min(per_unit) > 0 else None
        geometry = Geometry(picture.size, LPS, "picture", itk_affine=itk)
        header = Header(
            geometry, stored, voxels, colour=0 if axes == "ji" else 3, stated=Stated.NOTHING
        )
        if header.colour and ";16" in str(picture.tile):
            header.notices.append("only 8 of its 16 bits per colour are read; TIFF keeps all")
        if picture.format != "JPEG" and getattr(picture, "is_animated", False):
            header.notices.append("is animated; only its first frame is read")
        if indexed:
            set_palette(header, np.reshape(picture.getpalette(), (-1, 3)).astype(np.uint8))
        if picture.format == "JPEG" and picture.getexif().get(_EXIF_ORIENTATION, 1) != 1:
            header.notices.append("its EXIF orientation is ignored; pixels are used as stored")
        return header


def placement(spacing: list[float]) -> Array:
    """Return the affine of pixels of these sizes, with x to the right and y down in LPS."""
    return np.asarray(LPS @ np.diag([*spacing, 1, 1][:4]))


def set_palette(header: Header, colours: Array) -> None:
    grey = bool(np.all(colours == colours[:, :1]))
    header.palette, header.colour = (colours[:, 0], 0) if grey else (colours, 3)


def _pixels(path: str) -> Array:
    """Return palette indices, grey values or RGB. Transparent pixels fade to black."""
    with opened(path) as picture:
        if picture.mode not in (*_GREY, "P", "RGB", "RGBA"):
            picture = picture.convert("RGB")
        pixels = np.asarray(picture.convert("L") if picture.mode == "1" else picture)
        if picture.mode in ("LA", "RGBA"):
            pixels = on_black(pixels)
        return pixels[..., 0] if picture.mode == "LA" else pixels


def on_black(pixels: Array) -> Array:
    if pixels.dtype.kind == "f":
        return np.asarray(pixels[..., :-1] * pixels[..., -1:])
    opacity = pixels[..., -1:] / np.float32(np.iinfo(pixels.dtype).max)
    return np.asarray(np.rint(pixels[..., :-1] * opacity).astype(pixels.dtype))


def encode(channels: Array, suffix: str) -> bytes:
    """Return the file for grey, grey and alpha, RGB or RGBA `channels` (n, rows, columns)."""
    from PIL import Image

    jpeg = suffix in (".jpg", ".jpeg")
    if len(channels) not in ((1, 3) if jpeg else (1, 2, 3, 4)):
        raise Unusable(f"a {suffix} file cannot hold {len(channels)} frames; use .tif or .nii.gz")
    deep = suffix == ".png" and len(channels) == 1
    deep = deep and (channels.dtype == np.uint16 or channels.max() > 255)
    with np.errstate(invalid="ignore"):
        pixels = channels.astype(np.uint16 if deep else np.uint8)
    if not np.array_equal(pixels, channels):
        raise Unusable(
            f"a {suffix} file cannot hold these {channels.dtype} values, from"
            f" {channels.min():g} to {channels.max():g}; use .tif or .nii.gz"
        )
    buffer = io.BytesIO()
    picture = Image.fromarray(pixels[0] if len(pixels) == 1 else np.dstack(tuple(pixels)))
    picture.save(buffer, "JPEG" if jpeg else suffix[1:], quality=95)
    return buffer.getvalue()
