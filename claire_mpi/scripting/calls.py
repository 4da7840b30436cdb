"""What every public function does on being called from Python."""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import ClaireError, Interrupted
from claire_mpi.scripting.toolkits import adopted
from claire_mpi.text import addressing, for_caller

P = ParamSpec("P")
T = TypeVar("T")

_turn = threading.RLock()


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Take other toolkits' images, make threads take turns, and name keywords in messages."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> T:
        owner = getattr(arguments[0], "_layout", arguments[0]) if arguments else None
        comm = keywords.get("comm", getattr(owner, "_comm", getattr(owner, "comm", None)))
        with in_turn(comm), naming_keywords():
            result = function(*_adopted(arguments), **{k: _adopted(v) for k, v in keywords.items()})
            kind: type = type(result)
            if hasattr(result, "_layout"):
                _publish_methods(kind)
            return result

    return call


@cache
def _publish_methods(kind: type) -> None:
    """A flow or a transport stays spread over a `_layout`, so its methods are such calls too."""
    for name, member in list(vars(kind).items()):
        if name.startswith("_"):
            continue
        if isinstance(member, cached_property):
            member.func = public(member.func)
        elif inspect.isfunction(member):
            setattr(kind, name, public(member))


def keeping_images(function: Callable[P, T]) -> Callable[P, T]:
    """Give a function its own `fixed` and `moving`, which its result may read again later."""
    signature = inspect.signature(function)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> T:
        bound = signature.bind(*arguments, **keywords)
        for name in "fixed", "moving":
            bound.arguments[name] = _copied(bound.arguments[name])
        return function(*bound.args, **bound.kwargs)

    return call


@contextmanager
def in_turn(comm: MPI.Comm | None) -> Iterator[None]:
    """One call at a time: PETSc, HDF5 and collective calls are not safe in threads."""
    alone = getattr(comm, "size", MPI.COMM_WORLD.size) == 1
    # Threads would get their turns in another order on each rank, and mix their images.
    if not _turn.acquire(blocking=alone):
        raise ClaireError("on several ranks, only one thread at a time may call claire_mpi")
    try:
        yield
    finally:
        _turn.release()


@contextmanager
def naming_keywords() -> Iterator[None]:
    with addressing(python=True):
        try:
            yield
        except (ClaireError, Interrupted) as error:
            error.args = (for_caller(str(error)),)
            raise


def _adopted(value: Any) -> Any:
    return type(value)(map(_adopted, value)) if type(value) in (list, tuple) else adopted(value)


def _copied(image: Any) -> Any:
    """What lies in a file that the caller cannot write through is left there."""
    data = getattr(image, "dataobj", image)
    if isinstance(data, np.memmap) and not data.flags.writeable:
        return image
    if data is image:
        return np.array(np.asarray(image)) if hasattr(image, "__array__") else image
    if isinstance(data, np.ndarray):
        return type(image)(np.array(data), image.affine, image.header, image.extra, image.file_map)
    return image
