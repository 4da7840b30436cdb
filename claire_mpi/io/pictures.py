"""PNG, JPEG and their like through Pillow, and TIFF through tifffile. No MPI here."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.voxels import Box, Header, RawVoxels, SlicedVoxels, Unusable, Voxels, check_shape
from claire_mpi.kernels.library import Array

MAX_PIXELS = 2**30

_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "WEBP", "TIFF")
_GREY = {"1": "u1", "L": "u1", "LA": "u1", "I": "i4", "F": "f4", "I;16": "u2", "I;16B": "u2"}
_MILLIMETRES = {"nm": 1e-6, "um": 1e-3, "micron": 1e-3, "µm": 1e-3, "\\u00B5m": 1e-3, "cm": 10.0}
_EXIF_ORIENTATION = 274


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    from PIL import Image

    # Pillow's own limit is below the size of a scanned slide; MAX_PIXELS stands in for it.
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with Image.open(path, formats=_FORMATS) as picture:
            yield picture
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _check_size(width: int, height: int) -> None:
    check_shape((width, height))
    if width * height > MAX_PIXELS:
        raise Unusable(f"claims {width} x {height} pixels; the limit for a picture is 2^30")


def read_header(path: str) -> Header:
    """The header of a picture. One pixel is one millimetre, x to the right and y down, in LPS."""
    with _opened(path) as picture:
        _check_size(*picture.size)
        indexed, grey = picture.mode == "P", picture.mode in _GREY
        axes = "ji" if indexed or grey else "jic"
        shape = (picture.height, picture.width, 3)[: len(axes)]
        stored = np.dtype(_GREY.get(picture.mode, "u1"))
        if picture.format == "PNG" and picture.mode == "I":  # before Pillow 10.3
            stored = np.dtype(np.uint16)
        voxels = SlicedVoxels(partial(_pixels, path), axes, shape, sequential=True)
        per_unit = picture.info.get("jfif_density", (0, 0))
        unit = {1: 25.4, 2: 10.0}.get(picture.info.get("jfif_unit"))
        itk = _scaled([unit / n for n in per_unit]) if unit and min(per_unit) > 0 else None
        geometry = Geometry(picture.size, LPS, "picture", itk_affine=itk)
        header = Header(geometry, stored, voxels, colour=0 if axes == "ji" else 3)
        if header.colour and ";16" in str(picture.tile):
            header.notices.append("only 8 of its 16 bits per colour are read; TIFF keeps all")
        if picture.format != "JPEG" and getattr(picture, "is_animated", False):
            header.notices.append("is animated; only its first picture is read")
        if indexed:
            _set_palette(header, np.reshape(picture.getpalette(), (-1, 3)).astype(np.uint8))
        if picture.format == "JPEG" and picture.getexif().get(_EXIF_ORIENTATION, 1) != 1:
            header.notices.append("its EXIF orientation is ignored; pixels are used as stored")
        return header


def _scaled(spacing: list[float]) -> Array:
    return np.asarray(LPS @ np.diag([*spacing, 1, 1][:4]))


def _set_palette(header: Header, colours: Array) -> None:
    grey = bool(np.all(colours == colours[:, :1]))
    header.palette, header.colour = (colours[:, 0], 0) if grey else (colours, 3)


def _pixels(path: str) -> Array:
    """Palette indices, grey values or RGB. What is transparent fades to black."""
    with _opened(path) as picture:
        if picture.mode not in (*_GREY, "P", "RGB", "RGBA"):
            picture = picture.convert("RGB")
        pixels = np.asarray(picture.convert("L") if picture.mode == "1" else picture)
        if picture.mode in ("LA", "RGBA"):
            pixels = _on_black(pixels)
        return pixels[..., 0] if picture.mode == "LA" else pixels


def _on_black(pixels: Array) -> Array:
    if pixels.dtype.kind == "f":
        return np.asarray(pixels[..., :-1] * pixels[..., -1:])
    opacity = pixels[..., -1:] / np.float32(np.iinfo(pixels.dtype).max)
    return np.asarray(np.rint(pixels[..., :-1] * opacity).astype(pixels.dtype))


@dataclass
class _TiffPages:
    """Pages of a TIFF file: `depth` of them for each frame, `strides` apart in (frame, depth)."""

    path: str
    depth: int
    strides: tuple[int, int]
    sequential: bool

    def read(self, frame: int, box: Box) -> Array:
        import tifffile

        planes = range(box[0].start, box[0].stop) if self.depth > 1 else [0]
        with tifffile.TiffFile(self.path) as file:
            pages = (frame * self.strides[0] + plane * self.strides[1] for plane in planes)
            block = np.stack([self._page(file, page)[box[-2:]].copy() for page in pages])
        return block if self.depth > 1 else block[0]

    def _page(self, file: Any, index: int) -> Array:
        import tifffile

        page = file.pages[index].aspage()
        if page.compression in tifffile.TIFF.DECOMPRESSORS and not _needs_codecs(page):
            pixels = page.asarray()
            pixels = np.moveaxis(pixels, 0, -1) if page.axes[0] == "S" else pixels
            if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and pixels.dtype.kind in "ub":
                pixels = ~pixels
        else:  # LZW and JPEG need an optional package in tifffile, and none in Pillow.
            with _opened(self.path) as picture:
                picture.seek(index)
                pixels = np.asarray(picture).astype(page.dtype)
        if pixels.ndim == 3 and pixels.shape[-1] in (2, 4):
            pixels = _on_black(pixels)
        return np.asarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)


def _needs_codecs(page: Any) -> bool:
    return bool(page.predictor == 3 or page.bitspersample not in (1, 8, 16, 32, 64))


def read_tiff_header(path: str) -> Header:
    """One page is a picture and several are a volume, with ImageJ's voxel sizes if it has any."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        page, series = file.pages.first, file.series[0]
        _check_size(page.imagewidth, page.imagelength)
        if page.samplesperpixel > 4:
            raise Unusable(f"has {page.samplesperpixel} samples per pixel; at most 4 are read")
        stack = {axis: n for axis, n in series.sizes.items() if n > 1}
        lengths = [n for axis, n in stack.items() if axis not in ("height", "width", "sample")]
        if len(file.series) > 1 and all(other.shape == page.shape for other in file.series):
            lengths = [len(file.series)]  # written page by page
        if len(lengths) > 2:
            raise Unusable(f"has the axes {series.axes}; save one channel of one time point")
        if _ends_early(file):
            raise EOFError
        frames, depth = [1, 1, *lengths][-2:]
        strides = (depth, 1)
        # Channels vary fastest. Many with no other axis are slices, which tifffile mislabels so.
        if series.get_axes(True)[: len(lengths)].endswith("C") and (frames > 1 or depth <= 4):
            frames, depth, strides = depth, frames, (1, depth)
        shape = (page.imagewidth, page.imagelength, depth)[: 3 if depth > 1 else 2]
        check_shape(shape)
        geometry = _tiff_geometry(file, shape)
        voxels: Voxels = _TiffPages(path, depth, strides, sequential=depth == 1)
        if series.is_truncated and series.dataoffset and strides[1] == 1:
            # ImageJ lists only the first page of a stack over 4 GB.
            stored = np.dtype((np.dtype(page.dtype).newbyteorder(file.byteorder), page.shape[2:]))
            voxels = RawVoxels(path, series.dataoffset, stored, geometry.shape, frames)
        elif frames * depth > len(file.pages):
            raise EOFError
        colour = 3 if page.samplesperpixel > 2 else 0
        header = Header(geometry, np.dtype(page.dtype), voxels, frames, colour)
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
            colours = page.colormap.T
            _set_palette(header, (colours >> 8 * (colours.max() > 255)).astype(np.uint8))
        return header


