"""Inferring the geometry of an image whose file states none, and checking that two images overlap.

Files without a place in the world follow different habits: TIFF is LPS, and HDF5 RAS. So such an
image takes the place of the one that it goes with. Nothing here communicates.
"""

from dataclasses import replace

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.images import Image
from claire_mpi.io.voxels import Stated
from claire_mpi.text import sides


def place_like(image: Image, known: Geometry, owner: str) -> None:
    """Place a mask, a channel or a label map that goes with the image `owner`."""
    own = image.geometry
    if own.same_grid(known):
        return
    if _could_lie_on(image, known):
        image.move(replace(known, kind=own.kind), f"on the grid of {owner}")
    elif image.stated == Stated.NOTHING and not np.allclose(own.affine, known.affine):
        raise InputError(
            f"{image.name}: has no place in the world, so it must have the shape"
            f" {sides(known.file_shape)} of {owner}, not {sides(own.file_shape)}"
        )
    else:
        # A small grid within a large one is a region of interest. One of equal shape is not.
        fractions = _fraction_within(own, known), _fraction_within(known, own)
        if (min if own.shape == known.shape else max)(fractions) < 0.5:
            image.note(f"covers little of the grid of {owner}; compare their headers")


def place_pair(fixed: Image, moving: Image) -> None:
    """Infer the geometry of the image that states less of it from that of the
    other, where possible.
    """
    loose, firm = (fixed, moving) if fixed.stated < moving.stated else (moving, fixed)
    own, known = loose.geometry, firm.geometry
    if loose.stated == Stated.PLACE or own.same_grid(known):
        return
    if own.file_shape == known.file_shape and _could_lie_on(loose, known):
        affine, where = known.affine, f"on the grid of {firm.name}"
    elif loose.stated == Stated.NOTHING < firm.stated and own.kind == known.kind == "picture":
        affine, where = known.affine, f"in pixels of the size of those of {firm.name}"
    elif firm.stated < Stated.PLACE:
        signs = np.sign(np.diag(own.affine) * np.diag(known.affine))
        affine, where = np.diag(signs) @ own.affine, f"along the axes of {firm.name}"
    else:
        return
    if not np.allclose(affine, own.affine):
        # ITK will go on reading the file as before, and the warp must act on that.
        for_itk = None if own.kind == "array" else own.to_itk @ own.affine
        loose.move(replace(own, affine=affine, itk_affine=for_itk), where)


def _could_lie_on(image: Image, known: Geometry) -> bool:
    own = image.geometry
    if own.shape != known.shape:
        return False
    if own.kind == known.kind == "picture" and np.array_equal(known.affine, LPS):
        return True  # That one knows pixels alone.
    in_one_frame = image.stated == Stated.ORIGIN and np.allclose(own.directions, known.directions)
    if image.stated == Stated.PLACE or in_one_frame:
        return False
    return image.stated == Stated.NOTHING or np.allclose(own.spacing, known.spacing, 1e-3, 0)


def _fraction_within(inner: Geometry, outer: Geometry) -> float:
    lattice = (np.indices((8,) * inner.ndim).reshape(inner.ndim, -1).T + 0.5) / 8
    indices = np.column_stack([lattice * inner.shape - 0.5, np.ones(len(lattice))])
    return float(outer.holds(inner.to_world[:3] @ indices.T).mean())
