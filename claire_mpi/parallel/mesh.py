"""How many ranks share each axis of a grid. No MPI here, so that runs can be planned."""

from collections.abc import Sequence

SLAB_PLANES = 8
"""Slabs save one transpose per FFT, until they are so thin that ghost layers cost more."""


def choose_mesh(
    shape: Sequence[int], ranks: int, wish: Sequence[int] | None = None
) -> tuple[int, ...]:
    """Choose slabs on few ranks and pencils on many. The last axis stays whole; surplus ranks idle.

    A `wish` for the leading axes is followed as far as the grid allows.
    """
    if len(shape) == 1:
        return (min(ranks, shape[0]),)
    limits = _limits(shape)
    if wish is not None:
        parts = [*wish, *[1] * len(shape)]
        return (*(min(p, limit) for p, limit in zip(parts, limits, strict=False)), 1)
    if len(shape) == 2 or ranks <= min(limits[0], shape[0] // SLAB_PLANES):
        return (min(ranks, limits[0]), *[1] * (len(shape) - 1))

    def cost(mesh: tuple[int, int]) -> tuple[int, float]:
        return -mesh[0] * mesh[1], mesh[0] / shape[0] + mesh[1] / shape[1] + 1e-9 * mesh[1]

    options = [(p, min(ranks // p, limits[1])) for p in range(1, min(ranks, limits[0]) + 1)]
    return (*min(options, key=cost), *[1] * (len(shape) - 2))


def _limits(shape: Sequence[int]) -> list[int]:
    """Return the most ranks for each axis.

    Blocks need two planes, also after the FFT's transposes.
    """
    # mpi4py-fft cannot cut a grid whose last axis is as long as its spectrum: it keeps it real.
    spectrum = [*shape[:-1], shape[-1] // 2 + 1 if shape[-1] > 2 else 1]
    return [max(1, min(n // 2, *spectrum[axis + 1 :])) for axis, n in enumerate(shape[:-1])]
