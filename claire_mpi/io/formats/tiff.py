"""Single TIFF images, stacks and folders of slices, through tifffile. No MPI here."""

import os
import re
import weakref
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from claire_mpi.io.boxes import whole
from claire_mpi.io.formats import tiff_metadata
from claire_mpi.io.formats.pictures import check_size, on_black, opened, set_palette
from claire_mpi.io.metadata import Metadata
from claire_mpi.io.packed import Planes
from claire_mpi.io.voxels import (
    Header,
    Picked,
    RawVoxels,
    Stated,
    Unusable,
    Voxels,
    check_room,
    check_shape,
    library,
    private,
)
from claire_mpi.kernels.library import Array
from claire_mpi.text import sides

_INVERTED, _GREY, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_ALPHAS = (1, 2)
_JPEGS = (6, 7, 33007, 34892)
_BEST_RATIOS = {1: 1, 5: 4096, 8: 1032, 32773: 128, 32946: 1032}  # by compression
_MOST_PAGES = 2**20  # of a dataset in several files


@dataclass
class _Series:
    """A series of a file as an array; with `number` None, all the pages as one stack.

    `axes` has x, y and z, t for times, c for channels, and s for the samples of one colour.
    """

    path: str
    number: int | None
    level: int
    axes: str
    shape: tuple[int, ...]
    alone: bool = False

    def length(self, kind: str) -> int:
        return prod(n for axis, n in zip(self.axes, self.shape, strict=True) if axis == kind)

    def index(self, frame: int, k: Any) -> list[Any]:
        index: list[Any] = [k if axis == "z" else slice(None) for axis in self.axes]
        for at in (at for kind in "tc" for at, axis in enumerate(self.axes) if axis == kind):
            frame, index[at] = divmod(frame, self.shape[at])
        return index

    def __call__(self, frame: int, k: int) -> Array:
        """Return one plane. Any of its axes may run through the pages, or within one."""
        page, index = self._pages[0].keyframe, self.index(frame, k)
        lead = next(n for n in range(len(self.shape)) if prod(self.shape[n:]) == page.size)
        numbers = np.asarray(_numbered(self.shape[:lead])[tuple(index[:lead])])
        parts = [
            self._page(n).reshape(self.shape[lead:])[tuple(index[lead:])] for n in numbers.flat
        ]
        pixels = np.stack(parts).reshape(numbers.shape + parts[0].shape)
        kept = [axis for axis in self.axes if axis in "yxs"]
        pixels = pixels.transpose([kept.index(axis) for axis in "yxs" if axis in kept])
        return _shown(pixels, page)

    @cached_property
    def _pages(self) -> Any:
        file = _open(self.path, self.alone)
        weakref.finalize(self, file.close)
        return file.pages if self.number is None else file.series[self.number].levels[self.level]

    def _page(self, number: int) -> Array:
        if getattr(self, "_last", (None,))[0] != number:
            self._last: tuple[Any, ...] = (None,)
            self._last = number, self._decoded(int(number))
        return np.asarray(self._last[1])

    def _decoded(self, number: int) -> Array:
        key = self._pages[0].keyframe
        if getattr(self._pages, "is_truncated", False):  # ImageJ lists one page of a huge stack.
            dtype = key.dtype.newbyteorder(key.parent.byteorder)
            offset = self._pages.dataoffset + number * key.nbytes
            return RawVoxels(self.path, offset, dtype, (1, key.size)).read(0, whole((1, key.size)))
        if _needs_pillow(key):
            with opened(self.path) as picture:
                picture.seek(self._pages[number].index)
                return np.asarray(picture.convert("RGB"))
        return np.asarray(self._pages[number].asarray(maxworkers=1))


def _numbered(shape: tuple[int, ...]) -> Array:
    return np.arange(prod(shape)).reshape(shape)


def _open(path: str, alone: bool = False) -> Any:
    import tifffile

    flags: dict[str, Any] = {"is_ome": False, "is_mmstack": False} if alone else {}
    return tifffile.TiffFile(path, **flags)


