"""A folder of results, whose files appear all together or not at all."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from claire_mpi.errors import InputError
from claire_mpi.io.sources import Source
from claire_mpi.io.storage.output import (
    PARTIAL,
    STAGING,
    PathLike,
    check_replaceable,
    check_spares,
    check_writable,
    writing,
)
from claire_mpi.parallel.failure import on_root

SUMMARY = "summary.json"
_WHOLE = ".claire-whole"


class ResultFolder:
    """A folder for the files `names` and summary.json, which marks them as complete.

    Making one checks the folder and creates nothing, so do that before the solve. Files of other
    names are never touched. Every call is collective.

        folder = ResultFolder(path, comm, ["warp.nii.gz"], inputs=[fixed, moving])
        ...
        with folder.staging() as stage:
            write_displacement(stage / "warp.nii.gz", ...)
            on_root(comm, lambda: write_json(stage / "summary.json", summary))
    """

    def __init__(
        self,
        path: PathLike,
        comm: MPI.Comm,
        names: Iterable[str],
        inputs: Iterable[Source] = (),
        overwrite: bool = False,
    ) -> None:
        self.path, self.comm = Path(path), comm
        self._names = [SUMMARY, *(name for name in names if name != SUMMARY)]
        if not os.fspath(path):
            raise InputError("the name of the output folder is empty")
        with writing(path):
            on_root(comm, lambda: self._check(inputs))
        if not overwrite:
            self.refuse_to_overwrite()

    def refuse_to_overwrite(self) -> None:
        """Raise InputError if the folder holds a result, or a part of one."""
        if present := on_root(self.comm, self._present):
            raise InputError(
                f"{self.path}: already holds a result ({present[0].name});"
                " choose another folder, or pass --overwrite"
            )

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Yield an empty folder whose files replace the old result if the block succeeds."""
        stage = self.path / STAGING

        def begin() -> None:
            shutil.rmtree(stage, ignore_errors=True)
            stage.mkdir(parents=True)

        with writing(self.path):
            on_root(self.comm, begin)
            try:
                yield stage
                self.comm.Barrier()
                on_root(self.comm, self._publish)
            finally:
                if self.comm.rank == 0:
                    shutil.rmtree(stage, ignore_errors=True)

    def _check(self, inputs: Iterable[Source]) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: is a file, but the output must be a folder")
        check_writable(self.path)
        self._move_in()
        shutil.rmtree(self.path / STAGING, ignore_errors=True)
        for unfinished in self.path.glob(f"{PARTIAL}*-checkpoint.h5"):
            unfinished.unlink()
        present = self._present()
        check_spares(present, inputs)
        for path in present:
            check_replaceable(path)

    def _present(self) -> list[Path]:
        return [self.path / name for name in self._names if os.path.lexists(self.path / name)]

    def _publish(self) -> None:
        stage = self.path / STAGING
        # Files of the old result that the new one lacks are marked, to go with the rest.
        for name in self._names:
            if not (stage / name).exists():
                (stage / f"{PARTIAL}{name}").touch()
        stage.rename(self.path / _WHOLE)
        self._move_in()

    def _move_in(self) -> None:
        """Replace the old result by a whole new one. A run killed in here is finished later."""
        whole = self.path / _WHOLE
        if not whole.is_dir():
            return
        files = sorted(whole.iterdir(), key=lambda file: file.name == SUMMARY)
        if files:
            (self.path / SUMMARY).unlink(missing_ok=True)
        for file in files:
            if file.name.startswith(PARTIAL):
                (self.path / file.name.removeprefix(PARTIAL)).unlink(missing_ok=True)
                file.unlink()
            else:
                file.replace(self.path / file.name)
        whole.rmdir()
