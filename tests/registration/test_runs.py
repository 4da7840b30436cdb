"""Linear results, what a summary names, and the exit status of a doubted result."""

import argparse
import json

import numpy as np
import pytest
import scenes
from scenes import PLANE, error, motion, moved, pair, register, scan

from claire_mpi.cli import register as command

TURN = motion((0, 0, 9), (4, -6, 0))


@pytest.fixture(scope="module")
def turned():
    return scan(PLANE, lambda points: moved(TURN, points)), scan(PLANE)


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "rigid"},
        {"transform": "similarity", "initial": "center"},
        {"transform": "affine", "initial": motion((0, 0, 6), (2, -3, 0))},
        {"initial": "rigid", "max_iterations": 0},
    ],
)
def test_a_linear_result_is_fitted_from_any_start(turned, options):
    result = register(*turned, **options)
    summary = result.summary
    assert error(result, lambda points: moved(TURN, points)) < 0.03
    assert summary["trusted"] and summary["converged"] and not summary["iterations"]
    assert summary["motion"]["turn_degrees"] == pytest.approx(9, abs=0.1)
    np.testing.assert_allclose(summary["motion"]["shift_mm"], TURN[:3, 3], atol=0.1)


def test_a_linear_result_is_saved_and_found_again(turned, tmp_path):
    first = register(*turned, tmp_path, transform="rigid", report=True)
    again = register(*turned, tmp_path, transform="rigid", resume=True)
    assert np.array_equal(again.affine, first.affine) and again.summary["time_intervals"] == 0
    assert (tmp_path / "report.html").exists() and (tmp_path / "warp.nii.gz").exists()


def test_the_summary_names_what_was_set_and_chosen_and_a_warm_start_keeps_its_intervals():
    result = register(*pair(), time_intervals=2)
    summary = result.summary
    assert summary["options"] == {"time_intervals": 2}
    assert summary["distance"] == summary["settings"]["distance"] != "auto"
    assert summary["relative_gradient"] == pytest.approx(result._notes["history"][-1]["gradient"])
    assert max(summary["time"], key=summary["time"].get) != "other"
    warm = register(*pair(), warm_start=result, max_iterations=2)
    assert warm.summary["time_intervals"] == 2 and scenes.gap(warm, result) < 0.05


@pytest.mark.parametrize(
    ("flags", "trusted", "status"),
    [
        ("--strict --transform rigid", True, 0),
        ("--initial none --max-iterations 1", False, 0),
        ("--initial none --max-iterations 1 --strict", False, 3),
    ],
)
def test_strict_gives_a_flagged_result_an_exit_status(
    comm, turned, tmp_path, flags, trusted, status
):
    paths = [str(scenes.saved(image, tmp_path / f"{n}.nii")) for n, image in enumerate(turned)]
    parser = argparse.ArgumentParser()
    command.configure(parser)
    args = parser.parse_args([*paths, "-o", str(tmp_path / "out"), "--no-report", *flags.split()])
    assert command.run(args, comm) == status
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["trusted"] is trusted is not summary["verdict"].startswith("Check")
