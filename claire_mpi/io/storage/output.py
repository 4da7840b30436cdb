"""Files that appear whole or not at all."""

import errno
import json
import math
import os
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from claire_mpi.errors import ClaireError, InputError
from claire_mpi.io.sources import Source, files_of
from claire_mpi.parallel.failure import on_root

PathLike = str | os.PathLike[str]

STAGING, PARTIAL = ".claire-staging", ".claire-partial-"
_USERS_FAULT = {errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOENT, errno.ENOTDIR, errno.EISDIR}
_USERS_FAULT |= {errno.EEXIST, errno.ENAMETOOLONG, errno.ELOOP}


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn an OSError into a message that names the file as the user knows it."""
    try:
        yield
    except OSError as error:
        kind = InputError if error.errno in _USERS_FAULT else ClaireError
        name = Path(*(part for part in Path(path).parts if part != STAGING))
        raise kind(f"{name}: cannot be written: {error.strerror or error}") from None


@contextmanager
def atomic(path: PathLike, comm: MPI.Comm) -> Iterator[Path]:
    """Yield an empty file that takes the place of `path` if the block succeeds. Collective.

    The block must fail on all ranks or on none. Missing folders are made.
    """

    def begin() -> tuple[Path, Path]:
        final = Path(os.path.realpath(path))
        check_replaceable(path)
        # The name is always the same, so that what a killed run left does not pile up.
        code = zlib.crc32(os.fsencode(final.name))
        partial = final.with_name(f"{PARTIAL}{code:08x}-{final.name[-40:]}")
        final.parent.mkdir(parents=True, exist_ok=True)
        partial.unlink(missing_ok=True)
        partial.touch()
        return partial, final

    with writing(path):
        partial, final = on_root(comm, begin)
        try:
            yield partial
            comm.Barrier()
            on_root(comm, lambda: os.replace(partial, final))
        finally:
            if comm.rank == 0:
                partial.unlink(missing_ok=True)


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


def check_output(path: PathLike, comm: MPI.Comm, inputs: Iterable[Source] = ()) -> None:
    """Refuse, before any work, a file that cannot be written or is an input. Collective."""

    def check() -> None:
        check_replaceable(path)
        check_spares([Path(path)], inputs)
        check_writable(Path(os.path.realpath(path)).parent)

    with writing(path):
        on_root(comm, check)


def check_replaceable(path: PathLike) -> None:
    if os.path.exists(path) and not os.path.isfile(path):
        what = "a folder" if os.path.isdir(path) else "a pipe or a device"
        raise InputError(f"{path}: is {what}, but a file is to be written there")


def check_spares(outputs: list[Path], inputs: Iterable[Source]) -> None:
    for file in (file for source in inputs for file in files_of(source)):
        for output in outputs:
            with suppress(OSError):
                if output.samefile(file):
                    raise InputError(f"{output}: is an input, and would be replaced by the output")


def check_writable(folder: Path) -> None:
    """Try it: permissions do not tell of read-only mounts, quotas or access lists."""
    folder = folder.absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if any(len(os.fsencode(part)) > 255 for part in folder.parts):
        raise OSError(errno.ENAMETOOLONG, os.strerror(errno.ENAMETOOLONG))
    with tempfile.TemporaryFile(dir=nearest, buffering=0) as file:
        file.write(b"\0")
