"""The rule for every output: replace only what this program wrote, and never an input.

A file is recognised by the exact form that our writers give it. That needs no record beside the
file, so it holds for copies and for the outputs of earlier releases. No MPI here.
"""

import csv
import io
import json
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from claire_mpi.errors import InputError
from claire_mpi.io.metadata import KEY
from claire_mpi.io.sources import Source, files_of

_HEAD_BYTES = 2**16
_REAL = r"-?\d+(\.\d+|(\.\d+)?e[+-]\d+)"
"""A number as Python prints a float."""

_GZIP = rb"\x1f\x8b\x08\0{6}\xff\0"  # no name, no time, and the image's header left uncompressed
_TRANSFORM = rb"#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_"
_TRANSFORM += rb"\d_\d\nParameters:( " + _REAL.encode() + rb")+\nFixedParameters:( 0)+\n\Z"
_ELASTIX = rb"point\n\d+\n" + _REAL.encode()
_JPEG = rb"\xff\xd8\xff\xe0\0\x10JFIF\0\x01\x01\0\0\x01\0\x01\0\0\xff\xdb\0C\0\x02\x01\x01\x01"
_BEGINNINGS = {
    ".gz": _GZIP,
    ".mgz": _GZIP,
    ".nrrd": rb"NRRD0005\ntype: \w+\ndimension: \d\nspace[^\n]+\nsizes: ",
    ".mha": rb"ObjectType = Image\n([^\n]+\n){5}Offset = [^\n]+\nElementSpacing = ",
    ".nc": rb"CDF\x02.*CDF-5 mode.{14}\0\0\0\x0b\0\0\0\x01\0\0\0\x04data.{12,40}affine",
    ".npy": rb"\x93NUMPY\x01\0\xb6\0\{'descr': '...', 'fortran_order': True, [^}]+\)\}",
    ".mat": rb".{20}AffineTransform_double_\d_\d\0.{68,116}fixed\0{17,25}\Z",
    ".tfm": _TRANSFORM,
    ".txt": _TRANSFORM + b"|" + _ELASTIX,
    ".pts": _ELASTIX,
    ".log": rb"betav |format version ",
    ".png": rb"\x89PNG.{33}(IDAT|tEXtSoftware\0Matplotlib)",
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    # These formats have one form only, whoever writes them.
    ".bmp": rb"BM",
    ".gif": rb"GIF89a",
    ".flo": rb"PIEH",
    ".bin": rb"\0\x12\x7bN",
}
_OVERVIEW = "status,trusted,folder,fixed,moving,line,relative_mismatch,det_min,det_max,"
_OVERVIEW += "folded_voxels,seconds,verdict,warnings"
_TABLE_HEADERS = (
    "label,dice,false_positive_rate,false_negative_rate",
    "label,fixed_volume,moving_volume,change_percent,confidence",
    "frame,time,shift_x,shift_y,shift_z,turn_x,turn_y,turn_z,displacement,framewise_displacement,"
    "trusted,verdict",
    _OVERVIEW,
    f"{_OVERVIEW},confirmed,contradicted,dice,outlier",
    "label,voxels,volume,confidence",
)
"""The first line of each table of figures that any release has written."""


def check_replaceable(
    outputs: Iterable[Path],
    inputs: Iterable[Source] = (),
    is_ours: Callable[[Path], bool] | None = None,
) -> None:
    """Raise InputError unless each output is no input, and is new, empty or written by us.

    `is_ours` takes the place of `written_by_us` for a file whose form follows that of its input.
    """
    outputs = list(outputs)
    check_inputs(outputs, inputs)
    for path in filter(os.path.exists, outputs):
        check_kind(path)
        empty = not os.listdir(path) if path.is_dir() else not path.stat().st_size
        if not (empty or _holds(is_ours or written_by_us, path)):
            raise foreign(path)


def check_kind(path: Path) -> None:
    """Refuse to write a file in place of a folder, a pipe or a device."""
    store = path.suffix.lower() == ".zarr" and os.path.isdir(path)
    if os.path.exists(path) and not (store or os.path.isfile(path)):
        what = "a folder" if os.path.isdir(path) else "a pipe or a device"
        raise InputError(f"{path}: is {what}, but a file is to be written there")


def foreign(path: Path) -> InputError:
    return InputError(
        f"{path}: holds data that claire did not write, and would be replaced;"
        " move it away, or write the output elsewhere"
    )


def written_by_us(path: Path) -> bool:
    """Whether a file, or all of a Zarr store, has the form in which we write it."""
    if path.is_dir():
        return _holds(_is_our_store, path)
    suffix = path.suffix.lower()
    with suppress(OSError), open(path, "rb") as file:
        if suffix in _BEGINNINGS and re.match(_BEGINNINGS[suffix], file.read(_HEAD_BYTES), re.S):
            return True
    return suffix in _TESTS and _holds(_TESTS[suffix], path)


def _holds(test: Callable[[Path], bool], path: Path) -> bool:
    """A file that a library cannot read is not ours. Libraries raise all kinds on such files."""
    from claire_mpi.io.headers import hushed

    with suppress(Exception), hushed():
        return test(path)
    return False


