"""Result folders: checked first, and replaced only by a whole result."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from samples import on_first

from claire_mpi.errors import InputError
from claire_mpi.io.storage import ownership
from claire_mpi.io.storage.folder import ResultFolder
from claire_mpi.io.storage.output import atomic, check_output, to_json, write_text

NAMES = ["warp.nii.gz", "report.html"]


@pytest.fixture(autouse=True)
def stand_ins(monkeypatch):
    """These words stand for our files. test_ownership.py has the real ones."""

    def is_ours(path):
        return all(f.read_text() in ("old", "new") for f in [*path.glob("*")] or [path])

    monkeypatch.setattr(ownership, "written_by_us", is_ours)


def publish(folder, **files):
    with folder.staging() as stage:
        for name, text in files.items() if folder.comm.rank == 0 else ():
            write_text(stage / name, text)


def contents(path):
    return {file.name: file.is_file() and file.read_text() for file in path.iterdir()}


OLD = {"warp.nii.gz": "old", "report.html": "old", "summary.json": "old"}
NEW = {"warp.nii.gz": "new", "summary.json": "new"}


@pytest.mark.mpi
def test_a_result_is_replaced_only_on_request_and_whole(comm, shared_tmp):
    path = shared_tmp / "a b" / "ü$'"
    folder = ResultFolder(path, comm, NAMES)
    assert not comm.allreduce(path.parent.exists())
    publish(folder, **OLD)
    on_first(comm, lambda: (path / "notes.txt").write_text("mine"))
    with pytest.raises(InputError, match="already holds a result.*--overwrite"):
        ResultFolder(path, comm, NAMES)
    folder = ResultFolder(path, comm, NAMES, overwrite=True)
    with pytest.raises(KeyError), folder.staging() as stage:
        on_first(comm, lambda: write_text(stage / "warp.nii.gz", "half"))
        raise KeyError
    assert comm.bcast(comm.rank or contents(path)) == OLD | {"notes.txt": "mine"}
    publish(folder, **NEW)
    assert contents(path) == NEW | {"notes.txt": "mine"}


@pytest.mark.parametrize("moves", range(3))
def test_a_run_that_dies_while_publishing_leaves_no_false_summary(
    comm, tmp_path, monkeypatch, moves
):
    publish(ResultFolder(tmp_path, comm, NAMES), **OLD)
    folder, allowed, replace = (
        ResultFolder(tmp_path, comm, NAMES, overwrite=True),
        [moves],
        Path.replace,
    )

    def die(source, target):
        allowed[0] -= 1
        if allowed[0] < 0:
            raise KeyboardInterrupt
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", die)
        publish(folder, **NEW, **{"report.html": "new"})
    assert "summary.json" not in contents(tmp_path)
    ResultFolder(tmp_path, comm, NAMES, overwrite=True)
    assert contents(tmp_path) == NEW | {"report.html": "new"}


def test_what_a_killed_run_left_is_cleaned_and_blocks_nobody(comm, tmp_path):
    alive, dead = tmp_path / "alive", tmp_path / "dead"
    folder = ResultFolder(alive, comm, NAMES)
    with folder.staging() as stage, atomic(alive / "checkpoint.h5", comm):
        write_text(stage / "warp.nii.gz", "half")
        shutil.copytree(alive, dead)
    assert len(contents(dead)) == 3
    ResultFolder(dead, comm, NAMES)
    assert not contents(dead)


def test_drafts_never_share_a_name_and_do_not_pile_up(comm, tmp_path):
    with atomic(tmp_path / "a.nii", comm) as first:
        pass
    first.write_text("left by a killed run")
    with atomic(tmp_path / "a.nii", comm) as second:
        assert second != first
    assert os.listdir(tmp_path) == ["a.nii"]


def test_the_draft_of_a_live_run_is_left_to_it(comm, tmp_path, monkeypatch):
    with atomic(tmp_path / "a.zarr", comm, folder=True) as first:
        (first / "0").write_text("new")
        with monkeypatch.context() as patch:
            patch.setattr(os, "getpid", os.getppid)
            with atomic(tmp_path / "a.zarr", comm, folder=True) as second:
                (second / "1").write_text("old")
    assert contents(tmp_path / "a.zarr") == {"0": "new"}


def test_a_result_is_on_the_disk_before_its_summary_and_before_we_return(
    comm, tmp_path, monkeypatch
):
    events, replace = [], Path.replace
    monkeypatch.setattr(os, "fsync", lambda file: events.append(os.fstat(file).st_ino))
    monkeypatch.setattr(Path, "replace", lambda a, b: (events.append(b.name), replace(a, b)))
    with ResultFolder(tmp_path / "out", comm, NAMES).staging() as stage:
        for name in NEW:
            (stage / name).write_text("new")
    parent, folder, *files = (
        (tmp_path / name).stat().st_ino for name in ("", "out", *(f"out/{n}" for n in NEW))
    )
    warp, summary = map(events.index, NEW)
    assert set(files) <= set(events[:warp]) and folder in events[warp:summary]
    assert {folder, parent} <= set(events[summary:])


@pytest.mark.mpi
def test_a_store_is_replaced_only_when_whole(comm, shared_tmp):
    path = shared_tmp / "a.zarr"
    for text in "old", "new":
        with atomic(path, comm, folder=True) as draft:
            (draft / (f"{text}{comm.rank}" if comm.rank else ".zattrs")).write_text(text)
    with pytest.raises(KeyError), atomic(path, comm, folder=True):
        raise KeyError
    comm.Barrier()
    assert [*contents(path).values()] == ["new"] * comm.size and len(contents(shared_tmp)) == 1
    for output, source, cause in (
        (path, path / ".zattrs", "holds"),
        (path / "a.nii", path, "within"),
    ):
        with pytest.raises(InputError, match=f"{cause} the input"):
            check_output(output, comm, [source])
    with pytest.raises(InputError, match="did not write"), atomic(path, comm, folder=True):
        on_first(comm, lambda: (path / "thesis.tex").write_text("begun while we wrote"))
    assert (path / "thesis.tex").exists()


@pytest.mark.mpi
def test_bad_places_are_refused_first(comm, shared_tmp):
    scan, link = shared_tmp / "warp.nii.gz", shared_tmp / "link.nii.gz"
    on_first(comm, lambda: (scan.write_text("scan"), link.symlink_to(scan)))
    with pytest.raises(InputError, match="is an input"):
        ResultFolder(shared_tmp, comm, NAMES, inputs=[np.eye(2), None, link], overwrite=True)
    with pytest.raises(InputError, match="is an input"):
        check_output(link, comm, [scan])
    with pytest.raises(InputError, match="must be a folder"):
        ResultFolder(scan, comm, NAMES)
    for path in (scan / "below", shared_tmp / ("x" * 300)):
        with pytest.raises(InputError, match="cannot be written"):
            ResultFolder(path, comm, NAMES)
    with pytest.raises(InputError, match="is a folder"):
        check_output(shared_tmp, comm)
    with pytest.raises(InputError, match="device"):
        check_output(os.devnull, comm)


def test_json_is_strict():
    content = {"a": [np.float32(0.5), np.nan, np.array([np.inf, 1])], "b": Path("x"), 3: np.True_}
    assert json.loads(to_json(content)) == {"a": [0.5, None, [None, 1]], "b": "x", "3": True}
