"""Images of ANTsPy and SimpleITK, to nibabel's and back. No MPI here.

Within the library such an image is what ITK would have written as NIfTI, and remembers its `Kind`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import LPS, Geometry
from claire_mpi.kernels.library import Array

_RGB = np.dtype([(name, "u1") for name in "RGB"])
_NOTE = "claire_mpi kind"


@dataclass(frozen=True)
class Kind:
    """The toolkit and layout of a caller's image. `time` is the origin and spacing of a fourth
    axis; without it, further values are components.
    """

    toolkit: str
    ndim: int
    colour: bool = False
    time: tuple[float, float] | None = None


def kind_of(image: Any) -> Kind | None:
    """Return the kind that `adopted` found, if it made this image."""
    extra = getattr(image, "extra", None)
    return extra.get(_NOTE) if isinstance(extra, dict) else None


def adopted(image: Any) -> Any:
    """Return a copy of an ANTs or SimpleITK image as a nibabel image, and
    anything else unchanged.
    """
    kind: type = type(image)
    toolkit = _toolkit(kind)
    if toolkit == "ants":
        return _as_nifti("ants", image.numpy(), image.origin, image.spacing, image.direction)
    if toolkit == "SimpleITK":
        import SimpleITK

        array, axes = SimpleITK.GetArrayFromImage(image), range(image.GetDimension())
        place = image.GetOrigin(), image.GetSpacing(), image.GetDirection()
        return _as_nifti("SimpleITK", np.moveaxis(array, axes, axes[::-1]), *place)
    return image


def restored(image: Any, kind: Kind, affines: Iterable[Array]) -> Any:
    """Convert a nibabel image back to the caller's kind of image.

    Its header has rounded its place, and ITK takes that for another: so the one of `affines` that
    it stands for is used.
    """
    affine = next((a for a in affines if np.allclose(a, image.affine, 1e-6, 1e-9)), image.affine)
    array, shape = np.asarray(image.dataobj), (*image.shape, 1)[:3]
    flat = kind.ndim == 2 and shape[2] == 1 and Geometry(shape[:2], affine).itk_ndim == 2
    n = 2 if flat else 3
    array = structured_to_unstructured(array) if array.dtype.names else array
    array = array.reshape(*shape[:n], -1)
    if kind.colour and array.dtype.kind == "f":
        array = np.rint(array).clip(0, 255).astype(np.uint8)
    matrix, origin = (LPS @ affine)[:n, :n], (LPS @ affine)[:n, 3].tolist()
    if kind.time:
        matrix, origin = np.pad(matrix, (0, 1)), [*origin, kind.time[0]]
        matrix[-1, -1] = kind.time[1]
    elif array.shape[-1] == 1:
        array = array[..., 0]
    spacing, components = np.linalg.norm(matrix, axis=0), array.ndim > len(origin)
    direction = matrix / spacing + 0.0
    if kind.toolkit == "ants":
        import ants

        return ants.from_numpy(array, origin, spacing.tolist(), direction, components)
    import SimpleITK

    axes = range(len(origin))
    made = SimpleITK.GetImageFromArray(np.moveaxis(array, axes, axes[::-1]), components)
    made.SetOrigin(origin)
    made.SetSpacing(spacing.tolist())
    made.SetDirection(direction.ravel().tolist())
    return made


@cache
def _toolkit(kind: type) -> str | None:
    """Recognise a toolkit by the name of a class, as importing either takes seconds."""
    bases = {(base.__module__.split(".")[0], base.__name__) for base in kind.__mro__}
    return next((name for name, _ in bases & {("ants", "ANTsImage"), ("SimpleITK", "Image")}), None)


def _as_nifti(toolkit: str, array: Array, origin: Any, spacing: Any, direction: Any) -> Any:
    """Return a nibabel image of an `array` that is indexed (i, j, k), then by
    time or by component.
    """
    import nibabel

    axes, n = len(origin), min(len(origin), 3)
    components = array.ndim > axes
    if axes + components > 4:
        raise InputError(f"an image of {toolkit} may have time or components, but not both")
    affine = np.eye(4)
    affine[:n, :n] = (np.reshape(direction, (axes, axes)) * spacing)[:n, :n]
    affine[:n, 3] = origin[:n]
    colour = components and array.dtype == np.uint8 and array.shape[-1] in (3, 4)
    if colour:
        array = unstructured_to_structured(array[..., :3], _RGB)
    elif components:
        array = array.reshape(*(*array.shape[:-1], 1)[:3], 1, -1)
    kind = Kind(toolkit, n, colour, (origin[3], spacing[3]) if axes == 4 else None)
    # The second version of the header keeps the place in double precision.
    image = nibabel.Nifti2Image(array, LPS @ affine, extra={_NOTE: kind}, dtype=array.dtype)
    image.header.set_sform(image.affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    if kind.time:
        image.header["pixdim"][4] = kind.time[1]
    if components and not colour:
        image.header.set_intent("vector")
    return image
