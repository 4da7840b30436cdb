"""Linear transforms as ITK, ANTs and greedy store them.

They take a point of the fixed image to the moving image. The files are in LPS millimetres; all that
is passed in and out here is RAS.
"""

import io
import os
import re
import struct

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.storage.hdf5 import open_file
from claire_mpi.io.storage.output import PathLike, write_bytes
from claire_mpi.io.voxels import Unusable, reading
from claire_mpi.kernels.library import Array
from claire_mpi.text import read_text

Entry = tuple[str, Array, Array]
"""A transform in a file: the name of its class, its parameters and its fixed parameters."""


_NAME = re.compile(r"(\w+?)_(?:double|float)_([23])(?:_\2)?")
_MATRICES = ("AffineTransform", "MatrixOffsetTransformBase", "Rigid3DTransform")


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
    """The 4 x 4 RAS matrix of a linear ITK transform, or of a composite of such. Not collective.

    A 2D transform leaves z as it is. The geometries serve as in `write_transform`.
    """
    with reading(path), np.errstate(all="ignore"):
        with open(path, "rb") as file:
            start = file.read(24)
        if start.startswith(b"\x89HDF"):
            entries = _from_hdf5(path)
        elif re.match(rb"(.\0\0\0|\0\0\x03.).{16}[A-Za-z]{4}", start, re.DOTALL):
            entries = _from_matlab(path)
        elif start.startswith(b"\x1f\x8b") or os.fspath(path).lower().endswith(".nii"):
            raise Unusable("is an image or a displacement field, not a linear transform")
        else:
            entries = _from_text(read_text(path))
        if entries and entries[0][0].startswith("CompositeTransform"):
            entries = entries[1:]
        elif len(entries) > 1:
            raise Unusable(f"holds {len(entries)} separate transforms; one is needed")
        if not entries:
            raise Unusable(
                "holds no ITK transform. A bare matrix does not say its frame or direction;"
                " convert it, for example with `c3d_affine_tool ... -oitk`"
            )
        matrix = np.eye(4)
        for entry in entries:  # ITK applies the last one first.
            matrix = matrix @ _matrix(*entry)
        if not np.all(np.abs(matrix) < 1e15) or np.linalg.cond(matrix[:3, :3]) > 1e12:
            raise Unusable("its matrix is singular or not finite")
    return np.asarray(np.linalg.inv(_frame(moving)) @ LPS @ matrix @ LPS @ _frame(fixed))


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
    """MATLAB version 4: for each transform, a column of parameters and one of fixed ones."""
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


def _from_hdf5(path: PathLike) -> list[Entry]:
    def values(group: dict[str, Array], name: str) -> Array:
        # Old versions of ITK misspelt the names. No linear transform has over 15 parameters.
        found = group.get(f"Transform{name}", group.get(f"Tranform{name}", np.zeros(0)))
        return np.asarray(found[:16], np.float64)

    with open_file(path) as file:
        groups = file.get("TransformGroup", {})
        return [
            (g["TransformType"][0].decode(), values(g, "Parameters"), values(g, "FixedParameters"))
            for g in (groups[key] for key in sorted(groups, key=int))
        ]


def _matrix(name: str, p: Array, fixed: Array) -> Array:
    """The LPS matrix of x -> A (x - centre) + centre + translation."""
    match = _NAME.fullmatch(name)
    kind, n = (match[1], int(match[2])) if match else (name, 3)
    counts = dict.fromkeys(_MATRICES, n * n + n) | {
        "IdentityTransform": 0,
        "TranslationTransform": n,
        "ScaleTransform": n,
    }
    if n == 2:
        counts |= {"Euler2DTransform": 3, "Rigid2DTransform": 3, "Similarity2DTransform": 4}
    else:
        counts |= {"Euler3DTransform": 6, "VersorTransform": 3, "VersorRigid3DTransform": 6}
        counts |= {"Similarity3DTransform": 7, "QuaternionRigidTransform": 7}
    if kind not in counts:
        raise Unusable(
            f"holds a {kind[:60]!r}; only affine, rigid, similarity, scale and translation"
            " transforms are read"
        )
    if len(p) != counts[kind]:
        raise Unusable(f"its {kind} has {len(p)} parameters instead of {counts[kind]}")
    if len(fixed) < n and kind not in ("IdentityTransform", "TranslationTransform"):
        raise Unusable(f"its {kind} lacks the {n} fixed parameters that give its centre")

    linear: Array = np.eye(n)
    shift = np.zeros(n)
    if kind in _MATRICES:
        linear, shift = p[:-n].reshape(n, n), p[-n:]
    elif kind == "TranslationTransform":
        shift = p
    elif kind == "ScaleTransform":
        linear = np.diag(p)
    elif kind.endswith("2DTransform"):
        linear, shift = _rotation(2, p[-3])[:2, :2] * (p[0] if len(p) == 4 else 1), p[-2:]
    elif kind == "Euler3DTransform":
        x, y, z = (_rotation(axis, p[axis]) for axis in range(3))
        linear, shift = z @ y @ x if fixed[3:].any() else z @ x @ y, p[3:]
    elif kind == "QuaternionRigidTransform":
        linear, shift = _from_quaternion(p[:3], p[3]), p[4:]
    elif kind != "IdentityTransform":
        linear = _from_quaternion(p[:3], np.sqrt(max(0, 1 - p[:3] @ p[:3])))
        linear, shift = linear * (p[6] if len(p) == 7 else 1), p[3:6] if len(p) > 3 else shift
    centre = fixed[:n] if len(fixed) >= n else np.zeros(n)
    matrix = np.eye(4)
    matrix[:n, :n], matrix[:n, 3] = linear, shift + centre - linear @ centre
    return matrix


def _rotation(axis: int, angle: float) -> Array:
    return _from_quaternion(np.eye(3)[axis] * np.sin(angle / 2), np.cos(angle / 2))


def _from_quaternion(vector: Array, scalar: float) -> Array:
    cross = np.cross(np.eye(3), vector)
    return np.asarray(np.eye(3) + 2 * scalar * cross + 2 * cross @ cross)
