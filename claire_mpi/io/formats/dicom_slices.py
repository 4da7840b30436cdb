"""The slices in DICOM files: where each lies, and its pixels. Through pydicom; no MPI here.

Nothing about the patient leaves this module.
"""

import os
from dataclasses import dataclass, replace
from math import ceil, sqrt
from typing import Any

import numpy as np

from claire_mpi.io.formats.dicom_tags import Numbers, Tags
from claire_mpi.io.voxels import Unusable, check_room, library, private
from claire_mpi.kernels.library import Array

_BEST_RATIO = 2**16


@dataclass(frozen=True)
class Slice:
    """One 2D frame. `position` and the two `directions`, along a row and down a column, are in LPS
    mm.

    `shape` and `spacing` are of rows and columns. `corner` is a tile's place in a mosaic. `guessed`
    says that the position rests on the slices' thickness. `instance` is the number and the UID of
    the file's image. `Tags` explains the rest.
    """

    path: str
    frame: int
    series: str
    number: str
    description: str
    shape: tuple[int, int]
    spacing: Numbers
    itk_spacing: Numbers
    position: tuple[float, ...] | None
    directions: tuple[float, ...] | None
    guessed: bool
    thickness: float
    slope: float
    intercept: float
    dtype: str
    bits: int
    colour: bool
    echo: float
    indices: Numbers
    clocks: tuple[Numbers, ...]
    contrast: tuple[Any, ...]
    instance: tuple[int, str]
    repetition: float
    corner: tuple[int, int] = (0, 0)

    @property
    def moment(self) -> tuple[Any, ...]:
        """What differs between slices that are meant to share a position."""
        return self.echo, self.indices, self.clocks[:3], self.contrast[:-1], self.frame


def is_dicom(start: bytes) -> bool:
    """Recognise DICOM by its first 132 bytes.

    Old files have no preamble, and begin with group 2 or 8.
    """
    return start[128:132] == b"DICM" or (start[:2] in (b"\2\0", b"\x08\0") and start[3:4] == b"\0")


def slices_in(path: str) -> list[Slice]:
    """Return a file's slices. A report, a directory or another file without pixels has none."""
    pydicom = library("pydicom", "DICOM")
    with open(path, "rb") as file:
        data = pydicom.dcmread(file, stop_before_pixels=True, force=True)
        ended = not file.read(1)
    name = private(os.path.basename(path))
    kind = data.get("SOPClassUID") or data.file_meta.get("MediaStorageSOPClassUID")
    # A spectrum has rows and columns too.
    if not (data.get("Rows") and data.get("Columns") and data.get("BitsAllocated")):
        if ended and "Image Storage" in getattr(kind, "name", "Image Storage"):
            raise Unusable(f"{name} is truncated or damaged: it ends before its pixels")
        return []
    count, syntax = int(data.get("NumberOfFrames") or 1), _syntax(data)
    packed = syntax.is_transfer_syntax and (syntax.is_compressed or syntax.is_deflated)
    size = count * data.Rows * data.Columns * data.BitsAllocated // 8
    try:
        check_room(path, max(size, 8 * count), _BEST_RATIO if packed else 1)
        check_room(path, count)
    except Unusable as error:
        raise Unusable(f"{name}: {error}") from None
    if "SegmentSequence" in data:
        raise Unusable(f"{name} is a DICOM segmentation; export it as a label map")
    found = [_slice(path, data, frame, count) for frame in range(count)]
    kinds = data.get("ImageType") or ()
    if "VFRAME" in kinds:
        return _grid_tiles(found[0], data)
    return _mosaic_tiles(found[0], data) if "MOSAIC" in kinds else found


def _syntax(data: Any) -> Any:
    from pydicom import uid

    bare = uid.ImplicitVRLittleEndian if data.original_encoding[0] else uid.ExplicitVRLittleEndian
    return data.file_meta.get("TransferSyntaxUID") or bare


def _slice(path: str, data: Any, frame: int, count: int) -> Slice:
    tags = Tags(data, frame)
    position = tags.numbers("ImagePositionPatient", length=3)
    directions, guessed = tags.numbers("ImageOrientationPatient", length=6), False
    placed = bool(position) and any(directions)
    if placed and count > 1 and not data.get("PerFrameFunctionalGroupsSequence"):
        offset, guessed = _offset(tags, frame, count)
        position = tuple(position + offset * np.cross(directions[:3], directions[3:]))
    real = "f" if "PixelRepresentation" not in data else "ui"[data.PixelRepresentation]
    palette = data.get("PhotometricInterpretation") == "PALETTE COLOR"
    return Slice(
        path,
        frame,
        series=str(data.get("SeriesInstanceUID", "")),
        number=str(data.get("SeriesNumber") or 0),
        description=f"{data.get('Modality', '')} {data.get('SeriesDescription', '')}".strip(),
        shape=(data.Rows, data.Columns),
        spacing=tags.pixel_size(),
        itk_spacing=tags.itk_pixel_size(),
        position=position if placed else None,
        directions=directions if placed else None,
        guessed=guessed,
        thickness=abs(tags.number("SpacingBetweenSlices", "SliceThickness")) or 1.0,
        slope=tags.number("RescaleSlope", "DoseGridScaling") or 1.0,
        intercept=tags.number("RescaleIntercept"),
        dtype="u1" if palette else f"{real}{-(-data.BitsAllocated // 8)}",
        bits=int(data.get("BitsStored") or data.BitsAllocated),
        colour=palette or data.get("SamplesPerPixel", 1) > 1,
        echo=tags.number("EchoTime", "EffectiveEchoTime"),
        indices=tags.indices(),
        clocks=tags.clocks(),
        contrast=tags.contrast(),
        instance=(int(tags.number("InstanceNumber")), str(data.get("SOPInstanceUID", ""))),
        repetition=tags.number("FrameTime", "RepetitionTime") / 1000,
    )


