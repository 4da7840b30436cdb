"""Composing maps, and checking that each starts where the last one ends. Nothing here communicates.

Parts are listed in the order in which an image travels: each one's fixed space is the next one's
moving space. Points of the last fixed space pass them backwards.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from functools import cache, reduce
from itertools import permutations, product
from shlex import join as quoted

import numpy as np

from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.sources import name_of
from claire_mpi.kernels.library import Array
from claire_mpi.maps.grids import extent, shared
from claire_mpi.maps.parts import Part, Space
from claire_mpi.maps.transformation import Transformation
from claire_mpi.maps.transforms import Matrix
from claire_mpi.text import sides

LEAST_OVERLAP = 0.3
MOST_SEARCHED = 5
"""Other orders are tried for at most this many parts, as there are n! 2ⁿ."""


class Meeting(IntEnum):
    """The strength of the evidence that two spaces are the same."""

    APART, OVERLAP, SAME_GRID, SAME_FILE = range(4)


def joined(parts: Sequence[Part]) -> Part:
    """Compose the parts. Raises InputError if their spaces do not match, or
    match better in another order.
    """
    notices = [*(notice for part in parts for notice in part.notices), *_checked(parts)]
    whole = reduce(_then, (part if part.linear else part.completed() for part in parts))
    warnings = [warning for part in parts for warning in part.warnings]
    return replace(whole, name=_listed(parts), warnings=warnings, notices=notices)


def between(part: Part, fixed: Space, moving: Space) -> Transformation:
    """Return the chain of a part, from the world of one image to that of
    another, which it must fit.
    """
    still = replace(part.chain, transforms=())
    first, last = Part("", still, moving, moving), Part("", still, fixed, fixed)
    if not part.linear:
        level, inverted = (
            min(_meeting(first, last=way), _meeting(way, last=last))
            for way in (part, part.inverse())
        )
        part = part.completed()
        if level == Meeting.APART or inverted > max(level, Meeting.OVERLAP):
            hint = f"; did you mean {part.inverse().name}?" if inverted > level else ""
            raise InputError(
                f"{part.name}: starts {_where(part.moving)} and ends {_where(part.fixed)}, which"
                f" does not fit the moving and the fixed image{hint}"
            )
    return reduce(_then, (first, part, last)).chain


def _then(first: Part, second: Part) -> Part:
    bridge = _bridge(first.fixed, second.moving)
    chain = second.chain.then([Matrix(bridge), *first.chain.transforms])
    transforms = [
        x for x in chain.transforms if not isinstance(x, Matrix) or (x.matrix != np.eye(4)).any()
    ]
    fixed = second.fixed.or_guessed(first.fixed, np.linalg.inv(bridge @ second.chain.affine))
    moving = first.moving.or_guessed(second.moving, first.chain.affine @ bridge)
    return Part(second.name, replace(chain, transforms=tuple(transforms)), fixed, moving)


def _bridge(end: Space, start: Space) -> Array:
    """Return the matrix from the world where one part starts to that where the
    one before it ends.
    """
    if end.itk or start.itk:
        return np.asarray(np.linalg.inv(end.to_itk) @ start.to_itk)
    if end.grid is None or start.grid is None:
        return np.eye(4)
    if _same_voxels(end, start) and not end.grid.same_grid(start.grid):
        # Two runs gave one file different places, as it states none.
        return np.asarray(end.grid.to_world @ start.grid.to_index + _across(start.grid))
    return np.eye(4)


def _across(grid: Geometry) -> Array:
    """Return the projection on the normal of a slice, which its `to_index` drops."""
    return np.asarray(np.eye(4) - grid.to_world @ grid.to_index)


def _same_voxels(end: Space, start: Space) -> bool:
    if end.grid is None or start.grid is None or end.grid.shape != start.grid.shape:
        return False
    unplaced = "volume" not in (end.grid.kind, start.grid.kind)
    return unplaced or (end.file is not None and end.file == start.file)


def _meeting(first: Part, *linear: Part, last: Part) -> Meeting:
    """Judge whether two parts with grids match, across the linear parts between them."""
    one, two = first.completed().fixed, last.completed().moving
    assert one.grid is not None and two.grid is not None
    if one.grid.ndim != two.grid.ndim:
        return Meeting.APART
    if not linear and not one.itk and not two.itk:
        if _same_voxels(one, two) and one.file is not None and one.file == two.file:
            return Meeting.SAME_FILE
        if _same_voxels(one, two) or one.grid.same_grid(two.grid):
            return Meeting.SAME_GRID
        unplaced = "volume" not in (one.grid.kind, two.grid.kind)
        if unplaced and not np.allclose(extent(one.grid), extent(two.grid), rtol=0.05, atol=0):
            return Meeting.APART
    starts, ends = [*(part.moving for part in linear), two], [one, *(p.fixed for p in linear)]
    matrix = _bridge(one, starts[0])
    for part, end, start in zip(linear, ends[1:], starts[1:], strict=True):
        matrix = matrix @ part.chain.affine @ _bridge(end, start)
    return Meeting(shared(two.grid, one.grid, matrix) >= LEAST_OVERLAP)


def _checked(parts: Sequence[Part]) -> Iterator[str]:
    """Refuse an order that is wrong, and yield a warning for one that may be."""
    both = [(part, part.inverse()) for part in parts]

    @cache
    def meeting(stretch: tuple[tuple[int, bool], ...]) -> Meeting:
        *others, last = (both[n][inverted] for n, inverted in stretch)
        return _meeting(*others, last=last)

    def meetings(order: Sequence[tuple[int, bool]]) -> list[tuple[Meeting, int, int]]:
        places = [at for at, (n, _) in enumerate(order) if not parts[n].linear]
        ends = zip(places, places[1:], strict=False)
        return [(meeting(tuple(order[a : b + 1])), a, b) for a, b in ends]

    given = [(n, False) for n in range(len(parts))]
    # Between fields and linear transforms, overlap is all that can be asked.
    telling = [
        (level, a, b)
        for level, a, b in meetings(given)
        if level == Meeting.APART or not (b > a + 1 or parts[a].fixed.itk or parts[b].moving.itk)
    ]
    worst, a, b = min(telling, default=(Meeting.SAME_FILE, 0, 0))
    if worst == Meeting.SAME_FILE:
        return
    orders = [given]
    if len(parts) <= MOST_SEARCHED:
        inversions = sorted(product((False, True), repeat=len(parts)), key=lambda t: (sum(t), t))
        places = list(permutations(range(len(parts))))
        orders = [list(zip(order, t, strict=True)) for t in inversions for order in places]
    best = max(orders, key=lambda order: min(meetings(order))[0])
    level, better = min(meetings(best))[0], _listed([both[n][inverted] for n, inverted in best])
    one, two = parts[a].completed().fixed, parts[b].completed().moving
    gap = f"{parts[a].name} ends {_where(one)}, but {parts[b].name} starts {_where(two)}"
    # On one grid, a map that mends another's rest looks just like one that should be inverted.
    reordered = not any(inverted for _, inverted in best)
    if worst == Meeting.APART or (level > worst and (worst < Meeting.SAME_GRID or reordered)):
        advice = f"this order meets: {better}" if level > worst else "a map between them is missing"
        raise InputError(f"{gap}. Links are listed as an image travels, and {advice}")
    if level > worst:
        yield f"{gap}; unless both show one space, the order should be: {better}"
    elif worst == Meeting.OVERLAP:
        yield f"{gap}; they overlap, and are taken to be one space"


def _where(space: Space) -> str:
    assert space.grid is not None
    middle = space.grid.to_world[:3] @ [*(np.subtract(space.grid.shape, 1) / 2), 1]
    centre = ", ".join(f"{x:.4g}" for x in middle.round(6) + 0.0)
    grid = f"{sides(space.grid.file_shape)} voxels around ({centre}) mm"
    return f"on {grid}" if space.file is None else f"at {name_of(space.file)} ({grid})"


def _listed(parts: Sequence[Part]) -> str:
    return quoted(part.name for part in parts)