def _needs_pillow(page: Any) -> bool:
    """Return whether a page is Lab, or YCbCr that no JPEG decoder has converted to RGB."""
    return bool(
        page.photometric in (8, 9, 10)
        or page.photometric == _YCBCR
        and page.compression not in _JPEGS
    )


def _shown(pixels: Array, page: Any) -> Array:
    """Return grey values or RGB. Transparent pixels fade to black."""
    if page.photometric == _INVERTED and pixels.dtype.kind in "ub":
        pixels = ~pixels
    if pixels.ndim == 2:
        return pixels
    if page.photometric == _CMYK:
        top = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
        return on_black(top - pixels[..., :4])
    if pixels.shape[-1] in (2, 4) and 0 not in page.extrasamples:
        pixels = pixels[..., :-1] if 1 in page.extrasamples else on_black(pixels)
    return pixels[..., 0] if pixels.shape[-1] == 1 else pixels[..., :3]


def read_header(path: str, choice: str | None = None, alone: bool = False) -> Header:
    """Read the header of a file's image `choice`.

    If `alone`, other files of its dataset do not count.
    """
    with _open(path, alone) as file:
        _check(file, path, alone)
        found, page = file.series, file.pages.first
        number: int | None = _chosen(found, choice)
        axes, shape = found[number].axes, found[number].shape
        by_page = len(found) > 1 and all(other.shape == page.shape for other in found)
        if by_page and choice is None and not file.is_ome:
            number, axes, shape = None, "I" + page.axes, (len(found), *page.shape)
        chosen, page = found[number or 0], found[number or 0].keyframe
        if (chosen.dataoffset is None or not chosen.is_truncated) and number is not None:
            if len(chosen) * page.size < prod(shape):
                raise EOFError
            if file.is_ome and any(other is None for other in chosen):
                raise Unusable("some of its planes are missing; are they in other files?")
        elif page.dtype is not None:
            check_room(path, prod(shape) * page.dtype.itemsize * chosen.is_truncated)
        if page.dtype is None:
            raise Unusable(f"its samples of {page.bitspersample} bits are of no known type")
        check_size(page.imagewidth, page.imagelength)
        described = tiff_metadata.read(file, number or 0)

        def header(flat: bool) -> Header:
            letters = _letters(axes, shape, page, flat)
            made = _header(_Series(path, number, 0, letters, shape, alone), chosen, described)
            for level, other in enumerate(chosen.levels[1:], 1):
                series = _Series(path, number, level, letters, other.shape, alone)
                grid = _grid(series) if len(other.shape) == len(shape) else ()
                if len(grid) == made.geometry.ndim and min(grid) > 1:
                    made.levels.append((made.geometry.resized(grid), _voxels(series, other)))
            if len(found) > 1 and number is not None and choice is None and file.is_ome:
                made.notices.append(f"holds {len(found)} images; this is :series=0, the first")
            return made

        # tifffile labels a bare stack as channels, so many without a name are rather slices.
        stack = [
            (axis, n) for axis, n in zip(axes, shape, strict=True) if axis not in "YX" and n > 1
        ]
        if [axis for axis, _ in stack] == ["C"] and (described.sure or stack[0][1] <= 4):
            return header(flat=True)
        made = header(flat=False)
        if len(stack) == 1 and stack[0][0] in "CQI":
            made.flat = header(flat=True)
            if stack[0][0] == "C" and file.is_ome:
                made.notices.append(f"its {stack[0][1]} nameless channels are taken as slices")
        return made


def _chosen(found: list[Any], choice: str | None) -> int:
    names = [str(number) for number in range(len(found))]
    if choice is None or choice in names:
        return int(choice or 0)
    raise Unusable(f"has no series {choice}; its {len(found)} images are counted from 0")


