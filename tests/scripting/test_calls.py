"""Calls from scripts: other ranks, threads, Ctrl-C and the words of messages."""

import inspect
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import claire_mpi
from claire_mpi.progress import TERMINAL_VARIABLE
from claire_mpi.registration.method import resolve
from claire_mpi.text import addressing, flag


@pytest.fixture
def plain(monkeypatch, plain_environment):
    """A script that has not set the variables of a test run."""
    monkeypatch.setattr("os.environ", plain_environment | {TERMINAL_VARIABLE: "0"})


def test_ranks_are_started_and_their_result_comes_back(blobs, quick, found, plain, capsys):
    result = claire_mpi.register(*blobs, ranks=2, initial=found, **quick | {"quiet": False})
    assert result.summary["ranks"] == 2
    assert result.warped() == pytest.approx(blobs[0], abs=0.05)
    assert result.summary["verdict"] in capsys.readouterr().out


def test_a_refusal_on_other_ranks_is_raised_here(blobs, found, plain, tmp_path):
    found.save(tmp_path, report=False)
    with pytest.raises(claire_mpi.InputError, match=f"^{tmp_path}: .*overwrite=True$"):
        claire_mpi.register(*blobs, tmp_path, ranks=2)


@pytest.mark.parametrize("ranks", [0, 1.5, "2"])
def test_ranks_must_be_a_count(blobs, ranks):
    with pytest.raises(claire_mpi.InputError, match="ranks must be a whole number"):
        claire_mpi.register(*blobs, ranks=ranks)


def test_public_functions_can_be_inspected_and_sent_to_a_pool():
    assert {"fixed", "comm", "ranks"} <= set(inspect.signature(claire_mpi.register).parameters)
    assert pickle.loads(pickle.dumps(claire_mpi.register)) is claire_mpi.register


THREADS = """
from concurrent.futures import ThreadPoolExecutor
import claire_mpi, numpy as np

def objective(n):
    i, j = np.indices((n, n))
    pair = (np.exp(-((i - n / 2 - shift) ** 2 + (j - n / 2) ** 2) / 20) for shift in (0, 2))
    options = {"solver": "gauss-newton", "initial": "none", "max_iterations": 2, "quiet": True}
    return claire_mpi.register(*pair, **options).summary["objective"]

with ThreadPoolExecutor(4) as pool:
    assert list(pool.map(objective, [20, 24] * 2)) == [objective(20), objective(24)] * 2
"""


def test_threads_get_the_results_of_a_loop_though_they_start_mpi_and_petsc(run):
    run(sys.executable, "-c", THREADS)


def test_threads_are_refused_where_ranks_would_order_them_differently():
    from claire_mpi.parallel.threads import in_turn

    several = type("Comm", (), {"size": 2})
    with in_turn(several), ThreadPoolExecutor(1) as pool:
        refusal = pool.submit(claire_mpi.load, "folder", comm=several).exception()
    assert "one thread at a time" in str(refusal)


def test_the_methods_of_a_flow_and_a_transport_take_turns_too(blobs, monkeypatch, tmp_path):
    from claire_mpi.scripting import calls

    small = [blob[::3, ::3] + 0.1 for blob in blobs]
    flow, transport = claire_mpi.flow(*small), claire_mpi.transport(*small, quiet=True)
    turns, in_turn = [], calls.in_turn
    monkeypatch.setattr(calls, "in_turn", lambda comm: turns.append(comm.size) or in_turn(comm))
    assert flow.array().shape == (12, 10, 2) and transport.density.shape[1:] == (12, 10)
    flow.save(tmp_path / "a.flo")
    assert turns == [1, 1, 1]


LOOP = """
import sys, claire_mpi, numpy as np
pair = np.random.default_rng(0).random((2, 24, 24))
endless = dict(tolerance=0, objective_tolerance=0, max_iterations=10**6, solver="gradient-descent")
try:
    for name in "ab":
        try:
            claire_mpi.register(*pair, name, ranks=int(sys.argv[1]), initial="none", **endless)
        except Exception as error:
            sys.exit(f"went on after {error!r}")
except claire_mpi.Interrupted as stop:
    print(stop)
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_ctrl_c_saves_a_checkpoint_and_ends_a_loop(ranks, tmp_path, plain_environment):
    how = {"cwd": tmp_path, "env": plain_environment, "stdout": subprocess.PIPE, "text": True}
    # A test run in the background ignores the signal, and would hand that down.
    heeding = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen([sys.executable, "-c", heeding + LOOP, str(ranks)], **how) as script:
        try:
            next(line for line in script.stdout if "objective" in line)
            script.send_signal(signal.SIGINT)
            told = script.communicate(timeout=100)[0]
        finally:
            script.kill()
    assert script.returncode == 0 and told.endswith("continue with resume=True\n")
    assert [path.parent.name for path in tmp_path.glob("*/checkpoint.h5")] == ["a"]


@pytest.mark.parametrize(
    ("option", "shell", "python"),
    [
        (["--det-bound"], "--det-bound", "det_bound"),
        (["--overwrite", True], "--overwrite", "overwrite=True"),
        (["--initial", "rigid"], "--initial rigid", 'initial="rigid"'),
        (["--max-voxels", 1], "--max-voxels 1", "max_voxels=1"),
        (["--moving", "FILE"], "--moving FILE", "moving=FILE"),
    ],
)
def test_flags_become_keywords_in_python_only(option, shell, python):
    with addressing(python=True):
        assert flag(*option) == python
    with addressing(python=False), addressing(python=True):
        assert flag(*option) == shell


def test_options_are_named_as_the_caller_writes_them():
    image = np.eye(8)
    with pytest.raises(claire_mpi.InputError, match="^beta_div must be at least 0"):
        claire_mpi.register(image, image, beta_div=-1)
    with pytest.raises(claire_mpi.InputError, match="^--beta-div must"), addressing(python=False):
        resolve(beta_div=-1)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [({"distance": "CC"}, "lncc"), ({"distance": "Mattes"}, "mi"), ({"mask": 1}, "fixed_mask")],
)
def test_the_words_of_ants_suggest_ours(theirs, ours):
    with pytest.raises(claire_mpi.InputError, match=f"did you mean {ours}"):
        resolve(**theirs)


LIGHT = """
import sys
sys.modules.update(petsc4py=None, mpi4py_fft=None)
import claire_mpi, numpy as np

fixed, moving = np.load(sys.argv[1])
result = claire_mpi.register(fixed, moving, distance="ssd", max_iterations=3, quiet=True)
np.save(sys.argv[1], result.field())
claire_mpi.register(fixed, moving, preset="claire")
"""


def test_without_petsc_the_default_is_the_same_and_newton_names_the_extra(
    run, blobs, found, tmp_path
):
    np.save(path := tmp_path / "arrays.npy", blobs)
    told = run(sys.executable, "-c", LIGHT, path, status=1).stderr.splitlines()[-1]
    assert "InputError" in told and 'pip install "claire-mpi[full]"' in told
    assert np.load(path) == pytest.approx(found.field(), abs=1e-2)
