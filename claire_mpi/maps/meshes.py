"""Surface meshes, of which only the vertices are changed. Nothing here communicates.

Stored normals are dropped: they would no longer fit, and viewers make their own.
"""

import io
import os
import re
from collections.abc import Callable
from contextlib import redirect_stderr
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import LPS, Geometry, transformed
from claire_mpi.io.headers import hushed
from claire_mpi.io.voxels import Unusable, reading
from claire_mpi.kernels.library import Array

MESHIO = (".vtk", ".vtu", ".stl", ".ply", ".obj", ".off")
_FREESURFER = b"\xff\xff\xfe"
_SCANNER = 1  # NIfTI's code for the scanner's frame
_LIA = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
"""The axes of the volumes that FreeSurfer has conformed, and of its surfaces' own frame."""


@dataclass
class Mesh:
    """`vertices` (3, n) in RAS mm. `write(path, vertices, grid)` stores it with others.

    `grid` is that of the image which they now go with. The name must end in one of `suffixes`.
    """

    vertices: Array
    write: Callable[[Path, Array, Geometry], None]
    suffixes: tuple[str, ...]
    notices: list[str] = field(default_factory=list)

    def check_name(self, output: str | os.PathLike[str]) -> None:
        name = os.fspath(output).lower()
        if self.suffixes and not name.endswith(self.suffixes):
            raise InputError(f"{output}: this mesh's name must end in {', '.join(self.suffixes)}")
        if not self.suffixes and name.endswith((".gii", ".nii", ".gz", *MESHIO)):
            raise InputError(f"{output}: a FreeSurfer surface stays one; name it like lh.moved")

    def save(self, output: str | os.PathLike[str], vertices: Array, grid: Geometry) -> None:
        """Atomically. The libraries write by name, so they get a folder to do it in."""
        from claire_mpi.io.storage.output import write_bytes, writing

        with writing(output), TemporaryDirectory() as folder:
            draft = Path(folder, f"mesh{Path(output).suffix.lower()}")
            try:
                self.write(draft, vertices, grid)
            except OSError:
                raise
            except Exception as error:  # meshio has many kinds for what a format cannot hold.
                raise InputError(f"{output}: cannot hold this mesh ({error})") from None
            write_bytes(output, draft.read_bytes())


def is_mesh(path: str | os.PathLike[str]) -> bool:
    if Path(path).suffix.lower() in (".gii", *MESHIO):
        return True
    if not os.path.isfile(path):
        return False
    with reading(path), open(path, "rb") as file:
        return file.read(3) == _FREESURFER


def read_mesh(path: str | os.PathLike[str], space: str) -> Mesh:
    """`space` is the frame of the formats that state none."""
    path = Path(path)
    with reading(path), hushed():
        content, suffix = path.read_bytes(), path.suffix.lower()
        if content.startswith(_FREESURFER):
            mesh = _freesurfer(path)
        elif suffix == ".gii":
            mesh = _gifti(path)
        else:
            # 3D Slicer leaves this in a comment.
            stated = re.search(rb"SPACE=(RAS|LPS)", content[:1000])
            if stated and (frame := stated[1].decode().lower()) != space:
                raise Unusable(f"says that its points are {frame.upper()}; pass --space {frame}")
            _check_head(content, suffix)
            signs = np.diag(LPS)[:3] if space == "lps" else np.ones(3)
            polydata = suffix == ".vtk" and re.search(rb"DATASET\s+POLYDATA", content[:1000])
            mesh = _polydata(content, signs) if polydata else _meshio(path, signs)
        if not mesh.vertices.size or not np.isfinite(mesh.vertices).all():
            raise Unusable("holds no vertices, or some that are not finite")
    return mesh


def _check_head(content: bytes, suffix: str) -> None:
    if suffix == ".vtk" and re.search(rb"DATASET\s+STRUCTURED_POINTS", content[:1000]):
        raise Unusable("is an image, and VTK is read for meshes only; save it as NRRD or MetaImage")
    # meshio would wait for ever for the rest of these headers.
    if suffix == ".ply" and not re.search(rb"^\s*end_header\s*$", content, re.M):
        raise EOFError
    if suffix == ".off" and not re.search(rb"\n\s*[^#\s]", content):
        raise EOFError


def _freesurfer(path: Path) -> Mesh:
    from nibabel import freesurfer

    vertices, faces, volume, stamp = freesurfer.read_geometry(path, True, True)
    placed = str(volume.get("valid", "")).startswith("1")
    notices = [] if placed else ["names no volume, so its vertices are taken as scanner RAS"]

    def to_scanner(volume: dict[str, Any]) -> Array:
        matrix = np.eye(4)
        if placed:
            matrix[:3, :3] = np.transpose([volume[f"{axis}ras"] for axis in "xyz"]) @ _LIA.T
            matrix[:3, 3] = volume["cras"]
        return matrix

    def write(output: Path, moved: Array, grid: Geometry) -> None:
        own, sizes = dict(volume), np.linalg.norm(grid.affine[:3, :3], axis=0)
        if placed and grid.ndim == 3 and np.allclose(grid.affine[:3, :3] / sizes, _LIA, atol=1e-4):
            # FreeSurfer takes a surface to be in the frame of its subject's conformed volume.
            centre = grid.affine[:3] @ [*np.divide(grid.file_shape, 2), 1]
            own |= {"volume": grid.file_shape, "voxelsize": sizes, "cras": centre, "filename": "-"}
            own |= dict(zip(("xras", "yras", "zras"), _LIA.T, strict=True))
        moved = transformed(np.linalg.inv(to_scanner(own)), moved)
        freesurfer.write_geometry(output, moved.T, faces, stamp, own if placed else None)

    return Mesh(transformed(to_scanner(volume), vertices.T), write, (), notices)


