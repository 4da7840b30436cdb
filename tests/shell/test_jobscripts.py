"""The job scripts, run by a private one-node SLURM on the loopback address."""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import nibabel
import numpy as np
import pytest

JOBSCRIPTS = Path(__file__).parents[2] / "jobscripts"
SUBMIT = JOBSCRIPTS / "submit"
ODD = "a b 'мозг' $(x);*"

CONFIGURATION = """
ClusterName=local
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=node1 NodeAddr=127.0.0.1 NodeHostname={host} CPUs=8
PartitionName=local Nodes=node1 Default=YES
"""


def wait_until(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


@pytest.fixture(scope="module")
def slurm(run, plain_environment):
    """Start the cluster; give a function like `run` whose commands talk to it."""
    if os.geteuid() != 0 or not all(map(shutil.which, ["slurmctld", "slurmd", "munged", "sbatch"])):
        pytest.skip("needs root, SLURM and munge (on Debian: slurm-wlm munge libpmix-dev)")
    host = socket.gethostname().split(".")[0]
    if not socket.gethostbyname(host).startswith("127."):
        pytest.skip("SLURM listens on the host's own address, which here is not the loopback")

    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        (folder / "slurm.conf").write_text(
            CONFIGURATION.format(host=host, folder=folder, ports=free_ports())
        )
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        variables = {
            "SLURM_CONF": str(folder / "slurm.conf"),
            "CLAIRE_VENV": sys.prefix,
            "OMPI_MCA_mpi_yield_when_idle": "1",
            "OMPI_MCA_pml": "ob1",
            "OMPI_MCA_btl": "self,vader",
        }

        def daemon(*command):
            log = cleanup.enter_context((folder / f"{command[0]}.log").open("w"))
            process = subprocess.Popen(
                command, env=plain_environment | variables, stdout=log, stderr=log
            )
            cleanup.enter_context(process)
            cleanup.callback(process.terminate)

        def call(*command, env=None, **how):
            return run(*command, env=variables | (env or {}), **how)

        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        daemon("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists, 30)
        daemon("slurmctld", "-D")
        daemon("slurmd", "-D", "-N", "node1")
        wait_until(lambda: call("sinfo", "-ho", "%t", status=None).stdout.strip() == "idle", 60)
        yield call
        call("scancel", "--user=root")
        wait_until(lambda: not call("squeue", "-h").stdout, 60)


@pytest.fixture
def folder(tmp_path):
    """A folder with an awkward name that holds a pair of blobs."""
    folder = tmp_path / ODD
    folder.mkdir()
    x, y, z = np.mgrid[-1:1:32j, -1:1:32j, -1:1:32j]
    for name, stretch in (("fixed", 0), ("moving", 0.8)):
        blob = np.exp(-6 * ((1 + stretch * y) * x**2 + y**2 + z**2)).astype(np.float32)
        nibabel.Nifti1Image(blob, np.eye(4)).to_filename(folder / f"{name} {ODD}.nii")
    return folder


def finish(slurm, folder):
    """Wait for all jobs, and return their logs."""
    wait_until(lambda: not slurm("squeue", "-h").stdout)
    return "".join(log.read_text() for log in folder.glob("slurm-*.out"))


def summary(result, log):
    assert (result / "summary.json").exists(), log
    return json.loads((result / "summary.json").read_text())


def test_a_registration_requeues_itself_and_resumes(slurm, folder):
    pair = [f"fixed {ODD}.nii", f"moving {ODD}.nii"]
    words = ["--parsable", "--ntasks=2", "register", *pair, f"out {ODD}", "--no-report"]
    job = slurm(SUBMIT, *words, cwd=folder).stdout.strip()
    log = folder / f"slurm-{job}.out"
    wait_until(lambda: log.exists() and log.stat().st_size)
    # What --signal sends before the time limit.
    slurm("scancel", "--signal=USR1", job)
    told = finish(slurm, folder)
    result = summary(folder / f"out {ODD}", told)
    assert told.count("requeueing") == 1
    assert (result["resumed"], result["ranks"]) == (True, 2)


def test_a_job_that_gets_no_further_is_not_requeued(run, tmp_path):
    """With stand-ins for SLURM's commands: each srun stops at the checkpoint that it is given."""
    stored = Path(__file__).parents[1] / "manual/stored/version-1/stopped"
    for name, text in ("srun", 'cp "$NEXT" out/; exit 75'), ("scontrol", 'echo "scontrol $*"'):
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "out").mkdir()
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    settings = f"CLAIRE_JOBSCRIPTS={JOBSCRIPTS}", f"CLAIRE_VENV={sys.prefix}", "CLAIRE_SRUN_MPI=x"
    job = "bash", JOBSCRIPTS / "register.sbatch", *settings, "a", "b", "out"
    for reached, again in ("default", True), ("claire", True), ("claire", False):
        env["NEXT"] = str(stored / reached / "checkpoint.h5")
        done = run(*job, cwd=tmp_path, env=env, status=75)
        assert ("scontrol requeue 7" in done.stdout) == again
        assert ("has not advanced (stage" in done.stderr) != again


def test_what_an_interactive_shell_starts_knows_whether_it_is_a_rank(slurm, tmp_path):
    (tmp_path / "tell.py").write_text(
        "import sys; from claire_mpi.parallel.stack import assigned_rank\n"
        "print(sys.argv[1], assigned_rank(), file=open('told', 'a'))"
    )
    tell = f"{sys.executable} tell.py"
    (tmp_path / "typed").write_text(
        f"{tell} shell; setsid -w {tell} detached; srun --overlap -n 2 {tell} step\n"
        f"sbatch -n 2 --wrap '{tell} script; srun {tell} task; exec {tell} last'\n"
        f"{sys.executable} -m claire_mpi register a.nii b.nii -o out -j 1 2> alone\n"
    )
    # Only the first task has the terminal. The other's shell finds no input, and ends.
    shell = [
        "srun",
        "--mpi=pmix",
        "-n",
        "2",
        "--pty",
        "bash",
        "-c",
        "test -t 0 || exit 0; exec bash --norc -i typed",
    ]
    terminal = f"import pty; pty.spawn({shell})"
    slurm(sys.executable, "-c", terminal, cwd=tmp_path)
    finish(slurm, tmp_path)
    by_hand = {f"{name} None" for name in ("shell", "detached", "script", "last")}
    ranks = {f"{name} ({rank}, 2)" for name in ("step", "task") for rank in (0, 1)}
    assert set((tmp_path / "told").read_text().splitlines()) == by_hand | ranks
    assert "a.nii" in (tmp_path / "alone").read_text()


def test_an_array_registers_each_unfinished_pair(slurm, folder):
    rows = [f"fixed {ODD}.nii\tmoving {ODD}.nii\t{name} {ODD}" for name in ("new", "done")]
    (folder / "pairs.tsv").write_text("\n".join(rows))
    (folder / f"done {ODD}").mkdir()
    (folder / f"done {ODD}" / "summary.json").write_text("{}")
    words = ["--ntasks=2", "pairs", "pairs.tsv", "--max-iterations", 2, "--no-report"]
    # The site's file has to give all that the job needs, as nothing of ours is passed on.
    scripts = shutil.copytree(JOBSCRIPTS, folder / "jobscripts")
    with (scripts / "site.sh").open("a") as site:
        site.write(slurm("bash", "-c", "export -p | grep -E ' (PATH|PYTHONPATH|OMPI_)'").stdout)
    slurm(scripts / "submit", *words, cwd=folder, env={"SBATCH_EXPORT": "NONE"})
    told = finish(slurm, folder)
    assert summary(folder / f"new {ODD}", told)["ranks"] == 2
    assert summary(folder / f"done {ODD}", told) == {} and "already complete" in told


def test_one_job_deals_a_list_to_its_ranks(run, tmp_path):
    """With stand-ins for sbatch and srun, which run their commands on one rank."""
    stand_ins = {"sbatch": 'exec bash "$@"', "srun": 'shift 3; exec "$@"'}
    for name, text in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    np.save(tmp_path / "a.npy", np.outer(np.hanning(16), np.hanning(20) ** 2))
    (tmp_path / "list").write_text(f"a.npy,gone.npy,bad\na.npy,a.npy,{tmp_path}/far/good")
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "CLAIRE_VENV": sys.prefix}
    words = "pairs", "list", "--ranks-each", 1, "--transform=rigid", "--initial=none", "--no-report"
    done = run(SUBMIT, *words, cwd=tmp_path, env=env | {"CLAIRE_SRUN_MPI": "x"}, status=1)
    assert "gone.npy" in done.stderr and summary(tmp_path / "far/good", done.stderr)["ranks"] == 1
    assert not list(tmp_path.glob(".claire*"))


