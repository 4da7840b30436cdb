"""`ranks=N`: a call that is made on new ranks, and whose result comes back to the caller.

The caller starts the same launcher as `claire -j N`, in a process of its own. Arguments and result
travel as pickles through a private folder. Like the launcher, this imports without NumPy or MPI.
"""

from __future__ import annotations

import argparse
import inspect
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial, wraps
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from claire_mpi.cli.launch import launcher
from claire_mpi.errors import ClaireError, InputError, Interrupted, Terminated
from claire_mpi.parallel.stack import assigned_rank
from claire_mpi.progress import TERMINAL_VARIABLE, Screen, terminal_width
from claire_mpi.text import addressing

if TYPE_CHECKING:
    from subprocess import Popen

    from mpi4py import MPI


def with_ranks(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add the keyword `ranks` to one of the package's own functions that takes a `comm`."""
    signature = inspect.signature(function)

    @wraps(function)
    def call(*arguments: Any, ranks: int | None = None, **keywords: Any) -> Any:
        if ranks is not None and (not isinstance(ranks, Integral) or ranks < 1):
            raise InputError(f"ranks must be a whole number, 1 or more, not {ranks!r}")
        if ranks is not None and keywords.get("comm") is not None:
            raise InputError("give either ranks, to start new ones, or comm")
        if ranks in (None, 1) or assigned_rank():
            return function(*arguments, **keywords)
        output = signature.bind(*arguments, **keywords).arguments.get("output")
        resumable = "resume" in signature.parameters and output is not None
        keywords.pop("comm", None)
        return _spawn((function.__name__, arguments, keywords), ranks, resumable)

    added = inspect.Parameter("ranks", inspect.Parameter.KEYWORD_ONLY, default=None)
    parameters = sorted([*signature.parameters.values(), added], key=lambda p: p.kind)
    call.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return call


def _spawn(request: tuple[Any, ...], ranks: object, resumable: bool) -> Any:
    import subprocess
    import tempfile

    from claire_mpi.scripting.calls import public

    with tempfile.TemporaryDirectory(prefix="claire-") as name, addressing(python=True):
        folder = Path(name)
        public(_dump)(request[0], folder / "request", *request[1], **request[2])
        program = f"from {__name__} import lead; lead()"
        command = [*launcher.python(), "-c", program, name, str(ranks), str(resumable)]
        environment = os.environ | {
            TERMINAL_VARIABLE: str(terminal_width()),
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "PYTHONIOENCODING": "utf-8",
        }
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with (
            open(folder / "told", "wb") as told,
            subprocess.Popen(
                command, env=environment, stderr=told, process_group=0, **pipes
            ) as run,
        ):
            stopped = _relay(run)
        _conclude(run.returncode, (folder / "told").read_text("utf-8", "replace"), stopped)
        with open(folder / "result", "rb") as file:
            return pickle.load(file)


def _dump(name: str, path: Path, /, *arguments: Any, **keywords: Any) -> None:
    try:
        with open(path, "wb") as file:
            pickle.dump((name, arguments, keywords), file, pickle.HIGHEST_PROTOCOL)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(f"an argument cannot be sent to other ranks: {error}") from None


def _relay(run: Popen[bytes]) -> bool:
    """Show the ranks' output until they end. Pass Ctrl-C on, and return whether there was one."""
    assert run.stdout is not None
    screen, stopped = Screen(), False
    while run.returncode is None:
        try:
            for line in run.stdout:
                screen.show(line.decode(errors="replace").rstrip("\r\n"))
            run.wait()
        except KeyboardInterrupt:
            stopped = True
            run.send_signal(signal.SIGINT)
    screen.end()
    return stopped


def _conclude(status: int, told: str, stopped: bool) -> None:
    """Repeat the ranks' warnings, and raise what they raised."""
    lines = told.splitlines()
    warnings = [line for line in lines if line.startswith("warning: ") or not status]
    for warning in warnings:
        print(warning, file=sys.stderr)
    if status != 75 and (stopped or status > 128):
        raise KeyboardInterrupt
    if status:
        rest = (line for line in lines if line not in warnings)
        text = "\n".join(line.removeprefix("claire: ").removeprefix("error: ") for line in rest)
        errors = {2: InputError, 75: Interrupted if stopped else Terminated}
        raise errors.get(status, ClaireError)(text or f"the ranks ended with status {status}")


def lead() -> None:
    """Begin the launcher's process. It stops its ranks when the caller's end of a pipe closes."""

    def watch() -> None:
        with suppress(OSError):
            os.read(0, 1)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()
    sys.exit(serve(sys.argv[1:]))


@addressing(python=True)
def serve(words: Sequence[str]) -> int:
    """Start the ranks, or be one of them."""
    folder, ranks, resumable = words
    args = argparse.Namespace(ranks=int(ranks), **{"resume": False} if resumable == "True" else {})
    return launcher.execute(partial(_answer, Path(folder)), args, serve, words)


def _answer(folder: Path, _: argparse.Namespace, comm: MPI.Intracomm) -> None:
    import claire_mpi
    from claire_mpi.parallel.failure import on_root

    class Shared(pickle.Unpickler):
        """A result among the arguments is to be spread over these ranks."""

        def find_class(self, module: str, name: str) -> Any:
            found = super().find_class(module, name)
            return partial(found, comm=comm) if name == "unpickled_result" else found

    with open(folder / "request", "rb") as file:
        name, arguments, keywords = Shared(file).load()
    result = pickle.dumps(getattr(claire_mpi, name)(*arguments, comm=comm, **keywords))
    on_root(comm, lambda: (folder / "result").write_bytes(result))
