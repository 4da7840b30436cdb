"""The alignment of the frames of one recording with a reference. All is collective.

Frames lie close together, so each starts from its neighbour's map, and a search must fit clearly
better to be taken. The frames are aligned again if something in them turns out not to move with
the subject, or if their mean is to be the reference.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.io.geometry import Geometry, corners, transformed
from claire_mpi.io.images import open_image
from claire_mpi.io.writers import write_image
from claire_mpi.kernels.library import Array
from claire_mpi.maps.grids import extent
from claire_mpi.maps.transforms import Matrix, Transform
from claire_mpi.operators.filters import gaussian
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.method import STARTS
from claire_mpi.registration.result import Result
from claire_mpi.workflows.farm import group_count, register_quietly, run_tasks
from claire_mpi.workflows.frames import BLANK, Frames
from claire_mpi.workflows.similarity import grid_of, read_covered, similarity, write_covered
from claire_mpi.workflows.stationary import FEWEST_FRAMES, stationary_structure

BETTER, MARGIN = 1.3, 0.05
"""One similarity is clearly better than another if it exceeds it by this factor and this margin."""
FAR = 0.05
"""A flagged frame may not leave its start by more than this fraction of the image's diagonal."""
SAME_PLACE = 0.01
"""Two alignments are the same within this fraction of the image's size."""
NOISY, ALL_NOISY = 0.5, 0.7
"""A frame is mostly noise if neighbouring voxels correlate less than the first value, or if they
stay below the second in every frame."""
ROUNDS, AVERAGED = 2, 48
"""How often the frames are aligned again at most, and how many of them make their mean."""


