"""Linear transforms as ITK, ANTs and elastix store them. Other programs' are handed on.

They take a point of the fixed image to the moving image. The files are in LPS millimetres; all that
is passed in and out here is RAS.
"""

import io
import os
import re
import shlex
import struct
import tomllib
from functools import reduce
from typing import Any

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.io.formats import foreign_transforms
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.storage.hdf5 import open_file
from claire_mpi.io.storage.output import PathLike, write_bytes
from claire_mpi.io.voxels import Unusable, private, reading
from claire_mpi.kernels.library import Array
from claire_mpi.text import read_text

Entry = tuple[str, Array, Array]
"""A transform in a file: the name of its class, its parameters and its fixed parameters."""


_NAME = re.compile(r"(\w+?)_(?:double|float)_([23])(?:_\2)?")
_MATRICES: tuple[str, ...] = ("AffineTransform", "MatrixOffsetTransformBase", "Rigid3DTransform")
_MATRICES += ("FixedCenterOfRotationAffineTransform", "ScalableAffineTransform")
_VERSORS = {"VersorTransform": 3, "VersorRigid3DTransform": 6, "Similarity3DTransform": 7}
_VERSORS |= {"ScaleVersor3DTransform": 9, "ComposeScaleSkewVersor3DTransform": 12}
_VERSORS |= {"ScaleSkewVersor3DTransform": 15}


def write_transform(
    path: PathLike,
    matrix: Array,
    ndim: int,
    fixed: Geometry | None = None,
    moving: Geometry | None = None,
) -> None:
    """Write a 4 x 4 RAS matrix as .mat, .txt or .tfm, atomically, from the calling rank alone.

    The geometries serve as `target` does in `write_displacement`.
    """
    lps = LPS @ _frame(moving) @ matrix @ np.linalg.inv(_frame(fixed)) @ LPS
    parameters = np.concatenate([lps[:ndim, :ndim].ravel(), lps[:ndim, 3]]) + 0.0
    kind, suffix = f"AffineTransform_double_{ndim}_{ndim}", os.path.splitext(path)[1].lower()
    if suffix == ".mat":
        content = b"".join(
            struct.pack("<5i", 0, len(values), 1, 0, len(name) + 1)
            + f"{name}\0".encode()
            + values.astype("<f8").tobytes()
            for name, values in ((kind, parameters), ("fixed", np.zeros(ndim)))
        )
    elif suffix in (".txt", ".tfm"):
        content = (
            f"#Insight Transform File V1.0\n#Transform 0\nTransform: {kind}\n"
            f"Parameters: {' '.join(map(repr, parameters.tolist()))}\n"
            f"FixedParameters:{' 0' * ndim}\n"
        ).encode()
    else:
        raise InputError(f"{path}: the name of a transform must end in .mat, .txt or .tfm")
    write_bytes(path, content)


def read_transform(
    path: PathLike, fixed: Geometry | None = None, moving: Geometry | None = None
) -> Array:
    """Return the 4 x 4 RAS matrix of a linear transform, or of a composite of such. Not collective.

    A 2D transform leaves z as it is. The geometries serve as in `write_transform`.
    """
    with reading(path), np.errstate(all="ignore"):
        with open(path, "rb") as file:
            start = file.read(24)
        suffix, ras = os.path.splitext(path)[1].lower(), None
        if start.startswith(b"\x89HDF"):
            with open_file(path) as stored:
                matrix = _composite(hdf5_entries(stored))
        elif re.match(rb"(.\0\0\0|\0\0\x03.).{16}[A-Za-z]{4}", start, re.DOTALL):
            matrix = _composite(_from_matlab(path))
        elif start.startswith(b"\x1f\x8b") or suffix == ".nii":
            raise Unusable("is an image or a displacement field, not a linear transform")
        elif re.search(r'^\s*(\(Transform|Transform *=) +"', text := read_text(path), re.M):
            matrix = _from_elastix(os.fspath(path))
        elif (ras := foreign_transforms.from_text(text, suffix, fixed, moving)) is None:
            matrix = _composite(_from_text(text))
        if ras is None:
            ras = np.linalg.inv(_frame(moving)) @ LPS @ matrix @ LPS @ _frame(fixed)
        return invertible(ras)


def _composite(entries: list[Entry]) -> Array:
    return reduce(np.matmul, (lps_matrix(*entry) for entry in members(entries)))


