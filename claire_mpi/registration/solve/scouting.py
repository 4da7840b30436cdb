"""What the default finds out from the images before it solves. All is collective."""

from dataclasses import replace
from math import sqrt
from typing import Any

import numpy as np

from claire_mpi.kernels.library import Array
from claire_mpi.operators.statistics import quantiles
from claire_mpi.optimize import minimize
from claire_mpi.registration.images.domain import coarser
from claire_mpi.registration.images.lesions import without_lesions
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.images.shading import unshaded
from claire_mpi.registration.method import Settings
from claire_mpi.registration.model.agreement import agreement
from claire_mpi.registration.model.distances import MI_BINS
from claire_mpi.registration.model.objective import Objective

NODES = {2: 96, 3: 32}
"""The mean number of voxels along an axis of the grid on which the pair is probed."""
STIFF = 30.0
"""The probe's β over the run's, and the most by which noise may raise the latter."""
NOISY = 0.02
"""Noise of this standard deviation, in the intensities' range, begins to matter."""
PLANAR = 8
"""In 2D fewer neighbours average the noise, and it moves the map this much more."""
STILL, MOTION = 0.25, 0.7
"""In voxels: the least motion that the probe can tell, and that which β suits at such noise."""
FAR = 3.0
"""Beyond so many voxels a window loses sight of its edge, and shared intensities help."""
TIGHT = 0.2
"""The share of the variance that a line leaves between images of shared intensities."""
BINS, SHAPE_STEPS = 24, 8


def evened(level: Level, settings: Settings) -> Level:
    """Without the shading and the lesions in which the two images differ."""
    nodes = NODES[level.grid.ndim]
    if {"shading", "lesions"} & {*settings.adapt} and _are_shapes(level):
        # Round a shape there is background, however far: leaving the picture must hide nothing.
        return level if settings.moving_mask is not None else replace(level, moving_weight=None)
    if "shading" in settings.adapt:
        level = unshaded(level, level.shrunk(nodes))
    if "lesions" in settings.adapt:
        level = without_lesions(level, level.shrunk(2 * nodes))
    return level


def choices(level: Level, settings: Settings) -> dict[str, Any]:
    """The settings that suit the pair, judged after a stiff solve on a coarse grid."""
    chosen: dict[str, Any] = {"distance": settings.distance}
    if settings.distance != "auto" and "noise" not in settings.adapt:
        return chosen
    if _are_shapes(level):
        # Shapes bend far more than tissue does, and need shorter steps.
        steps = max(settings.time_steps, SHAPE_STEPS)
        return {"distance": "ssd", "time_steps": steps} if settings.distance == "auto" else chosen
    probed, motion = _probed(level, settings)
    if settings.distance == "auto":
        chosen["distance"] = _distance(probed, motion) if settings.rescale else "lncc"
    return chosen | (_for_noise(level, settings, motion) if "noise" in settings.adapt else {})


def _probed(level: Level, settings: Settings) -> tuple[Level, float]:
    """The main images after a stiff solve on a coarse grid, and how far that moved tissue."""
    coarse, main = level.shrunk(NODES[level.grid.ndim]), level.main
    grid = coarse.grid
    plain = replace(settings, distance="lncc", transported="map", model="advection", solver="lbfgs")
    plain = replace(plain, time_intervals=1, time_steps=2, beta_div=STIFF * settings.beta_div)
    modes = coarser(grid.shape, grid.cells.tolist(), 2)
    with Objective(coarse, plain, STIFF * settings.beta, modes) as objective:
        found = minimize(objective, objective.space.zero(), tolerance=0.03, max_iterations=10)
        moves = objective.transfer.refined(objective.velocity(found.x)[0])
        moving, fixed, *_ = (*(s.warped[main] for s in found.evaluation.states), coarse.fixed[main])
    probed = Level(grid, fixed[None], moving[None], [1.0], coarse.shared_weight)
    lengths = np.linalg.norm(moves[:, _tissue(probed)].T * grid.spacing, axis=1)
    return probed, max(quantiles(grid, lengths / level.grid.spacing.min(), (0.999,))[0], STILL)


def _for_noise(level: Level, settings: Settings, motion: float) -> dict[str, float]:
    """As in a Wiener filter, the weight of the prior is the noise's power over the motion's."""
    noise = (
        float(np.broadcast_to(level.noise, (len(level.shares), 2))[level.main].mean()) / NOISY**2
    )
    power = 0.5 + noise * (PLANAR if level.grid.ndim == 2 else 1)
    factor = round(min(max(power * (MOTION / motion) ** 2, 1.0), STIFF), 1)
    chosen = {"beta": factor * settings.beta, "beta_div": factor * settings.beta_div}
    if noise > 1 and motion < FAR:
        # Interpolation calms noise between the nodes, which would draw the map there.
        chosen["smoothing"] = max(settings.smoothing, round(min(0.5 * sqrt(noise), 1.0), 1))
    return chosen


def _are_shapes(level: Level) -> bool:
    """Whether both images are black and white alike, so that outlines are all there is to match."""
    grid, weight = level.grid, level.shared_weight
    total, whites = grid.dot(weight, None), []
    for image in level.moving[level.main], level.fixed[level.main]:
        dark, bright = (grid.sum(weight[where]) / total for where in (image < 0.1, image > 0.9))
        if bright + dark < 1 - 0.5 * min(bright, dark):
            return False
        whites.append(image > 0.5)
    both, one, two = (grid.sum(weight[where]) for where in (whites[0] & whites[1], *whites))
    return both * total > one * two


def _tissue(level: Level) -> Array:
    """Where neither image shows its background, which is the fuller end of its range."""
    grid, tissue = level.grid, level.weight > 0.5
    for image in level.fixed[0], level.moving[0]:
        dark, bright = image < 0.1, image > 0.9
        tissue &= ~dark if grid.sum(dark) >= grid.sum(bright) else ~bright
    return np.asarray(tissue if grid.sum(tissue) >= 50 else level.weight > 0)


def _distance(probed: Level, motion: float) -> str:
    """From the share of one image's variance that a line, and any curve, in the other leaves."""
    grid, tissue = probed.grid, _tissue(probed)
    moving, fixed = probed.moving[0][tissue], probed.fixed[0][tissue]
    bins = [np.minimum(values.clip(0) * BINS, BINS - 1).astype(int) for values in (moving, fixed)]
    counts = np.bincount(bins[0] * BINS + bins[1], minlength=BINS**2).reshape(BINS, BINS)
    joint = grid.total(counts) + 1e-9
    samples = joint.sum()
    joint /= samples
    m, f = (np.arange(BINS) - joint.sum(axis) @ np.arange(BINS) for axis in (1, 0))
    spreads = joint.sum(1) @ m**2, joint.sum(0) @ f**2
    by_line = 1 - (m @ joint @ f) ** 2 / (spreads[0] * spreads[1])
    explained = ((m @ joint) ** 2 / joint.sum(0)).sum(), ((joint @ f) ** 2 / joint.sum(1)).sum()
    by_curve = 1 - max(explained[0] / spreads[0], explained[1] / spreads[1])
    # One anatomy in two contrasts agrees in each window better than it does as a whole.
    patchy = agreement(probed) > max(0.65, 1.1 - by_line)
    if by_line > 0.15 and by_curve < (0.92 if patchy else 0.7) * by_line:
        return "mind+mi"
    # Across a volume, a coil's shading loosens the relation more than the reach is worth.
    shared = by_line < TIGHT or grid.ndim == 2
    return "lncc+mi" if motion > FAR and shared and samples > 4 * MI_BINS**2 else "lncc"
