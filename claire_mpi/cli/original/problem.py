"""The images that `claire` registers: from files, or built in. All is collective."""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np
from numpy import cos, sin

from claire_mpi.cli.original.fields import Flow
from claire_mpi.cli.original.files import Files
from claire_mpi.cli.original.flags import Flags
from claire_mpi.cli.original.settings import smoothing, solver_settings
from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import Image
from claire_mpi.kernels.library import Array
from claire_mpi.operators.fourier import fourier
from claire_mpi.operators.statistics import rescaled
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.resources import available_memory
from claire_mpi.pde.equations import Advection
from claire_mpi.registration.images.levels import Level
from claire_mpi.registration.method import Method
from claire_mpi.registration.model.synthetic import coordinates, paper_problem
from claire_mpi.registration.resources.plan import Plan
from claire_mpi.text import read_text, unavailable

# Problems 0 and 4 are the paper's. These move its template by other velocities.
_VELOCITIES = {
    "1": lambda x, y, z: [sin(2 * x) * cos(2 * y) * sin(2 * z)] * 3,
    "2": lambda x, y, z: [cos(x) * sin(y), cos(y) * sin(x), cos(x) * sin(z)],
    "3": lambda x, y, z: [cos(y) * cos(z), sin(z) * sin(x), cos(x) * cos(y)],
}


@dataclass(frozen=True)
class Problem:
    """The solver's `level`, and the channels as they were given, with the types to store."""

    settings: Method
    level: Level
    references: list[Array]
    templates: list[Array]
    reference_types: list[np.dtype]
    template_types: list[np.dtype]
    sigmas: tuple[float, ...] = (0.0,) * 3


def set_up(files: Files) -> Problem:
    return _synthetic(files) if "synthetic" in files.flags else _from_files(files)


def _from_files(files: Files) -> Problem:
    flags, sigmas = files.flags, smoothing(files.flags)
    settings = solver_settings(flags, min(sigmas))
    paths = [_channels(flags, "mr", "reference"), _channels(flags, "mt", "template")]
    if len(paths[0]) != len(paths[1]):
        raise InputError(
            f"the reference has {len(paths[0])} channels, but the template {len(paths[1])}"
        )
    weights = flags.get("objwts", [1.0] * len(paths[0]))
    if len(weights) != len(paths[0]) or not any(weights):
        raise InputError(f"-objwts needs {len(paths[0])} weights, one per channel, not all zero")
    sides = [[files.open(path) for path in side] for side in paths]
    _require_memory(files, settings)
    given = [[files.read(image) for image in side] for side in sides]
    fixed, moving = (
        np.stack([_prepared(files, *channel) for channel in zip(side, values, strict=True)])
        for side, values in zip(sides, given, strict=True)
    )
    if max(sigmas) > settings.smoothing:
        # The solver smooths all axes alike, and Gaussians add their variances.
        extra = [sqrt(sigma**2 - settings.smoothing**2) for sigma in sigmas]
        with fourier(files.grid) as transform:
            fixed, moving = (transform.smooth(images, extra) for images in (fixed, moving))
    channel_weights = [weight / sum(weights) for weight in weights]
    level = Level(files.grid, fixed, moving, channel_weights, _mask(files))
    types = [[image.dtype for image in side] for side in sides]
    return Problem(settings, level, given[0], given[1], types[0], types[1], sigmas)


def _synthetic(files: Files) -> Problem:
    flags, settings = files.flags, solver_settings(files.flags, 0.0)
    files.place(Geometry(flags.get("nx", (32,) * 3)[::-1]))
    _require_memory(files, settings)
    grid, number = files.grid, flags.get("synthetic")
    if settings.regularizer == "incompressible":
        number = "3"  # the one whose velocity has no divergence
        flags.progress.line("h1s-stokes takes the synthetic problem 3")
    level = paper_problem(grid, 0.5 if number == "0" else 1.0, settings.time_steps)
    if number in _VELOCITIES:
        velocity = np.stack([v + grid.zeros() for v in _VELOCITIES[number](*coordinates(grid))])
        flow = Flow(grid, velocity, settings.time_steps, settings.order)
        level = replace(level, fixed=Advection(flow.characteristics).final(level.moving))
    level = replace(level, weight=_mask(files))
    return Problem(settings, level, [*level.fixed], [*level.moving], [grid.dtype], [grid.dtype])


def _channels(flags: Flags, name: str, role: str) -> list[str]:
    """The files of -mr, -mrc or -mrf, or of their counterparts for the template."""
    way = flags.one_of((name, f"{name}c", f"{name}f"))
    if way == f"{name}c":
        return flags.counted(way)
    if way != f"{name}f":
        return [flags.need(name, f"the {role} image")]
    listing = flags.get(way)
    lines = on_root(flags.comm, lambda: read_text(listing)).split("\n")
    if paths := [line.strip() for line in lines if line.strip()]:
        return paths
    raise InputError(f"{listing}: lists no image")


def _prepared(files: Files, image: Image, values: Array) -> Array:
    grid = files.grid
    if files.flags.get("disablerescaling"):
        return values
    if grid.min(values) < 0:
        files.flags.progress.warn(f"{image.name}: its negative values count as 0")
        values = values.clip(0)
    if grid.min(values) == grid.max(values):
        raise InputError(f"{image.name}: is constant, so there is nothing to align")
    return rescaled(grid, values)


def _mask(files: Files) -> Array:
    path = files.flags.get("mask")
    if path is None:
        return files.grid.zeros() + 1
    weight = files.read(files.open(path))
    if files.grid.min(weight) < 0 or files.grid.max(weight) == 0:
        raise InputError(f"{path}: a mask needs weights of 0 or more, not all zero")
    return weight


def _require_memory(files: Files, settings: Method) -> None:
    plan = Plan(files.geometry, files.geometry, settings)
    with unavailable("--preset"):
        plan.require_memory(
            files.flags.get("mr") or "the synthetic problem",
            files.comm.size,
            available_memory(files.comm),
        )
