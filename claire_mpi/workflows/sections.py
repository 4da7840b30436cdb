"""Serial sections: neighbours are matched, and the specimen keeps its shape. All is collective.

Following the maps from one section to the next gives each point a path through the stack. The
specimen makes that path change smoothly, whereas cutting and mounting move each section on its own.
So only the path's jitter is undone: first that of the poses, and then that of each point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.images import open_image
from claire_mpi.kernels.library import Array
from claire_mpi.maps.grids import extent
from claire_mpi.maps.transforms import Transform
from claire_mpi.maps.warping import Warps
from claire_mpi.parallel.grid import Grid
from claire_mpi.registration.result import Result
from claire_mpi.workflows import motion
from claire_mpi.workflows.farm import quietly, register_quietly, run_tasks
from claire_mpi.workflows.frames import BLANK, Frames
from claire_mpi.workflows.plane import Plane
from claire_mpi.workflows.similarity import similarity

SCALES = (8, 4, 2, 1, 0)
"""The standard deviations, in nodes of the lattice, that part a displacement into bands."""
TWIST, SLANT = np.radians(0.5), 0.01
"""The most by which a specimen may rotate, and move in units of its extent, in one section."""
DAMAGED, PEERS = 0.75, 4
"""A section is damaged below this fraction of the quality of so many sections on each side."""
BETTER = 1.1
"""By this factor a search must fit better than the fit from where the sections lie."""

Pose = tuple[complex, complex]
"""A rotation and a translation."""


@dataclass(frozen=True)
class Match:
    """The map from one section to another, in the plane's complex coordinates in mm.

    It is z -> rotation · z + translation, after a displacement `bend` on the lattice. `tissue`
    holds points of the first section's foreground.
    """

    rotation: complex
    translation: complex
    bend: Array
    tissue: Array
    quality: float
    summary: dict[str, Any]


class Stack:
    """Aligns the `frames` as sections. With a `home`, that section keeps its pose."""

    def __init__(
        self,
        frames: Frames,
        world: MPI.Intracomm,
        ranks_each: int,
        home: int | None,
        say: Callable[[MPI.Comm, str], None],
    ) -> None:
        self._frames, self._world, self._ranks_each = frames, world, ranks_each
        self._home, self._say = home, say
        self._plane = Plane(frames.geometry)

    def align(self, name: str) -> None:
        """Save each section's map."""
        frames, filled = self._frames, self._frames.filled
        if len(filled) < 2:
            raise InputError(f"{name}: has fewer than two sections that are not blank")
        matches = self._matched(list(pairwise(filled)))
        damaged = _damaged([matches[pair].quality for pair in pairwise(filled)], filled)
        sound = [number for number in filled if number not in damaged]
        hosts = {number: min(sound, key=lambda n: abs(n - number)) for number in damaged}
        wanted = {*pairwise(sound), *((host, number) for number, host in hosts.items())}
        matches |= self._matched(sorted(wanted - {*matches}))

        steps = [matches[pair] for pair in pairwise(sound)]
        poses = dict(zip(sound, _poses(steps, max(extent(frames.geometry))), strict=True))
        for number, host in hosts.items():
            (rotation, translation), match = poses[host], matches[host, number]
            poses[number] = (
                match.rotation * rotation,
                match.rotation * translation + match.translation,
            )
        if self._home in poses:
            rotation, translation = poses[self._home]
            poses = {
                n: (r / rotation, t - r / rotation * translation) for n, (r, t) in poses.items()
            }
        bends = {}
        if frames.options["transform"] != "rigid":
            own = [poses[number] for number in sound]
            tissue = np.hstack([(s.tissue - t) / r for s, (r, t) in zip(steps, own, strict=False)])
            found = self._jitter(self._paths(steps, own), tissue)
            found = self._jitter(self._refined(sound, poses, found), tissue)
            bends = dict(zip(sound, found, strict=True))

        # A step that failed may have misplaced either of its ends.
        summaries = {sound[0]: steps[0].summary}
        summaries |= {number: step.summary for number, step in zip(sound[1:], steps, strict=True)}
        summaries |= {
            n: s.summary for n, s in zip(sound, steps, strict=False) if not s.summary["trusted"]
        }
        for number in range(frames.times):
            if number in summaries:
                summary = summaries[number]
            else:
                verdict = BLANK if number in frames.blank else _DAMAGE
                summary = {"trusted": False, "verdict": verdict}
            self._save(number, poses.get(number, (1, 0)), bends.get(number), summary)

    def _matched(self, pairs: list[tuple[int, int]]) -> dict[tuple[int, int], Match]:
        def work(index: int, group: MPI.Comm) -> Match:
            return self._match(*pairs[index], group)

        return dict(zip(pairs, self._run(len(pairs), work) if pairs else [], strict=True))

    def _run(self, tasks: int, work: Callable[[int, MPI.Comm], Any]) -> list[Any]:
        return run_tasks(self._world, tasks, work, self._frames.scratch, self._ranks_each)

    def _match(self, first: int, second: int, group: MPI.Comm) -> Match:
        frames, plane = self._frames, self._plane
        pair, options = (frames.grey(first), frames.grey(second)), frames.options
        register = partial(register_quietly, *pair, comm=group, **options)

        def score(result: Result) -> float:
            return similarity(result, *pair, frames.path("warped", first, second))

        result = register(transform="rigid", initial="rigid")
        if result.summary["motion"]["turn_degrees"] > 45 or not result.summary["trusted"]:
            # A nearly symmetric section also fits when it is turned round.
            near = register(transform="rigid", initial=np.eye(4))
            result = result if score(result) > BETTER * score(near) else near
        if options["transform"] != "rigid":
            result = register(initial=result.affine)
        self._say(group, f"sections {first} and {second}: matched")

        grid = Grid(group, plane.geometry.shape)
        values, other = (open_image(path, group).read(grid) for path in pair)
        # A deformation can hide a missing piece by stretching the rest.
        areas = [grid.sum(motion.stands_out(grid, image)) for image in (values, other)]
        quality = score(result) ** 2 * min(areas) / max(areas)
        tissue = plane.from_world(motion.foreground(grid, plane.geometry, values))
        rotation, translation = _procrustes(tissue, plane.mapped(result, tissue))
        bend = (plane.mapped(result, plane.nodes) - translation) / rotation - plane.nodes
        kept = ("trusted", "verdict", "warnings", "confirmed", "contradicted")
        summary = {name: result.summary[name] for name in kept if name in result.summary}
        return Match(rotation, translation, bend, tissue, quality, summary)

    def _paths(self, steps: list[Match], poses: list[Pose]) -> Array:
        """Return the lattice's displacement in each section, once the poses are undone."""
        plane, moves = self._plane, []
        for step, (here, there) in zip(steps, pairwise(poses), strict=True):
            points = here[0] * plane.nodes + here[1]
            points = step.rotation * (points + plane.at(step.bend, points)) + step.translation
            moves.append((points - there[1]) / there[0] - plane.nodes)
        return np.cumsum([0 * moves[0], *moves], axis=0)

    def _refined(self, numbers: list[int], poses: dict[int, Pose], bends: Array) -> Array:
        """Return the paths after a second match: a regularised map falls short of a large bend."""
        frames, plane = self._frames, self._plane

        def resample(index: int, group: MPI.Comm) -> None:
            number = numbers[index]
            result = self._map(group, poses[number], bends[index], {})
            with quietly():
                result.apply(
                    frames.grey(number), frames.path("aligned", number), interpolation="cubic"
                )

        def step(index: int, group: MPI.Comm) -> Array:
            pair = (frames.path("aligned", number) for number in numbers[index : index + 2])
            result = register_quietly(*pair, comm=group, **frames.options | {"initial": np.eye(4)})
            return plane.mapped(result, plane.nodes) - plane.nodes

        self._run(len(numbers), resample)
        moves = self._run(len(numbers) - 1, step)
        return np.asarray(bends + np.cumsum([0 * moves[0], *moves], axis=0))

    def _jitter(self, paths: Array, tissue: Array) -> Array:
        """Return the bends, judged where the `tissue` lies.

        The specimen's growth, its stretch and each scale of the rest have spectra of their own.
        """
        from scipy.ndimage import gaussian_filter

        nodes, shape = self._plane.nodes - tissue.mean(), self._plane.lattice.shape
        weights = np.exp(-((np.abs(nodes) ** 2 / (2 * tissue.var())) ** 2))
        weights /= weights.sum()
        bands = []
        for mode, part in (nodes, np.real), (nodes.conj(), np.asarray):
            amounts = part(paths @ (weights * mode.conj())) / (weights @ np.abs(mode) ** 2)
            bands.append(np.outer(amounts, mode))
        rest = (paths - sum(bands)).reshape(len(paths), *shape)
        smoothed = [gaussian_filter(rest, (0, s, s), mode="nearest") for s in SCALES]
        bands += list(np.diff(smoothed, axis=0, prepend=0).reshape(len(SCALES), *paths.shape))
        return np.asarray(sum(jitter(band, weights=weights) for band in bands))

    def _map(
        self, comm: MPI.Comm, pose: Pose, bend: Array | None, summary: dict[str, Any]
    ) -> Result:
        frames, plane = self._frames, self._plane
        bent: list[Transform] = [] if bend is None else [plane.field(comm, bend)]
        return frames.made(comm, [*bent, plane.matrix(*pose)], summary, frames.space())

    def _save(
        self,
        number: int,
        pose: Pose,
        bend: Array | None,
        summary: dict[str, Any],
    ) -> None:
        result = self._map(self._world, pose, bend, summary)
        low, high, folded = Warps(result._transformation, self._plane.lattice).determinants
        result.summary.update(det_min=low, det_max=high, folded_voxels=folded)
        if folded:
            result.summary.update(trusted=False, verdict="Check this section: its map folds.")
        self._frames.save(number, result)