@pytest.mark.parametrize(("kind", "sizes"), [("strong", [16, 16]), ("weak", [16, 20])])
def test_a_sweep_measures_each_rank_count(slurm, folder, kind, sizes):
    slurm(SUBMIT, "--ntasks=2", f"{kind}-scaling", 16, ODD, cwd=folder)
    told = finish(slurm, folder)
    runs = [json.loads(path.read_text()) for path in sorted((folder / ODD).glob("*.json"))]
    assert [(run["ranks"], run["size"]) for run in runs] == [(1, sizes[0]), (2, sizes[1])], told


def test_a_lone_task_needs_no_mpi_plugin(slurm):
    done = slurm("srun", "--mpi=none", "--ntasks=1", sys.executable, "-m", "claire_mpi", "doctor")
    assert "kernels" in done.stdout


def test_a_list_of_pairs_as_a_spreadsheet_saves_it(run, tmp_path):
    pairs, reader = tmp_path / "pairs.csv", [sys.executable, JOBSCRIPTS / "pairs.py"]
    pairs.write_text('Fixed;Moving;Dir\r\n;;\r\n# a note\r\na;b;c\r\nа б;"x;y";$z\r\n', "utf-16")
    assert run(*reader, pairs).stdout == "2\n"
    assert run(*reader, pairs, 2).stdout == "а б\0x;y\0$z\0"
    pairs.write_text("Study 7\nout,age,Moving,fixed,\nc,61,é,a,\n")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert run(*reader, pairs, 1, env=ascii_only).stdout == "a\0é\0c\0"
    pairs.write_text("fixed,moving,dir,fixed_mask,initial\na,b,c,-m n,rigid\n")
    assert run(*reader, pairs, 1).stdout == "a\0b\0c\0--fixed-mask=-m n\0--initial=rigid\0"
    for text, fault in [
        ("fixed,moving,age,sex\na,b,c,d", "line 1: name the column"),
        ("a,b,c\nd,e,./c", "line 2: an earlier row"),
        ("a b c", "line 1: expected"),
    ]:
        pairs.write_text(text)
        assert fault in run(*reader, pairs, status=2).stderr
