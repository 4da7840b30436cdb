"""What TIFF files say of sizes, times and channels: OME's XML, ImageJ's lines and plain tags."""

import html
import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf, prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from claire_mpi.io import units
from claire_mpi.io.formats.pictures import placement
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.metadata import Metadata
from claire_mpi.io.voxels import Header
from claire_mpi.kernels.library import Array

_NOTE_TAG = 65309  # from the range that TIFF leaves to private use
_USUAL_DPI = (1, 72, 75, 90, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 400, 600, 1200)
"""Programs write these resolutions for screens and printers, whatever the image shows."""
_UNCALIBRATED = 20
_CURVES: dict[float, Callable[..., Array]] = {
    **dict.fromkeys(range(4), lambda x, *terms: np.polyval(terms[::-1], x)),
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),
}
"""ImageJ's calibration functions: polynomials, the exponential, the power and Rodbard's."""


@dataclass
class Described:
    """A file's metadata. `sizes` are x, y and z in mm, or None. `sure` says that a channel axis
    really holds channels.

    `calibration` is ImageJ's number of a function, and its coefficients.
    """

    sizes: list[float | None] = field(default_factory=lambda: [None] * 3)
    unit: float = 1.0
    itk: Any = field(default_factory=lambda: LPS)
    time_step: float = 1.0
    time_unit: float = 1.0
    names: tuple[str, ...] = ()
    sure: bool = False
    style: str = ""
    note: str = ""
    calibration: tuple[float, ...] = ()
    zero_clip: bool = False
    notices: list[str] = field(default_factory=list)

    def geometry(self, shape: tuple[int, ...], notices: list[str]) -> Geometry:
        x, y, z = (size if size and 0 < size < inf else None for size in self.sizes)
        pixel = [x or y or z or 1.0, y or x or z or 1.0]
        if len(shape) == 2:
            pixel = pixel if x or y else [1.0, 1.0]
            return Geometry(shape, placement(pixel), "picture", self.unit, itk_affine=self.itk)
        if (x or y) and not z:
            notices.append("states no distance between its slices; that of its pixels is taken")
        if z and not (x or y):
            notices.append("states no pixel size; the distance between its slices is taken")
        spacing = placement([*pixel, z or pixel[0]])
        return Geometry(shape, spacing, unit=self.unit, itk_affine=self.itk)

    def calibrate(self, header: Header) -> None:
        """Apply ImageJ's calibration, which it has for grey integers alone."""
        if not self.calibration or header.colour or header.stored.char not in "BH":
            return
        function, *terms = self.calibration
        if function not in _CURVES or len(terms) < 2:
            header.notices.append("its ImageJ calibration is not applied; values are as stored")
        elif len(terms) == 2 and function == 0 and not self.zero_clip:
            header.intercept, header.slope = terms
        else:
            with np.errstate(all="ignore"):
                values = _CURVES[function](np.arange(256.0**header.stored.itemsize), *terms)
            header.palette = (values.clip(0) if self.zero_clip else values).astype(np.float32)

    def metadata(self, times: int, channels: int, order: str) -> Metadata:
        metadata = Metadata.of(
            times,
            channels,
            time_step=self.time_step,
            time_unit=self.time_unit,
            names=self.names[:channels] if channels > 1 or len(self.names) == 1 else (),
            native={"tiff": (self.style, order)},
        )
        return metadata.noted(self.note, metadata.frames)


