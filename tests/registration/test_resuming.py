"""A checkpoint outlives a change of the defaults, of the schedule and of the solver's box."""

import shutil

import pytest
from scenes import gap, pair, register

from claire_mpi import InputError, Interrupted
from claire_mpi.parallel.signals import StopRequest
from claire_mpi.progress import Progress
from claire_mpi.registration import method, run
from claire_mpi.registration.checkpoint import identity
from claire_mpi.registration.images import domain

OPTIONS = {"time_intervals": 2, "initial": "none"}


@pytest.fixture(scope="module")
def unbroken():
    return register(*pair(), **OPTIONS)


@pytest.fixture(scope="module")
def stopped_once(unbroken, tmp_path_factory):
    """Stopped in its last stage."""
    folder, titles = tmp_path_factory.mktemp("stopped"), []
    last = f"stage {unbroken._notes['history'][-1]['stage']}:"
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(Progress, "stage", lambda self, title, share=None: titles.append(title))
        patch.setattr(StopRequest, "requested", lambda self: titles[-1].startswith(last))
        register(*pair(), folder, **OPTIONS)
    return folder


@pytest.fixture
def stopped(stopped_once, tmp_path):
    return shutil.copytree(stopped_once, tmp_path / "out")


def test_several_intervals_go_on_to_the_same_map(stopped, unbroken):
    result = register(*pair(), stopped, resume=True, **OPTIONS)
    assert result.summary["iterations"] == unbroken.summary["iterations"]
    assert result.summary["time_intervals"] == 2 and gap(result, unbroken) < 1e-3


@pytest.mark.parametrize("change", ["default", "box"])
def test_another_stage_plan_continues_from_the_velocity(stopped, unbroken, monkeypatch, change):
    if change == "default":
        beta = 1.2 * method.Settings.beta
        monkeypatch.setitem(method.PRESETS, "default", {"beta": beta})
    else:
        monkeypatch.setattr(domain, "MARGIN", 0.16)
    result = register(*pair(), stopped, resume=True, **OPTIONS)
    first, stage = result._notes["history"][0], unbroken._notes["history"][-1]["stage"]
    assert first["stage"] == stage > 1 and first["mismatch"] < 0.3
    assert result.summary["resumed"] and result.summary["converged"] and gap(result, unbroken) < 0.1


@pytest.mark.parametrize(
    ("options", "name"),
    [(OPTIONS | {"beta": 0.1}, "beta"), ({"initial": "none"}, "time_intervals")],
)
def test_an_option_that_is_added_or_left_out_is_a_change(stopped, monkeypatch, options, name):
    monkeypatch.setattr(run.Run, "solve", None)
    with pytest.raises(InputError, match=f"have changed: {name};"):
        register(*pair(), stopped, resume=True, **options)


@pytest.mark.parametrize(
    ("then", "now", "chosen", "changed"),
    [
        ({"distance": "lncc"}, {"distance": "auto"}, [], []),
        ({"distance": "mi"}, {"distance": "auto"}, [], ["distance"]),
        ({"distance": "lncc"}, {"distance": "mi"}, ["distance"], ["distance"]),
        ({}, {"time_intervals": 3}, ["time_intervals"], ["time_intervals"]),
        ({}, {"transform": "deformable"}, ["transform"], []),
    ],
)
def test_what_a_user_changed_since_version_1(then, now, chosen, changed):
    preset = {"preset": "default"}
    identities = {"settings": preset | then}, {"settings": preset | now, "chosen": chosen}
    assert identity.changes(*identities) == changed