def check_inputs(outputs: list[Path], inputs: Iterable[Source]) -> None:
    """Raise InputError if an output is an input, holds one, or lies within one."""
    resolved = {Path(os.path.realpath(output)): output for output in outputs}
    by_identity = {_identity(output): output for output in outputs if os.path.exists(output)}
    for file in (file for source in inputs for file in files_of(source)):
        if not os.path.exists(file):
            continue
        if output := by_identity.get(_identity(file)):
            raise InputError(f"{output}: is an input, and would be replaced by the output")
        given = Path(os.path.realpath(file))
        if output := next(filter(None, map(resolved.get, given.parents)), None):
            raise InputError(f"{output}: holds the input {file}, and would be replaced")
        for written, output in resolved.items() if given.is_dir() else ():
            if given in written.parents:
                raise InputError(f"{output}: lies within the input {file}; write it elsewhere")


def _identity(path: str | Path) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_dev, status.st_ino


def _is_our_store(path: Path) -> bool:
    """The store has our note, and nothing beside its levels, such as labels that a viewer added."""
    if (path / "zarr.json").exists():
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
    else:
        attributes = json.loads((path / ".zattrs").read_bytes())
    levels = attributes.get("ome", attributes)["multiscales"][0]["datasets"]
    own = {"zarr.json", ".zattrs", ".zgroup", ".DS_Store", *(level["path"] for level in levels)}
    return KEY in attributes and own.issuperset(os.listdir(path))


def _is_our_hdf5(path: Path) -> bool:
    """The file is one image, or one of our own formats to which nothing has been added."""
    import h5py

    try:
        file = h5py.File(path, "r", locking=False)
    except OSError:  # A truncated checkpoint must not stand in the way of a new start.
        with open(path, "rb") as damaged:
            return f"{KEY} checkpoint".encode() in damaged.read(_HEAD_BYTES)
    with file:
        if str(file.attrs.get("format")).startswith(f"{KEY} "):
            datasets: list[h5py.Dataset] = []
            file.visititems(lambda _, item: datasets.append(item))
            checked = ("crc32" in item.attrs for item in datasets if hasattr(item, "shape"))
            return "crc32" not in file.attrs or all(checked)
        alone = list(file) == ["data"] and not file.attrs and file["data"].chunks is None
        return alone and {*file["data"].attrs} - {KEY} == {"affine"}


def _is_our_nifti(path: Path) -> bool:
    import nibabel

    from claire_mpi.io.geometry import is_sheared

    image = nibabel.load(path)
    with open(path, "rb") as file:
        fields: Any = image.header_class.from_fileobj(file)
    unused = ("regular", "dim_info", "cal_max", "slice_code", "aux_file", "scl_inter")
    if any(fields[name].item() for name in unused if name in fields.keys()):  # noqa: SIM118
        return False
    both_forms = fields["qform_code"] == min(fields["sform_code"], 1)
    described = fields["descrip"].item()
    return bool(
        (both_forms or is_sheared(fields.get_sform()))
        and "unknown" not in fields.get_xyzt_units()
        and (not described or described.startswith(KEY.encode()))
    )


def _is_our_mgh(path: Path) -> bool:
    """FreeSurfer's own files end in tags."""
    import nibabel

    with open(path, "rb") as file:
        fields = nibabel.MGHImage.header_class.from_fileobj(file)
    return bool(path.stat().st_size == fields.get_footer_offset() + 20)


def _is_our_tiff(path: Path) -> bool:
    import tifffile

    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        named_axes = file.is_imagej or file.is_ome or '"axes"' in page.description
        plain = page.compression == 1 and not page.is_tiled and len(file.series) == 1
        return bool(page.software == "tifffile.py" and named_axes and plain)


def _is_our_page(path: Path) -> bool:
    return b"<footer>claire-mpi " in path.read_bytes()


def _is_our_json(path: Path) -> bool:
    """The file is a summary, a table of figures, or Slicer's points as we lay them out."""
    text = path.read_text("utf-8")
    content = json.loads(text)
    if isinstance(content, list):
        return all(",".join(row) in _TABLE_HEADERS for row in content)
    if "markups" in content:
        return text == json.dumps(content, indent=2) + "\n"
    return f"{KEY}_version" in content or {"format_version", "settings", "seconds"} <= {*content}


def _is_our_table(path: Path) -> bool:
    """The table has one of our headers, or holds points with coordinates as we print them."""
    text = path.read_bytes().decode()
    if text.partition("\n")[0] in _TABLE_HEADERS:
        return True
    if path.suffix.lower() == ".fcsv":
        text = text.partition("# columns = ")[2]
    header, *rows = csv.reader(io.StringIO(text), delimiter=",\t"[path.suffix.lower() == ".tsv"])
    columns = [at for at, name in enumerate(header) if re.fullmatch(r"[xyzraslp]( \(mm\))?", name)]
    printed = [at for at in columns if all(re.fullmatch(_REAL, row[at]) for row in rows)]
    return len(printed) > 1 and "\r" not in text


_TESTS: dict[str, Callable[[Path], bool]] = {
    ".nii": _is_our_nifti,
    ".mgh": _is_our_mgh,
    ".html": _is_our_page,
    ".json": _is_our_json,
    **dict.fromkeys((".h5", ".hdf5"), _is_our_hdf5),
    **dict.fromkeys((".tif", ".tiff"), _is_our_tiff),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".fcsv"), _is_our_table),
}