def _offset(tags: Tags, frame: int, count: int) -> tuple[float, bool]:
    """Return a frame's distance from the first along the normal, and whether it is a guess."""
    if offsets := tags.numbers("GridFrameOffsetVector", "SliceLocationVector", length=count):
        return offsets[frame] - offsets[0], False
    step = tags.number("SpacingBetweenSlices")
    if slices := tags.numbers("SliceVector", length=count):
        return (slices[frame] - 1) * (step or tags.number("SliceThickness") or 1.0), not step
    # Other vectors count the times, detectors or angles of projections.
    return 0.0 if tags.vectors() else frame * step, False


def _grid_tiles(grid: Slice, data: Any) -> list[Slice]:
    """Split United Imaging's grid, which has a volume's slices side by side and
    lists their positions.
    """
    tags = Tags(data, 0)
    listed = tags.value((0x0065, 0x51, "Image Private Header"))
    directions = tags.numbers("ImageOrientationPatient", length=6)
    if not listed or isinstance(listed, bytes) or not directions:
        raise Unusable("is a grid of slices whose layout was removed with the private tags")
    count = int(tags.number((0x0065, 0x50, "Image Private Header"))) or len(listed)
    across = ceil(sqrt(count))
    (rows, columns), rest = np.divmod(grid.shape, (ceil(count / across), across))
    if rest.any() or count != len(listed):
        raise Unusable(f"is a grid whose size does not fit its {count} slices")
    return [
        replace(
            grid,
            shape=(int(rows), int(columns)),
            position=tuple(map(float, item.ImagePositionPatient)),
            directions=directions,
            corner=(tile // across * rows, tile % across * columns),
        )
        for tile, item in enumerate(listed)
    ]


def _mosaic_tiles(mosaic: Slice, data: Any) -> list[Slice]:
    """Split Siemens' mosaic, which has a volume's slices side by side in one 2D image."""
    from nibabel.nicom.dicomwrappers import wrapper_from_data

    wrapper = wrapper_from_data(data)
    if not wrapper.is_mosaic:
        raise Unusable("is a mosaic whose layout was removed with the private tags")
    rows, columns, count = wrapper.image_shape
    first, step = wrapper.image_position, wrapper.slice_normal * wrapper.voxel_sizes[2]
    return [
        replace(
            mosaic,
            shape=(rows, columns),
            position=tuple(first + tile * step),
            corner=(tile // wrapper.mosaic_size * rows, tile % wrapper.mosaic_size * columns),
        )
        for tile in range(min(count, 4096))
    ]


class Pixels:
    """Decodes slices, and remembers the last file's header."""

    _last: tuple[str, Any, int] = ("", None, 0)

    def __call__(self, part: Slice) -> Array:
        """Return a slice's pixels as they are stored, or as RGB."""
        try:
            pixels = self._frame(part)
        except (Unusable, OSError, MemoryError):
            raise
        except Exception:  # pydicom's messages may quote the header.
            name = private(os.path.basename(part.path))
            raise Unusable(f"the pixels of {name} are damaged") from None
        (row, column), (rows, columns) = part.corner, part.shape
        return pixels[row : row + rows, column : column + columns]

    def _frame(self, part: Slice) -> Array:
        from pydicom import dcmread, pixels

        from claire_mpi.io.formats.dicom_codecs import DECODER_DEPENDENCIES, decoder_for

        with open(part.path, "rb") as file:
            if self._last[0] != part.path:
                data = dcmread(file, stop_before_pixels=True, force=True)
                self._last = part.path, data, file.tell()
            _, data, offset = self._last
            syntax = _syntax(data)
            try:
                decoder = decoder_for(syntax)
            except NotImplementedError:
                raise Unusable(
                    f"its pixels are encoded as {syntax.name}, which is not read"
                ) from None
            if syntax in DECODER_DEPENDENCIES and not decoder.is_available:
                library("imagecodecs", f"DICOM's {syntax.name}")
            if (
                int(data.get("NumberOfFrames") or 1) > 1
                and "PixelRepresentation" in data
                and not syntax.is_deflated
            ):
                # One frame of many is read from its place, after the head of the element.
                file.seek(offset + (8 if syntax.is_implicit_VR else 12))
                options = pixels.as_pixel_options(data, pixel_keyword="PixelData", pixel_vr="OW")
                found = decoder.as_array(file, index=part.frame, **options)[0]
            else:
                file.seek(0)
                whole = dcmread(file, force=True)
                whole.file_meta.TransferSyntaxUID = syntax
                found = decoder.as_array(whole, index=part.frame)[0]
        if data.get("PhotometricInterpretation") == "PALETTE COLOR":
            found = pixels.apply_color_lut(found, data)[..., :3]
            found = (found >> 8 * (found.itemsize - 1)).astype(np.uint8)
        return np.asarray(found)
