"""The task farm, and batches."""

import csv
import io
import json
import re
import signal
from base64 import b64decode
from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image

import claire_mpi
from claire_mpi import InputError, Interrupted
from claire_mpi.io.geometry import Geometry
from claire_mpi.parallel.failure import on_root
from claire_mpi.registration.method import resolve
from claire_mpi.registration.resources.plan import LOADED, Plan
from claire_mpi.workflows import batch as module
from claire_mpi.workflows import farm
from claire_mpi.workflows.batch import batch
from claire_mpi.workflows.farm import run_tasks
from claire_mpi.workflows.overview import Entry, ranked
from claire_mpi.workflows.pairs import read_pairs

QUICK = {"transform": "rigid", "report": False, "quiet": True}
ODD = "=<b>&#"


def blobs(path, shift=0.0):
    i, j = np.indices((32, 30)) - np.array([15 + shift, 14])[:, None, None]
    values = np.exp(-(i**2 / 40 + j**2 / 16)) + np.exp(-((i - 5) ** 2 + (j - 6) ** 2) / 6)
    nibabel.Nifti1Image(values.astype(np.float32), np.eye(4)).to_filename(path)


def prepare(folder, text):
    for name, shift in ("f", 0), ("a", 2), (ODD, -1.5):
        blobs(folder / f"{name}.nii", shift)
    (folder / "pairs.csv").write_text(text)


@pytest.mark.mpi
@pytest.mark.parametrize(("tasks", "each"), [(7, 1), (7, 2), (1, 1)])
def test_each_task_is_done_once_and_all_ranks_work(comm, shared_tmp, tasks, each):
    mine = []

    def work(task, group):
        mine.extend([task] * (group.rank == 0) + [None])
        return task, group.allreduce(1)

    answers = run_tasks(comm, tasks, work, shared_tmp, each)
    assert [task for task, _ in answers] == list(range(tasks)) and mine
    assert sorted(task for task in comm.allreduce(mine) if task is not None) == list(range(tasks))
    assert min(size for _, size in answers) >= min(each, comm.size)


@pytest.mark.mpi
def test_groups_are_as_large_as_memory_asks(comm, monkeypatch):
    grid = Geometry((300, 300, 300))
    plan = Plan(grid, grid, resolve(grid.shape))
    for ranks in 1, 2, 50:
        monkeypatch.setattr(farm, "available_memory", lambda _, n=ranks: plan.memory(n) - LOADED)
        assert farm.fewest_ranks(comm, [(grid, grid)], {}) == min(ranks, comm.size)


@pytest.mark.mpi
def test_a_failure_in_one_group_reaches_all(comm, shared_tmp):
    def work(task, group):
        if task == 2:
            raise InputError("the third fails")

    with pytest.raises(InputError, match="the third"):
        run_tasks(comm, 5, work, shared_tmp, 1)


@pytest.mark.mpi
def test_a_batch_survives_bad_rows_and_resumes(comm, shared_tmp):
    text = f"age,Moving,fixed\n1,a.nii,f.nii\n2,late.nii,f.nii\n3,{ODD}.nii,f.nii\n4,a.nii\n"
    on_root(comm, lambda: prepare(shared_tmp, text))
    pairs, out = shared_tmp / "pairs.csv", shared_tmp / "out"
    rows = batch(pairs, out, comm=comm, **QUICK)
    assert [row["status"] for row in rows] == ["failed", "failed", "trusted", "trusted"]
    assert [row["line"] for row in rows[:2]] == [3, 5]
    assert "late.nii" in rows[0]["verdict"] and "line 5" in rows[1]["verdict"]
    for name, shift in ("a", 2), (ODD, -1.5):
        found = claire_mpi.load(out / f"{name}-to-f", comm=comm).apply_points([[15 + shift, 14]])
        assert found[0] == pytest.approx([15, 14], abs=0.1)
    table = list(csv.DictReader((out / "summary.csv").read_text().splitlines()))
    assert [row["trusted"] for row in table] == ["false", "false", "true", "true"]
    assert {row["folder"] for row in table[2:]} == {"a-to-f", f"'{ODD}-to-f"}
    page = (out / "report.html").read_text()
    assert "<b>" not in page and page.index("late-to-f") < page.index("a-to-f")

    before = (out / "a-to-f/registration.h5").stat().st_mtime_ns
    on_root(comm, lambda: blobs(shared_tmp / "late.nii", 1))
    rows = batch(pairs, out, comm=comm, **QUICK)
    assert [row["status"] for row in rows] == ["failed", "trusted", "trusted", "trusted"]
    assert (out / "a-to-f/registration.h5").stat().st_mtime_ns == before