_DAMAGE = (
    "Check this section: it matches its neighbours far worse than the others do, and may be"
    " damaged. It was only moved rigidly, and guides no other."
)


def jitter(paths: Array, largest_step: float = np.inf, weights: Array | None = None) -> Array:
    """Return the part of paths (sections, points) that is independent from section to section.

    In the cosine basis along the stack, that part has a flat spectrum, and the rest has one like
    a / k² + b / k⁴: a random walk and its integral. This is the Wiener filter for the most likely
    a and b, so the paths of an undisturbed volume have next to no jitter. The rest may
    move by `largest_step` from one section to the next, in the root mean square.
    """
    from scipy import fft

    count, spectrum = len(paths), fft.dct(paths, axis=0, norm="ortho")
    power = np.average(np.abs(spectrum[1:]) ** 2, axis=1, weights=weights) + 1e-30
    squares = 4 * np.sin(np.pi * np.arange(1, count) / (2 * count)) ** 2
    trials = np.append(0, np.logspace(-7, 3, 41))
    models = np.array([1 + a / squares + b / squares**2 for a in trials for b in trials])
    variances, roughness = np.mean(power / models, axis=1), np.mean(np.log(models), axis=1)
    # A few sections cannot tell the models apart, and the simplest one is then taken.
    costs = np.log(variances) + roughness * (1 + 1 / count)
    costs[variances * np.mean((models - 1) * squares, axis=1) > largest_step**2] = np.inf
    best = models[np.argmin(costs)]
    spectrum[0], spectrum[1:] = 0, spectrum[1:] / best[:, None]
    return np.asarray(fft.idct(spectrum, axis=0, norm="ortho"))


