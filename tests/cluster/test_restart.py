"""Runs that are stopped, killed or starved of disk go on to the map of an unbroken run."""

import json
import os
import random
import shutil
from functools import cache
from pathlib import Path
from signal import SIGINT, SIGKILL, SIGTERM, SIGUSR1

import nibabel
import numpy as np
import pytest

from claire_mpi.io.storage.lock import LOCK
from claire_mpi.registration import phantom

VOXEL = 5.5
RESULT = {"registration.h5", "summary.json", "warp.nii.gz", "warped.nii.gz"}
FAULTS = os.pathsep.join([str(Path(__file__).parent / "faults"), os.environ.get("PYTHONPATH", "")])


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    folder, shape = tmp_path_factory.mktemp("images"), np.array([30, 36, 28])
    affine = nibabel.affines.from_matvec(VOXEL * np.eye(3), -VOXEL * (shape - 1) / 2)
    points = nibabel.affines.apply_affine(affine, np.indices(shape).T).T
    heads = {"fixed": phantom.head(phantom.true_map(points)), "moving": phantom.head(points)}
    heads["retouched"] = heads["moving"].copy()
    heads["retouched"][15, 18, 14] += 0.01
    for name, values in heads.items():
        nibabel.Nifti1Image(values.astype(np.float32), affine).to_filename(folder / f"{name}.nii")
    return folder


@pytest.fixture(scope="module")
def register(claire, images):
    def call(folder, *flags, ranks=2, moving="moving", status=0, **fault):
        env = {"FAULT": json.dumps(fault), "PYTHONPATH": FAULTS} if fault else {}
        pair = images / "fixed.nii", images / f"{moving}.nii"
        words = "register", *pair, "-o", folder, "-j", ranks, "--no-report", *flags
        done = claire(*words, status=status, env=env)
        assert "Traceback" not in done.stderr
        return done

    return call


@pytest.fixture(scope="module")
def unbroken(register, tmp_path_factory):
    @cache
    def result(preset):
        folder = tmp_path_factory.mktemp(preset)
        register(folder, "--preset", preset)
        return folder

    return result


