"""A task farm: groups of ranks take tasks until none is left. All is collective."""

import io
import os
import shutil
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, redirect_stderr, suppress
from itertools import count as numbers
from math import ceil, prod
from numbers import Integral
from pathlib import Path, PurePath
from typing import Any, TypeVar

from mpi4py import MPI

from claire_mpi.errors import ClaireError, InputError, Interrupted
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.images import Image
from claire_mpi.io.sources import Source, name_of
from claire_mpi.io.storage.output import writing
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.resources import available_memory, require_memory
from claire_mpi.registration.api import register
from claire_mpi.registration.method import STARTS, resolve
from claire_mpi.registration.resources.plan import LOADED, Plan
from claire_mpi.registration.result import Result
from claire_mpi.text import unavailable

T = TypeVar("T")

_CLAIMS, _STOP = ".claire-claims", "stop"


def fewest_ranks(
    world: MPI.Intracomm,
    pairs: Iterable[tuple[Geometry, Geometry]],
    options: dict[str, Any],
    fields: int = 0,
) -> int:
    """Return how many ranks a task needs for its memory, while all others work on theirs.

    A task is a registration, and may then hold so many `fields` on the fixed grid.
    """
    room = available_memory(world) + LOADED
    plans = [Plan(*pair, resolve(pair[0].shape, **options)) for pair in pairs]
    held = max((4 * fields * prod(plan.fixed.shape) for plan in plans), default=0)
    counts = (n for n in range(1, world.size) if LOADED + held / n <= room)
    fitting = (n for n in counts if all(plan.memory(n) <= room for plan in plans))
    return next(fitting, world.size)


def input_files(options: dict[str, Any]) -> list[Source]:
    """Return the masks, maps and other inputs that the settings of a registration name."""
    settings = resolve(**options)
    start = None if settings.initial in STARTS else settings.initial
    return [*settings.sources, settings.warm_start, start]


def require_fields(world: MPI.Intracomm, image: Image, fields: int) -> None:
    """Refuse an image of whose size the ranks cannot hold so many single-precision fields."""
    size, room = 4 * fields * prod(image.geometry.shape), available_memory(world)
    remedies = [f"{ceil(size / max(room, 1))} ranks with as much memory each, on more nodes"]
    remedies.append("coarser copies, as `claire apply --output-spacing` makes them")
    require_memory(image.name, size / world.size, room, world.size, remedies)


def group_count(world: MPI.Comm, tasks: int, ranks_each: int) -> int:
    """Return the number of groups: each needs `ranks_each` ranks and a task."""
    if not isinstance(ranks_each, Integral) or ranks_each < 1:
        raise InputError(f"ranks_each must be a whole number, 1 or more, not {ranks_each!r}")
    return max(1, min(tasks, world.size // ranks_each))


def run_tasks(
    world: MPI.Intracomm,
    tasks: int,
    work: Callable[[int, MPI.Comm], T],
    folder: Path,
    ranks_each: int,
) -> list[T]:
    """Call `work(task, group)` once for each task, and give every rank all the answers.

    A group that is free takes the next task. It claims it by making a file in `folder`, which
    needs no rank to answer while it computes. If a task fails, no further one begins, and all
    ranks raise its error.
    """
    groups, claims = group_count(world, tasks, ranks_each), folder / _CLAIMS
    own = world.rank * groups // world.size
    untried = numbers(groups)

    def begin() -> None:
        shutil.rmtree(claims, ignore_errors=True)
        claims.mkdir(parents=True)

    def claim() -> int:
        while (task := next(untried)) < tasks and not (claims / _STOP).exists():
            with suppress(FileExistsError):
                (claims / str(task)).touch(exist_ok=False)
                return task
        return tasks

    with writing(folder):
        on_root(world, begin)
    group, task = world.Split(own), own
    answers: dict[int, T] = {}
    failure: BaseException | None = None
    try:
        while task < tasks:
            answers[task] = work(task, group)
            with writing(folder):
                task = on_root(group, claim)
    except (ClaireError, OSError, Interrupted) as error:
        failure = error
        with suppress(OSError):
            (claims / _STOP).touch()
    _sleeping_barrier(world)
    shared = world.allgather((answers, failure) if group.rank == 0 else ({}, None))
    group.Free()
    if world.rank == 0:
        shutil.rmtree(claims, ignore_errors=True)
    for part, failed in shared:
        if failed is not None:
            raise failed
        answers |= part
    return [answers[task] for task in range(tasks)]


def quietly() -> AbstractContextManager[Any]:
    """Silence warnings. Groups would all speak at once, and the summaries keep them."""
    return redirect_stderr(io.StringIO())


def register_quietly(*inputs: Any, **options: Any) -> Result:
    # Landmarks belong to one pair, and the workflows pass initial transforms of their own.
    with quietly(), unavailable("--landmarks", "--initial"):
        return register(*inputs, quiet=True, **options)


def stem(source: Source, default: str = "image") -> str:
    """Return a file's name without its format, short enough to go into that of a folder."""
    name = PurePath(name_of(source, default)).name.removesuffix(".gz")
    name = PurePath(name).stem.removesuffix(".ome")
    return os.fsencode(name.lstrip("."))[:100].decode(errors="ignore")


def _sleeping_barrier(world: MPI.Comm) -> None:
    """Wait for the others asleep: MPI would spin on a core that they may share."""
    request = world.Ibarrier()
    while not request.Test():
        time.sleep(0.005)
