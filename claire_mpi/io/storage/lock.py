"""One run at a time in a folder. No MPI here: rank 0 holds the lock for all.

The system's file lock ends with its process, so a dead run blocks nobody. Some mounts have no
locks, or keep them to each node (NFS with `nolock`, Lustre with `localflock`), and an NFS server
keeps those of a node that has crashed. So the holder also rewrites the file every second, and a
newcomer who cannot trust the lock watches for that.
"""

import errno
import fcntl
import itertools
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from claire_mpi.errors import ClaireError, InputError
from claire_mpi.parallel.stack import assigned_rank
from claire_mpi.progress import print_warning

LOCK = ".claire-lock"
BEAT_SECONDS = 1.0
SILENT_BEATS = 10
"""A holder that misses so many is taken for dead."""
SILENT_BEATS_IF_LOCKED = 60

_ATTEMPTS = 20
_held: dict[tuple[int, str], str] = {}
"""The signature in each lock of this process, by the thread and the folder."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder, or raise InputError if a live run does. A thread may nest these.

    Folders that had to be made are removed again if they stay empty.
    """
    key = _key(folder)
    if key in _held:
        yield
        return
    path, token = Path(key[1], LOCK), secrets.token_hex(8)
    signature = f"{socket.gethostname()}\n{os.getpid()}\n{token}\n"
    with ExitStack() as stack:
        stack.callback(_remove_if_empty, [p for p in path.parents if not os.path.lexists(p)])
        descriptor = _acquire(folder, path)
        stack.callback(_close, descriptor)
        stack.callback(_remove, path, signature)
        # Whoever may write in the folder must be able to take over from a dead run.
        with suppress(OSError):
            os.fchmod(descriptor, path.parent.stat().st_mode & 0o666)
        os.ftruncate(descriptor, 0)
        os.pwrite(descriptor, signature.encode(), 0)
        with suppress(OSError):
            os.fsync(descriptor)
        stack.enter_context(_beating(descriptor, len(signature.encode())))
        _held[key] = signature
        stack.callback(_held.pop, key)
        yield


def confirm(folder: Path) -> None:
    """Raise ClaireError if we held this folder and another run has taken us for dead."""
    signature = _held.get(_key(folder))
    found = "" if signature is None else _read(folder / LOCK)
    if signature and found and not found.startswith(signature):
        raise ClaireError(f"{folder}: another run{_who(found)} has taken this folder over")


def _key(folder: Path) -> tuple[int, str]:
    return threading.get_ident(), os.path.realpath(folder)


def _acquire(folder: Path, path: Path) -> int:
    """A descriptor of the lock file, once it is ours."""
    for attempts_left in reversed(range(_ATTEMPTS)):
        with ExitStack() as stack:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
                stack.callback(os.close, descriptor)
                if _is_taken(descriptor, path):
                    break
                current = os.path.samestat(os.fstat(descriptor), path.stat())
            except OSError as error:
                # A run that ends just now takes its lock away, and the folder too if it is empty.
                if error.errno in (errno.ENOENT, errno.ESTALE) and attempts_left:
                    continue
                raise
            if current:
                stack.pop_all()
                return descriptor
    raise InputError(
        f"{folder}: another run{_who(_read(path))} is writing there;"
        " wait for it to end, or choose another folder"
    )


def _is_taken(descriptor: int, path: Path) -> bool:
    """Whether a live run holds the file. That of a silent holder on another host is removed."""
    refused, before = _is_refused(descriptor), _read(path)
    here = refused is not None and before.split("\n")[0] == socket.gethostname()
    if not before or (here and not refused):
        return bool(refused)
    for _ in range(SILENT_BEATS_IF_LOCKED if refused and not here else SILENT_BEATS):
        time.sleep(BEAT_SECONDS)
        # A killed process keeps its lock until the system has cleared it away, after mpirun ends.
        if here and not _is_refused(descriptor):
            return False
        if (now := _read(path)) != before:
            return bool(now) or path.exists()
    if not here:
        path.unlink()
    return here


def _is_refused(descriptor: int) -> bool | None:
    """Try for the system's lock. None means that this mount has none."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Each file system has its own number for "not supported".
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return True
        _tell_of_no_locks()
        return None
    return False


@cache
def _tell_of_no_locks() -> None:
    """Say it once in a run, although the first rank of each group may find it."""
    if not (assigned_rank() or (0,))[0]:
        print_warning(
            "the output's file system has no locks, so two runs that start at the same instant"
            " may both begin to write there"
        )


@contextmanager
def _beating(descriptor: int, offset: int) -> Iterator[None]:
    """Count in the file. Unlike a time stamp, that needs no agreement of the nodes' clocks."""
    done = threading.Event()

    def beat() -> None:
        for count in itertools.count():
            if done.wait(BEAT_SECONDS):
                return
            with suppress(OSError):
                os.pwrite(descriptor, f"{count}\n".encode(), offset)
                os.fsync(descriptor)

    thread = threading.Thread(target=beat, name="folder lock", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _read(path: Path) -> str:
    """Opened anew each time, which makes an NFS client ask the server."""
    try:
        with open(path, errors="replace") as file:
            return file.read(1024)
    except OSError:
        return ""


def _who(text: str) -> str:
    host, process, *_ = [*text.split("\n"), ""]
    return f" (process {process} on {host})" if process.isdecimal() and host.isprintable() else ""


def _close(descriptor: int) -> None:
    """NFS would tell here of a beat that failed, which is no reason to fail the run."""
    with suppress(OSError):
        os.close(descriptor)


def _remove(path: Path, signature: str) -> None:
    found = _read(path)
    if found.startswith(signature) or signature.startswith(found):
        with suppress(OSError):
            path.unlink()


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
