"""A folder of results, whose files appear all together or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from claire_mpi.errors import ClaireError, InputError, Interrupted
from claire_mpi.io.sources import Source
from claire_mpi.io.storage import lock
from claire_mpi.io.storage.output import (
    PARTIAL,
    STAGING,
    PathLike,
    check_shared,
    check_writable,
    make_folder,
    remove_all,
    sync,
    writing,
)
from claire_mpi.io.storage.ownership import check_replaceable, foreign
from claire_mpi.parallel.failure import on_root
from claire_mpi.text import flag

SUMMARY = "summary.json"
SCRATCH = ".claire-work"
"""A folder of this name in the stage is for intermediate files, and is not published."""
_WHOLE = ".claire-whole"
_PICTURES = (".png", ".gif", ".tif")


class ResultFolder:
    """A folder for the files `names` and the file `marker`, which marks them as complete.

    A name may be a glob pattern, and may lie in a subfolder.
    Making one checks the folder and creates nothing, so do that before the solve. While it is
    entered, other runs are refused. Files of other names are never touched. Every call is
    collective, except leaving by an exception.

        with ResultFolder(path, comm, ["warp.nii.gz"], inputs=[fixed, moving]) as folder:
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
        marker: str = SUMMARY,
    ) -> None:
        self.path, self.comm = Path(path), comm
        self._names, self._marker = list(dict.fromkeys([marker, *names])), marker
        self._inputs, self._overwrite = list(inputs), overwrite
        self._holds: list[ExitStack] = []
        if not os.fspath(path):
            raise InputError("the name of the output folder is empty")
        with writing(path):
            exists = on_root(comm, self._check_place)
            if not exists:
                check_shared(path, comm)
        if exists:
            with self:
                pass

    def __enter__(self) -> "ResultFolder":
        """Take the lock, and only then look at what the folder holds."""
        with ExitStack() as stack, writing(self.path):
            if not self._holds:
                on_root(self.comm, lambda: stack.enter_context(lock.locked(self.path)))
                on_root(self.comm, self._tidy)
                check_shared(self.path, self.comm, STAGING)
                if not self._overwrite:
                    self.refuse_to_overwrite()
            self._holds.append(stack.pop_all())
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._holds.pop().close()
        # No rank may go on to use the folder in another run while it is still held. Our own
        # errors come on all ranks; after another, some may never get here.
        if failure is None or issubclass(failure, ClaireError | Interrupted):
            self.comm.Barrier()

    def refuse_to_overwrite(self) -> None:
        """Raise InputError if the folder holds a result, or a part of one."""
        if present := on_root(self.comm, self._present):
            raise InputError(
                f"{self.path}: already holds a result ({present[0].name});"
                f" choose another folder, or pass {flag('--overwrite', True)}"
            )

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Yield an empty folder whose files replace the old result if the block succeeds."""

        def begin() -> Path:
            stage = self.path / f"{STAGING}-{secrets.token_hex(4)}"
            stage.mkdir(parents=True)
            return stage

        with self, writing(self.path):
            stage = on_root(self.comm, begin)
            try:
                yield stage
                self.comm.Barrier()
                on_root(self.comm, lambda: self._publish(stage))
            finally:
                if self.comm.rank == 0:
                    shutil.rmtree(stage, ignore_errors=True)

    def _check_place(self) -> bool:
        """Return whether the folder exists."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: is a file, but the output must be a folder")
        check_writable(self.path)
        return self.path.exists()

    def _tidy(self) -> None:
        """Finish or remove what a killed run left, and refuse files that must not be replaced."""
        self._move_in()
        for prefix in STAGING, SCRATCH:
            remove_all(self.path, prefix)
        for unfinished in self.path.glob(f"{PARTIAL}*-checkpoint.h5"):
            unfinished.unlink()
        present = self._present()
        named = [self.path / name for name in self._names if "[" not in name]
        for path in {parent for file in present + named for parent in self._subfolders(file)}:
            if path.is_symlink() or path.is_file():
                raise InputError(f"{path}: is a file or a link, but a folder is to be made there")
        check_replaceable(present, self._inputs)
        # A picture does not show who made it, so it counts as ours only beside our other files.
        if present and all(path.suffix in _PICTURES for path in present):
            raise foreign(present[0])

    def _subfolders(self, file: Path) -> list[Path]:
        """The folders between this one and a file in it, the deepest first."""
        return [self.path / parent for parent in file.relative_to(self.path).parents[:-1]]

    def _present(self) -> list[Path]:
        return [path for name in self._names for path in sorted(self.path.glob(name))]

    def _publish(self, stage: Path) -> None:
        shutil.rmtree(stage / SCRATCH, ignore_errors=True)
        # Files of the old result that the new one lacks are marked, to go with the rest.
        for old in self._present():
            if not (new := stage / old.relative_to(self.path)).exists():
                new.parent.mkdir(parents=True, exist_ok=True)
                new.with_name(f"{PARTIAL}{new.name}").touch()
        for path in (*stage.rglob("*"), stage):
            sync(path)
        lock.confirm(self.path)
        stage.rename(self.path / _WHOLE)
        self._move_in()

    def _move_in(self) -> None:
        """Replace the old result by a whole new one. A run killed in here is finished later."""
        whole = self.path / _WHOLE
        if not whole.is_dir():
            return
        marker = whole / self._marker
        files = [path for path in whole.rglob("*") if not path.is_dir() and path != marker]
        targets = [self.path / file.relative_to(whole) for file in files]
        if marker.exists():
            (self.path / self._marker).unlink(missing_ok=True)
        # The disk must see the same order, and all of it before the checkpoint goes.
        sync(self.path)
        for file, target in zip(files, targets, strict=True):
            if file.name.startswith(PARTIAL):
                target.with_name(file.name.removeprefix(PARTIAL)).unlink(missing_ok=True)
                file.unlink()
            else:
                make_folder(target.parent)
                file.replace(target)
        for folder in sorted({p for target in targets for p in self._subfolders(target)})[::-1]:
            with suppress(FileNotFoundError):
                sync(folder)
            with suppress(OSError):  # Only an empty one goes.
                folder.rmdir()
        sync(self.path)
        if marker.exists():
            marker.replace(self.path / self._marker)
        shutil.rmtree(whole)
        sync(self.path)
        sync(self.path.resolve().parent)
