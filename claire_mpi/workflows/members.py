"""The registrations that an atlas or a segmentation keeps in its folder `maps`. Collective."""

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from claire_mpi.io.sources import Source, name_of
from claire_mpi.io.storage.folder import SUMMARY
from claire_mpi.parallel.failure import on_root
from claire_mpi.progress import Progress
from claire_mpi.registration.result import Result
from claire_mpi.registration.saving import FILES
from claire_mpi.workflows.farm import stem
from claire_mpi.workflows.overview import PAGE, TABLE, Entry, ranked, write_overview
from claire_mpi.workflows.thumbnails import thumbnail_of

MAPS = "maps"
MEMBER_FILES = (PAGE, TABLE, *(f"{MAPS}/[0-9][0-9][0-9]*-*/{name}" for name in (SUMMARY, *FILES)))


def saved_member(
    result: Result, stage: Path, index: int, fixed: str, moving: Source, warp: bool
) -> Entry:
    """Save the registration of the image `moving`, and return its entry in the overview."""
    folder = f"{MAPS}/{index + 1:03d}-{stem(moving)}"
    result.save(stage / folder, warp=warp)
    name = name_of(moving, "in memory")
    return Entry(folder, fixed, name, index + 1, result.summary, thumbnail_of(result))


def write_members(
    stage: Path, job: str, title: str, entries: Sequence[Entry], world: MPI.Comm
) -> None:
    """Write the overview, and repeat each registration's warnings."""
    entries, progress = ranked(entries), Progress(world)
    on_root(world, lambda: write_overview(stage, stage, job, title, entries))
    for entry in entries:
        for warning in filter(None, (*entry.summary["warnings"], entry.outlier)):
            progress.warn(f"{entry.folder}: {warning}")