def _poses(steps: list[Match], size: float) -> list[Pose]:
    """Return each section's rotation and translation: the chain of the steps, less its drift."""
    rotations, translations = [1 + 0j], [0j]
    for step in steps:
        rotations.append(step.rotation * rotations[-1])
        translations.append(step.rotation * translations[-1] + step.translation)
    angles = np.angle(np.divide(rotations, np.exp(1j * np.angle(np.sum(rotations)))))
    angles = jitter(angles[:, None], TWIST)[:, 0]
    shifts = jitter(np.array(translations)[:, None], SLANT * size)[:, 0]
    return list(zip(np.exp(1j * angles), shifts, strict=True))


def _damaged(qualities: list[float], numbers: list[int]) -> set[int]:
    """Return the sections whose better match is far worse than those of the sections near them."""
    best = np.maximum([0, *qualities], [*qualities, 0])
    usual = [np.median(best[max(at - PEERS, 0) : at + PEERS + 1]) for at in range(len(best))]
    return {n for n, low in zip(numbers, best < DAMAGED * np.array(usual), strict=True) if low}


def _procrustes(points: Array, images: Array) -> Pose:
    """Return the rigid motion that takes points nearest to their images."""
    rotation = np.exp(1j * np.angle(np.vdot(points - points.mean(), images - images.mean())))
    return rotation, images.mean() - rotation * points.mean()
