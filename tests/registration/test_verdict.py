"""Each warning, from the figures that should raise it."""

from dataclasses import replace

import pytest

from claire_mpi.registration.affine.alignment import Motion
from claire_mpi.registration.method import resolve
from claire_mpi.registration.quality.verdict import verdict, warnings
from claire_mpi.registration.summary import Evidence, Region, Summary
from claire_mpi.text import unavailable

MOTION = Motion(5.0, [1, 2, 3], 1.0, [1.1, 1.0, 0.9], False, 0.5, False)
EVIDENCE = Evidence(0.3, 0.8, 0.4, 0.1, 0.3, 0.9, 0.9)
SOLVE = True, "objective stagnated", 1.0, 0.2, 40, 41, 0, 0, 90, 5e-4, 0.1, "lncc", 1, {}
GOOD = Summary(*SOLVE, 0.3, 4.0, 0, 1.0, MOTION, EVIDENCE, 0.8, 0.03, None, None, None)


def test_a_good_result_has_no_warning():
    assert warnings(GOOD, resolve()) == [] and not verdict(GOOD, []).startswith("Check")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"evidence": replace(EVIDENCE, moving_compared=0.05)}, "5% of the moving one"),
        ({"confirmed": 0.1}, "only 10% of the image is confirmed"),
        ({"confirmed": 0.5, "contradicted": 0.3}, "30% is contradicted"),
        (
            {"worst_region": Region(0.21, [0, 0, 0], "at the top")},
            "a fifth of the image, at the top",
        ),
        ({"evidence": replace(EVIDENCE, search_agreement=0.7, search_gap=0.1)}, "a search finds"),
        ({"motion": replace(MOTION, mirror_fits_better=True)}, "mirror image"),
        ({"motion": replace(MOTION, turn_degrees=170)}, "rotates by 170 degrees"),
        ({"motion": replace(MOTION, stretches=[2.4, 2.3, 2.3])}, "scales lengths by 2.3 to 2.4"),
        ({"folded_voxels": 1200}, "folds at 1,200 voxels"),
        ({"velocity_scale": 0.72}, "reduced to 72%"),
        ({"converged": False, "stop_reason": "iteration limit"}, "before it converged"),
        ({"landmark_errors_voxels": [0.2, 3.0]}, "landmark pair 2 ends 3.0 voxels apart"),
    ],
)
def test_each_fault_has_its_warning_and_a_remedy(changes, words):
    summary = replace(GOOD, **changes)
    (warning,) = warnings(summary, resolve())
    assert words in warning.split(";")[0] and len(warning.split(";")) == 2
    assert "{" not in warning
    assert verdict(summary, [warning]).startswith("Check") and words in verdict(summary, [warning])
    with unavailable("--landmarks", "--initial"):
        (warning,) = warnings(summary, resolve())
    assert "--landmarks" not in warning and "without --initial" not in warning


def test_advice_fits_the_options_that_were_given():
    lost = replace(GOOD, evidence=replace(EVIDENCE, search_agreement=0.7, search_gap=0.1))
    assert warnings(lost, resolve(preset="claire"))[0].endswith("try --initial affine")
    assert warnings(lost, resolve(initial="a.mat"))[0].endswith("without --initial")
    scaled = replace(GOOD, motion=replace(MOTION, stretches=[2.4, 2.3, 2.3]))
    assert warnings(scaled, resolve(transform="affine"))[0].endswith("try --transform rigid")
    assert "--det-bound" not in warnings(replace(GOOD, folded_voxels=9), resolve())[0]