def read(file: Any, number: int, alone: bool = False) -> Described:
    """Describe the file's series `number`. If `alone`, the file is one slice of a volume."""
    page = file.pages.first
    tags = [page.tags.valueof(name, (1, 1)) for name in ("XResolution", "YResolution")]
    pixel = [size / count if count and size else 1.0 for count, size in tags]
    unit = {2: 25.4, 3: 10.0, 4: 1.0, 5: 1e-3}.get(int(page.tags.valueof("ResolutionUnit", 1)))
    found = Described(note=page.tags.valueof(_NOTE_TAG, ""))
    if page.tags.valueof("Orientation", 1) > 1:
        found.notices.append("its Orientation tag is ignored; pixels are used as stored")
    if unit:
        found.itk = placement([unit * size for size in pixel]) if unit > 1 else LPS
        if not np.isclose(25.4 / unit / pixel[0], _USUAL_DPI, 2e-3).any() and pixel[0] != 1:
            found.sizes = [unit * pixel[0], unit * pixel[1], None]
            found.unit = 1e-3 if unit * pixel[0] < 0.1 else 1.0
    shaped = dict(file.shaped_metadata[0]) if file.is_shaped and file.shaped_metadata else {}
    found.sure = "C" in shaped.get("axes", "")
    if pixels := _ome_pixels(page):
        chosen = pixels[min(number, len(pixels) - 1)]
        _from_ome(found, chosen.attrib)
        found.names = tuple(c.get("Name", "") for c in chosen.iterfind("{*}Channel"))
        found.style, found.sure = "ome", any(found.names)
    elif file.is_imagej:
        values = file.imagej_metadata or {}
        # ImageJ leaves out a spacing of 1 in a stack, and any spacing in a single slice.
        _from_imagej(found, values, pixel, unit, None if alone else 1)
        if values.get("cf", _UNCALIBRATED) != _UNCALIBRATED:
            coefficients = [float(values[f"c{n}"]) for n in range(5) if f"c{n}" in values]
            found.calibration = (values["cf"], *coefficients)
            found.zero_clip = bool(values.get("zeroclip"))
    elif "PhysicalSizeX" in shaped:
        _from_ome(found, shaped)
    elif "unit" in shaped or "spacing" in shaped:
        _from_imagej(found, shaped, pixel, unit, None)
    elif file.is_lsm:
        found.sizes = [1e3 * file.lsm_metadata[f"VoxelSize{axis}"] for axis in "XYZ"]
        found.unit, found.sure = 1e-3, True
    elif match := re.search(r"\|MPP = (\d*\.?\d+)", page.description):  # Aperio's slides
        found.sizes, found.unit = [1e-3 * float(match[1]), None, None], 1e-3
    found.sure |= bool(found.note) or not (pixels or file.is_imagej)
    return found


def _ome_pixels(page: Any) -> list[Any]:
    return ElementTree.fromstring(page.description).findall(".//{*}Pixels") if page.is_ome else []


def _from_ome(found: Described, values: dict[str, Any]) -> None:
    for at, axis in reversed(list(enumerate("XYZ"))):
        word = values.get(f"PhysicalSize{axis}Unit", "um")
        if f"PhysicalSize{axis}" in values and not units.counts_voxels(word):
            found.unit = units.length(word, found.notices) or 1.0
            found.sizes[at] = abs(float(values[f"PhysicalSize{axis}"])) * found.unit
    found.time_unit = units.seconds(values.get("TimeIncrementUnit", "s")) or 1.0
    found.time_step = float(values.get("TimeIncrement", 0)) * found.time_unit


def _from_imagej(
    found: Described,
    values: dict[str, Any],
    pixel: list[float],
    tagged: float | None,
    depth: float | None,
) -> None:
    told = len(found.notices)
    unit = units.length(values.get("unit"), found.notices)
    if unit is None and "unit" not in values and found.sizes[0]:
        unit = tagged
    # Without a unit, the sizes of a stack still tell the shape of its voxels.
    if (
        unit
        or len(found.notices) > told
        or (pixel[0] != values.get("spacing", pixel[0]) and not tagged)
    ):
        found.unit = unit or 1.0
        y, z = (units.length(values.get(key), found.notices) for key in ("yunit", "zunit"))
        depth = abs(float(values.get("spacing", 0))) or depth
        found.sizes = [
            pixel[0] * found.unit,
            pixel[1] * (y or found.unit),
            depth and depth * (z or found.unit),
        ]
    found.time_unit = units.seconds(values.get("tunit", "s")) or 1.0
    found.time_step = float(values.get("finterval", 0)) * found.time_unit
    labels, channels = np.ravel(values.get("Labels", [])).tolist(), values.get("channels", 1)
    found.names = tuple(map(str, labels[:channels])) if channels > 1 else ()
    found.style = "imagej"
    # The mode tells nothing, as tifffile sets it for a bare stack too. Fiji stores the display.
    found.sure |= bool(labels) or "LUTs" in values or "Ranges" in values


def claimed_pages(file: Any) -> int:
    """Return how many pages the description speaks of, at least."""
    page = file.pages.first
    if file.is_imagej:
        counts = dict(re.findall(r"^(images|channels|slices|frames)=(\d+)", page.description, re.M))
        return max(int(counts.pop("images", 1)), prod(map(int, counts.values())))
    sizes = (prod(int(p.get(f"Size{axis}", 1)) for axis in "ZCT") for p in _ome_pixels(page))
    return max(sizes, default=0) // page.samplesperpixel


