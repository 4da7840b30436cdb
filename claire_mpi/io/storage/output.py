"""Files that appear whole or not at all."""

import errno
import json
import math
import os
import secrets
import shutil
import socket
import tempfile
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import ClaireError, InputError
from claire_mpi.io.sources import Source
from claire_mpi.io.storage import lock
from claire_mpi.io.storage.ownership import check_kind, check_replaceable
from claire_mpi.parallel.failure import collectively, on_root

PathLike = str | os.PathLike[str]

STAGING, PARTIAL = ".claire-staging", ".claire-partial-"
_ABANDONED_SECONDS = 86_400
"""The age at which a draft from another host is taken to be that of a killed run."""
_USERS_FAULT = {errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOENT, errno.ENOTDIR, errno.EISDIR}
_USERS_FAULT |= {errno.EEXIST, errno.ENAMETOOLONG, errno.ELOOP}


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn an OSError into a message that names the file as the user knows it."""
    try:
        yield
    except OSError as error:
        kind = InputError if error.errno in _USERS_FAULT else ClaireError
        name = Path(*(part for part in Path(path).parts if not part.startswith(STAGING)))
        raise kind(f"{name}: cannot be written: {error.strerror or error}") from None


@contextmanager
def atomic(path: PathLike, comm: MPI.Comm, folder: bool = False) -> Iterator[Path]:
    """Yield an empty file that takes the place of `path` if the block succeeds. Collective.

    The block must fail on all ranks or on none. Missing folders are made. On leaving, the file and
    its name are on the disk. With `folder`, it is an empty folder, whose files their writers sync.
    """

    def begin() -> tuple[Path, Path]:
        final = Path(os.path.realpath(path))
        check_kind(Path(path))
        partial = draft_of(final)
        (partial.mkdir if folder else partial.touch)()
        return partial, final

    def end() -> None:
        old = partial.with_name(f"{partial.name}-old")
        if aside := folder and final.exists():
            check_replaceable([Path(path)])  # Something may have been added since the first check.
            final.rename(old)
        os.replace(partial, final)
        sync(final.parent)
        if aside:
            _remove(old)

    with writing(path):
        partial, final = on_root(comm, begin)
        try:
            _require_seen(partial, path, comm)
            yield partial
            comm.Barrier()
            # Each node has its own cache, and on Lustre tells only now that a write has failed.
            with collectively(comm):
                sync(partial)
            on_root(comm, end)
        finally:
            if comm.rank == 0:
                _remove(partial)


def draft_of(final: Path) -> Path:
    """Return a new name beside a file or folder, and remove the drafts that killed runs left.

    No name comes twice: an NFS client may remember for a minute which file a name stood for, and
    would then write into the finished one. Not collective.
    """
    lock.confirm(final.parent)
    make_folder(final.parent)
    prefix = f"{PARTIAL}{zlib.crc32(os.fsencode(final.name)):08x}-"
    host = f"{zlib.crc32(os.fsencode(socket.gethostname())):08x}"
    with suppress(OSError):
        for name in os.listdir(final.parent):
            if name.startswith(prefix) and _is_abandoned(final.parent / name, prefix + host):
                _remove(final.parent / name)
    writer = f"{host}.{os.getpid()}.{secrets.token_hex(4)}"
    return final.with_name(f"{prefix}{writer}-{final.name[-40:]}")


def _is_abandoned(draft: Path, local_prefix: str) -> bool:
    """Whether the process that began a draft has ended. Its host and its id are in the name."""
    if not draft.name.startswith(f"{local_prefix}."):
        return time.time() - draft.lstat().st_mtime > _ABANDONED_SECONDS
    process = int(draft.name.split(".")[2])
    try:
        os.kill(process, 0)
    except OSError as error:
        return error.errno == errno.ESRCH
    return process == os.getpid()


def remove_all(folder: Path, prefix: str) -> None:
    """Remove the files and folders whose names begin so, as far as that is allowed."""
    with suppress(OSError):
        for name in os.listdir(folder):
            if name.startswith(prefix):
                _remove(folder / name)


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


def make_folder(folder: Path) -> None:
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    folder.mkdir(parents=True, exist_ok=True)
    for path in missing:
        sync(path.parent)


def sync(path: Path) -> None:
    """Bring this node's changes of a file, or of the names in a folder, to the disk."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Not every file system can sync a folder, and not every folder may be read.
        if error.errno in (errno.EIO, errno.ENOSPC, errno.EDQUOT, errno.ENOENT, errno.ESTALE):
            raise


def write_bytes(path: PathLike, content: bytes) -> None:
    """Write a small file atomically, from the calling rank alone."""
    with atomic(path, MPI.COMM_SELF) as partial:
        partial.write_bytes(content)


def write_text(path: PathLike, text: str) -> None:
    """As `write_bytes`, in UTF-8. Bytes of a file name that are not Unicode are spelt out."""
    write_bytes(path, text.encode(errors="backslashreplace"))


def write_json(path: PathLike, content: Any) -> None:
    """As `write_text`, in the strict JSON of `to_json`."""
    write_text(path, to_json(content) + "\n")


def to_json(content: Any) -> str:
    """JSON that any parser reads: NaN and infinity become null, NumPy values and paths plain."""
    return json.dumps(_plain(content), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def check_output(
    path: PathLike,
    comm: MPI.Comm,
    inputs: Iterable[Source] = (),
    is_ours: Callable[[Path], bool] | None = None,
) -> None:
    """Refuse, before any work, a file that cannot be written or must not be replaced. Collective.

    See `check_replaceable` for the rule.
    """

    def check() -> Path:
        check_replaceable([Path(path)], inputs, is_ours)
        folder = Path(os.path.realpath(path)).parent
        check_writable(folder)
        return folder

    with writing(path):
        check_shared(on_root(comm, check), comm)


def check_writable(folder: Path) -> None:
    """Write a test file: permissions do not show read-only mounts, quotas or access lists."""
    folder = folder.absolute()
    if any(len(os.fsencode(part)) > 255 for part in folder.parts):
        raise OSError(errno.ENAMETOOLONG, os.strerror(errno.ENAMETOOLONG))
    with tempfile.TemporaryFile(dir=_nearest(folder), buffering=0) as file:
        file.write(b"\0")


def check_shared(folder: PathLike, comm: MPI.Comm, prefix: str = PARTIAL) -> None:
    """Refuse a folder that some rank cannot write to, or has its own of. Collective."""

    def begin() -> Path:
        probe = _nearest(Path(os.path.realpath(folder))) / f"{prefix}{secrets.token_hex(8)}"
        probe.touch()
        return probe

    probe = on_root(comm, begin)
    try:
        _require_seen(probe, folder, comm)
    finally:
        if comm.rank == 0:
            probe.unlink(missing_ok=True)


def _require_seen(file: Path, output: PathLike, comm: MPI.Comm) -> None:
    """Every rank must find a file that rank 0 has just made."""
    with collectively(comm):
        if not file.exists():
            # An NFS client remembers that a name was missing, until it opens the folder above.
            for folder in reversed(file.parents):
                with suppress(OSError):
                    os.close(os.open(folder, os.O_RDONLY))
        try:
            os.close(os.open(file, os.O_RDONLY if file.is_dir() else os.O_WRONLY))
        except FileNotFoundError:
            raise InputError(
                f"{output}: is not on a file system that all nodes share: rank {comm.rank} on"
                f" {MPI.Get_processor_name()} does not see what rank 0 writes there"
            ) from None


def _nearest(folder: Path) -> Path:
    return next(path for path in (folder, *folder.parents) if os.path.lexists(path))
