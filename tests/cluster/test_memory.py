"""Memory is known beforehand, and a run that cannot fit is refused."""

import json
import re
import shlex
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import memory as benchmark
from claire_mpi.errors import InputError
from claire_mpi.io.geometry import Geometry
from claire_mpi.parallel import indices
from claire_mpi.registration.method import PRESETS, resolve
from claire_mpi.registration.resources.plan import LOADED, MB, Plan


def plan(shape, **options):
    geometry = Geometry(shape, np.eye(4))
    return Plan(geometry, geometry, resolve(**options))


@pytest.fixture
def huge(tmp_path):
    """A sparse file of 4096³ voxels."""
    header = nibabel.Nifti1Header()
    header.set_data_shape([4096] * 3)
    header.set_data_dtype(np.uint8)
    with open(tmp_path / "huge.nii", "wb") as file:
        header.write_to(file)
        file.truncate(352 + 4096**3)
    yield tmp_path / "huge.nii"
    (tmp_path / "huge.nii").unlink()


def test_a_dry_run_reads_and_writes_nothing(claire, huge, tmp_path):
    words = "register", huge, huge, "-o", tmp_path / "out", "--dry-run", "-j", 65536
    told = claire(*words).stdout
    assert "4096 x 4096 x 4096" in told and "1 x 256 x 256 blocks of 4096 x 16 x 16" in told
    assert re.search(r"stage 1 .* ranks idle", told) and " MB per rank" in told
    assert not (tmp_path / "out").exists()


def test_a_run_that_cannot_fit_is_refused_at_once(claire, huge, tmp_path):
    told = claire("register", huge, huge, "-o", tmp_path / "out", "-j", 2, status=2).stderr
    assert told.count("not enough memory") == 1 and "on more nodes" in told
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "ranks", "megabytes", "expected"),
    [
        ({"preset": "claire"}, 2, 1500, "--preset default"),
        ({"preset": "claire", "precision": "double"}, 2, 5300, "--precision single"),
        ({"preset": "accurate"}, 1, 900, "--max-voxels"),
        ({"preset": "default"}, 64, 40, "on the same nodes"),
    ],
)
def test_every_remedy_would_fit(options, ranks, megabytes, expected):
    def attempt(ranks, available, **changes):
        guess = plan((256, 256, 256), **options | changes)
        known = Plan(guess.fixed, guess.moving, guess.settings, guess.stages[-1].shape)
        known.require_memory("a.nii", ranks, available)

    with pytest.raises(InputError, match=expected) as refusal:
        attempt(ranks, megabytes * MB)
    for remedy in str(refusal.value).split("What would fit: ")[1].split("; "):
        words = shlex.split(remedy)
        if remedy.startswith("--"):
            values = (float(word) if word.isdigit() else word for word in words[1::2])
            names = (word[2:].replace("-", "_") for word in words[::2])
            attempt(ranks, megabytes * MB, **dict(zip(names, values, strict=True)))
        else:
            share = ranks // int(words[0]) if "same nodes" in remedy else 1
            attempt(int(words[0]), share * (megabytes * MB + LOADED) - LOADED)


def test_the_check_is_repeated_once_the_foreground_is_known(monkeypatch):
    from claire_mpi.registration import api as register
    from claire_mpi.registration import loading

    guess = plan((64, 64, 64), initial="none")
    full, spot = np.random.default_rng(0).random((64, 64, 64)), np.zeros((64, 64, 64))
    spot[28:36, 28:36, 28:36] = full[:8, :8, :8]
    monkeypatch.setattr(loading, "available_memory", lambda comm: guess.memory(1) - 60 * MB)
    register.register(spot, spot, initial="none", quiet=True)
    with pytest.raises(InputError, match="not enough memory"):
        register.register(full, full, initial="none", max_coarsening=1, quiet=True)


@given(
    st.lists(st.integers(2, 3000), min_size=2, max_size=3).map(tuple),
    st.sampled_from(sorted(PRESETS)),
    st.integers(1, 5000),
)
def test_any_grid_can_be_planned_on_any_ranks(monkeypatch, shape, preset, ranks):
    monkeypatch.setattr(indices, "width", lambda: 64)
    planned = plan(shape, preset=preset)
    assert f"about {planned.memory(ranks) / MB:.0f} MB per rank" in "".join(planned.lines(ranks))
    assert 4 * np.prod(shape) / ranks < planned.memory(ranks) <= planned.memory(1)


@pytest.mark.skipif(sys.platform != "linux", reason="the counts are those of glibc's heap")
@pytest.mark.parametrize("flags", ["-j 1 --initial none", "-j 2 --preset claire"])
def test_the_prediction_is_within_a_quarter_of_the_peak(claire, tmp_path, flags):
    """The images are filled with texture, so the dry run's largest figure is the one that holds."""
    side = 88 if "claire" in flags else 108  # large enough for the arrays to outweigh the libraries
    x, pair, out = np.arange(side), [tmp_path / "a.npy", tmp_path / "b.npy"], tmp_path / "out"
    for shift, path in enumerate(pair):
        np.save(path, np.float32(sum(np.ix_(*(np.sin((x + shift) / k) for k in (3, 4, 5))))))
    words = "register", *pair, "-o", out, "--max-iterations", 2, *flags.split()
    predicted = int(re.findall(r"(\d+) MB", claire(*words, "--dry-run").stdout)[-1])
    claire(*words)
    peak = json.loads((out / "summary.json").read_text())["peak_mb_per_rank"]
    assert peak > 200 and predicted == pytest.approx(peak, rel=0.25)


def test_no_rank_holds_a_whole_volume(mpiexec, tmp_path):
    """In reading, alignment, solving, checkpoints, writing, the report and applying."""
    for path in benchmark.generated_pair(tmp_path, 96):
        path.rename(tmp_path / path.name.replace("-96", ""))
    # With its axes in another order, nearly all points of the moving image lie on other ranks.
    turned = nibabel.load(tmp_path / "moving.nii").as_reoriented([[2, -1], [0, 1], [1, 1]])
    turned.to_filename(tmp_path / "moving.nii.gz")
    script = Path(__file__).with_name("largest_arrays.py")
    largest = json.loads(
        mpiexec(7, sys.executable, script, tmp_path, 4 * 96**3, timeout=280).stdout
    )
    assert largest.pop("apply in memory") >= 1  # which is asked for the whole
    assert all(0.3 < share < 1 for share in largest.values()), largest


@pytest.mark.skipif(sys.platform != "linux", reason="the address space in use comes from /proc")
@pytest.mark.parametrize("command", ["register --preset claire", "flow", "transport"])
def test_every_method_honours_a_limit_on_the_address_space(run, tmp_path, command):
    path = tmp_path / "large.npy"
    np.lib.format.open_memmap(path, "w+", np.uint8, (400, 400, 400)).flush()
    words = sys.executable, "-m", "claire_mpi", *command.split(), path, path, "-o", tmp_path / "out"
    done = run("bash", "-c", 'ulimit -v 2000000; exec "$@"', "-", *words, "-j", 1, status=2)
    assert "large.npy: not enough memory" in done.stderr and "Traceback" not in done.stderr