def _gifti(path: Path) -> Mesh:
    import nibabel

    image = nibabel.GiftiImage.from_filename(path)
    sets = image.get_arrays_from_intent("pointset")
    if len(sets) != 1:
        raise Unusable("holds no surface; values on vertices stay as they are when those move")
    points, notices = sets[0], []
    system, vertices = points.coordsys, np.array(points.data, float).T
    centre = [float(points.meta.get(f"VolGeomC_{axis}", 0)) for axis in "RAS"]
    if system is not None and system.xformspace == _SCANNER != system.dataspace:
        vertices = transformed(np.reshape(system.xform, (4, 4)), vertices)
    elif any(centre) and (system is None or system.dataspace != _SCANNER):
        notices.append(
            "its vertices are taken as scanner RAS; if they are FreeSurfer's own, convert the"
            " surface with `mris_convert --to-scanner`, or move the original"
        )

    def write(output: Path, moved: Array, grid: Geometry) -> None:
        points.data = moved.T.astype(points.data.dtype)
        points.coordsys = nibabel.gifti.GiftiCoordSystem(_SCANNER, _SCANNER, np.eye(4))
        for key in [key for key in points.meta if key.startswith(("VolGeom", "SurfaceCenter"))]:
            del points.meta[key]
        image.remove_gifti_data_array_by_intent("vector")
        output.write_bytes(image.to_bytes())

    return Mesh(vertices, write, (".gii",), notices)


def _polydata(content: bytes, signs: Array) -> Mesh:
    """VTK's legacy surfaces and tracts, which meshio does not read."""
    binary = content.split(b"\n", 3)[2].strip().upper() == b"BINARY"
    found = re.search(rb"\nPOINTS +(\d+) +(float|double) *\r?\n", content)
    if found is None:
        raise Unusable("holds no POINTS of type float or double")
    count = 3 * int(found[1])

    def numbers(text: bytes, start: int, kind: bytes, count: int) -> tuple[Array, bytes]:
        """Those that begin at `start`, and what follows them."""
        dtype = np.dtype(">f4" if kind == b"float" else ">f8")
        if binary:
            return np.frombuffer(text, dtype, count, start), text[start + count * dtype.itemsize :]
        words = text[start:].split(None, count)
        return np.array(words[:count], dtype), b"\n" + b"".join(words[count:])

    values, rest = numbers(content, found.end(), found[2], count)
    # Each list of normals is as long as the POINT_DATA or CELL_DATA that it stands under.
    while normals := re.search(rb"\nNORMALS +\S+ +(float|double) *\r?\n", rest):
        above = rest[: normals.start()]
        length = int(re.findall(rb"(?:POINT|CELL)_DATA +(\d+)", above)[-1])
        below = numbers(rest, normals.end(), normals[1], 3 * length)[1]
        rest = above + re.sub(rb"\A\s*METADATA.*?\r?\n\r?\n", b"\n", below, flags=re.DOTALL)

    def write(output: Path, moved: Array, grid: Geometry) -> None:
        rows = (moved.T * signs).astype(values.dtype)
        text = io.BytesIO()
        if not binary:
            np.savetxt(text, rows, "%.9g")
        points = rows.tobytes() if binary else text.getvalue().rstrip()
        output.write_bytes(content[: found.end()] + points + rest)

    return Mesh((values.reshape(count // 3, 3) * signs).T, write, (".vtk",))


def _meshio(path: Path, signs: Array) -> Mesh:
    def library(name: Path) -> Any:
        # meshio.read itself would end the process on a damaged file.
        return import_module(f"meshio{name.suffix.lower()}")

    with redirect_stderr(io.StringIO()):
        mesh = library(path).read(os.fspath(path))
    for name in ("nx", "ny", "nz", "obj:vn", "Normals"):
        mesh.point_data.pop(name, None)
    for name in ("facet_normals", "Normals"):
        mesh.cell_data.pop(name, None)
    # VTK's arrays come big-endian, which the other writers do not take.
    for block in mesh.cells:
        block.data = _native(block.data)
    mesh.point_data = {name: _native(values) for name, values in mesh.point_data.items()}
    points = np.array(mesh.points, float).reshape(len(mesh.points), -1)[:, :3]

    def write(output: Path, moved: Array, grid: Geometry) -> None:
        mesh.points = (moved.T * signs).astype(np.promote_types(mesh.points.dtype, np.float32))
        how = {"binary": True} if output.suffix.lower() == ".stl" else {}
        if output.suffix.lower() == ".stl" and "triangle" not in mesh.cells_dict:
            raise Unusable("STL holds triangles alone, and this mesh has none")
        with redirect_stderr(io.StringIO()), hushed():
            library(output).write(os.fspath(output), mesh, **how)

    return Mesh((np.pad(points, [(0, 0), (0, 3 - points.shape[1])]) * signs).T, write, MESHIO)


def _native(values: Array) -> Array:
    return values.astype(values.dtype.newbyteorder("="), copy=False)
