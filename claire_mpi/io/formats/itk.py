"""Displacement fields as ITK, ANTs and greedy read them.

They take a point of the fixed image to the moving image. The files are in LPS millimetres; what is
passed in here is RAS.
"""

import os
from collections.abc import Callable, Iterable

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.boxes import Box
from claire_mpi.io.content import Content, fetched
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.metadata import VECTOR, Metadata
from claire_mpi.io.storage.output import PathLike, atomic
from claire_mpi.io.writers import write_flat
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.layout import Layout


def write_field(
    path: PathLike,
    comm: MPI.Comm,
    along: Callable[[Array, Box], Array],
    geometry: Geometry,
    target: Geometry | None = None,
) -> None:
    """Write the map x -> x + d(x) on `geometry` as a NIfTI vector image. Collective and atomic.

    `along(w, box)` gives w · d in each rank's own box, for a RAS vector w. Name as `target` the
    image that the map points into: where ITK places a file otherwise than we do (`itk_affine`), the
    field is written for ITK's placement, so that it acts rightly on the user's own files.
    """
    from claire_mpi.io.formats import nifti

    name = os.fspath(path).lower()
    if not name.endswith((".nii", ".nii.gz")):
        raise InputError(f"{path}: the name of a displacement field must end in .nii.gz or .nii")
    ndim = max(geometry.itk_ndim, (target or geometry).itk_ndim)
    source_frame, target_frame = geometry.to_itk, (target or geometry).to_itk
    shape = (*geometry.file_shape, 1)[:3]
    # ITK takes a field with one slice for a 2D image, and then cannot apply its three components.
    copies = 2 if ndim == 3 and shape[2] == 1 else 1
    grid = Geometry((*shape[:2], copies * shape[2]), source_frame @ geometry.affine)
    # In ITK's frames the displacement is T (x + d) - S x.
    weights, shifts = LPS @ target_frame, LPS @ (target_frame - source_frame) @ geometry.to_world

    def component(frame: int, box: Box) -> Array:
        values, shift = along(weights[frame // copies, :3], box), shifts[frame // copies]
        if shift.any():
            values = values + sum(s * i for s, i in zip(shift, [*np.ogrid[box], 1], strict=True))
        return values

    single = np.dtype(np.float32)
    header = nifti.to_bytes(nifti.make_header(grid, single, Metadata((1, ndim), intent=VECTOR)))
    content = Content(comm, geometry, single, component, Metadata((copies * ndim,)))
    with atomic(path, comm) as draft:
        write_flat(draft, content, header, compress=name.endswith(".gz"))


def write_displacement(
    path: PathLike,
    layout: Layout,
    ras_displacement: Iterable[Array],
    geometry: Geometry,
    target: Geometry | None = None,
) -> None:
    """As `write_field`, from this rank's blocks of d along x, y and z."""
    blocks = list(ras_displacement)

    def along(weights: Array, box: Box) -> Array:
        return fetched(layout, combined(weights, blocks), box)

    write_field(path, layout.comm, along, geometry, target)


def combined(weights: Array, components: Iterable[Array]) -> Array:
    """Return the weighted sum of the components, which mostly has one term."""
    blocks = list(components)
    terms = [w * block for w, block in zip(weights.tolist(), blocks, strict=False) if w]
    return sum(terms[1:], terms[0]) if terms else np.zeros_like(blocks[0])
