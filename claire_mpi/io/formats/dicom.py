"""DICOM series as volumes: which slices belong together, and their geometry. No MPI here."""

import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from claire_mpi.io.formats.dicom_order import in_time
from claire_mpi.io.formats.dicom_slices import Pixels, Slice, is_dicom, slices_in
from claire_mpi.io.formats.pictures import placement
from claire_mpi.io.geometry import LPS, Geometry, nearest_orthogonal
from claire_mpi.io.metadata import Metadata
from claire_mpi.io.packed import Planes
from claire_mpi.io.voxels import Header, Stated, Unusable, check_shape, private
from claire_mpi.kernels.library import Array
from claire_mpi.text import counted

SAME_PLACE = 0.02
"""Slices within this fraction of a pixel are at one position, as each volume rounds its own."""
EVEN = 0.05
"""Evenly spaced slices may be off by this fraction of their distance, as positions are rounded."""
MOST_UNEVEN = 6.0
"""Slices are resampled unless their widest gap is over this many times their narrowest."""
_FIRST_LOOK = 2000  # files, among which a folder must show one of DICOM


def holds_dicom(folder: str) -> bool:
    return any(map(is_dicom_file, islice(_files(folder, deep=True), _FIRST_LOOK)))


def _files(folder: str, deep: bool) -> Iterator[str]:
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if deep and not name.startswith("."))
        paths = (os.path.join(parent, name) for name in sorted(names) if not name.startswith("."))
        yield from filter(os.path.isfile, paths)


def is_dicom_file(path: str) -> bool:
    if path.lower().endswith((".dcm", ".ima")):
        return True
    with open(path, "rb") as file:
        return is_dicom(file.read(132))


def read_header(path: str, choice: str | None) -> Header:
    """Read the header of the series in a folder and below it, or of the one
    that a file belongs to.
    """
    if os.path.basename(path).upper() == "DICOMDIR":
        path = os.path.dirname(path)
    is_folder, notices = os.path.isdir(path), []
    cause: Exception = Unusable("holds DICOM files, but none with an image")
    slices = [] if is_folder else _slices(path)
    if not (is_folder or slices):
        raise Unusable("is a DICOM file without an image")
    for other in _files(path if is_folder else os.path.dirname(path), deep=is_folder):
        try:
            slices += _slices(other) if other != path and is_dicom_file(other) else []
        except (Unusable, OSError) as error:
            if is_folder and not choice and "segmentation" not in str(error):
                raise
            notices, cause = ["files that cannot be read as images are left out"], error
    stacks = _stacks(slices)
    if not stacks:
        raise cause
    if choice is None and not is_folder:
        stack = next(s for s in stacks.values() if any(part.path == path for part in s))
    else:
        stack = _chosen(stacks, choice, private(os.path.basename(path)), notices)
    header = _volume(stack, notices)
    check_shape(header.geometry.file_shape, header.frames)
    return header


def _slices(path: str) -> list[Slice]:
    try:
        return slices_in(path)
    except (Unusable, OSError):
        raise
    except Exception:  # pydicom's messages may quote the header.
        raise Unusable(f"the header of {private(os.path.basename(path))} is damaged") from None


def _stacks(slices: list[Slice]) -> dict[str, list[Slice]]:
    """Group parallel slices of one series and size, under the name by which they can be chosen."""
    groups: dict[tuple[Any, ...], list[list[Slice]]] = {}
    seen = set()
    for part in slices:
        identity = part.series, part.instance, part.position, part.moment
        if identity in seen and part.instance[1]:
            continue  # a copy of a file
        seen.add(identity)
        key = part.series, part.number, part.shape, part.colour, part.position is None and part.path
        group = groups.setdefault(key, [])
        if stack := next((stack for stack in group if _alike(stack[0], part)), None):
            stack.append(part)
        else:
            group.append([part])
    found = sorted(
        (s for group in groups.values() for s in group), key=lambda s: s[0].number.zfill(12)
    )
    totals, counts, named = Counter(s[0].number for s in found), Counter[str](), {}
    for stack in found:
        counts[number := stack[0].number] += 1
        named[number if totals[number] == 1 else f"{number}.{counts[number]}"] = stack
    return named


