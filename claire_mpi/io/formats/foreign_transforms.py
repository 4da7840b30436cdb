"""Linear transforms of FreeSurfer, MINC, FSL and AFNI, as RAS matrices from fixed to moving."""

import re
from collections.abc import Callable

import numpy as np

from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.voxels import Unusable
from claire_mpi.kernels.library import Array
from claire_mpi.text import flag

_FLIRT = re.compile(r"(?:(?:\S+  ){4}\n){4}\s*")  # two spaces after every number


def from_text(
    text: str, suffix: str, fixed: Geometry | None, moving: Geometry | None
) -> Array | None:
    """Return the matrix in a text, or None if the text is of none of these formats."""
    body = re.sub(r"[#%].*", "", text)
    words = body.split()
    if re.search(r"^\s*nxforms\s*=", body, re.M):
        # NiTransforms states the two grids the wrong way round.
        return _from_lta(body, *((None, None) if "by NiTransforms" in text else (fixed, moving)))
    if text.startswith("MNI Transform File"):
        return _from_mni(body)
    if suffix == ".dat" and len(words) in (20, 21):
        _require(fixed, moving, "FreeSurfer's register.dat")
        return _from_frames(_matrix(words[4:20]), _surface_frame, fixed, moving)
    if not words or not all(re.fullmatch(r"[-+.\deE]+", word) for word in words):
        return None
    if suffix == ".1d" or "DICOM-to-DICOM" in text:
        if len(words) not in (12, 16):
            raise Unusable(
                f"holds {len(words)} numbers, where one AFNI matrix has 12; give a file of"
                " -1Dmatrix_save, and none of -1Dparam_save"
            )
        if _holds_parameters(text, body):
            raise Unusable(
                "holds AFNI's motion parameters (-1Dparam_save or -1Dfile), not a matrix;"
                " give the file of -1Dmatrix_save"
            )
        return _from_frames(_matrix(words), _cardinal_frame, fixed, moving)
    if len(words) == 16 and (
        suffix in (".fsl", ".flirt") or _FLIRT.fullmatch(text) and suffix != ".ras"
    ):
        _require(fixed, moving, "FSL's matrix")
        return _from_frames(np.linalg.inv(_matrix(words)), _fsl_frame, fixed, moving)
    if len(words) in (12, 16) and suffix == ".ras":
        return _matrix(words)
    raise Unusable(
        "holds a bare matrix, which states neither axes nor direction. End its name in .fsl if it"
        " is FSL's, in .1D if AFNI's, or in .ras if it takes fixed to moving RAS millimetres, as"
        " greedy's and NiftyReg's do"
    )


def _holds_parameters(text: str, body: str) -> bool:
    """Recognise parameters: 3dAllineate's end in three scales and three shears;
    3dvolreg has six a row.
    """
    rows = [line.split() for line in body.splitlines() if line.strip()]
    if re.search("x-shift|3dAllineate parameters", text) or len(rows[0]) == 6:
        return True
    values = np.array(body.split()[:12], float)
    typical = (np.abs(values[6:] - [1, 1, 1, 0, 0, 0]) < 0.5).all()
    return bool(typical and np.linalg.cond(values.reshape(3, 4)[:, :3]) > 1.5)


def _matrix(words: list[str]) -> Array:
    matrix = np.eye(4)
    matrix.flat[: len(words)] = [float(word) for word in words]
    if len(words) not in (12, 16) or not np.allclose(matrix[3], [0, 0, 0, 1], atol=1e-4):
        raise Unusable("its matrix is not affine: three rows of four, and perhaps 0 0 0 1")
    if not np.isfinite(matrix).all() or not np.linalg.det(matrix):
        raise Unusable("its matrix is singular or not finite")
    matrix[3] = 0, 0, 0, 1
    return matrix


def _require(fixed: Geometry | None, moving: Geometry | None, kind: str) -> None:
    if fixed is None or moving is None:
        raise Unusable(
            f"is {kind}, which has a meaning only beside its two images; give it to register as"
            f" {flag('--initial')}, and use the result"
        )


