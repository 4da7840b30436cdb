"""One run at a time in a folder, also where the file system has no locks that nodes share."""

import errno
import fcntl
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from claire_mpi.errors import ClaireError, InputError
from claire_mpi.io.storage import lock
from claire_mpi.io.storage.folder import ResultFolder
from claire_mpi.io.storage.output import write_text
from claire_mpi.parallel.failure import on_root


def enter_as_another_run(folder):
    def enter():
        with lock.locked(folder):
            pass

    with ThreadPoolExecutor(1) as other:
        other.submit(enter).result()


@pytest.fixture(params=["shared locks", "no locks", "locks for each node", "two nodes"])
def mount(request, monkeypatch):
    def unsupported(*_):
        raise OSError(524, "the ENOTSUPP of Cray DVS")

    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.005)
    if request.param == "no locks":
        monkeypatch.setattr(fcntl, "flock", unsupported)
    if request.param == "locks for each node":
        monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    if request.param in ("locks for each node", "two nodes"):
        monkeypatch.setattr(lock.socket, "gethostname", lambda: f"node{lock.threading.get_ident()}")


def test_a_mount_without_locks_is_told_of_once(tmp_path, monkeypatch, capsys):
    def unsupported(*_):
        raise OSError(errno.EPERM, "no locks")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    lock._tell_of_no_locks.cache_clear()
    for name in "ab":
        enter_as_another_run(tmp_path / name)
    assert capsys.readouterr().err.count("has no locks") == 1


def test_a_live_run_keeps_its_folder(mount, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "SILENT_BEATS", 10_000)
    monkeypatch.setattr(lock, "SILENT_BEATS_IF_LOCKED", 10_000)
    with lock.locked(tmp_path / "a" / "b"):
        for _ in range(2):
            with pytest.raises(InputError, match=rf"b: another run \(process {os.getpid()} on"):
                enter_as_another_run(tmp_path / "a" / "b")
    enter_as_another_run(tmp_path / "a" / "b")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("left", [b"", b"elsewhere\n123\nabc\n7\n", b"\xff\0junk"])
def test_a_dead_run_does_not(mount, tmp_path, left):
    (tmp_path / lock.LOCK).write_bytes(left)
    enter_as_another_run(tmp_path)
    assert not os.listdir(tmp_path)


def test_nor_does_a_crashed_node_whose_lock_the_server_keeps(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.001)
    with open(tmp_path / lock.LOCK, "w") as kept:
        fcntl.flock(kept, fcntl.LOCK_EX)
        print("elsewhere\n123\nabc", file=kept, flush=True)
        enter_as_another_run(tmp_path)
    assert not os.listdir(tmp_path)


def test_a_silent_run_on_this_host_counts_only_while_it_has_the_lock(tmp_path, monkeypatch):
    """It may be suspended, or killed and not yet gone."""
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.001)
    with open(tmp_path / lock.LOCK, "w") as kept:
        fcntl.flock(kept, fcntl.LOCK_EX)
        print(f"{lock.socket.gethostname()}\n123\nabc", file=kept, flush=True)
        with pytest.raises(InputError, match="process 123"):
            enter_as_another_run(tmp_path)
        monkeypatch.setattr(lock.time, "sleep", lambda seconds: kept.close())
        enter_as_another_run(tmp_path)


def test_a_run_that_was_taken_for_dead_writes_no_more(comm, tmp_path):
    with ResultFolder(tmp_path, comm, []) as folder:
        with pytest.raises(ClaireError, match="on node2.*taken"), folder.staging() as stage:
            write_text(stage / "summary.json", "{}")
            (tmp_path / lock.LOCK).write_text("node2\n123\nabc\n")
        with pytest.raises(ClaireError, match="taken"):
            write_text(tmp_path / "checkpoint.h5", "")
    assert os.listdir(tmp_path) == [lock.LOCK]


@pytest.mark.mpi
def test_the_second_run_is_refused_on_all_ranks_and_disturbs_nothing(comm, shared_tmp):
    late, first = ResultFolder(shared_tmp, comm, []), '{"claire_mpi_version": "0.1.0"}'
    with ResultFolder(shared_tmp, comm, []) as folder, folder.staging() as stage:
        on_root(comm, lambda: write_text(stage / "summary.json", first))
        with pytest.raises(InputError, match="another run"):
            on_root(comm, lambda: enter_as_another_run(shared_tmp))
        if comm.size > 1:
            reverse = comm.Split(0, -comm.rank)
            with pytest.raises(InputError, match="another run"):
                ResultFolder(shared_tmp, reverse, [], overwrite=True)
            reverse.Free()
    with pytest.raises(InputError, match="already holds a result"), late:
        pass
    comm.Barrier()
    assert os.listdir(shared_tmp) == ["summary.json"]
    assert (shared_tmp / "summary.json").read_text() == first


def test_a_registration_holds_its_folder_from_the_start_to_the_end(tmp_path, monkeypatch):
    from claire_mpi import register
    from claire_mpi.progress import Progress

    x, y = np.mgrid[-1:1:16j, -1:1:16j]
    pair, refusals = [np.exp(-width * (x**2 + y**2)) for width in (6, 8)], []
    options = {"initial": "none", "max_iterations": 1, "report": False}

    def intrude(*_, **__):
        with pytest.raises(InputError, match="another run") as refusal:
            enter_as_another_run(tmp_path / "out")
        refusals.append(refusal)

    monkeypatch.setattr(Progress, "stage", intrude)
    register(*pair, tmp_path / "out", quiet=True, **options)
    assert refusals and lock.LOCK not in os.listdir(tmp_path / "out")


def test_the_command_exits_2_in_a_held_folder(claire, tmp_path):
    np.save(tmp_path / "a.npy", np.eye(16))
    words = "register", tmp_path / "a.npy", tmp_path / "a.npy", "-o", tmp_path / "out", "-j", 1
    with lock.locked(tmp_path / "out"):
        assert "another run" in claire(*words, "--overwrite", "--resume", status=2).stderr
