"""The order of the DICOM slices that share a position, which makes them volumes. No MPI here.

The order in which frames are stored means nothing, and instance numbers may be random. Makers also
leave a clock at zero, or set it in one volume alone. So each stated order is tried in turn. One
holds if it tells all slices apart and gives every volume one contrast, such as one b-value.
"""

from collections.abc import Callable
from typing import Any

from claire_mpi.io.formats.dicom_slices import Slice

Places = list[list[Slice]]
"""For each position, its slices."""


def in_time(places: Places, notices: list[str]) -> Places:
    """Return the slices of each position in the order of their volumes."""
    if len(places[0]) == 1:
        return places
    first = sorted(places[0], key=lambda part: (part.instance, part.frame))
    # A property counts only if all positions have the same values of it.
    telling = [
        n
        for n in range(len(first[0].contrast))
        if len({tuple(sorted(part.contrast[n] for part in at)) for at in places}) == 1
    ]

    def contrast(part: Slice) -> tuple[Any, ...]:
        return tuple(part.contrast[n] for n in telling)

    def ordered(key: Callable[[Slice], Any]) -> Places | None:
        found = [sorted(at, key=key) for at in places]
        distinct = all(len(set(map(key, at))) == len(at) for at in places)
        return found if distinct and len({tuple(map(contrast, at)) for at in found}) == 1 else None

    def by_clocks(start: int, stop: int) -> Callable[[Slice], Any]:
        return lambda part: (part.echo, part.clocks[start:stop])

    clocks = [by_clocks(n, n + 1) for n in range(len(first[0].clocks))]
    # A gated dynamic series needs its first two clocks together.
    for key in (lambda part: part.indices, *clocks, by_clocks(0, 2)):
        if found := ordered(key):
            return found

    found = ordered(lambda part: (part.echo, part.clocks[0], part.instance, part.frame))
    if found and _evenly_numbered(found):
        return found
    notices.append(
        "states no order of its volumes, and its instance numbers are irregular; check the order"
    )
    seen = list(dict.fromkeys(map(contrast, first)))

    def by_contrast(part: Slice) -> tuple[Any, ...]:
        rank = seen.index(contrast(part)) if contrast(part) in seen else len(seen)
        return part.echo, part.clocks[0], contrast(part)[:1], rank, part.instance, part.frame

    return [sorted(at, key=by_contrast) for at in places]


def _evenly_numbered(places: Places) -> bool:
    """Return whether the instance numbers take the same steps at every position."""
    return len({tuple(part.instance[0] - at[0].instance[0] for part in at) for at in places}) == 1