@pytest.fixture(scope="module")
def stopped_once(register, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopped")
    register(folder, status=75, **at_step("stage 2", "signal_launcher", SIGTERM))
    return folder


@pytest.fixture
def stopped(stopped_once, tmp_path):
    """A folder whose run, with the default preset, was stopped in its second stage."""
    return shutil.copytree(stopped_once, tmp_path / "out")


@pytest.fixture
def finished(unbroken, tmp_path):
    return shutil.copytree(unbroken("default"), tmp_path / "finished")


def at_step(text, action, value, count=1):
    """When rank 0 prints that."""
    return kill(0, "builtins.print", count, text) | {"action": action, "value": value}


def kill(rank, call, count=1, text="", signal=SIGKILL):
    moment = {"rank": rank, "call": call, "count": count, "text": text}
    return moment | {"action": "signal_rank", "value": signal}


def contents(folder):
    files = filter(Path.is_file, folder.iterdir())
    return {path.name: path.read_bytes() for path in files if path.name != LOCK}


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def assert_resumed(folder, reference):
    warps = [nibabel.load(f / "warp.nii.gz").get_fdata() / VOXEL for f in (folder, reference)]
    assert np.sqrt((warps[1] ** 2).sum(-1).mean()) > 0.5
    assert np.sqrt(((warps[0] - warps[1]) ** 2).sum(-1).mean()) < 0.05
    assert summary(folder)["resumed"] and not summary(reference)["resumed"]
    assert set(os.listdir(folder)) == RESULT


def test_default_preset_goes_on_through_signals_and_rank_counts(register, stopped, unbroken):
    assert os.listdir(stopped) == ["checkpoint.h5"]
    last_rank = kill(2, "time.perf_counter", 500, signal=SIGUSR1)
    told = register(stopped, "--resume", ranks=3, status=75, **last_rank)
    assert "--resume" in told.stderr and os.listdir(stopped) == ["checkpoint.h5"]
    told = register(stopped, "--resume", ranks=1).stdout
    assert "initial alignment" not in told and "stage 1" not in told
    assert_resumed(stopped, unbroken("default"))


def test_claire_preset_goes_on_from_its_last_iteration(register, unbroken, tmp_path):
    flags = "--preset", "claire", "--resume"
    register(tmp_path, *flags, status=75, **at_step("objective", "signal_launcher", SIGINT, 3))
    # A stop does not wait for the end of a Newton step.
    told = register(tmp_path, *flags, status=75, **kill(1, "time.perf_counter", 2500, "", SIGTERM))
    assert "  objective" not in told.stdout
    told = register(tmp_path, *flags, "--process-grid", 2, 2, ranks=4).stdout
    assert told.count("  objective") == summary(unbroken("claire"))["iterations"] - 2
    assert_resumed(tmp_path, unbroken("claire"))


@pytest.mark.parametrize(
    ("flags", "moving", "cause"),
    [
        ((), "moving", "holds an unfinished run"),
        (("--resume", "--beta", "0.123"), "moving", "settings have changed: beta"),
        (("--resume",), "retouched", "inputs have changed: moving"),
    ],
)
def test_another_run_does_not_take_the_checkpoint(register, stopped, flags, moving, cause):
    before = contents(stopped)
    assert cause in register(stopped, *flags, moving=moving, ranks=1, status=2).stderr
    assert contents(stopped) == before


def test_a_truncated_checkpoint_is_refused(register, stopped):
    os.truncate(stopped / "checkpoint.h5", 5000)
    assert "checkpoint.h5" in register(stopped, "--resume", status=2).stderr


def test_killed_ranks_leave_a_checkpoint_and_no_summary(register, stopped, unbroken):
    draw, flags = random.Random(7), ("--resume", "--checkpoint-interval", 0)
    # In the middle of writing a checkpoint, and just before it takes the old one's place.
    for fault in (
        kill(0, "os.pwrite", draw.randint(4, 7), "memory"),
        kill(0, "os.replace", text="checkpoint"),
    ):
        before = contents(stopped)["checkpoint.h5"]
        assert "killed" in register(stopped, *flags, status=1, **fault).stderr
        assert contents(stopped)["checkpoint.h5"] == before and len(contents(stopped)) == 2
    # The clock is read on entering and leaving every kernel and every exchange.
    faults = [kill(rank, "time.perf_counter", draw.randint(300, 1200)) for rank in (0, 1)]
    for fault in *faults, kill(0, "os.replace", text="warped.nii.gz"):
        register(stopped, *flags, status=1, **fault)
        assert not (stopped / "summary.json").exists()
    # The solve had ended before the last kill.
    assert "stage" not in register(stopped, "--resume", ranks=3).stdout
    assert_resumed(stopped, unbroken("default"))


def test_a_full_disk_spares_the_checkpoint(register, stopped):
    before, full = contents(stopped), at_step("resuming", "limit_files", 20_000)
    told = register(stopped, "--resume", "--checkpoint-interval", 0, status=1, **full)
    assert "checkpoint.h5: cannot be written" in told.stderr and contents(stopped) == before


def test_a_result_is_replaced_only_on_request_and_only_when_whole(register, finished):
    before, quick = contents(finished), ("--initial", "none", "--max-iterations", 1)
    assert "--overwrite" in register(finished, *quick, ranks=1, status=2).stderr
    full = at_step("stage 1", "limit_files", 20_000)
    assert "cannot be written" in register(finished, *quick, "--overwrite", status=1, **full).stderr
    assert contents(finished) == before

    stop = at_step("stage 1", "signal_rank", SIGTERM)
    told = register(finished, *quick, "--overwrite", status=75, **stop)
    assert "--resume --overwrite" in told.stderr and contents(finished).items() > before.items()
    register(finished, *quick, "--overwrite", "--resume", ranks=1)
    assert summary(finished)["resumed"] and summary(finished)["settings"]["max_iterations"] == 1


def test_resuming_a_finished_run_changes_nothing(register, finished):
    before = contents(finished)
    assert "finished already" in register(finished, "--resume", ranks=3).stdout
    told = register(finished, "--resume", moving="retouched", ranks=1, status=2)
    assert "inputs have changed: moving" in told.stderr and contents(finished) == before


@pytest.mark.parametrize(
    "fault",
    [kill(0, "os.replace", text="whole/summary.json"), kill(0, "os.unlink", text="/checkpoint.h5")],
    ids=["moving the result in", "before removing the checkpoint"],
)
def test_a_kill_at_the_very_end_is_tidied_up(register, stopped, unbroken, fault):
    register(stopped, "--resume", status=1, **fault)
    assert (stopped / "checkpoint.h5").exists()
    assert "finished already" in register(stopped, "--resume", ranks=1).stdout
    assert_resumed(stopped, unbroken("default"))


@pytest.mark.parametrize("preset", ["default", "claire"])
def test_a_second_run_gives_the_same_bits_checkpoints_or_not(register, unbroken, tmp_path, preset):
    register(tmp_path, "--preset", preset, "--checkpoint-interval", 0)
    for name in "warp.nii.gz", "warped.nii.gz":
        assert contents(tmp_path)[name] == contents(unbroken(preset))[name]
