"""The stages of a run: continuation in the grid, in β and in the scale. Imports without MPI."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from math import log, prod
from typing import NamedTuple

from claire_mpi.registration.images.domain import coarser, detail
from claire_mpi.registration.method import Settings
from claire_mpi.text import sides

COARSEST_NODES = 24
"""Grid continuation halves the grid while it keeps this many nodes along a mean axis."""
BETA_PER_LEVEL = 4.0
LOOSE_TOLERANCE = 0.1
RETRIES = 5


@dataclass(frozen=True)
class Stage:
    """One minimisation. With `from_feasible` it starts at the last velocity that kept the bound."""

    shape: tuple[int, ...]
    velocity_shape: tuple[int, ...]
    beta: float
    sigma: float
    tolerance: float
    from_feasible: bool = False

    def __str__(self) -> str:
        smoothing = f", smoothing {self.sigma:g}" if self.sigma else ""
        return f"grid {sides(self.shape[::-1])}, beta {self.beta:.3g}{smoothing}"


class Verdict(NamedTuple):
    """How a stage ended. `excess` is above 1 if the determinant broke its bound."""

    excess: float
    converged: bool


def excess(low: float, high: float, bound: float) -> float:
    """Return the largest |log det|, divided by that of the bound."""
    return max(-log(max(low, 1e-9)), log(high)) / -log(bound) if bound else 0.0


def ladder(
    shape: tuple[int, ...], settings: Settings, spacing: Sequence[float] | None = None
) -> list[Stage]:
    """Return the planned stages. Each kind of continuation reaches its goal in the last.

    Where the voxels' `spacing` differs, the finest axes are coarsened first.
    """
    same = spacing is None or settings.domain == "periodic"
    cells = [1.0] * len(shape) if spacing is None or same else [h / min(spacing) for h in spacing]
    factors, betas, sigmas = [1.0], [settings.beta], [settings.smoothing]
    nodes = (prod(shape) * prod(cells)) ** (1 / len(shape))
    while "grid" in settings.continuation and nodes / 2 ** len(factors) >= COARSEST_NODES:
        factors.append(2 ** len(factors))
    if "beta" in settings.continuation and settings.search_beta == "none":
        if "grid" in settings.continuation:
            betas = [settings.beta * BETA_PER_LEVEL**n for n in range(max(len(factors), 2))]
        else:
            betas += [10.0**-n for n in range(12, -1, -1) if 10.0**-n > 1.001 * settings.beta]
    if "scale" in settings.continuation:
        sigmas += [s for s in (1, 2, 4, 8, 16, 32) if settings.smoothing < s <= nodes / 8]

    stages = []
    for back in reversed(range(max(len(factors), len(betas), len(sigmas)))):
        factor, beta, sigma = (values[: back + 1][-1] for values in (factors, betas, sigmas))
        grid = coarser(shape, cells, factor)
        # The scale is in finest voxels; the images' own smoothing in those of each grid.
        sigma = max(settings.smoothing, sigma * (prod(grid) / prod(shape)) ** (1 / len(shape)))
        loose = back > 0 and settings.gradient_norm == "paper"
        tolerance = max(settings.tolerance, LOOSE_TOLERANCE) if loose else settings.tolerance
        own = [cell * n / m / factor for cell, n, m in zip(cells, shape, grid, strict=True)]
        modes = coarser(grid, own, settings.velocity_spacing * detail(own, settings))
        stages.append(Stage(grid, modes, beta, sigma, tolerance))
    return stages


def stages(
    shape: tuple[int, ...], settings: Settings, spacing: Sequence[float] | None = None
) -> Generator[Stage, Verdict, None]:
    """Yield the planned stages, amended by each one's verdict. Replaying those restores it."""
    *early, last = ladder(shape, settings, spacing)
    if settings.search_beta == "none":
        yield from _monitored([*early, last], settings)
    else:
        yield from _monitored(early, settings)
        yield from _search(last, settings)


def _monitored(planned: list[Stage], settings: Settings) -> Generator[Stage, Verdict, None]:
    """Repeat a stage that breaks the bound with a larger β, which later stages keep as a floor."""
    # Where a barrier does most of the work, β need only help it a little, and may go on falling.
    leap, fall = (2.0, BETA_PER_LEVEL) if settings.transported == "map" else (8.0, 1.0)
    floor = 0.0
    for stage in planned:
        for _ in range(RETRIES + 1):
            beta = max(stage.beta, floor)
            verdict = yield replace(stage, beta=beta)
            if verdict.excess <= 1:
                break
            # The extremes of log det fall roughly as the cube root of β.
            floor = beta * min(max(verdict.excess**3, 1.5), leap)
        floor /= fall


def _search(stage: Stage, settings: Settings) -> Generator[Stage, Verdict, None]:
    """Section 4.6: divide β by ten until the bound breaks, then bisect the last interval."""

    def passes(beta: float) -> Generator[Stage, Verdict, bool]:
        verdict = yield replace(stage, beta=beta, from_feasible=True)
        return verdict.excess <= 1 and verdict.converged

    first_order = settings.regularizer in ("h1-div", "h1", "h1-norm", "incompressible", "l2")
    good, lowest = stage.beta, 1e-4 if first_order else 1e-7
    for _ in range(10):
        if (yield from passes(good)):
            break
        good *= 10
    while good <= stage.beta:
        if good / 10 < 0.999 * lowest:
            return
        if not (yield from passes(good / 10)):
            break
        good /= 10
    bad, resolution = good / 10, good / 100
    while settings.search_beta == "binary" and (good - bad) / 2 >= resolution:
        middle = (good + bad) / 2
        good, bad = (middle, bad) if (yield from passes(middle)) else (good, middle)