def _alike(one: Slice, two: Slice) -> bool:
    first, second = ((*(s.spacing or (0, 0)), *(s.directions or [0] * 6)) for s in (one, two))
    return max(abs(a - b) for a, b in zip(first, second, strict=True)) < 1e-3


def _chosen(
    stacks: dict[str, list[Slice]], choice: str | None, name: str, notices: list[str]
) -> list[Slice]:
    found = [
        stack
        for key, stack in stacks.items()
        if choice in (None, key, stack[0].number, stack[0].series)
        or choice.lower() == stack[0].description.lower().partition(" ")[2]
    ]
    largest = max(found, key=len, default=[])
    strays = [stack for stack in found if stack is not largest]
    if (
        len(strays) == 1 == len(strays[0])
        and len(largest) > 3
        and strays[0][0].series == largest[0].series
    ):
        notices.append("one image of another size or direction, such as a scout, is left out")
    elif len(found) != 1:
        listed = [
            f"series={key} ({private(stack[0].description)}, {counted(len(stack), 'slice')})"
            for key, stack in stacks.items()
        ]
        mixed = len({stack[0].series for stack in stacks.values()}) == 1
        problem = "slices of different orientations or sizes" if mixed else f"{len(stacks)} series"
        if mixed and len(found) > 1 and all(stack[0].position is None for stack in found):
            problem = "images that state no position (ImagePositionPatient), and so no volume"
        raise Unusable(
            ("" if found else f"has no series {choice}; it ")
            + f"holds {problem if len(stacks) > 1 else 'one series'}: {'; '.join(listed[:30])}"
            + "; ..." * (len(listed) > 30)
            + f". Choose one as in {name}:series={next(iter(stacks))}, or name one of its files"
        )
    return largest


def _volume(stack: list[Slice], notices: list[str]) -> Header:
    first = stack[0]
    shape, (down, across) = first.shape[::-1], first.spacing or (1.0, 1.0)
    stated, places, indices = Stated.PLACE, [stack], None
    itk_size = first.itk_spacing[::-1]
    if first.directions is None:
        affine, itk = placement([across, down]), placement(list(itk_size))
        geometry = Geometry(shape, affine, "picture", itk_affine=itk)
        stated = Stated.SIZES if first.spacing else Stated.NOTHING
    else:
        axes = _frame(first.directions)
        places = _by_position(stack, axes[:, 2], min(down, across))
        positions = np.array([place[0].position for place in places])
        step, indices = axes[:, 2] * first.thickness, None
        if len(places) > 1:
            step, indices = _step(positions, axes[:, 2], min(down, across), notices)
        affine = np.eye(4)
        affine[:3] = np.column_stack([axes[:, 0] * across, axes[:, 1] * down, step, positions[0]])
        upright = affine.copy()  # ITK passes over the tilt of a gantry.
        upright[:3, :2] = axes[:, :2] * itk_size
        upright[:3, 2] = axes[:, 2] * np.linalg.norm(step)
        depth = len(places if indices is None else indices)
        geometry = Geometry((*shape, depth), LPS @ affine, itk_affine=LPS @ upright)
        if first.guessed:
            size = np.linalg.norm(step)
            notices.append(f"states no distance between its slices; {size:.3g} mm is taken")
    places = in_time(places, notices)
    frames, dtype = len(places[0]), _value_type(stack, indices is not None)
    return Header(
        geometry,
        dtype,
        Planes(_Volume(places, indices, dtype), geometry.shape),
        frames,
        colour=3 * first.colour,
        metadata=Metadata.of(frames, time_step=first.repetition),
        notices=notices,
        stated=stated,
        guess=None if first.spacing else "states no pixel size; 1 mm is taken",
    )


def _frame(directions: tuple[float, ...]) -> Array:
    """Return the directions along a row and down a column, and the normal,
    exactly at right angles.
    """
    stated = np.reshape(directions, (2, 3)).T
    axes = nearest_orthogonal(stated)
    if np.linalg.norm(axes - stated, 2) > 0.02:
        raise Unusable("its rows and columns have no valid directions (ImageOrientationPatient)")
    return np.column_stack([axes, np.cross(*axes.T)])


