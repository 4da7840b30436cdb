"""The folder of a job whose outputs appear only once all are made. All is collective."""

import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.sources import Source, files_of
from claire_mpi.io.storage.folder import ResultFolder
from claire_mpi.io.storage.output import PathLike, writing
from claire_mpi.parallel.failure import on_root

SCRATCH = ".claire-work"


@contextmanager
def workspace(
    folder: PathLike,
    comm: MPI.Comm,
    names: Sequence[str],
    inputs: Iterable[Source],
    overwrite: bool,
) -> Iterator[Path]:
    """Yield an empty folder. If the block succeeds, its files and folders `names` move to `folder`.

    The last of them marks the outputs as whole: the old one goes first, and the new one comes last.
    """
    top = Path(folder)
    scratch, outputs = top / SCRATCH, [top / name for name in names]

    def begin() -> None:
        for file in (file for source in inputs for file in files_of(source)):
            if any(Path(file).resolve().is_relative_to(o.resolve()) for o in (*outputs, scratch)):
                raise InputError(f"{file}: is an input, and would be replaced by the output")
        if not overwrite and (present := [path for path in outputs if os.path.lexists(path)]):
            raise InputError(
                f"{folder}: already holds {present[-1].name}; choose another folder, or pass"
                " --overwrite"
            )
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir(parents=True)

    def publish() -> None:
        for path in filter(os.path.lexists, reversed(outputs)):
            path.rename(scratch / f"old-{path.name}")
        for path in outputs:
            (scratch / path.name).rename(path)

    with ResultFolder(folder, comm, [], overwrite=overwrite), writing(folder):
        on_root(comm, begin)
        try:
            yield scratch
            comm.Barrier()
            on_root(comm, publish)
        finally:
            if comm.rank == 0:
                shutil.rmtree(scratch, ignore_errors=True)