def _letters(axes: str, shape: tuple[int, ...], page: Any, flat: bool) -> str:
    """Translate tifffile's axes into ours. An unlabelled one is depth, or else time."""
    coloured = page.photometric not in (_INVERTED, _GREY, _PALETTE) and page.samplesperpixel > 2
    faded = page.samplesperpixel == 2 and set(page.extrasamples) & set(_ALPHAS)
    many = page.samplesperpixel > 4 and page.photometric != _CMYK
    known = {"X": "x", "Y": "y", "Z": "z", "T": "t", "Q": "?", "I": "?"}
    known["S"] = "s" if (coloured and not many) or faded else "c"
    if "X" not in axes or "Y" not in axes:
        axes = "Q" * (len(axes) - len(page.axes)) + page.axes[-len(axes) :]
    letters = [
        known.get(axis, "c") if n > 1 or axis in "XY" else "t"
        for axis, n in zip(axes, shape, strict=True)
    ]
    if not flat and [a for a, n in zip(axes, shape, strict=True) if a not in "YX" and n > 1] == [
        "C"
    ]:
        letters[axes.index("C")] = "?"
    for at in reversed([at for at, letter in enumerate(letters) if letter == "?"]):
        letters[at] = "c" if flat else "t" if "z" in letters else "z"
    return "".join(letters)


def _grid(series: _Series) -> tuple[int, ...]:
    return tuple(series.length(axis) for axis in "zyx"[series.length("z") == 1 :])


def _header(series: _Series, theirs: Any, described: tiff_metadata.Described) -> Header:
    page, grid = theirs.keyframe, _grid(series)
    times, channels = series.length("t"), series.length("c")
    check_shape(grid[::-1], times * channels)
    notices = [*described.notices]
    geometry = described.geometry(grid[::-1], notices)
    sized = zip(series.axes, series.shape, strict=True)
    order = "".join(dict.fromkeys(axis for axis, n in sized if n > 1)).replace("s", "")
    header = Header(
        geometry,
        np.dtype(np.uint8 if _needs_pillow(page) else page.dtype),
        _voxels(series, theirs),
        times * channels,
        colour=3 * (series.length("s") > 2),
        metadata=described.metadata(times, channels, order),
        notices=notices,
        stated=Stated.NOTHING if set(geometry.spacing) == {1} else Stated.SIZES,
    )
    if page.photometric == _PALETTE and page.colormap is not None and not page.is_imagej:
        colours = page.colormap.T
        set_palette(header, (colours >> 8 * (colours.max() > 255)).astype(np.uint8))
    described.calibrate(header)
    return header


def _voxels(series: _Series, theirs: Any) -> Voxels:
    page, grid, space = theirs.keyframe, _grid(series), "zyx"[-len(_grid(series)) :]
    plain = page.photometric == _GREY and "s" not in series.axes and series.axes.endswith(space)
    if not (plain and series.number is not None and theirs.dataoffset and not theirs.is_multifile):
        return Planes(series, grid)
    lead = series.shape[: -len(space)]
    numbers = _numbered(lead)
    frames = [int(numbers[tuple(series.index(f, 0)[: len(lead)])]) for f in range(numbers.size)]
    dtype = page.dtype.newbyteorder(page.parent.byteorder)
    shape = tuple(n for n in grid if n > 1)
    return Picked(RawVoxels(series.path, theirs.dataoffset, dtype, shape, len(frames)), frames)


