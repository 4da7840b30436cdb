"""The global search: it scores many trial alignments, fits the best few, and chooses one."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log, log2, prod, radians

import numpy as np

from claire_mpi.io.geometry import transformed
from claire_mpi.kernels.library import Array
from claire_mpi.parallel.tasks import deal
from claire_mpi.registration.affine import motions
from claire_mpi.registration.affine.edges import agreement
from claire_mpi.registration.affine.fit import fit
from claire_mpi.registration.affine.search import Trial, best_translations
from claire_mpi.registration.affine.views import Scan, View, alike, pitch_of


@dataclass(frozen=True)
class Nodes:
    """The number of nodes along a mean axis of the smaller image, in each round of the search."""

    rotations: int
    translations: int
    coarse: int
    fine: int
    last: int
    exact: int
    thumbnail: int
    largest_thumbnail: int


NODES = {2: Nodes(32, 64, 40, 80, 200, 512, 160, 512), 3: Nodes(17, 26, 22, 38, 60, 110, 54, 90)}
LARGER = 1.5
"""The larger image may have this many times as many nodes, where all of it is sampled."""
SCALES = [2 ** (k / 4) for k in range(-4, 5)]
DEPTHS = (0.85, 0.76)
"""The size of a brain relative to its scalp. A coarse fit may align one with the other."""
ROTATED_TRIALS, SCALED_TRIALS, FINALISTS = 3, 2, 3
"""How many rotated and scaled trials are fitted, and how many fits reach the finer grid."""
PROMISING, PROMISING_LAYER = 0.7, 0.85
"""The fraction of the best score that a trial needs in order to be fitted."""
HOPELESS, UNDECIDED = 0.45, 0.25
"""A fit is dropped if its log odds lag by this much after the coarse or the fine round."""
MIRROR_PATIENCE = 0.4
"""Those margins shrink by this factor for a reflected volume, as heads are nearly symmetric."""
ROTATION_PENALTY, MIRROR_PENALTY, SCALE_PENALTY, TRANSLATION_PENALTY = (
    0.2,
    {2: 0.4, 3: 0.18},
    0.2,
    0.05,
)
"""Penalties, in log odds, for departing from the headers: a symmetric object fits many ways."""
CLEARLY_BETTER = {2: 0.25, 3: 0.18}
"""Warn if a reflection improves the log odds by this much.

