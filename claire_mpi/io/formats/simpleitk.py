"""The rare kinds of NRRD and MetaImage, read whole through SimpleITK. No MPI here."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from math import prod
from typing import Any

import numpy as np

from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.io.voxels import (
    Header,
    SlicedVoxels,
    Unusable,
    c_axes,
    check_room,
    check_shape,
    library,
)


@contextmanager
def _library() -> Iterator[Any]:
    """Yield SimpleITK, and silence what its readers print to standard error themselves."""
    itk = library("SimpleITK", "an image whose voxels are text or lie in several files")
    with open(os.dup(2), "wb") as terminal, open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 2)
        try:
            yield itk
        except RuntimeError:
            raise Unusable(
                "the file is damaged or truncated, or its data file is missing"
            ) from None
        finally:
            os.dup2(terminal.fileno(), 2)


def _array(path: str) -> Any:
    with _library() as itk:
        return itk.GetArrayFromImage(itk.ReadImage(path))


def read_header(path: str) -> Header:
    """Read a header. The components of a vector image count as frames."""
    with _library() as itk:
        reader = itk.ImageFileReader()
        reader.SetFileName(path)
        reader.ReadImageInformation()
        dtype = itk.GetArrayFromImage(itk.Image([1, 1], reader.GetPixelID())).dtype
    size, components = reader.GetSize(), reader.GetNumberOfComponents()
    shape = size[::-1] + (components,) * (components > 1)
    axes = c_axes(len(size)) + "t" * (components > 1)
    voxels = SlicedVoxels(partial(_array, path), axes, shape, sequential=True)
    check_shape(voxels.file_shape, voxels.frames)
    if path.lower().endswith((".nrrd", ".mha")):  # The others keep their voxels in a second file.
        check_room(path, prod(shape))
    n, affine = len(voxels.file_shape), np.eye(4)
    direction = np.reshape(reader.GetDirection(), (len(size), -1))
    affine[:n, :n] = (direction * reader.GetSpacing())[:n, :n]
    affine[:n, 3] = reader.GetOrigin()[:n]
    return Header(Geometry(voxels.file_shape, LPS @ affine), dtype, voxels, voxels.frames)