def _ends_early(file: Any) -> bool:
    """Whether the last page that is there points to a next one, which tifffile passes over."""
    file.filehandle.seek(file.pages.next_page_offset)
    return bool(file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize))


def _tiff_geometry(file: Any, shape: tuple[int, ...]) -> Geometry:
    page, imagej = file.pages.first, file.imagej_metadata or {}
    tags = [page.tags.valueof(name, (1, 1)) for name in ("XResolution", "YResolution")]
    pixel = [units / count if count and units else 1.0 for count, units in tags]
    unit = {2: 25.4, 3: 10.0}.get(int(page.tags.valueof("ResolutionUnit", 1)))
    itk = _scaled([unit * size for size in pixel]) if unit else LPS
    if len(shape) == 2:
        return Geometry(shape, LPS, "picture", itk_affine=itk)
    spacing = [1.0, 1.0, 1.0]
    if imagej:
        millimetres = _MILLIMETRES.get(imagej.get("unit", ""), 1.0)
        spacing = [millimetres * size for size in (*pixel, abs(imagej.get("spacing", 1)) or 1)]
    return Geometry(shape, _scaled(spacing), itk_affine=itk)


def encode(channels: Array, suffix: str) -> bytes:
    """The file for grey, grey and alpha, RGB or RGBA `channels` (n, rows, columns)."""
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


def lay_out_tiff(path: Path, geometry: Geometry, dtype: np.dtype[Any], frames: int) -> int:
    """Write an uncompressed TIFF file but for its pixels, and return where those begin."""
    import tifffile

    shape = (frames,) * (frames > 1) + geometry.shape
    options: dict[str, Any] = {"photometric": "minisblack"}
    if geometry.ndim == 2 and frames in (3, 4):
        options = {"photometric": "rgb", "planarconfig": "separate"}
    elif geometry.ndim == 2 and frames > 1:
        options["metadata"] = {"axes": "CYX"}
    elif geometry.ndim == 3 and dtype.char in "BHf":
        depth, height, width = geometry.spacing
        metadata = {"axes": "TZYX"[-len(shape) :], "spacing": depth, "unit": "mm"}
        options = {"imagej": True, "resolution": (1 / width, 1 / height), "metadata": metadata}
    place = tifffile.imwrite(path, shape=shape, dtype=dtype, returnoffset=True, **options)
    assert place is not None
    return int(place[0])
