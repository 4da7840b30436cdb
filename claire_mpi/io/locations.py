"""How a stored result finds its input files again without naming their folders. No MPI here.

A folder's name may be a patient's. So a result stores each path as the user typed it, and in place
of the working folder a trail: one short digest for each folder on the way down from the root. The
inode number salts each digest, so that it cannot confirm a guessed name.
"""

import os
from contextlib import suppress
from hashlib import blake2s
from pathlib import Path
from typing import Any

from claire_mpi.io.sources import Located, files_of


def located(path: str | os.PathLike[str]) -> Located:
    """Return a path in a form that outlasts a change of the working folder."""
    if isinstance(path, Located):
        return path
    typed = os.fspath(path)
    folder = os.path.abspath(_split(typed)[0])
    return Located.of(os.path.abspath(typed), typed, [] if os.path.isabs(typed) else _trail(folder))


def to_stored(path: str, result: Path) -> tuple[str, dict[str, Any]]:
    """Return the path as it was typed, and what leads to it from the file `result`."""
    if not isinstance(path, Located):  # Nobody typed it, so its folder is not named either.
        path = Located.of(path, os.path.basename(path), _trail(os.path.dirname(path)))
    above = bool(path.trail) and path.trail[-1] in _trail(result.absolute().parent)
    return path.typed, {"trail": path.trail, "above": above}


def from_stored(typed: str, result: Path, trail: list[str], above: bool) -> Located:
    """Return where a stored path leads now. `above` says that its folder held the result too."""
    if not trail:
        return located(typed)
    name, parents = _split(typed)[1], Path(os.path.abspath(result)).parents
    folder = _followed(trail, [*parents, Path.cwd(), *Path.cwd().parents])
    if folder is None and above:  # The whole tree was copied, or renamed.
        holding = (p for p in parents if all(map(os.path.exists, files_of(p / name))))
        folder = next(holding, None)
    if folder is None:  # Results of one lost folder still agree on which file is which.
        return Located.of(os.path.join(f"<lost folder {trail[-1]}>", name), typed, trail)
    return Located.of(os.fspath(folder / name), typed, _trail(folder))


def _split(typed: str) -> tuple[Path, str]:
    """Separate the leading steps up from the rest."""
    parts = Path(os.path.normpath(typed)).parts
    ups = parts.count(os.pardir)
    return Path(*parts[:ups]), os.fspath(Path(*parts[ups:]))


def _digest(folder: Path) -> str:
    try:
        inode = folder.stat().st_ino
    except OSError:
        return ""
    return blake2s(os.fsencode(f"{inode}/{folder.name}"), digest_size=4).hexdigest()


def _trail(folder: str | Path) -> list[str]:
    folder = Path(os.path.abspath(folder))
    return [_digest(step) for step in (*reversed(folder.parents), folder)]


def _followed(trail: list[str], starts: list[Path]) -> Path | None:
    """Return the folder at the trail's end, going down from the deepest start that lies on it."""
    known = {_digest(start): start for start in starts}
    depth = max((n for n, digest in enumerate(trail) if digest and digest in known), default=0)
    folder = known.get(trail[depth], Path(os.sep))
    with suppress(OSError, StopIteration):
        for digest in trail[depth + 1 :]:
            folder = next(child for child in folder.iterdir() if _digest(child) == digest)
        return folder
    return None