def _by_position(stack: list[Slice], normal: Array, pixel: float) -> list[list[Slice]]:
    """Group the slices by their position along the normal."""
    heights = np.array([part.position for part in stack]) @ normal
    order = np.argsort(heights, kind="stable")
    apart = np.diff(heights[order]) > SAME_PLACE * pixel
    runs = np.split(order, np.flatnonzero(apart) + 1)
    places = [[stack[at] for at in run] for run in runs]
    counts = sorted({len(place) for place in places})
    if len(counts) > 1:
        raise Unusable(
            f"has {counted(counts[0], 'slice')} at some positions and {counts[-1]} at others; files"
            " are missing, or several scans are mixed"
        )
    if len(places) == 1 < len(stack) and len({part.moment for part in stack}) == 1:
        raise Unusable(f"is not a volume: all its {len(stack)} slices lie at the same position")
    return places


def _step(
    positions: Array, normal: Array, pixel: float, notices: list[str]
) -> tuple[Array, Array | None]:
    """Return the vector between slices and, if they must be resampled, each new
    slice's old index.
    """
    offsets, span = positions - positions[0], positions[-1] - positions[0]
    heights = offsets @ normal
    if np.abs(offsets - np.outer(heights / heights[-1], span)).max() > pixel / 2:
        raise Unusable("is not a volume: its slices are shifted sideways against one another")
    if np.abs(span - heights[-1] * normal).max() < max(pixel / 20, 2e-4 * heights[-1]):
        span = heights[-1] * normal
    gaps, even = np.diff(heights), np.linspace(0, heights[-1], len(heights))
    if np.abs(heights - even).max() <= EVEN * even[1]:
        return span / len(gaps), None
    widest = f"a gap of {gaps.max():.3g} mm after slice {gaps.argmax() + 1} of {len(heights)}"
    problem = f"its slices are uneven, with {widest} where others have {gaps.min():.3g} mm"
    if gaps.max() > MOST_UNEVEN * gaps.min():
        raise Unusable(f"{problem}; are files missing?")
    count = round(heights[-1] / gaps.min())
    notices.append(f"{problem}; they are resampled to {heights[-1] / count:.3g} mm")
    wanted = np.linspace(0, heights[-1], count + 1)
    return span / count, np.interp(wanted, heights, np.arange(len(heights))).round(4)


def _value_type(stack: list[Slice], mixed: bool) -> np.dtype[Any]:
    """Return an integer type if rescaling keeps the values whole, as for Hounsfield units."""
    stored = np.result_type(*{part.dtype for part in stack})
    intercepts = {part.intercept for part in stack}
    if mixed or any(part.slope != 1 for part in stack) or any(x % 1 for x in intercepts):
        return np.promote_types(stored, np.float32)
    if intercepts == {0} or stored.kind == "f":
        return stored
    top = 2 ** max(part.bits for part in stack) // (1 + (stored.kind == "i")) - 1
    # Signed scans mark what lies outside by values near the end, where clipping does no harm.
    narrow = top + max(intercepts) < 2**15 and min(intercepts) >= -(
        2 ** (13 if stored.kind == "i" else 15)
    )
    return np.dtype("i2" if narrow else "i4" if top + max(map(abs, intercepts)) < 2**31 else "f8")


@dataclass
class _Volume:
    places: list[list[Slice]]
    indices: Array | None
    dtype: np.dtype[Any]
    pixels: Pixels = field(default_factory=Pixels)

    def __call__(self, frame: int, k: int) -> Array:
        at, fraction = (k, 0.0) if self.indices is None else divmod(float(self.indices[k]), 1)
        values = self._rescaled(self.places[int(at)][frame])
        if fraction:
            values = (1 - fraction) * values + fraction * self._rescaled(
                self.places[int(at) + 1][frame]
            )
        if self.dtype.kind != "f" and values.dtype.kind == "f":
            values = values.clip(np.iinfo(self.dtype).min, np.iinfo(self.dtype).max)
        return values.astype(self.dtype, copy=False)

    def _rescaled(self, part: Slice) -> Array:
        pixels = self.pixels(part)
        if (part.slope, part.intercept) == (1, 0):
            return pixels
        return np.asarray(pixels.astype(float) * part.slope + part.intercept)