def _from_frames(
    matrix: Array,
    frame: Callable[[Geometry], Array],
    fixed: Geometry | None,
    moving: Geometry | None,
) -> Array:
    """Return in RAS a `matrix` that leads from the fixed image's `frame` to the moving one's."""
    one, two = (
        LPS if grid is None else frame(grid) @ np.linalg.inv(grid.affine)
        for grid in (fixed, moving)
    )
    return np.asarray(np.linalg.inv(two) @ matrix @ one)


def _sides(geometry: Geometry) -> tuple[Array, Array]:
    return np.array([*geometry.file_shape, 1][:3]), np.linalg.norm(geometry.affine[:3, :3], axis=0)


def _fsl_frame(geometry: Geometry) -> Array:
    """Return FSL's frame: mm along the voxel axes, the first reversed unless
    the file is radiological.
    """
    shape, spacing = _sides(geometry)
    frame = np.diag([*spacing, 1])
    if np.linalg.det(geometry.affine) > 0 and geometry.space:
        frame[0] = -spacing[0], 0, 0, (shape[0] - 1) * spacing[0]
    return frame


def _surface_frame(geometry: Geometry) -> Array:
    shape, spacing = _sides(geometry)
    frame = np.diag([*spacing, 1])
    frame[:3, 3] = -spacing * shape / 2
    return np.asarray(frame[[0, 2, 1, 3]] * [[-1], [1], [-1], [1]])


def _cardinal_frame(geometry: Geometry) -> Array:
    """Return AFNI's frame: LPS, with an oblique image rotated onto the nearest axes."""
    axes, frame = geometry.affine[:3, :3], geometry.affine.copy()
    frame[:3, :3] = np.trunc(axes / np.abs(axes).max(axis=0)) * _sides(geometry)[1]
    return np.asarray(LPS @ frame)


def _from_mni(body: str) -> Array:
    """Read an MNI transform, which leads from the moving image to the fixed one."""
    if re.findall(r"Transform_Type\s*=\s*(\w+)", body) != ["Linear"]:
        raise Unusable("is an MNI transform that is not one linear matrix")
    matrix = _matrix(body.partition("Linear_Transform")[2].strip(" =\n").partition(";")[0].split())
    return matrix if re.search(r"Invert_Flag\s*=\s*True", body) else np.linalg.inv(matrix)


def _from_lta(body: str, fixed: Geometry | None, moving: Geometry | None) -> Array:
    """Read an LTA, which leads from its source to its destination.

    Its grids tell which image is which.
    """
    kind, count = (re.search(rf"^\s*{key}\s*=\s*(\S+)", body, re.M) for key in ("type", "nxforms"))
    rows = re.search(r"^\s*1\s+4\s+4\s+((?:\S+\s+){16})", body + "\n", re.M)
    if not (kind and count and rows):
        raise EOFError
    if count[1] != "1" or kind[1] not in ("0", "1"):
        raise Unusable(
            f"is an LTA of {count[1]} transforms of type {kind[1]}; one of type 0 or 1 is read, as"
            " `lta_convert --outlta` writes it"
        )
    matrix, (source, target) = _matrix(rows[1].split()), (_grid(body, r) for r in ("src", "dst"))
    if kind[1] == "0":
        if source is None or target is None:
            raise Unusable("leads from voxels to voxels, but does not state both grids")
        matrix = target.affine @ matrix @ np.linalg.inv(source.affine)

    def matches(*grids: Geometry | None) -> int:
        pairs = zip((source, target), grids, strict=True)
        return sum(bool(stated and grid and stated.same_grid(grid)) for stated, grid in pairs)

    return matrix if matches(fixed, moving) == 2 > matches(moving, fixed) else np.linalg.inv(matrix)


def _grid(body: str, role: str) -> Geometry | None:
    lines = body.partition(f"{role} volume info")[2].partition("dst volume info")[0]
    fields = {key: value.split() for key, value in re.findall(r"^\s*(\w+)\s*=(.*)", lines, re.M)}
    if fields.get("valid") != ["1"]:
        return None
    shape, sizes, *axes, centre = (
        np.array(fields[key], float)
        for key in ("volume", "voxelsize", "xras", "yras", "zras", "cras")
    )
    affine = np.eye(4)
    affine[:3, :3] = np.transpose(axes) * sizes
    affine[:3, 3] = centre - affine[:3, :3] @ shape / 2
    return Geometry(tuple(shape), affine)
