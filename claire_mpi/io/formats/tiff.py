"""TIFF pictures and stacks, through tifffile. No MPI here."""

import html
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from claire_mpi.io.formats.pictures import check_size, on_black, opened, placement, set_palette
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.voxels import Box, Header, RawVoxels, Stated, Unusable, Voxels, check_shape
from claire_mpi.kernels.library import Array

_MILLIMETRES = {"nm": 1e-6, "um": 1e-3, "micron": 1e-3, "µm": 1e-3, "\\u00B5m": 1e-3, "cm": 10.0}


@dataclass
class _Pages:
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
            with opened(self.path) as picture:
                picture.seek(index)
                pixels = np.asarray(picture).astype(page.dtype)
        if pixels.ndim == 3 and pixels.shape[-1] in (2, 4):
            pixels = on_black(pixels)
        return np.asarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)


def _needs_codecs(page: Any) -> bool:
    return bool(page.predictor == 3 or page.bitspersample not in (1, 8, 16, 32, 64))


def read_header(path: str) -> Header:
    """One page is a picture and several are a volume, with ImageJ's or OME's voxel sizes."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        page, series = file.pages.first, file.series[0]
        check_size(page.imagewidth, page.imagelength)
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
        geometry = _geometry(file, shape)
        voxels: Voxels = _Pages(path, depth, strides, sequential=depth == 1)
        if series.is_truncated and series.dataoffset and strides[1] == 1:
            # ImageJ lists only the first page of a stack over 4 GB.
            stored = np.dtype((np.dtype(page.dtype).newbyteorder(file.byteorder), page.shape[2:]))
            voxels = RawVoxels(path, series.dataoffset, stored, geometry.shape, frames)
        elif frames * depth > len(file.pages):
            raise EOFError
        colour = 3 if page.samplesperpixel > 2 else 0
        header = Header(geometry, np.dtype(page.dtype), voxels, frames, colour)
        header.stated = Stated.NOTHING if set(geometry.spacing) == {1} else Stated.SIZES
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
            colours = page.colormap.T
            set_palette(header, (colours >> 8 * (colours.max() > 255)).astype(np.uint8))
        return header


def _ends_early(file: Any) -> bool:
    """Whether the last page that is there points to a next one, which tifffile passes over."""
    file.filehandle.seek(file.pages.next_page_offset)
    return bool(file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize))


def _geometry(file: Any, shape: tuple[int, ...]) -> Geometry:
    page, imagej = file.pages.first, file.imagej_metadata or {}
    tags = [page.tags.valueof(name, (1, 1)) for name in ("XResolution", "YResolution")]
    pixel = [units / count if count and units else 1.0 for count, units in tags]
    unit = {2: 25.4, 3: 10.0}.get(int(page.tags.valueof("ResolutionUnit", 1)))
    itk = placement([unit * size for size in pixel]) if unit else LPS
    if len(shape) == 2:
        return Geometry(shape, LPS, "picture", itk_affine=itk)
    spacing = [1.0, 1.0, 1.0]
    if imagej:
        millimetres = _MILLIMETRES.get(imagej.get("unit", ""), 1.0)
        spacing = [millimetres * size for size in (*pixel, abs(imagej.get("spacing", 1)) or 1)]
    elif file.is_ome:
        spacing = [_ome_size(file.ome_metadata, axis) for axis in "XYZ"]
        spacing = [size or spacing[0] or 1.0 for size in spacing]
    return Geometry(shape, placement(spacing), itk_affine=itk)


def _ome_size(xml: str, axis: str) -> float:
    """A voxel's side in millimetres, or 0 if it is not stated."""
    size, unit = (re.search(f'PhysicalSize{axis}{end}="([^"]*)"', xml) for end in ("", "Unit"))
    millimetres = _MILLIMETRES.get(html.unescape(unit[1]) if unit else "um", 1.0)
    return abs(float(size[1])) * millimetres if size else 0.0


def lay_out(path: Path, geometry: Geometry, dtype: np.dtype[Any], frames: int) -> int:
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
