"""Where DICOM files state a frame's pixel size, time and contrast. No MPI here."""

from contextlib import suppress
from typing import Any

import numpy as np

Name = str | tuple[int, int, str]
"""A keyword, or the group, element and creator of a private tag."""
Numbers = tuple[float, ...]

_PHILIPS = "Philips MR Imaging DD 00"
_SIZES = (
    "PixelSpacing",
    "ImagerPixelSpacing",
    "ImagePlanePixelSpacing",
    "NominalScannedPixelSpacing",
)
_ITK_SIZES: dict[str, tuple[str, ...]] = {
    "481.1": ("ImagePlanePixelSpacing",),
    "7": ("PixelSpacing", "NominalScannedPixelSpacing"),
    **dict.fromkeys(
        ["1", "1.1", "1.1.1", "1.2", "1.2.1", "1.3", "1.3.1", "12.1", "12.2"],
        ("ImagerPixelSpacing",),
    ),
    **dict.fromkeys(["77.1.1", "77.1.5.1"], ()),
}
"""The tags that ITK reads in place of PixelSpacing, by the end of the storage class's UID."""
_CENTIMETRES, _TISSUE_IN_2D = 3, 1  # in an ultrasound region
_CONTRAST: tuple[tuple[Name, ...], ...] = (
    (
        "DiffusionBValue",
        (0x0019, 0x0C, "SIEMENS MR HEADER"),
        (0x2001, 0x03, "Philips Imaging DD 001"),
        (0x0065, 0x0A, "Image Private Header"),
    ),
    (
        "DiffusionGradientOrientation",
        (0x0019, 0x0E, "SIEMENS MR HEADER"),
        (0x0065, 0x37, "Image Private Header"),
    ),
    *(((0x2005, element, _PHILIPS + "1"),) for element in (0xB0, 0xB1, 0xB2)),
    ("InversionTime", "InversionTimes"),
    ("FlipAngle",),
)


class Tags:
    """The attributes of one frame. An enhanced file has them in functional groups."""

    def __init__(self, data: Any, frame: int) -> None:
        own = data.get("PerFrameFunctionalGroupsSequence")
        shared = data.get("SharedFunctionalGroupsSequence") or []
        groups = [
            element.value[0]
            for group in ([own[frame], *shared] if own else shared)
            for element in group
            if element.VR == "SQ" and element.value and not element.is_private
        ]
        groups += [
            item for g in groups for item in g.get("DiffusionGradientDirectionSequence") or []
        ]
        self._places = [*groups, data, *(data.get("DetectorInformationSequence") or [])]
        self._data, self._frame = data, frame

    def value(self, *names: Name) -> Any:
        """Return the first of these that is stated, or None."""
        values = (_stated(place, name) for name in names for place in self._places)
        return next((value for value in values if value is not None and value != ""), None)

    def numbers(self, *names: Name, length: int | None = None) -> Numbers:
        """Return the same as finite numbers, or nothing."""
        value = self.value(*names)
        if value is None or isinstance(value, bytes):  # a private tag of an unknown type
            return ()
        found = np.ravel(value).astype(float)
        sound = length in (None, len(found)) and np.isfinite(found).all()
        return tuple(found.tolist()) if sound else ()

    def number(self, *names: Name) -> float:
        return (self.numbers(*names, length=1) or (0.0,))[0]

    def pixel_size(self) -> Numbers:
        """Return the distances of rows and of columns in mm, if they are stated."""
        regions = {
            (10 * abs(region.PhysicalDeltaY), 10 * abs(region.PhysicalDeltaX))
            for region in self._data.get("SequenceOfUltrasoundRegions") or []
            if region.get("RegionSpatialFormat", _TISSUE_IN_2D) == _TISSUE_IN_2D
            and {region.get(f"PhysicalUnits{axis}Direction") for axis in "XY"} == {_CENTIMETRES}
        }
        only = regions.pop() if len(regions) == 1 else (0, 0)
        return self._size(_SIZES) or (only if min(only) > 0 else ())

    def itk_pixel_size(self) -> Numbers:
        kind = str(self._data.get("SOPClassUID")).removeprefix("1.2.840.10008.5.1.4.1.1.")
        if kind in ("7.1", "7.2", "7.3", "7.4") and self._places[0] is self._data:
            return 1.0, 1.0  # These captures count as enhanced files.
        return self._size(_ITK_SIZES.get(kind, _SIZES[:1])) or (1.0, 1.0)

    def _size(self, names: tuple[str, ...]) -> Numbers:
        sizes = (self.numbers(name, length=2) for name in names)
        return next((size for size in sizes if size and min(size) > 0), ())

    def vectors(self) -> Numbers:
        """Return the frame's entry in each of nuclear medicine's vectors, the slowest first."""
        pointers = np.ravel(self._data.get("FrameIncrementPointer") or []).tolist()
        lists = [self._data[tag] for tag in pointers if tag >> 16 == 0x0054 and tag in self._data]
        return tuple(float(e.value[self._frame]) for e in lists if max(self._frame, 1) < e.VM)

    def indices(self) -> Numbers:
        """Return the frame's place along the dimensions that its file declares."""
        return self.numbers("DimensionIndexValues") or self.vectors()

    def clocks(self) -> tuple[Numbers, ...]:
        """Return what may grow from one volume to the next, the most trustworthy first."""
        return (
            self.numbers("TemporalPositionIndex", "TemporalPositionIdentifier"),
            self.numbers("NominalCardiacTriggerDelayTime", "TriggerTime"),
            self.numbers("FrameReferenceTime"),
            self._acquired(),
            self.numbers((0x2005, 0x96, _PHILIPS + "6")),  # the order of acquisition
            # Philips' counters of b-values and of gradients
            self.numbers((0x2005, 0x12, _PHILIPS + "5"))
            + self.numbers((0x2005, 0x13, _PHILIPS + "5")),
            self.numbers("AcquisitionNumber"),
        )

    def _acquired(self) -> Numbers:
        """Return the date and the time, as a scan may span midnight."""
        date, time = self.value("AcquisitionDate"), self.value("AcquisitionTime")
        if both := self.value("FrameAcquisitionDateTime") or (
            not time and self.value("AcquisitionDateTime")
        ):
            date, time = both[:8], both[8:].replace("-", "+").partition("+")[0]
        with suppress(ValueError):
            return float(date or 0), float(str(time).replace(":", ""))
        return ()

    def contrast(self) -> tuple[tuple[Any, ...], ...]:
        """Return what all slices of one volume share, with the b-value first."""
        rounded = (tuple(round(x, 3) for x in self.numbers(*names)) for names in _CONTRAST)
        return *rounded, tuple(np.ravel(self.value("FrameType", "ImageType") or []).tolist())


def _stated(place: Any, name: Name) -> Any:
    if isinstance(name, str):
        return place.get(name)
    try:
        return place.get_private_item(*name).value
    except KeyError:
        return None