@dataclass(frozen=True)
class Tracker:
    """`home` is the reference's frame. Without one, `reference` is the file that holds it."""

    frames: Frames
    world: MPI.Intracomm
    ranks_each: int
    home: int | None
    reference: Path
    header: Geometry
    say: Callable[[MPI.Comm, str], None]
    noisy: frozenset[int] = frozenset()
    masks: dict[str, Path] = field(default_factory=dict)

    def align(self, to_mean: bool) -> None:
        """Save each frame's map."""
        tracker = self._prepared()
        runs = _runs(self.frames.times, self.home, self._groups)
        self._run(len(runs), lambda index, group: tracker._follow(runs[index], group))
        averaged = to_mean or self.home in tracker.noisy
        averaged &= len(self.frames.filled) > 2
        for _ in range(ROUNDS if averaged or self._may_mask else 0):
            sample = tracker._averaged_frames()
            masked = tracker._with_masks(sample)
            if masked is tracker and not averaged:
                break
            tracker, times = masked, self.frames.filled
            refine = partial(tracker._refine, times, sample if averaged else None)
            self._run(len(times), refine)
        if to_mean:
            self._anchor([Matrix(np.linalg.inv(self._mean_pose()))])
        elif averaged and self.home is not None:
            # The mean has drifted a little from the reference, which is to stay where it is.
            own = self.frames.load(self.home, self.world)
            self._anchor(own._transformation.inverse().transforms)
            self.frames.save(
                self.home, Result(replace(own._transformation, transforms=()), own._notes)
            )

    def _anchor(self, transforms: Sequence[Transform]) -> None:
        """Put transforms in front of each frame's map."""
        for time in self.frames.filled:
            result = self.frames.load(time, self.world)
            chain = replace(result._transformation, transforms=tuple(transforms))
            self.frames.save(
                time, Result(chain.then(result._transformation.transforms), result._notes)
            )

    @property
    def _groups(self) -> int:
        return group_count(self.world, self.frames.times, self.ranks_each)

    @property
    def _linear(self) -> bool:
        return bool(self.frames.options["transform"] != "deformable")

    @property
    def _may_mask(self) -> bool:
        """A deformation would follow what does not move, and so hide it. The user's masks stand."""
        masked = {"fixed_mask", "moving_mask"} & {*self.frames.options}
        return self._linear and not masked and len(self.frames.filled) >= FEWEST_FRAMES

    def _run(self, tasks: int, work: Callable[[int, MPI.Comm], Any]) -> list[Any]:
        return run_tasks(self.world, tasks, work, self.frames.scratch, self.ranks_each)

    def _prepared(self) -> "Tracker":
        """Write each frame smoothed if it is mostly noise, and otherwise its finest detail."""
        frames = self.frames
        grid = grid_of(self.world, frames.geometry)

        def read(time: int) -> Array:
            return open_image(frames.grey(time), self.world).read(grid)

        correlations = {time: _autocorrelation(grid, read(time)) for time in frames.filled}
        limit = ALL_NOISY if max(correlations.values()) < ALL_NOISY else NOISY
        noisy = {time for time, correlation in correlations.items() if correlation < limit}
        for time in frames.filled:
            values = read(time)
            smooth = gaussian(grid, values, 1 / grid.cells, "edge")
            if time in noisy:
                frames.write("smooth", time, grid, smooth)
            elif self._linear and self.home is not None:
                frames.write("detail", time, grid, values - smooth)
        prepared = replace(self, noisy=frozenset(noisy))
        return (
            prepared
            if self.home is None
            else replace(prepared, reference=prepared._guide(self.home))
        )

    def _guide(self, time: int) -> Path:
        return self.frames.path("smooth", time) if time in self.noisy else self.frames.grey(time)

    def _register(
        self, time: int, group: MPI.Comm, mean: Path | None = None, **more: Any
    ) -> Result:
        options = self.frames.options | self.masks | more
        detailed = self._linear and mean is None and self.noisy.isdisjoint([time, self.home])
        if detailed and self.home is not None and not {"channel", "channel_weights"} & {*options}:
            # Edges stay where they are when the contrast changes, as with diffusion weighting.
            options["channel"] = [[self.frames.path("detail", t) for t in (self.home, time)]]
        result = register_quietly(mean or self.reference, self._guide(time), comm=group, **options)
        noisy = not self.noisy.isdisjoint([time, self.home])
        return _judged_as_a_whole(result) if noisy and self._linear else result

    def _from(self, start: Result, time: int, group: MPI.Comm, mean: Path | None = None) -> Result:
        """Register a frame from an earlier map, without a search."""
        register = partial(self._register, time, group, mean)
        if self._linear:
            result = register(initial=start.affine)
        else:
            # A warm start keeps its affine part, so that is brought up to date first.
            kind, chain = self.frames.options["initial"], start._transformation
            if isinstance(kind, str) and kind in ("rigid", "affine"):
                matrix = register(transform=kind, initial=chain.affine).affine
                chain = chain.then([Matrix(matrix @ np.linalg.inv(chain.affine))])
            warm = {"warm_start": Result(chain, start._notes)}
            result = register(**warm if chain.flows else {"initial": chain.affine})
        if result.summary["trusted"] or not _is_far(result, start):
            return result
        return Result(start._transformation, result._notes)

    def _follow(self, run: list[int], group: MPI.Comm) -> None:
        """Align a run of frames, each from the map of the last trusted one before it."""
        initial = self.frames.options.get("initial", STARTS[0])
        in_place = self.home is not None and isinstance(initial, str) and initial in STARTS
        neighbour, usual = self._still(group, "") if in_place else None, 1.0
        for time in run:
            if time == self.home:
                result = self._still(group, "This is the reference.")
            elif time in self.frames.blank:
                result = self._still(group, BLANK, trusted=False)
            else:
                result, score = self._best(time, group, neighbour, usual)
                if result.summary["trusted"]:
                    neighbour, usual = result, score
            self.frames.save(time, result)
            self.say(
                group, f"frame {time}: {'aligned' if result.summary['trusted'] else 'flagged'}"
            )

    def _best(
        self, time: int, group: MPI.Comm, neighbour: Result | None, usual: float
    ) -> tuple[Result, float]:
        """Return a frame's map and its similarity. `usual` is that of the neighbour."""

        def scored(result: Result) -> tuple[Result, float]:
            warped = self.frames.path("warped", time)
            return result, similarity(result, self.reference, self._guide(time), warped)

        if neighbour is None:
            return scored(self._register(time, group))
        near, score = scored(self._from(neighbour, time, group))
        if near.summary["trusted"] and not _clearly_better(usual, score):
            return near, score
        # After a jump, the neighbour's map may be the wrong place to start from.
        fresh, fresh_score = scored(self._register(time, group))
        rescued = not near.summary["trusted"] and not _is_far(fresh, neighbour)
        if fresh.summary["trusted"] and (rescued or _clearly_better(fresh_score, score)):
            return fresh, fresh_score
        return near, score

    def _still(self, group: MPI.Comm, verdict: str, trusted: bool = True) -> Result:
        summary = {"trusted": trusted, "verdict": verdict}
        return self.frames.made(group, [], summary, self.frames.space("fixed", self.header))

    def _averaged_frames(self) -> list[int]:
        """Write the sum and the count of some aligned frames, and return those frames."""
        frames, grid = self.frames, Grid(self.world, self.header.shape)
        times = frames.filled[:: -(-len(frames.filled) // AVERAGED)]
        total, count = grid.zeros(), grid.zeros()
        for time in times:
            warped = frames.path("warped", time)
            write_covered(frames.load(time, self.world), self._guide(time), warped)
            values, inside = read_covered(warped, grid)
            total, count = total + values, count + inside
        write_image(frames.path("sum"), grid, total, self.header)
        write_image(frames.path("count"), grid, count, self.header)
        return times

    def _mean(self, group: MPI.Comm, path: Path, without: int | None = None) -> Path:
        """Write the mean, perhaps `without` a frame, which must not meet its own noise."""
        grid = Grid(group, self.header.shape)
        total, count = (open_image(self.frames.path(k), group).read(grid) for k in ("sum", "count"))
        mean = np.where(count > 0, total / np.maximum(count, 1), grid.sum(total) / grid.sum(count))
        if without is not None:
            own, inside = read_covered(self.frames.path("warped", without), grid)
            np.divide(total - own, count - inside, out=mean, where=count > inside)
        write_image(path, grid, mean, self.header)
        return path

    def _with_masks(self, sample: list[int]) -> "Tracker":
        """Return a tracker that leaves out what does not move, or this one if there is no more."""
        frames = self.frames
        if not self._may_mask:
            return self
        grid, path = grid_of(self.world, frames.geometry), frames.path("mask")
        mean = self._mean(self.world, frames.path("template"))

        def pairs() -> Iterator[tuple[Array, Array, Array]]:
            for time in sample:
                predicted = frames.path("predicted")
                write_covered(frames.load(time, self.world), mean, predicted, inverse=True)
                seen = open_image(self._guide(time), self.world).read(grid)
                yield seen, *read_covered(predicted, grid)

        before = open_image(path, self.world).read(grid) if self.masks else grid.zeros() + 1
        mask = stationary_structure(grid, pairs(), before)
        if mask is None:
            return self
        frames.write("mask", 0, grid, mask)
        sides = ("moving",) if self.home is None else ("fixed", "moving")
        return replace(self, masks={f"{side}_mask": path for side in sides})

    def _refine(
        self, times: list[int], sample: Sequence[int] | None, index: int, group: MPI.Comm
    ) -> None:
        """Align a frame again: with the mean of the `sample`, or without one with the reference."""
        time, mean = times[index], None
        if sample is not None:
            own = time if time in sample else None
            mean = self._mean(group, self.frames.path("others", time), own)
        elif time == self.home:
            return
        self.frames.save(time, self._from(self.frames.load(time, group), time, group, mean))

    def _mean_pose(self) -> Array:
        from scipy.linalg import expm, logm

        results = (self.frames.load(time, self.world) for time in self.frames.filled)
        logarithms = [logm(r.affine).real for r in results if r.summary["trusted"]]
        return np.asarray(expm(np.mean(logarithms, axis=0))) if logarithms else np.eye(4)


def _judged_as_a_whole(result: Result) -> Result:
    """Trust a linear map of a noisy frame if it beats chance, and a search ends at the same place.

    Single blocks of such a frame hold too little to confirm or to contradict anything.
    """
    evidence = result.summary["evidence"]
    gap, compared = evidence.get("search_gap"), evidence["fixed_compared"]
    found_twice = gap is not None and gap < SAME_PLACE and compared > 0.5
    beyond_chance = _clearly_better(evidence["agreement"], evidence["chance_agreement"])
    if result.summary["trusted"] or not (found_twice and beyond_chance):
        return result
    summary = {"trusted": True, "warnings": [], "confirmed": None, "contradicted": None}
    summary["verdict"] = (
        "The frame is too noisy for a local check, but a search finds the same map."
    )
    notes = result._notes | {"summary": result.summary | summary, "confidence": None}
    return Result(result._transformation, notes)


def _clearly_better(one: float, other: float) -> bool:
    return one > max(BETTER * other, other + MARGIN)


def _is_far(result: Result, start: Result) -> bool:
    points = corners(start._fixed)
    moves = transformed(result.affine, points) - transformed(start.affine, points)
    return bool(np.linalg.norm(moves, axis=0).mean() > FAR * np.linalg.norm(extent(start._fixed)))


def _autocorrelation(grid: Grid, values: Array) -> float:
    """Return the correlation of neighbours along the fastest axis."""
    values = values - grid.sum(values) / grid.size
    padded = grid.pad(values, [0] * (grid.ndim - 1) + [1], "edge")
    return grid.sum(values * padded[..., 2:]) / grid.sum(values**2)


def _runs(times: int, home: int | None, groups: int) -> list[list[int]]:
    """Return runs of neighbours that lead away from the reference, about one for each group."""
    home, longest = home or 0, -(-times // groups)
    sides = np.arange(home, times), np.arange(home)[::-1]
    parts = (np.array_split(side, -(-len(side) // longest)) for side in sides if len(side))
    return sorted((run.tolist() for part in parts for run in part), key=len, reverse=True)
