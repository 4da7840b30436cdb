"""Ranks start, fail, stop and end together."""

import json
import os
import pty
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from claire_mpi.cli.launch import launcher

PROBE = [sys.executable, "-c", "import probe, sys; sys.exit(probe.main(sys.argv[1:]))"]
FINDS_PROBE = {"PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), *sys.path])}


@pytest.fixture
def probe(run):
    def call(*words, env=None, **how):
        return run(*PROBE, *words, env=FINDS_PROBE | (env or {}), **how)

    return call


@pytest.fixture
def running(plain_environment, tmp_path):
    """Start the probe in a process group of its own; give it, and its ranks' process ids."""

    @contextmanager
    def start(action, *words):
        with subprocess.Popen(
            [*PROBE, action, tmp_path, *map(str, words)],
            env=plain_environment | FINDS_PROBE | {"TMPDIR": str(tmp_path)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            process_group=0,
        ) as process:
            try:
                wait_until(lambda: (tmp_path / "pids").exists() or process.poll() is not None)
                yield process, json.loads((tmp_path / "pids").read_text())
            finally:
                process.kill()

    return start


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return state.stdout.strip()[:1] not in ("", "Z")


def test_more_ranks_than_cores_get_odd_arguments_unchanged(probe):
    words = ["a b", ":", "", "'q\"", "$(x);`y`*", "мозг 脳", "%41", "line\nbreak", "\udcff"]
    ranks = min(launcher.available_cores() + 1, 5)
    told = json.loads(probe("echo", *words, "-j", ranks).stdout)
    assert (told["size"], told["ranks"], told["words"]) == (ranks, ranks, words)
    assert told["threads"] == os.environ.get("OPENBLAS_NUM_THREADS", "1")


@given(st.binary().filter(lambda data: 0 not in data).map(os.fsdecode))
def test_any_argument_survives_its_encoding(word):
    encoded = launcher._encode(word)
    assert launcher._decode(encoded) == word
    assert encoded and encoded.isascii() and not set(encoded) & set(" :'\"$\\\n")


def test_one_useful_rank_needs_no_mpiexec(probe):
    absent = {"CLAIRE_MPIEXEC": "no-such-mpiexec"}
    assert json.loads(probe("echo", env=absent).stdout)["size"] == 1
    assert "no-such-mpiexec was not found" in probe("echo", "-j2", env=absent, status=1).stderr


def test_a_dry_run_starts_no_ranks(probe):
    told = json.loads(probe("echo", "--dry-run", "-j", 10**6).stdout)
    assert (told["size"], told["ranks"]) == (1, 10**6)
    assert "at most" in probe("echo", "-j", 10**6, status=2).stderr


def test_ranks_of_mpiexec_do_not_launch_again(mpiexec):
    told = json.loads(mpiexec(2, *PROBE, "echo", "-j", 3, env=FINDS_PROBE).stdout)
    assert (told["size"], told["ranks"]) == (2, 2)


def test_the_launcher_imports_neither_numpy_nor_mpi(probe):
    assert probe("imports", "-j", 2).stdout == "[]\n"


def test_the_users_own_mpi_settings_stay(monkeypatch):
    monkeypatch.delenv("OMPI_MCA_btl", raising=False)
    monkeypatch.delenv("OMPI_MCA_pml", raising=False)
    assert launcher.one_node_settings(2)["OMPI_MCA_pml"] == "ob1"
    monkeypatch.setenv("OMPI_MCA_pml", "ucx")
    assert not {"OMPI_MCA_pml", "OMPI_MCA_btl"} & set(launcher.one_node_settings(2))


def test_steps_are_rewritten_on_a_terminal_only(probe, plain_environment):
    assert probe("steps", "-j", 2).stdout == "one\ntwo\n"
    screen, terminal = pty.openpty()
    environment = plain_environment | FINDS_PROBE | {"TERM": "xterm"}
    subprocess.run([*PROBE, "steps", "-j2"], env=environment, stdout=terminal, timeout=60)
    os.close(terminal)
    shown = b""
    with suppress(OSError):
        while data := os.read(screen, 1024):
            shown += data
    os.close(screen)
    assert shown == b"one\r\n\x1b[A\x1b[Ktwo\r\n"


@pytest.mark.parametrize(("action", "ranks"), [("refuse", 1), ("refuse", 3), ("refuse_on_last", 2)])
def test_bad_input_gives_one_message(probe, action, ranks):
    done = probe(action, "-j", ranks, status=2)
    assert done.stdout + done.stderr == "claire: error: scan.nii: not an image\n"


@pytest.mark.parametrize("words", [["refuse"], ["echo", "--dry-rum"]])
def test_bad_input_gives_one_message_under_mpiexec(mpiexec, words):
    assert mpiexec(3, *PROBE, *words, env=FINDS_PROBE, status=2).stderr.count("claire: error") == 1


def test_an_exception_on_one_rank_ends_all(probe):
    assert probe("crash_on_last", "-j", 2, status=1).stderr.count("ZeroDivisionError") == 1


def test_petsc_gets_its_options(probe):
    shown = probe("krylov", "-ksp_monitor", "-ksp_rtol", "1e-3", "-log_view", "-j", 2).stdout
    assert "KSP Residual norm" in shown and "rtol 0.001" in shown and "KSPSolve" in shown


@pytest.mark.parametrize(
    ("number", "target", "ranks", "seconds_to_save"),
    [
        (signal.SIGTERM, "group", 2, 2.5),
        (signal.SIGINT, "group", 2, 0),
        (signal.SIGUSR1, "launcher", 3, 0),
        (signal.SIGTERM, "rank", 2, 0),
        (signal.SIGTERM, "launcher", 1, 0),
    ],
)
def test_a_signal_lets_all_ranks_save(running, tmp_path, number, target, ranks, seconds_to_save):
    with running("solve", seconds_to_save, "-j", ranks) as (process, pids):
        os.kill({"group": -process.pid, "launcher": process.pid, "rank": pids[-1]}[target], number)
        _, message = process.communicate(timeout=60)
    assert (process.returncode, message) == (75, "claire: stopped; go on with --resume\n")
    assert len(list(tmp_path.glob("saved-*"))) == ranks


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_closed_pipe_does_not_cost_the_checkpoint(running, ranks):
    with running("solve", 0.3, "-j", ranks) as (process, _):
        process.stdout.close()
        process.stderr.close()
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 75


def test_a_command_with_nothing_to_save_stops_at_once(running):
    with running("wait", "-j", 2) as (process, _):
        process.terminate()
        _, message = process.communicate(timeout=60)
    assert (process.returncode, message) == (143, "claire: stopped by a signal\n")


def test_a_second_ctrl_c_does_not_wait_for_the_solver(running):
    with running("hang", "-j", 2) as (process, _):
        process.send_signal(signal.SIGINT)
        time.sleep(2)
        assert process.poll() is None
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130


def test_ranks_do_not_outlive_a_killed_launcher(running, tmp_path):
    with running("hang", "-j", 2) as (process, pids):
        process.kill()
        wait_until(lambda: not any(map(is_alive, pids)), seconds=20)
    assert not list(tmp_path.glob("claire-*"))


def test_a_killed_rank_ends_the_run(running):
    with running("solve", 0, "-j", 2) as (process, pids):
        os.kill(pids[1], signal.SIGKILL)
        _, message = process.communicate(timeout=60)
    assert process.returncode == 1 and "a rank was killed" in message
    wait_until(lambda: not is_alive(pids[0]), seconds=20)


def test_another_mpis_launcher_never_runs_copies(probe, tmp_path):
    # Like a foreign mpiexec, this starts processes that know their rank but cannot find each other.
    foreign = tmp_path / "mpiexec"
    foreign.write_text(
        "#!/bin/sh\nshift 2\nexport MV2_COMM_WORLD_SIZE=2 OMPI_MCA_ess_singleton_isolated=1\n"
        'MV2_COMM_WORLD_RANK=1 "$@"\nMV2_COMM_WORLD_RANK=0 "$@"\n'
    )
    foreign.chmod(0o755)
    done = probe("echo", "-j", 2, env={"CLAIRE_MPIEXEC": str(foreign)}, status=1)
    assert done.stdout == "" and done.stderr.count("does not belong to mpi4py's MPI") == 1


@pytest.mark.parametrize(
    ("ranks", "expected"), [(1, []), (4, ["CLAIRE_NAP"]), (5, ["OMPI_MCA_mpi_yield_when_idle"])]
)
def test_ranks_nap_unless_they_must_share_cores(monkeypatch, ranks, expected):
    names = "CLAIRE_NAP", "OMPI_MCA_mpi_yield_when_idle"
    for name in names:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(launcher, "available_cores", lambda: 4)
    assert [name for name in names if name in launcher.one_node_settings(ranks)] == expected