def _from_elastix(path: str, depth: int = 0) -> Array:
    """Return the LPS matrix of a TransformParameters file, composed with its initial transforms."""
    text = re.sub(r"^\s*//.*", "", read_text(path), flags=re.M)
    fields: dict[str, Any] = {
        key: shlex.split(value.replace("\\", "/"))
        for key, value in re.findall(r"^\s*\((\w+)\s(.*?)\)\s*(?://.*)?$", text, re.M)
    }
    fields = fields or {key: np.ravel(value).tolist() for key, value in tomllib.loads(text).items()}

    def word(key: str, default: str = "") -> str:
        return str((fields.get(key) or [default])[0])

    kind, p = word("Transform"), np.array(fields.get("TransformParameters", []), float)
    fixed = np.array(fields.get("CenterOfRotationPoint", []), float)
    n = int(word("FixedImageDimension", str(len(fixed) or len(p))))
    if word("UseDirectionCosines").lower() == "false":
        raise Unusable("was made without the images' directions (UseDirectionCosines is false)")
    if kind not in (
        "TranslationTransform",
        "EulerTransform",
        "SimilarityTransform",
        "AffineTransform",
    ):
        raise Unusable(
            f"holds elastix's {kind[:60]}; only its translation, Euler, similarity and affine"
            " transforms are read. `transformix -def all` makes a field of any other"
        )
    kind = re.sub("^(Euler|Similarity)", rf"\g<1>{n}D", kind)
    fixed = np.append(fixed, [1] * (word("ComputeZYX").lower() == "true" and len(fixed) == 3))
    matrix = lps_matrix(f"{kind}_double_{n}_{n}", p, fixed)
    first = word("InitialTransformParametersFileName") or word("InitialTransformParameterFileName")
    if first in ("", "NoInitialTransform"):
        return matrix
    # The name is as elastix was given it, and the folder may have moved since.
    folder = os.path.dirname(path)
    places = os.path.join(folder, first), first, os.path.join(folder, os.path.basename(first))
    found = next(
        (at for at in places if os.path.isfile(at) and not os.path.samefile(at, path)), None
    )
    if found is None or depth > 30:
        raise Unusable(f"starts from {private(first)}, which is missing or leads back to it")
    start = _from_elastix(found, depth + 1)
    return matrix + start - np.eye(4) if word("HowToCombineTransforms") == "Add" else matrix @ start


def _frame(geometry: Geometry | None) -> Array:
    return np.eye(4) if geometry is None else geometry.to_itk


def _from_text(text: str) -> list[Entry]:
    found: list[dict[str, str]] = []
    for line in text.splitlines():
        key, _, value = (part.strip() for part in line.partition(":"))
        if key == "Transform":
            found.append({})
        if found:
            found[-1][key] = value
    return [
        (entry["Transform"], _numbers(entry, "Parameters"), _numbers(entry, "FixedParameters"))
        for entry in found
    ]


def _numbers(entry: dict[str, str], key: str) -> Array:
    try:
        return np.array([float(word) for word in entry.get(key, "").split()])
    except ValueError as error:
        raise Unusable(f"in its {key}: {error}") from None


def _from_matlab(path: PathLike) -> list[Entry]:
    """Read a MATLAB version 4 file, which has two columns of parameters for each transform."""
    with open(path, "rb") as file:
        stream = io.BytesIO(file.read(2**20))
    columns = []
    while head := stream.read(20):
        order = "<" if head[2:4] == b"\0\0" else ">"
        code, rows, width, _, length = struct.unpack(f"{order}5I", head)
        name = stream.read(length).rstrip(b"\0").decode("ascii")
        dtype = np.dtype(order + ("f4" if code % 100 == 10 else "f8"))
        data = stream.read(min(rows * width, 2**20) * dtype.itemsize)
        columns.append((name, np.frombuffer(data, dtype).astype(np.float64)))
        if columns[-1][1].size < rows * width:
            raise EOFError
    if len(columns) % 2:
        raise EOFError
    pairs = zip(columns[::2], columns[1::2], strict=True)
    return [(name, values, fixed) for (name, values), (_, fixed) in pairs]


def hdf5_entries(file: Any) -> list[Entry]:
    """Return the transforms in ITK's open HDF5 file.

    Their parameters are datasets, and not yet read.
    """
    groups, found = file.get("TransformGroup", {}), []
    for group in (groups[key] for key in sorted(groups, key=int)):
        spelt = "Tranform" if "TranformParameters" in group else "Transform"  # as in old ITK
        values, fixed = (group.get(spelt + name, ()) for name in ("Parameters", "FixedParameters"))
        found.append((group["TransformType"][0].decode(), values, np.array(fixed[:18], float)))
    return found


