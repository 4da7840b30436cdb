"""Surface meshes, of which only the vertices are changed. Nothing here communicates."""

import os
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.io.formats import models
from claire_mpi.io.geometry import LPS, Geometry, transformed
from claire_mpi.io.headers import hushed
from claire_mpi.io.voxels import Unusable, reading
from claire_mpi.kernels.library import Array
from claire_mpi.text import flag

_FREESURFER = b"\xff\xff\xfe"
_REAL_RAS = struct.pack(">2i", 2, 1)  # useRealRAS: the vertices are in the scanner's frame
_SCANNER = 1  # NIfTI's code for the scanner's frame
_LIA = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
"""The axes of the volumes that FreeSurfer has conformed, and of its surfaces' own frame."""


@dataclass
class Mesh:
    """A mesh with `vertices` (3, n) in RAS mm. `write(path, vertices, grid)` stores it with new
    ones.

    `grid` is that of the image which they now go with. The name must end in one of `suffixes`.
    The `lossy` ones among them may not keep all that it holds.
    """

    vertices: Array
    write: Callable[[Path, Array, Geometry], None]
    suffixes: tuple[str, ...]
    notices: list[str] = field(default_factory=list)
    lossy: tuple[str, ...] = ()

    def check_name(self, output: str | os.PathLike[str]) -> None:
        name = os.fspath(output).lower()
        if self.suffixes and not name.endswith(self.suffixes):
            raise InputError(f"{output}: this mesh's name must end in {', '.join(self.suffixes)}")
        if not self.suffixes and name.endswith((".gii", ".nii", ".gz", *models.SUFFIXES)):
            raise InputError(f"{output}: a FreeSurfer surface stays one; name it like lh.moved")
        if name.endswith(self.lossy):
            self.notices.append("another format may lose its colours, textures and values")

    def save(self, output: str | os.PathLike[str], vertices: Array, grid: Geometry) -> None:
        """Write the mesh atomically. The libraries write by name, so they get a
        temporary folder.
        """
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
    if Path(path).suffix.lower() in (".gii", *models.SUFFIXES):
        return True
    if not os.path.isfile(path):
        return False
    with reading(path), open(path, "rb") as file:
        return file.read(3) == _FREESURFER


def read_mesh(path: str | os.PathLike[str], space: str) -> Mesh:
    """Read a mesh. `space` is the frame of the formats that state none."""
    path = Path(path)
    with reading(path), hushed():
        content, suffix = path.read_bytes(), path.suffix.lower()
        if content.startswith(_FREESURFER):
            mesh = _freesurfer(path, content)
        elif suffix == ".gii":
            mesh = _gifti(path)
        else:
            mesh = _model(content, suffix, space)
        if not mesh.vertices.size or not np.isfinite(mesh.vertices).all():
            raise Unusable("holds no vertices, or some that are not finite")
    return mesh


def _freesurfer(path: Path, content: bytes) -> Mesh:
    from nibabel import freesurfer

    vertices, faces, volume, stamp = freesurfer.read_geometry(path, True, True)
    start = content.index(b"\n", content.index(b"\n") + 1) + 9  # after the stamp and two counts
    rest = content[start + 4 * vertices.size :]
    if rest[4 * faces.size :].startswith(_REAL_RAS):

        def edit(output: Path, moved: Array, grid: Geometry) -> None:
            output.write_bytes(content[:start] + moved.T.astype(">f4").tobytes() + rest)

        return Mesh(vertices.T, edit, ())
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
        if not placed:
            output.write_bytes(output.read_bytes() + _REAL_RAS)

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


def _model(content: bytes, suffix: str, space: str) -> Mesh:
    model = models.read(content, suffix)
    if model.space not in (None, space):
        frame = str(model.space)
        raise Unusable(f"says that its points are {frame.upper()}; pass {flag('--space', frame)}")
    signs = np.diag(LPS)[:3] if space == "lps" else np.ones(3)

    def write(output: Path, moved: Array, grid: Geometry) -> None:
        with hushed():
            output.write_bytes(models.written(model, suffix, output.suffix, moved.T * signs, space))

    others = [other for other in models.SUFFIXES if other != suffix and model.converted]
    lossy = tuple(others) if model.rich else ()
    return Mesh((model.points * signs).T, write, (suffix, *others), lossy=lossy)
