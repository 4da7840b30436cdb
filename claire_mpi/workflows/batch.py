"""Many pairs, each registered by a group of ranks."""

import os
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

from mpi4py import MPI

from claire_mpi.errors import ClaireError, InputError, Interrupted
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.headers import read_header
from claire_mpi.io.images import open_image
from claire_mpi.io.sources import INVERSE, Source, files_of, is_path, name_of
from claire_mpi.io.storage.folder import SUMMARY, ResultFolder
from claire_mpi.io.storage.output import PathLike
from claire_mpi.io.storage.ownership import check_inputs
from claire_mpi.options import explicit
from claire_mpi.parallel.communicator import communicator
from claire_mpi.parallel.failure import collectively, on_root
from claire_mpi.parallel.signals import StopRequest
from claire_mpi.progress import Progress
from claire_mpi.registration.method import PRESETS, STARTS, Settings, resolve
from claire_mpi.registration.result import Result
from claire_mpi.registration.saving import FILES
from claire_mpi.text import counted, flag
from claire_mpi.workflows.farm import fewest_ranks, input_files, register_quietly, run_tasks, stem
from claire_mpi.workflows.overview import PAGE, TABLE, Entry, ranked, tally, write_overview
from claire_mpi.workflows.pairs import Row, listed_pairs, read_pairs, unused_settings
from claire_mpi.workflows.thumbnails import thumbnail_of

_BEGUN = ".claire-overwriting"
"""This file dates the start of an unfinished batch that replaces all results."""
SAMPLED = 20
"""Rows whose headers are read to plan the memory."""


def batch(
    pairs: PathLike | Iterable[Any],
    output: PathLike,
    *,
    comm: MPI.Comm | None = None,
    ranks_each: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    warp: bool = True,
    quiet: bool = False,
    **options: Any,
) -> list[dict[str, Any]]:
    """Register each row of the table `pairs` into a folder of `output`. Collective over `comm`.

    `pairs` may also be a list of tuples (fixed, moving), or of dicts with the table's columns.
    Finished rows are kept and stopped ones go on, unless `overwrite` is given without `resume`.
    A row that fails does not stop the others. `options` are those of `register`. Returns the rows
    of summary.csv: the worst first.
    """
    world, top = communicator(comm), Path(output)
    options = explicit(Settings, PRESETS, **options)
    resolve(**options)
    if on_root(world, (top / SUMMARY).exists):
        raise InputError(f"{output}: holds the result of another command; choose another folder")
    folder = ResultFolder(output, world, [PAGE], [pairs], overwrite=True, marker=TABLE)
    title = name_of(pairs, "pairs")
    if is_path(pairs):
        rows = on_root(world, lambda: _planned(read_pairs(title), Path(title), top))
    else:
        with collectively(world):
            rows = _planned(listed_pairs(pairs), Path(title), top)
    how = {
        "resume": resume or not overwrite,
        "overwrite": overwrite,
        "report": report,
        "warp": warp,
    }
    with folder:
        if overwrite:
            on_root(world, lambda: _check_inputs(rows, top, options))
        if overwrite and not resume:
            on_root(world, (top / _BEGUN).touch)
        try:
            entries = register_rows(rows, top, top, world, ranks_each, quiet, how, options)
        except Interrupted as stop:
            flags = flag("--resume", True)
            if overwrite:
                flags += f" {flag('--overwrite', True)}"
            stop.args = (f"stopped by a signal; {output} is saved: continue with {flags}",)
            raise
        with folder.staging() as stage:
            on_root(world, lambda: write_overview(stage, top, "batch", title, entries))
        on_root(world, lambda: (top / _BEGUN).unlink(missing_ok=True))
    total = f"{counted(len(rows), 'pair')}: {tally(entries)}"
    Progress(world, quiet).line(f"{total} (see {top / PAGE})")
    return [entry.row for entry in entries]


def register_rows(
    rows: list[Row],
    top: Path,
    claims: Path,
    world: MPI.Intracomm,
    ranks_each: int | None,
    quiet: bool,
    how: dict[str, bool],
    options: dict[str, Any],
) -> list[Entry]:
    """Register the rows on groups of ranks, and return an entry for each, the worst first.

    The rows' folders count from `top`. The groups claim rows in the folder `claims`. `how` and
    the settings `options` are keywords of `register`.
    """
    progress = Progress(world, quiet)
    if warning := unused_settings(rows):
        progress.warn(warning)
    if ranks_each is None:
        ranks_each = fewest_ranks(world, on_root(world, lambda: _largest(rows)), options)

    def work(index: int, group: MPI.Comm) -> Entry:
        row = rows[index]
        with StopRequest(group) as stop:
            entry = _entry(row, top, group, how | options | row.options)
            if stop.requested():
                raise Interrupted("stopped by a signal")
        Progress(group, quiet).line(f"{entry.status:<8} {row.folder or f'line {row.line}'}")
        return entry

    entries = ranked(run_tasks(world, len(rows), work, claims, ranks_each))
    for entry in entries:
        remark = entry.outlier if entry.status == "trusted" else entry.summary["verdict"]
        if remark:
            progress.warn(f"{entry.folder}: {remark}" if entry.folder else remark)
    return entries


