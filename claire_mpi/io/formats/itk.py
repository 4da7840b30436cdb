"""Displacement fields as ITK, ANTs and greedy read them.

They take a point of the fixed image to the moving image. The files are in LPS millimetres; what is
passed in here is RAS.
"""

import os
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.storage.output import PathLike, atomic
from claire_mpi.io.writers import write_stream
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.layout import Layout


def write_displacement(
    path: PathLike,
    layout: Layout,
    ras_displacement: Iterable[Array],
    geometry: Geometry,
    target: Geometry | None = None,
) -> None:
    """Write the map x -> x + d(x) on `geometry` as a NIfTI vector image. Collective and atomic.

    `ras_displacement` yields this rank's blocks of d along x, y and z. Name as `target` the image
    that the map points into: where ITK places a file otherwise than we do (`itk_affine`), the
    field is written for ITK's placement, so that it acts rightly on the user's own files.
    """
    name = os.fspath(path).lower()
    if not name.endswith((".nii", ".nii.gz")):
        raise InputError(f"{path}: the name of a displacement field must end in .nii.gz or .nii")
    ndim = max(geometry.itk_ndim, (target or geometry).itk_ndim)
    source_frame, target_frame = geometry.to_itk, (target or geometry).to_itk
    shape = (*geometry.file_shape, 1)[:3]
    # ITK takes a field with one slice for a 2D image, and then cannot apply its three components.
    copies = 2 if ndim == 3 and shape[2] == 1 else 1
    grid = Geometry((*shape[:2], copies * shape[2]), source_frame @ geometry.affine)

    def header(frames: int) -> bytes:
        from claire_mpi.io.formats import nifti

        fields = nifti.make_header(grid, np.dtype(np.float32), (1, ndim))
        fields.set_intent("vector")
        return bytes(fields.binaryblock) + bytes(4)

    def components() -> Iterator[Array]:
        if geometry.itk_affine is None and (target is None or target.itk_affine is None):
            negated = np.empty(layout.local_shape, np.float32)
            for axis, block in enumerate(ras_displacement):
                yield np.negative(block, out=negated) if axis < 2 else _single(block)
            return
        # In ITK's frames the displacement is T (x + d) - S x.
        blocks, indices = list(ras_displacement), np.ogrid[layout.slices]
        shifts = LPS @ (target_frame - source_frame) @ geometry.to_world
        for weights, shift in zip((LPS @ target_frame)[:3], shifts, strict=False):
            moved = sum(w * block for w, block in zip(weights, blocks, strict=False))
            yield _single(moved + sum(s * i for s, i in zip(shift, [*indices, 1], strict=True)))

    planes = (block for block in islice(components(), ndim) for _ in range(copies))
    with atomic(path, layout.comm) as draft:
        write_stream(draft, layout, planes, header, name.endswith(".gz"))


def _single(block: ArrayLike) -> Array:
    return np.asarray(block, np.float32)
