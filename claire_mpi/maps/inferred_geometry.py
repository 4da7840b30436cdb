"""Inferring an image's geometry in one of a map's spaces, at any resolution.
Nothing communicates.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import Image
from claire_mpi.io.placement import place_like
from claire_mpi.io.voxels import Stated
from claire_mpi.maps.grids import as_itk_places, extent, is_resized, laid_over, with_spacing
from claire_mpi.maps.parts import Part, Space
from claire_mpi.maps.transforms import Matrix
from claire_mpi.text import flag, sides


def state_spacing(images: Sequence[Image], spacing: Any, option: str) -> None:
    """Give these voxel sizes to the first image, and to those that share its grid."""
    main = images[0].geometry
    for image in images:
        if image.geometry.same_grid(main):
            image.geometry = with_spacing(image.geometry, spacing, option)
            image.stated = max(image.stated, Stated.SIZES)


def place(image: Image, space: Space, owner: str, spacing: Any, option: str) -> Geometry | None:
    """Put an image into the space of the registered image `owner`.

    `spacing` is None, or the voxel sizes that the user gave as `option`. If the image's own sizes
    had to give way to those of a thumbnail without any, its own grid is returned.
    """
    own, sized = image.geometry, image.stated > Stated.NOTHING
    _place(image, space, owner, spacing, option)
    scaled = not np.allclose(own.spacing, image.geometry.spacing, 1e-3, 0)
    return own if sized and scaled and spacing is None and not space.spacing else None


def _place(image: Image, space: Space, owner: str, spacing: Any, option: str) -> None:
    known = space.grid
    assert known is not None
    if spacing is not None:
        state_spacing([image], spacing, option)
    if space.itk or space.guessed:
        _without_image(image, space, owner)
        return
    own = image.geometry
    if spacing is None and space.spacing and own.shape == known.shape:
        # A label map of the registered file shares the fault of its header.
        mended = with_spacing(own, space.spacing)
        if mended.same_grid(known) or image.stated < Stated.PLACE:
            state_spacing([image], space.spacing, option)
    elif image.stated < Stated.PLACE and own.shape != known.shape or spacing is not None:
        _at_another_resolution(image, space, owner, spacing is not None, option)
    elif space.spacing:
        image.note(f"its header is trusted, though {owner}'s was not; if need be, pass {option}")
    elif _may_be_enlarged(own, known):
        image.note(
            f"has a multiple of the voxels of {owner}, but its header gives it another extent;"
            f" if both show the same field, pass {option}"
        )
    place_like(image, known, owner)


def _may_be_enlarged(own: Geometry, known: Geometry) -> bool:
    """Return whether the image may be the original of a thumbnail, one of them
    with false voxel sizes.
    """
    origins = np.linalg.norm(own.affine[:3, 3] - known.affine[:3, 3])
    alike = np.allclose(extent(own), extent(known), rtol=0.15, atol=0)
    larger = own.shape > known.shape and is_resized(own, known)
    return bool(larger and not alike and origins <= max(known.spacing))


def onto(part: Part, image: Image) -> Part:
    """Return the map with the grid of `image` at its fixed end."""
    if part.linear:
        return part.onto(image.geometry)
    space = part.completed().fixed
    assert space.grid is not None
    if image.geometry.ndim != space.grid.ndim:
        raise InputError(f"{image.name}: is {image.geometry.ndim}D, but the map is not")
    names = "the last transform's fixed image", None, f"{flag('--reference')} with voxel sizes"
    if not space.itk and (own := place(image, space, *names)):
        scaling = Matrix(image.geometry.affine @ np.linalg.inv(own.affine))
        chain = replace(part.chain, transforms=(scaling,)).then(part.chain.transforms)
        return replace(part, chain=chain, fixed=Space(own))
    return part.onto(image.geometry)


def _without_image(image: Image, space: Space, owner: str) -> None:
    """Place an image in a space of which no registered image is known."""
    if space.itk:
        image.geometry = as_itk_places(image.geometry)
    assert space.grid is not None
    if image.stated == Stated.NOTHING and image.geometry.kind != "picture":
        if image.geometry.shape == space.grid.shape and not space.guessed:
            place_like(image, space.grid, owner)
        else:
            image.note("states no place in the world, and the map does not know its grid")


def _at_another_resolution(
    image: Image, space: Space, owner: str, stated: bool, option: str
) -> None:
    """Place an image without a position so that it begins at the corner of the registered one."""
    own, known = image.geometry, space.grid
    assert known is not None
    if image.stated == Stated.PLACE:
        return
    sizes, lengths = np.array(own.spacing), extent(own)
    covers = (np.abs(lengths - extent(known)) <= np.maximum(sizes, known.spacing)).all()
    unsized = image.stated == Stated.NOTHING or np.allclose(known.spacing, 1)
    has = f"has {sides(own.file_shape)} voxels, and {owner} {sides(known.file_shape)}"
    if stated and not covers:
        mine, its = (sides(np.round(e[::-1], 4).tolist()) for e in (lengths, extent(known)))
        image.note(f"covers {mine} mm with {option}, from the corner of {owner}'s {its} mm")
    elif not covers and unsized and is_resized(own, known):
        sizes = extent(known) / own.shape
        image.note(f"{has}; it is taken to show the same field. If it does not, pass {option}")
    elif not covers:
        if unsized:
            image.note(f"{has}; if they differ in resolution, pass {option}")
        return
    image.geometry = replace(laid_over(known, own.shape, sizes), kind=own.kind)
    image.stated = Stated.PLACE