def test_flagged_results_come_first_and_link_to_their_reports(tmp_path, claire):
    prepare(tmp_path, f"f.nii;{ODD}.nii;good\nf.nii;noise.nii;bad one\n")
    noise = np.random.default_rng(0).random((32, 30), np.float32)
    nibabel.Nifti1Image(noise, np.eye(4)).to_filename(tmp_path / "noise.nii")
    words = "batch", "pairs.csv", "-o", "out", "--transform", "rigid", "--strict", "-j", 2
    done = claire(*words, cwd=tmp_path, status=3)
    assert "bad one: Check" in done.stderr and "1 flagged, 1 trusted" in done.stdout
    page = (tmp_path / "out/report.html").read_text()
    assert page.index('"./bad%20one/report.html"') < page.index('"./good/report.html"')
    assert json.loads((tmp_path / "out/good/summary.json").read_text())["ranks"] == 1


def test_a_signal_stops_the_batch_and_loses_nothing(tmp_path, monkeypatch):
    prepare(tmp_path, "f.nii,a.nii,one\nf.nii,a.nii,two\n")

    def signalled(*inputs, **options):
        result = claire_mpi.register(*inputs, **options, quiet=True)
        signal.raise_signal(signal.SIGUSR1)
        return result

    with monkeypatch.context() as patch, pytest.raises(Interrupted, match="resume"):
        patch.setattr(module, "register_quietly", signalled)
        batch(tmp_path / "pairs.csv", tmp_path / "out", **QUICK)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["one"]
    assert all(row["trusted"] for row in batch(tmp_path / "pairs.csv", tmp_path / "out", **QUICK))


def test_a_resumed_batch_replaces_only_what_it_has_not_replaced_yet(tmp_path, monkeypatch):
    prepare(tmp_path, "f.nii,a.nii,one\nf.nii,a.nii,two\n")
    words, how = (tmp_path / "pairs.csv", tmp_path), QUICK | {"overwrite": True}

    def dates():
        return np.array(
            [(tmp_path / n / "summary.json").stat().st_mtime_ns for n in ("one", "two")]
        )

    def stopped(fixed, moving, folder, **options):
        if folder.name == "two":
            raise Interrupted
        return claire_mpi.register(fixed, moving, folder, **options, quiet=True)

    batch(*words, **QUICK)
    with monkeypatch.context() as patch, pytest.raises(Interrupted, match="resume.*overwrite"):
        patch.setattr(module, "register_quietly", stopped)
        batch(*words, **how)
    before = dates()
    batch(*words, resume=True, **how)
    assert (dates() > before).tolist() == [False, True]
    (tmp_path / "pairs.csv").write_text("f.nii,a.nii,one\nf.nii,one/warped.nii.gz,two\n")
    with pytest.raises(InputError, match="warped.nii.gz: is an input"):
        batch(*words, **how)


