"""The frames in a folder, in the order in which a person would count them."""

import re
from pathlib import Path

from claire_mpi.errors import InputError
from claire_mpi.io.voxels import reading

_FRAME = re.compile(
    r"([^.].*)\.(png|jpe?g|bmp|gif|webp|p[gpn]m|tiff?|nii(?:\.gz)?|hdr|mg[hz]|mnc|nc|h5|hdf5|npy"
    r"|nrrd|nhdr|mh[ad])",
    re.IGNORECASE | re.DOTALL,
)


def frames_in(folder: str) -> dict[str, Path]:
    """Return the image files by their names without suffix, with frame2 before frame10."""
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: is not a folder of frames, and no second image is named")
    with reading(folder):
        files = sorted(path for path in Path(folder).iterdir() if not path.is_dir())
    frames: dict[str, Path] = {}
    for path in files:
        if match := _FRAME.fullmatch(path.name):
            if match[1] in frames:
                raise InputError(f"{path}: names the same frame as {frames[match[1]].name}")
            frames[match[1]] = path
    if len(frames) < 2:
        raise InputError(
            f"{folder}: a flow needs two frames, and it holds {len(frames)}."
            " Convert a video or a DICOM series to PNG or NIfTI files first"
        )
    return {name: frames[name] for name in sorted(frames, key=_counting_order)}


def _counting_order(name: str) -> list[str | int]:
    parts = re.split(r"([0-9]+)", name.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]
