"""Reorientation of tensors and vectors with the tissue. Nothing here communicates.

A vector keeps its length. A tensor keeps its eigenvalues, its first axis follows the tissue, and
its second stays in the plane of the first two: the preservation of principal direction of
Alexander et al. (2001). Unlike the map's mean rotation, that is right under shear too.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import LPS, Geometry, nearest_orthogonal
from claire_mpi.io.images import Image
from claire_mpi.io.metadata import RAS_DISPLACEMENT, SYMMETRIC_MATRIX, VECTOR
from claire_mpi.io.voxels import Stated
from claire_mpi.kernels.library import Array
from claire_mpi.maps.choices import COMPONENTS
from claire_mpi.text import flag

Reorientation = Callable[[Array, Array], Array]
"""(components (F, ...), the map's derivative (3, 3, ...) in RAS) -> the reoriented components."""

_INTENTS = {SYMMETRIC_MATRIX: "tensors", VECTOR: "lps-vectors", RAS_DISPLACEMENT: "ras-vectors"}
_NRRD = {
    "nrrd-vectors": ("nrrd", "x y z"),
    "3d-symmetric-matrix": ("nrrd", "xx xy xz yy yz zz"),
    "3d-masked-symmetric-matrix": ("nrrd", "- xx xy xz yy yz zz"),
    "3d-matrix": ("nrrd", "xx xy xz yx yy yz zx zy zz"),
}
"""NRRD's kinds, which are read in their measurement frame and written in LPS. "-" is a scalar."""
_BATCH = 2**16


def kind_of(image: Image, given: str | None) -> str:
    """Return the kind of an image's frames, as the user names it or else as its header does."""
    kind = _INTENTS.get(image.metadata.intent)
    # ITK calls any image of several channels a vector image.
    vectors = image.geometry.ndim <= image.frames <= 3 and image.dtype.kind == "f"
    theirs = image.metadata.native.get("nrrd", "")
    if given or kind == "tensors" or (kind and vectors):
        return given or ("nrrd-vectors" if theirs and kind == "lps-vectors" else str(kind))
    if theirs in _NRRD and image.frames == len(_NRRD[theirs][1].split()):
        return str(theirs)
    what = {3: "vectors", 6: "tensors", 9: "tensors"}.get(image.frames)
    may_be = image.dtype.kind != "u" and not image.metadata.names
    if "matrix" in theirs and image.frames > 1:
        image.note(f"its tensors, of the kind {theirs}, are moved but not reoriented")
    elif what and may_be and image.stated == Stated.PLACE and image.geometry.ndim == 3:
        image.note(
            f"its {image.frames} volumes are moved one by one; if they are {what}, name their"
            f" kind with {flag('--components')} to have them reoriented"
        )
    return "scalars"


def reorientation(kind: str, image: Image, output: Geometry) -> Reorientation | None:
    """Return the function that reorients `image`'s components, once they are sampled on `output`.

    The image's metadata are given the axes along which the components will then be measured.
    """
    if kind == "scalars":
        return None
    frame, order = (COMPONENTS | _NRRD)[kind]
    kept = order.count("-")
    entries = [["xyz".index(axis) for axis in name] for name in order.split()[kept:]]
    plane = [entry for entry in entries if 2 not in entry]
    if image.geometry.ndim == 2 and image.frames == len(plane):
        entries = plane
    if image.frames != kept + len(entries) or image.colour:
        raise InputError(
            f"{image.name}: has {image.frames} volumes, but {kind} have {len(entries)} ({order});"
            f" pass {flag('--components', 'scalars')} to move them without reorienting"
        )
    n = 2 if entries is plane else 3
    source, target = (_axes(frame, grid)[:, :n] for grid in (image.geometry, output))
    if frame == "nrrd":
        source = np.array(image.metadata.native["components"])[:, :n]
    axes = {"components": _axes(frame, output).tolist()}
    image.metadata = replace(image.metadata, native=image.metadata.native | axes)
    places = tuple(np.transpose(entries))

    def reorient(components: Array, jacobian: Array) -> Array:
        flat, slopes = components[kept:].reshape(len(entries), -1), jacobian.reshape(3, 3, -1)
        reoriented = np.zeros_like(flat)
        wanted = np.flatnonzero(flat.any(axis=0))
        for first in range(0, len(wanted), _BATCH):
            part = wanted[first : first + _BATCH]
            derivative = source.T @ np.moveaxis(slopes[..., part], -1, 0) @ target
            # In a fold no direction is better than another.
            derivative[np.abs(np.linalg.det(derivative)) < 1e-12] = np.eye(n)
            values = flat[:, part].T.astype(float)
            if len(places) == 1:
                reoriented[:, part] = _vectors(derivative, values).T
            else:
                reoriented[:, part] = _tensors(derivative, values, *places).T
        return np.concatenate([components[:kept], reoriented.reshape(components[kept:].shape)])

    return reorient


def _axes(frame: str, geometry: Geometry) -> Array:
    """Return the RAS directions along which components are measured, as columns."""
    if frame in ("ras", "lps", "nrrd"):
        return np.array(np.eye(3) if frame == "ras" else LPS[:3, :3])
    axes = geometry.affine[:3, :3]
    directions = nearest_orthogonal(axes / np.linalg.norm(axes, axis=0))
    flipped = frame == "fsl" and np.linalg.det(axes) > 0
    return np.asarray(directions * [-1 if flipped else 1, 1, 1])


def _vectors(derivative: Array, vectors: Array) -> Array:
    carried = np.linalg.solve(derivative, vectors[..., None])[..., 0]
    lengths = [np.linalg.norm(v, axis=1, keepdims=True) for v in (vectors, carried)]
    return np.asarray(carried * lengths[0] / lengths[1])


def _tensors(derivative: Array, entries: Array, rows: Array, columns: Array) -> Array:
    tensors = np.empty(derivative.shape)
    tensors[:, rows, columns] = tensors[:, columns, rows] = entries
    values, axes = np.linalg.eigh(tensors)
    axes = np.linalg.qr(np.linalg.solve(derivative, axes[..., ::-1]))[0]
    return np.asarray((axes * values[:, None, ::-1] @ axes.swapaxes(1, 2))[:, rows, columns])