def _entry(row: Row, top: Path, group: MPI.Comm, options: dict[str, Any]) -> Entry:
    """Register and score a row. If that fails, the entry says why."""
    names = name_of(row.fixed, "in memory"), name_of(row.moving, "in memory")
    entry = partial(Entry, row.folder, *names, row.line)
    if row.fault:
        return entry({"verdict": row.fault})
    try:
        for labels in row.labels:  # A missing file should cost no registration.
            open_image(labels, group, "a label map")
        result = _result(row, top, group, options)
        return entry(result.summary, thumbnail_of(result), _mean_dice(result, row.labels))
    except Interrupted:
        raise
    except ClaireError as error:
        return entry({"verdict": error.redacted or str(error)})
    except OSError as error:
        return entry({"verdict": error.strerror or str(error)})
    except Exception as error:
        # Among several ranks, the others may be waiting in a collective call.
        if group.size > 1:
            raise
        return entry({"verdict": f"unexpected failure: {error!r}"})


def _mean_dice(result: Result, labels: tuple[Source, ...]) -> float | None:
    """Return the mean over the labels that the fixed label map has."""
    rows = result.overlap(*labels)[:-1] if labels else []
    scores = [row["dice"] for row in rows if row["false_negative_rate"] is not None]
    return round(sum(scores) / len(scores), 6) if scores else None


def _result(row: Row, top: Path, group: MPI.Comm, options: dict[str, Any]) -> Result:
    """Register a row. A batch that is resumed keeps what it has already replaced."""
    folder = top / row.folder

    def is_recent() -> bool:
        begun = (top / _BEGUN).stat().st_mtime if (top / _BEGUN).exists() else 0
        return (folder / SUMMARY).exists() and (folder / SUMMARY).stat().st_mtime > begun

    register = partial(register_quietly, row.fixed, row.moving, folder, comm=group, **options)
    if options["resume"] and options["overwrite"] and on_root(group, is_recent):
        with suppress(InputError):  # The result is that of other inputs or settings.
            return register(overwrite=False)
    return register()


def _check_inputs(rows: list[Row], top: Path, options: dict[str, Any]) -> None:
    """Refuse to replace a row's result while another row reads it."""
    outputs = [top / row.folder / name for row in rows if not row.fault for name in FILES]
    own = [s for row in rows for s in (row.fixed, row.moving, *row.labels, *row.options.values())]
    inputs = [*({*filter(is_path, own)} - {*STARTS}), *input_files(options)]
    check_inputs(list(filter(os.path.exists, outputs)), inputs)


def _planned(rows: list[Row], table: Path, top: Path) -> list[Row]:
    """Return the rows with their files found, and each with a folder of its own within `top`."""
    if all(row.fault for row in rows):
        raise InputError(rows[0].fault)
    names = [
        row.folder or f"{stem(row.moving, 'moving')}-to-{stem(row.fixed, 'fixed')}" for row in rows
    ]
    uses = Counter(name.casefold() for name in names)

    def place(folder: str) -> str:
        """Links and case-blind file systems give one folder several names."""
        return os.path.realpath(top / folder).casefold()

    planned, taken = [], {place(name) for name in (TABLE, PAGE, "")}
    for number, (row, name) in enumerate(zip(rows, names, strict=True), 1):
        if row.fault:
            planned.append(row)
            continue
        if not row.folder and uses[name.casefold()] > 1:
            name = f"{number:03d}-{name}"
        folder, where, fault = os.path.normpath(name), f"{table}, line {row.line}", ""
        if os.path.isabs(folder) or folder.split(os.sep)[0] in (".", ".."):
            fault = f"{where}: the folder {name} must lie within the output folder"
        elif place(folder) in taken:
            fault = f"{where}: the name {name} is taken already"
        taken.add(place(folder))
        found = partial(_found, table=table)
        own = {k: v if is_path(v) and v in STARTS else found(v) for k, v in row.options.items()}
        images = found(row.fixed), found(row.moving)
        planned.append(
            Row(row.line, *images, folder, own, (*map(found, row.labels),), "", row.others)
        )
        if fault:
            planned[-1] = replace(planned[-1], folder="", fault=fault)
    return planned


def _largest(rows: list[Row]) -> list[tuple[Geometry, Geometry]]:
    """Return the grids of the largest among some of the pairs. Unreadable ones fail later."""
    pairs = []
    for row in rows[:: -(-len(rows) // SAMPLED)]:
        with suppress(ClaireError):
            pairs.append((read_header(row.fixed).geometry, read_header(row.moving).geometry))
    pairs = [pair for pair in pairs if pair[0].ndim == pair[1].ndim]
    return sorted(pairs, key=lambda pair: prod(pair[0].shape) + prod(pair[1].shape))[-1:]


def _found(name: Source, table: Path) -> Source:
    """A relative path counts from the table's folder, or failing that from the working one."""
    if not is_path(name):
        return name
    name = os.fspath(name)
    if name.startswith(INVERSE) and not os.path.exists(name):
        return INVERSE + _found(name.removeprefix(INVERSE), table)
    beside = os.path.join(table.parent, name).removeprefix("./")
    exists = [all(map(os.path.exists, files_of(path))) for path in (beside, name)]
    return name if exists == [False, True] else beside