@pytest.mark.mpi
def test_a_list_of_pairs_is_scored_by_its_labels_and_shown(comm, shared_tmp):
    on_root(comm, lambda: prepare(shared_tmp, ""))
    fixed, moving = shared_tmp / "f.nii", nibabel.load(shared_tmp / "a.nii")
    labels = np.zeros((2, 32, 30), np.uint8)
    labels[0, 10:20, 5:15] = labels[1, 12:22, 10:20] = 1  # Half of it meets under the true map.
    scored = {"fixed": fixed, "moving": moving, "dir": "x"}
    scored |= {"fixed_labels": labels[0], "moving_labels": labels[1]}
    rows = batch([(fixed, moving), scored, [fixed]], shared_tmp / "out", comm=comm, **QUICK)
    found = [(row["folder"], row["status"], row["dice"]) for row in rows]
    assert found == [("", "failed", None), ("x", "trusted", 0.5), ("moving-to-f", "trusted", None)]
    pictures = re.findall('base64,([^"]+)', (shared_tmp / "out/report.html").read_text())
    grey = np.array(Image.open(io.BytesIO(b64decode(pictures[0]))).convert("L"), float)
    shown, warped, _ = np.hsplit(grey, 3)
    assert len(pictures) == 2 and shown.std() > 30 and np.abs(shown - warped).mean() < 2


def test_the_worst_come_first_and_outliers_are_marked():
    fractions = [0.7, 0.66, 0.3, 0.72, None, 0.68, 0.69]
    entries = [
        Entry("", "", "", line, {"trusted": line != 3, "confirmed": fraction})
        for line, fraction in enumerate(fractions)
    ]
    assert [entry.line for entry in ranked(entries)] == [3, 2, 1, 5, 6, 0, 4]
    assert [entry.line for entry in ranked(entries) if entry.outlier] == [2]


def test_a_quoted_cell_may_hold_line_breaks(tmp_path):
    text = 'fixed,moving,note,fixed_mask\n# "\na,b,"one,\n\n# ""two""",m\nc,d,5" scan,n\n'
    (path := tmp_path / "pairs.csv").write_text(text)
    assert [(row.line, row.options["fixed_mask"]) for row in read_pairs(path)] == [
        (3, "m"),
        (6, "n"),
    ]
    path.write_text('a,b\nc,"d\ne,f')
    with pytest.raises(InputError, match="line 2: a quotation mark"):
        read_pairs(path)


def test_each_row_gets_a_folder_of_its_own_within_the_output(tmp_path):
    rows = ["s1/t1.nii.gz,m.nii", "s2/t1.nii.gz,m.nii", "a,b,../up", "a,b,/top", "a,b,x", "c,d,./X"]
    rows.append("e,f,latest")
    (tmp_path / "latest").symlink_to("x")
    (tmp_path / "pairs.csv").write_text("\n".join(rows))
    planned = module._planned(read_pairs(tmp_path / "pairs.csv"), tmp_path / "pairs.csv", tmp_path)
    assert [row.folder for row in planned] == ["001-m-to-t1", "002-m-to-t1", "", "", "x", "", ""]
    assert [bool(row.fault) for row in planned] == [not row.folder for row in planned]
    assert Path(planned[0].fixed) == tmp_path / "s1/t1.nii.gz"


def test_what_is_wrong_with_all_rows_is_refused_at_once(tmp_path):
    prepare(tmp_path, "f.nii,a.nii")
    for how, fault in ({"beta": -1}, "beta"), ({"ranks_each": 0}, "ranks.each"):
        with pytest.raises(InputError, match=fault):
            batch(tmp_path / "pairs.csv", tmp_path / "out", **how)
    (tmp_path / "summary.csv").write_text("f.nii,a.nii")
    with pytest.raises(InputError, match="is an input"):
        batch(tmp_path / "summary.csv", tmp_path)
    (tmp_path / "pairs.csv").write_text("just words")
    with pytest.raises(InputError, match="line 1: expected FIXED, MOVING"):
        batch(tmp_path / "pairs.csv", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_column_that_names_a_setting_is_not_passed_over_in_silence(tmp_path, capsys):
    prepare(tmp_path, "Fixed image,Moving image,age,beta\nf.nii,gone.nii,61,0.1")
    assert batch(tmp_path / "pairs.csv", tmp_path / "out")[0]["line"] == 2
    assert "name settings: beta\n" in capsys.readouterr().err