def _check(file: Any, path: str, alone: bool) -> None:
    """Refuse impossible sizes, before tifffile allocates all that the file claims."""
    import tifffile

    page, count = file.pages.first, len(file.pages)
    file.filehandle.seek(file.pages.next_page_offset)
    if file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
        raise EOFError  # The last page points to a next one, which tifffile passes over.
    check_size(page.imagewidth, page.imagelength)
    if 0 not in page.databytecounts or len(page.databytecounts) < prod(page.chunked):
        bits = int(np.max(page.bitspersample))
        check_room(path, page.size * bits // 16, _BEST_RATIOS.get(page.compression, 2**16))
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        library("imagecodecs", f"TIFF's compression {name}")
        raise Unusable(f"uses the compression {name}, which is not read; save it with another")
    claimed = tiff_metadata.claimed_pages(file) if not alone else 0
    if file.is_imagej and count == 1:
        check_room(path, claimed * page.nbytes * (claimed > 1))
    elif claimed > max(count, _MOST_PAGES * ("FileName=" in page.description)):
        raise Unusable(
            f"the file is truncated or its header is wrong: it claims {claimed:,} planes, and"
            f" holds {count:,}"
        )


@dataclass
class _Slices:
    paths: list[str]
    like: tuple[Any, ...]
    scaling: tuple[float, float]

    def __call__(self, frame: int, k: int) -> Array:
        header = _slice(self.paths[k])
        if _kind(header) != self.like:
            raise Unusable(
                f"{_name(self.paths[k])} has {_kind(header)[0]} pixels of"
                f" {header.stored}, unlike {_name(self.paths[0])}, so they do not form a volume"
            )
        if (header.slope, header.intercept) != self.scaling:
            names = " and ".join(_name(self.paths[at]) for at in (0, k))
            raise Unusable(f"{names} have different calibrations; save the slices with 32 bits")
        voxels, shape = header.voxels, header.geometry.shape
        if isinstance(voxels, Planes):
            return voxels.decode(frame, 0)
        return voxels.read(frame, whole(shape))

    def in_time(self, frame: int, _: int) -> Array:
        return self(*divmod(frame, len(self.paths)))


def _name(path: str) -> str:
    return private(os.path.basename(path))


def _slice(path: str) -> Header:
    try:
        header = read_header(path, alone=True)
    except Unusable as error:
        raise Unusable(f"{_name(path)}: {error}") from None
    except Exception:  # as in `reading`
        raise Unusable(f"{_name(path)} is damaged or truncated") from None
    if header.geometry.ndim > 2:
        raise Unusable(f"holds stacks, such as {_name(path)}, not slices; name one")
    return header


def _kind(header: Header) -> tuple[Any, ...]:
    return sides(header.geometry.file_shape), header.stored, header.frames, header.colour


def read_slices(folder: str, names: list[str]) -> Header:
    """Read a volume of one file for each slice, in the order of the number that
    varies in the names.
    """
    if len(names) == 1:
        return read_header(os.path.join(folder, names[0]))
    parts = {name: re.split(r"(\d+)", name) for name in names}
    patterns = Counter(tuple(words[::2]) for words in parts.values())
    if len(patterns) > 1:
        common, rare = (
            next(name for name in names if tuple(parts[name][::2]) == pattern)
            for pattern, _ in patterns.most_common(2)
        )
        both = private(f"{common} and {rare}")
        raise Unusable(f"holds both {both}; slices need names that differ by a number")
    numbers = np.array([[int(word[-18:]) for word in parts[name][1::2]] for name in names])
    numbers = numbers[:, np.ptp(numbers, axis=0) > 0]
    # Light sheets also name the stage's position, which varies together with the count.
    if not numbers.size or any(len(set(column)) < len(names) for column in numbers.T):
        raise Unusable(
            f"its names, such as {private(names[0])}, count more than slices; put each channel and"
            " time point in a folder of its own"
        )
    order = np.argsort(numbers[:, 0])
    paths = [os.path.join(folder, names[at]) for at in order]
    first, gaps = _slice(paths[0]), np.diff(numbers[order, 0])
    with _open(paths[0], alone=True) as file:
        described = tiff_metadata.read(file, 0, alone=True)
    notices = [*first.notices]
    if gaps.max() > 1.5 * gaps.min():
        before, after = numbers[order[gaps.argmax() :][:2], 0]
        notices.append(f"slices seem to be missing between the numbers {before} and {after}")
    geometry = described.geometry((*first.geometry.file_shape, len(paths)), notices)
    slices = _Slices(paths, _kind(first), (first.slope, first.intercept))
    voxels = Planes(slices, geometry.shape)
    stated = Stated.NOTHING if set(geometry.spacing) == {1} else Stated.SIZES
    # The files may as well be the frames of a time-lapse, where a 2D image is wanted.
    metadata = replace(first.metadata, shape=Metadata.of(len(paths), first.frames).shape)
    lapse = Planes(slices.in_time, first.geometry.shape)
    flat = replace(first, voxels=lapse, frames=metadata.frames, metadata=metadata, levels=[])
    return replace(
        first,
        geometry=geometry,
        voxels=voxels,
        stated=stated,
        notices=notices,
        levels=[],
        flat=flat,
    )
