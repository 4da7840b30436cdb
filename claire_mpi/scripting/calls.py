"""What every public function does on being called from Python."""

import inspect
from collections.abc import Callable
from functools import cache, cached_property, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from claire_mpi.io.toolkits import adopted
from claire_mpi.parallel.threads import in_turn
from claire_mpi.text import addressing

P = ParamSpec("P")
T = TypeVar("T")


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Take other toolkits' images, make threads take turns, and name keywords in messages."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> T:
        owner = getattr(arguments[0], "_layout", arguments[0]) if arguments else None
        comm = keywords.get("comm", getattr(owner, "_comm", getattr(owner, "comm", None)))
        with in_turn(comm), addressing(python=True):
            result = function(*_adopted(arguments), **{k: _adopted(v) for k, v in keywords.items()})
            kind: type = type(result)
            if hasattr(result, "_layout") or hasattr(result, "_transformation"):
                publish_methods(kind)
            return result

    return call


@cache
def publish_methods(kind: type) -> None:
    """Make the methods of a result such calls too, as it stays spread over the ranks."""
    members = {name: m for base in kind.__mro__[::-1] for name, m in vars(base).items()}
    for name, member in members.items():
        if name.startswith("_") and name not in ("_repr_html_", "__reduce__"):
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