def order_for(
    geometry: Geometry, dtype: np.dtype[Any], metadata: Metadata, name: str
) -> tuple[str, str]:
    """Return the style of file that holds all this, and the order of its axes."""
    style, order = metadata.native.get("tiff", ("", ""))
    sized = geometry.ndim == 3 or set(geometry.spacing) != {1}
    fits = dtype.char in ("B" if metadata.colour else "BHhf")
    if dtype.itemsize == 8 and dtype.kind != "f":
        style = ""
    elif ".ome." in name.lower() or style == "ome" or (metadata.names and not (style and fits)):
        style = "ome"
    elif style or sized:
        style = "imagej" if fits else "ome"
    if metadata.colour:
        return style, "tzyxc"
    order = "".join(axis for axis in "tzc" if axis not in order) + order
    # Writing goes slab by slab, and OME knows no axis between y and x.
    keeps = style != "imagej" and order.endswith("yxc" if not style and order[-1] == "c" else "yx")
    return style, order if keeps else "tzcyx"


def lay_out(
    path: Path, geometry: Geometry, dtype: np.dtype[Any], metadata: Metadata, name: str
) -> int:
    """Write an uncompressed TIFF file but for its pixels, and return where those begin."""
    import tifffile

    style, order = order_for(geometry, dtype, metadata, name)
    lengths = {"t": metadata.times, "c": metadata.channels, "z": 1}
    lengths |= dict(zip("xyz", geometry.shape[::-1], strict=False))
    axes = "".join(axis for axis in order if lengths[axis] > 1)
    stated: dict[str, Any] = {"axes": axes.upper().replace("C", "S" if metadata.colour else "C")}
    options: dict[str, Any] = {"photometric": "rgb" if metadata.colour else "minisblack"}
    if axes.endswith("c") and not metadata.colour:
        options["planarconfig"] = "contig"
    unit, symbol, _ = units.named(geometry.unit)
    tick, time_symbol, _ = units.named_time(metadata.time_unit)
    sizes = [float(f"{size / unit:.12g}") for size in geometry.spacing[::-1]]
    sized = geometry.ndim == 3 or set(geometry.spacing) != {1}
    if style == "ome":
        # tifffile's own would differ from run to run, and name this machine.
        stated["UUID"] = str(uuid.uuid5(uuid.NAMESPACE_URL, f"{name} {lengths} {sizes}"))
        for axis, size in zip("XYZ" * sized, sizes, strict=False):
            stated[f"PhysicalSize{axis}"] = size
            stated[f"PhysicalSize{axis}Unit"] = symbol.replace("u", "µ")
        if metadata.times > 1:
            stated["TimeIncrement"] = metadata.time_step / tick
            stated["TimeIncrementUnit"] = time_symbol.replace("u", "µ")
        if metadata.names and not metadata.colour:
            stated["Channel"] = {"Name": [html.escape(name) for name in metadata.names]}
    else:
        if sized:
            options |= {"resolution": (1 / sizes[0], 1 / sizes[1]), "resolutionunit": 1}
            stated |= {"unit": symbol} | ({"spacing": sizes[2]} if sizes[2:] else {})
        if metadata.times > 1:
            stated |= {"finterval": metadata.time_step / tick, "tunit": time_symbol}
        if style and metadata.channels > 1 and not metadata.colour:
            stated["mode"] = "composite"
            if metadata.names:
                stated["Labels"] = list(metadata.names) * (lengths["z"] * metadata.times)
    if metadata.note() and not metadata.colour:
        options["extratags"] = [(_NOTE_TAG, "s", 0, metadata.note(), True)]
    shape = [lengths[axis] for axis in axes]
    huge = prod(shape) * dtype.itemsize > 2**32 - 2**25
    place = tifffile.imwrite(
        path,
        shape=shape,
        dtype=dtype,
        ome=style == "ome",
        imagej=style == "imagej",
        bigtiff=huge and style != "imagej",
        truncate=huge and style == "imagej",
        metadata=stated,
        returnoffset=True,
        **options,
    )
    assert place is not None
    return int(place[0])
