"""Diffeomorphic image registration on MPI.

Public names are imported on first use, so that importing the package does not initialise MPI.
"""

import threading
from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each public name and the module that defines it. Type checkers read the imports below.
_EXPORTS = {
    "register": "registration.api",
    "load": "registration.result",
    "Result": "registration.result",
    "ClaireError": "errors",
    "InputError": "errors",
    "Interrupted": "errors",
    "compose": "workflows.compose",
    "series": "workflows.series",
    "batch": "workflows.batch",
    "atlas": "workflows.atlas",
    "segment": "workflows.segment",
    "transport": "optimal_transport.api",
    "flow": "optical_flow.api",
}

if TYPE_CHECKING:
    from claire_mpi.errors import ClaireError as ClaireError
    from claire_mpi.errors import InputError as InputError
    from claire_mpi.errors import Interrupted as Interrupted
    from claire_mpi.optical_flow.api import flow as flow
    from claire_mpi.optimal_transport.api import transport as transport
    from claire_mpi.registration.api import register as register
    from claire_mpi.registration.result import Result as Result
    from claire_mpi.registration.result import load as load
    from claire_mpi.workflows.atlas import atlas as atlas
    from claire_mpi.workflows.batch import batch as batch
    from claire_mpi.workflows.compose import compose as compose
    from claire_mpi.workflows.segment import segment as segment
    from claire_mpi.workflows.series import series as series

__all__ = sorted(_EXPORTS)

_loading = threading.RLock()


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with _loading:
        if name not in globals():
            globals()[name] = _load(name)
    return globals()[name]


def _load(name: str) -> Any:
    if _EXPORTS[name] != "errors":
        import_module(f"{__name__}.parallel.stack").require("mpi4py.MPI")
    found = getattr(import_module(f"{__name__}.{_EXPORTS[name]}"), name)
    if isinstance(found, type):
        return found
    from claire_mpi.scripting import calls, spawning

    if name == "register":
        function = spawning.with_ranks(calls.public(calls.keeping_images(found)))
    elif name in ("series", "batch", "atlas", "segment"):
        function = spawning.with_ranks(calls.public(found))
    else:
        function = calls.public(found)
    function.__module__ = __name__  # where pickle, and so a process pool, looks for it
    return function


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
