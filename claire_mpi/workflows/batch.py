"""Many pairs, each registered by a group of ranks."""

import os
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path, PurePath
from typing import Any

from mpi4py import MPI

from claire_mpi.errors import ClaireError, InputError, Interrupted
from claire_mpi.io.geometry import Geometry
from claire_mpi.io.headers import read_header
from claire_mpi.io.sources import INVERSE, files_of, is_path
from claire_mpi.io.storage.folder import SUMMARY, ResultFolder
from claire_mpi.io.storage.output import PathLike
from claire_mpi.io.storage.ownership import check_inputs
from claire_mpi.options import explicit
from claire_mpi.parallel.communicator import communicator
from claire_mpi.parallel.failure import on_root
from claire_mpi.parallel.signals import StopRequest
from claire_mpi.progress import Progress
from claire_mpi.registration.result import Result
from claire_mpi.registration.saving import FILES
from claire_mpi.registration.settings import PRESETS, STARTS, Settings, resolve
from claire_mpi.text import counted
from claire_mpi.workflows import overview
from claire_mpi.workflows.farm import fewest_ranks, input_files, register_quietly, run_tasks
from claire_mpi.workflows.pairs import Row, read_pairs, unused_settings

TABLE, PAGE = "summary.csv", "report.html"
FIGURES = ("relative_mismatch", "det_min", "det_max", "folded_voxels", "seconds")
_BEGUN = ".claire-overwriting"
"""This file dates the start of an unfinished batch that replaces all results."""
SAMPLED = 20
"""Rows whose headers are read to plan the memory."""


