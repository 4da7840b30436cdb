"""The ways in which a user may name an image. Imports without NumPy or MPI."""

import os
import re
from contextlib import suppress
from typing import Any

Source = Any
"""A path, "file.h5:/dataset", a nibabel image, or an array indexed (i, j, k) or (i, j, k, t).

A path may end in choices, as in "cells.zarr:channel=DAPI,time=3" or "scans:series=4".
"""

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".fcsv", ".pts", ".json")
RESULT, INVERSE = "registration.h5", "inverse:"
"""The file that a result's folder stands for, and the prefix that names a map's inverse."""
MOTION = "motion.csv"
"""The file that marks the folder of a series."""
_DATA_FILE = re.compile(r"^(?:data ?file:|ElementDataFile *=)([^\n]*)(.*)", re.I | re.M | re.S)
_CHOICE = re.compile(r"[:,](channel|time|series)=")
_DATASET = re.compile(r"(.*\.(?:h5|hdf5|hdf|he5|nc|mat)):(.+)", re.IGNORECASE | re.DOTALL)


class Located(str):
    """An absolute path that remembers how the user `typed` it. `locations` explains its `trail`."""

    typed: str
    trail: list[str]

    @classmethod
    def of(cls, path: str, typed: str, trail: list[str]) -> "Located":
        made = cls(path)
        made.typed, made.trail = typed, trail
        return made


def is_path(source: Source) -> bool:
    return isinstance(source, str | os.PathLike)


def name_of(source: Source, name: str = "the image") -> str:
    """Return what messages call a source: its path as it was typed if it has one, else `name`."""
    if isinstance(source, Located):
        return source.typed
    return os.fspath(source) if is_path(source) else name


def is_table(source: Source) -> bool:
    """Return whether the name is that of a file of points."""
    name = os.path.basename(source).lower() if is_path(source) else ""
    return name.endswith(TABLE_SUFFIXES) and name not in ("zarr.json", "attributes.json")


def split_choices(source: str | os.PathLike[str]) -> tuple[str, dict[str, str]]:
    """("a.zarr", {"channel": "1"}) for "a.zarr:channel=1"."""
    path, *words = _CHOICE.split(os.fspath(source))
    if os.path.exists(source):
        return os.fspath(source), {}
    return path, dict(zip(words[::2], words[1::2], strict=True))


def split_dataset(source: str | os.PathLike[str]) -> tuple[str, str | None]:
    """("file.h5", "/name") for "file.h5:/name", and (path, None) for a plain path."""
    match = _DATASET.fullmatch(os.fspath(source))
    plain = match is None or os.path.exists(source)
    return (os.fspath(source), None) if match is None or plain else (match[1], match[2])


def files_of(source: Source) -> list[str]:
    """Return the files that a source is read from, which no output may replace."""
    if not is_path(source):
        if stored := getattr(source, "_file", None):  # a result that was loaded
            return [os.fspath(stored)]
        held = getattr(source, "file_map", {}).values()
        return [holder.filename for holder in held if holder.filename]
    path = split_dataset(split_choices(source)[0])[0]
    if not os.path.exists(path):
        path = path.removeprefix(INVERSE)
    for name in RESULT, MOTION:
        if os.path.isfile(result := os.path.join(path, name)):
            return [result]
    stem, suffix = os.path.splitext(path)
    if suffix in (".hdr", ".img"):
        return [stem + ".hdr", stem + ".img"]
    return [path, *_detached_data(path)]


def _detached_data(path: str) -> list[str]:
    """Return the files in which an NRRD or MetaImage header keeps its voxels."""
    if not (path.lower().endswith((".nhdr", ".nrrd", ".mhd", ".mha")) and os.path.isfile(path)):
        return []
    with suppress(OSError), open(path, "rb") as file:
        if found := _DATA_FILE.search(os.fsdecode(file.read(2**16))):
            name = found[1].strip()
            names = found[2].splitlines() if name.startswith("LIST") else [name]
            paths = (os.path.join(os.path.dirname(path), name.strip()) for name in names)
            return list(filter(os.path.isfile, paths))
    return []