def members(entries: list[Entry]) -> list[Entry]:
    """Return the one transform of a file, or those of its composite.

    ITK applies the last one first.
    """
    if entries and entries[0][0].startswith("CompositeTransform"):
        entries = entries[1:]
    elif len(entries) > 1:
        raise Unusable(f"holds {len(entries)} separate transforms; one is needed")
    if not entries:
        raise Unusable("holds no ITK transform, nor one of elastix, FreeSurfer, MINC, FSL or AFNI")
    return entries


def invertible(matrix: Array) -> Array:
    if not np.all(np.abs(matrix) < 1e15) or np.linalg.cond(matrix[:3, :3]) > 1e12:
        raise Unusable("its matrix is singular or not finite")
    return matrix


def lps_matrix(name: str, p: Array, fixed: Array) -> Array:
    """Return the LPS matrix of x -> A (x - centre) + centre + translation."""
    # No linear transform has over 15 parameters, and a dataset may have millions.
    match, p = _NAME.fullmatch(name), np.asarray(p[:16], float)
    kind, n = (match[1], int(match[2])) if match else (name, 3)
    if kind.startswith("Centered") and len(p) > 2 * n:  # Their centre is among the parameters.
        kind, fixed = kind.removeprefix("Centered"), np.append(p[-2 * n : -n], fixed[n:])
        p = np.delete(p, np.s_[-2 * n : -n])
    elif kind == "ScaleLogarithmicTransform":
        kind, p = "ScaleTransform", np.exp(p)
    counts = dict.fromkeys(_MATRICES, n * n + n) | {
        "IdentityTransform": 0,
        "TranslationTransform": n,
        "ScaleTransform": n,
    }
    if n == 2:
        counts |= {"Euler2DTransform": 3, "Rigid2DTransform": 3, "Similarity2DTransform": 4}
    else:
        counts |= {"Euler3DTransform": 6, "QuaternionRigidTransform": 7} | _VERSORS
    if kind not in counts:
        raise Unusable(f"holds a {kind[:60]!r}, which is not a linear transform in 2D or 3D")
    if len(p) != counts[kind]:
        raise Unusable(f"its {kind} has {len(p)} parameters instead of {counts[kind]}")
    if len(fixed) < n and kind not in ("IdentityTransform", "TranslationTransform"):
        raise Unusable(f"its {kind} lacks the {n} fixed parameters that give its centre")

    linear: Array = np.eye(n)
    translation = np.zeros(n)
    if kind in _MATRICES:
        linear, translation = p[:-n].reshape(n, n), p[-n:]
    elif kind == "TranslationTransform":
        translation = p
    elif kind == "ScaleTransform":
        linear = np.diag(p)
    elif kind.endswith("2DTransform"):
        linear, translation = _rotation(2, p[-3])[:2, :2] * (p[0] if len(p) == 4 else 1), p[-2:]
    elif kind == "Euler3DTransform":
        x, y, z = (_rotation(axis, p[axis]) for axis in range(3))
        linear, translation = z @ y @ x if fixed[3:].any() else z @ x @ y, p[3:]
    elif kind == "QuaternionRigidTransform":
        linear, translation = _from_quaternion(p[:3], p[3]), p[4:]
    elif kind != "IdentityTransform":
        linear = _from_quaternion(p[:3], np.sqrt(max(0, 1 - p[:3] @ p[:3])))
        linear, translation = _stretched(linear, p[6:]), p[3:6] if len(p) > 3 else translation
    centre = fixed[:n] if len(fixed) >= n else np.zeros(n)
    matrix = np.eye(4)
    matrix[:n, :n], matrix[:n, 3] = linear, translation + centre - linear @ centre
    return matrix


def _stretched(rotation: Array, p: Array) -> Array:
    """Apply the scales and skews of a versor transform.

    Two of ITK's kinds add them to the rotation.
    """
    if len(p) < 2:
        return np.asarray(rotation * np.prod(p))
    if len(p) == 6:
        return np.asarray(rotation * p[:3] @ [[1, p[3], p[4]], [0, 1, p[5]], [0, 0, 1]])
    added = np.diag(p[:3] - 1)
    added[~np.eye(3, dtype=bool)] = p[3:] if len(p) > 3 else 0
    return np.asarray(rotation + added)


def _rotation(axis: int, angle: float) -> Array:
    return _from_quaternion(np.eye(3)[axis] * np.sin(angle / 2), np.cos(angle / 2))


def _from_quaternion(vector: Array, scalar: float) -> Array:
    cross = np.cross(np.eye(3), vector)
    return np.asarray(np.eye(3) + 2 * scalar * cross + 2 * cross @ cross)