Between two subjects, chance gives nearly as much.
"""
LARGE_ROTATION = radians(60)


@dataclass(frozen=True)
class Candidate:
    matrix: Array
    agreement: float
    penalty: float

    @property
    def odds(self) -> float:
        """The log odds that an edge has a counterpart in the other image."""
        return log((max(self.agreement, 0) + 0.02) / (1.05 - min(self.agreement, 1)))

    @property
    def merit(self) -> float:
        return self.odds - self.penalty


class Search:
    """The search, for which each rank holds thumbnails and does part of the work. Collective."""

    def __init__(
        self, scans: Sequence[Scan], channel_weights: Sequence[float], headers: Array
    ) -> None:
        self.scans, self.channel_weights, self.headers = scans, channel_weights, headers
        self.comm, self.ndim = scans[0].side.channels[0].grid.comm, len(headers) - 1
        self.nodes = nodes = NODES[self.ndim]
        smallest = min(prod(scan.box.lengths) for scan in scans)
        self.views: list[View] = []
        for scan in scans:
            # An image of which the other may show a small part keeps more of its detail.
            wished = nodes.coarse * (prod(scan.box.lengths) / smallest) ** (1 / self.ndim)
            pitch = scan.box.pitch_for(np.clip(wished, nodes.thumbnail, nodes.largest_thumbnail))
            self.views.append(scan.view(scan.box.shape_for(pitch)).whole())

    def best(self, kind: str) -> tuple[Candidate, bool]:
        """Return the best alignment of this kind, and whether a reflection is clearly better."""
        translated, others = self._starts(kind != "rigid")
        # These starts are not scaled yet, as a blurred skull can pass for the brain's edge.
        plain = self._round(
            self._distinct([self.headers, translated], 0.5), "rigid", self.nodes.coarse
        )
        others = [m for m in others if all(self._distance(m, c.matrix) > 1.5 for c in plain)]
        loose = "rigid" if kind == "rigid" else "similarity"
        fits = plain + self._round(others, loose, self.nodes.coarse)
        starts = self._distinct([_best(plain).matrix, *self._contenders(fits, HOPELESS)], 1)
        fits = self._round(starts[: 1 + FINALISTS], kind, self.nodes.fine)
        if kind != "rigid":
            fits += self._round(
                self._layers(self._contenders(fits, 0.01)[0]), "rigid", self.nodes.fine
            )
        if len(starts := self._distinct(self._contenders(fits, UNDECIDED), 1)) > 1:
            last = self.nodes.last
            fits = [
                self._fitted(alike(self.scans, m, last, LARGER * last), m, kind) for m in starts
            ]
        best = _best([c for c in fits if self._allowed(c)])
        gains = [c.odds - best.odds for c in fits if motions.mirrors(c.matrix)]
        clear = max(gains, default=0) > CLEARLY_BETTER[self.ndim]
        return best, clear and not motions.mirrors(best.matrix)

    def _starts(self, scaling: bool) -> tuple[Array, list[Array]]:
        """Return the best pure translation, and the other promising trials."""
        ndim, nodes, unit = self.ndim, self.nodes, [np.eye(self.ndim)]
        scales = SCALES if scaling else [1.0]
        (translated,) = self._trials([1.0], unit, nodes.translations, nodes.largest_thumbnail)
        sized = self._trials(scales, unit, nodes.translations, LARGER * nodes.translations)
        scores = [0, *(trial.score for trial in sized), 0]
        peaks = [trial for n, trial in enumerate(sized) if trial.score == max(scores[n : n + 3])]
        others = _leading(peaks, PROMISING * max(scores))
        if ndim == 3:
            scales = sorted({1.0, *(round(motions.scale_of(m), 6) for m in others[:1])})
        others = [m for m in others if abs(motions.scale_of(m) - 1) > 0.01][:SCALED_TRIALS]
        rotated = self._trials(
            scales, motions.rotations(ndim), nodes.rotations, LARGER * nodes.rotations
        )
        least = PROMISING * max(trial.score for trial in rotated)
        for mirrored, count in (False, ROTATED_TRIALS), (True, ROTATED_TRIALS if ndim == 2 else 1):
            group = [trial for trial in rotated if motions.mirrors(trial.matrix) == mirrored]
            others += self._distinct(_leading(group, least)[: 10 * count], 4)[:count]
        return translated.matrix, others

    def _layers(self, matrix: Array) -> list[Array]:
        """Return a start, if any, that aligns one image's outline with a deeper layer."""
        scale, nodes = motions.scale_of(matrix), self.nodes.translations
        scales = [scale, *(scale * depth**sign for depth in DEPTHS for sign in (1, -1))]
        same, *trials = self._trials(scales, [matrix[:-1, :-1] / scale], nodes, LARGER * nodes)
        return _leading(trials, PROMISING_LAYER * same.score)[:1]

    def _trials(
        self, scales: Sequence[float], rotations: Sequence[Array], nodes: int, most: float
    ) -> list[Trial]:
        def work(job: tuple[float, Array]) -> list[Trial]:
            pitch = pitch_of(self.views[0].box, self.views[1].box, job[0], nodes, most)
            return best_translations(self.views, self.channel_weights, *job, pitch)

        parts = np.array_split(
            np.array(rotations), min(len(rotations), 1 if self.ndim == 2 else 10)
        )
        found = deal(self.comm, work, [(scale, part) for scale in scales for part in parts])
        return [trial for part in found for trial in part]

    def _round(self, starts: Sequence[Array], kind: str, nodes: int) -> list[Candidate]:
        most = self.nodes.largest_thumbnail
        return deal(
            self.comm,
            lambda start: self._fitted(alike(self.views, start, nodes, most), start, kind),
            starts,
        )

    def _fitted(self, views: Sequence[View], start: Array, kind: str) -> Candidate:
        matrix = fit(views, self.channel_weights, start, motions.generators(kind, self.ndim), 0.06)
        found = agreement(views, self.channel_weights, matrix)
        penalty = ROTATION_PENALTY * min(motions.angle_of(matrix) / LARGE_ROTATION, 1)
        penalty = MIRROR_PENALTY[self.ndim] if motions.mirrors(matrix) else penalty
        penalty += SCALE_PENALTY * abs(log2(motions.scale_of(matrix)))
        penalty += TRANSLATION_PENALTY * min(self._distance(matrix, self.headers), 1)
        return Candidate(matrix, found, penalty)

    def _allowed(self, candidate: Candidate) -> bool:
        """Allow reflections only in 2D, where a section may have been mounted face down."""
        return self.ndim == 2 or not motions.mirrors(candidate.matrix)

    def _contenders(self, fits: Sequence[Candidate], margin: float) -> list[Array]:
        """Return the best allowed fit, and then those that lag it by less than `margin`."""
        best = _best([c for c in fits if self._allowed(c)])
        ranked = sorted(fits, key=lambda c: (c is not best, -c.merit))
        margins = [margin if self._allowed(c) else margin * MIRROR_PATIENCE for c in ranked]
        return [c.matrix for c, m in zip(ranked, margins, strict=True) if c.merit > best.merit - m]

    def _distinct(self, matrices: Sequence[Array], cells: float) -> list[Array]:
        kept: list[Array] = []
        for matrix in matrices:
            if all(self._distance(matrix, other) > cells for other in kept):
                kept.append(matrix)
        return kept

    def _distance(self, one: Array, two: Array) -> float:
        """Return the distance of two matrices halfway to the box's corners, in coarse cells."""
        if motions.mirrors(one) != motions.mirrors(two):
            return np.inf
        box = self.views[1].box
        moves = transformed(one @ np.linalg.inv(two), box.corners / 2) - box.corners / 2
        cell = prod(box.lengths) ** (1 / self.ndim) / self.nodes.coarse
        return float(np.linalg.norm(moves, axis=0).mean() / cell)


def _best(candidates: Sequence[Candidate]) -> Candidate:
    return max(candidates, key=lambda candidate: candidate.merit)


def _leading(trials: Sequence[Trial], least: float) -> list[Array]:
    ranked = sorted(trials, key=lambda trial: -round(trial.score, 4))
    return [trial.matrix for trial in ranked if trial.score > least]