def batch(
    pairs: PathLike,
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

    Finished rows are kept and stopped ones go on, unless `overwrite` is given without `resume`.
    A row that fails does not stop the others. `options` are those of `register`. Returns the rows
    of summary.csv: the failed ones first, then the doubted ones.
    """
    if not is_path(pairs):
        raise InputError("pairs must be the path of a table with the columns fixed and moving")
    world, top = communicator(comm), Path(output)
    options = explicit(Settings, PRESETS, **options)
    resolve(**options)
    if on_root(world, (top / SUMMARY).exists):
        raise InputError(f"{output}: holds the result of another command; choose another folder")
    folder = ResultFolder(output, world, [PAGE], [pairs], overwrite=True, marker=TABLE)
    rows = on_root(world, lambda: _planned(read_pairs(pairs), Path(pairs), top))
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
            flags = "--resume" + " --overwrite" * overwrite
            stop.args = (f"stopped by a signal; {output} is saved: go on with {flags}",)
            raise
        with folder.staging() as stage:
            on_root(world, lambda: overview.write_csv(stage / TABLE, entries))
            on_root(
                world, lambda: overview.write_page(stage / PAGE, top, os.fspath(pairs), entries)
            )
        on_root(world, lambda: (top / _BEGUN).unlink(missing_ok=True))
    tally = f"{counted(len(rows), 'pair')}: {overview.tally(entries)}"
    Progress(world, quiet).line(f"{tally} (see {top / PAGE})")
    return entries


def register_rows(
    rows: list[Row],
    top: Path,
    claims: Path,
    world: MPI.Intracomm,
    ranks_each: int | None,
    quiet: bool,
    how: dict[str, bool],
    options: dict[str, Any],
) -> list[dict[str, Any]]:
    """Deal the rows to groups of ranks, and return an entry for each, the worst first.

    The rows' folders count from `top`. The groups claim rows in the folder `claims`. `how` and
    the settings `options` are keywords of `register`.
    """
    progress = Progress(world, quiet)
    if warning := unused_settings(rows):
        progress.warn(warning)
    if ranks_each is None:
        ranks_each = fewest_ranks(world, on_root(world, lambda: _largest(rows)), options)

    def work(index: int, group: MPI.Comm) -> dict[str, Any]:
        row = rows[index]
        with StopRequest(group) as stop:
            summary = _register(row, top, group, how | options | row.options)
            if stop.requested():
                raise Interrupted("stopped by a signal")
        entry = _entry(row, summary)
        Progress(group, quiet).line(f"{entry['status']:<8} {row.folder or f'line {row.line}'}")
        return entry

    entries = run_tasks(world, len(rows), work, claims, ranks_each)
    entries.sort(key=lambda entry: list(overview.STATUS_STYLES).index(entry["status"]))
    for entry in entries:
        if not entry["trusted"]:
            progress.warn(f"{entry['folder']}: " * bool(entry["folder"]) + entry["verdict"])
    return entries


def _register(row: Row, top: Path, group: MPI.Comm, options: dict[str, Any]) -> dict[str, Any]:
    """The summary of a row, or only its verdict if it fails."""
    if row.fault:
        return {"verdict": row.fault}
    try:
        return _result(row, top, group, options).summary
    except Interrupted:
        raise
    except ClaireError as error:
        return {"verdict": error.redacted or str(error)}
    except OSError as error:
        return {"verdict": error.strerror or str(error)}
    except Exception as error:
        # Among several ranks, the others may be waiting in a collective call.
        if group.size > 1:
            raise
        return {"verdict": f"unexpected failure: {error!r}"}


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
    own = [path for row in rows for path in (row.fixed, row.moving, *row.options.values())]
    inputs = [*({*own} - {*STARTS}), *input_files(options)]
    check_inputs(list(filter(os.path.exists, outputs)), inputs)


def _entry(row: Row, summary: dict[str, Any]) -> dict[str, Any]:
    done, verdict = "warnings" in summary, summary["verdict"]
    trusted = done and not verdict.startswith("Check")
    return {
        "status": "trusted" if trusted else "doubted" if done else "failed",
        "trusted": trusted,
        "folder": row.folder,
        "fixed": row.fixed,
        "moving": row.moving,
        "line": row.line,
        **{name: summary.get(name) for name in FIGURES},
        "verdict": verdict,
        "warnings": " | ".join(summary.get("warnings", [])),
    }


def _planned(rows: list[Row], table: Path, top: Path) -> list[Row]:
    """Return the rows with their files found, and each with a folder of its own within `top`."""
    if all(row.fault for row in rows):
        raise InputError(rows[0].fault)
    names = [row.folder or f"{stem(row.moving)}-to-{stem(row.fixed)}" for row in rows]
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
        own = {k: v if v in STARTS else _found(v, table) for k, v in row.options.items()}
        fixed, moving = _found(row.fixed, table), _found(row.moving, table)
        planned.append(replace(row, fixed=fixed, moving=moving, folder=folder, options=own))
        if fault:
            planned[-1] = replace(planned[-1], folder="", fault=fault)
    return planned


def _largest(rows: list[Row]) -> list[tuple[Geometry, Geometry]]:
    """The grids of the largest pair among a few, or none. Bad rows have their say later."""
    pairs = []
    for row in rows[:: -(-len(rows) // SAMPLED)]:
        with suppress(ClaireError):
            pairs.append((read_header(row.fixed).geometry, read_header(row.moving).geometry))
    pairs = [pair for pair in pairs if pair[0].ndim == pair[1].ndim]
    return sorted(pairs, key=lambda pair: prod(pair[0].shape) + prod(pair[1].shape))[-1:]


def _found(name: str, table: Path) -> str:
    """A relative path counts from the table's folder, or failing that from the working one."""
    if name.startswith(INVERSE) and not os.path.exists(name):
        return INVERSE + _found(name.removeprefix(INVERSE), table)
    beside = os.path.join(table.parent, name).removeprefix("./")
    exists = [all(map(os.path.exists, files_of(path))) for path in (beside, name)]
    return name if exists == [False, True] else beside


def stem(path: str) -> str:
    """A file's name without its format, short enough to go into that of a folder."""
    name = PurePath(PurePath(path).name.removesuffix(".gz")).stem.removesuffix(".ome")
    return os.fsencode(name.lstrip("."))[:100].decode(errors="ignore")
