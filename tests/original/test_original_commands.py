"""Parsing, launching, and agreement with what the original CLAIRE wrote."""

import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from original_cases import X1, Folder, figure, history, parsed, pattern

from claire_mpi.cli.original.settings import solver_settings
from claire_mpi.cli.original.tables import CLAIRE, TOOLS
from claire_mpi.errors import InputError

CLAIRETOOLS = "import sys, claire_mpi.cli.original as o; sys.exit(o.tools_main())"


@pytest.fixture
def here(tmp_path, comm):
    return Folder(tmp_path, comm)


@pytest.fixture
def original(claire_data, comm):
    return Folder(claire_data / "claire-output", comm)


def test_defaults_are_the_originals(comm):
    found = vars(solver_settings(parsed(comm, CLAIRE), 1.0))
    expected = {"beta": 1e-2, "beta_div": 1e-4, "regularizer": "h1-div", "tolerance": 5e-2}
    expected |= {"preconditioner": "spectral", "max_krylov_iterations": 50, "det_bound": 0}
    assert {name: found[name] for name in expected} == expected


def test_flags_override_presets_and_config_files(comm, tmp_path):
    (tmp_path / "flags").write_text("-nt 8\n-maxit 9 -preset fast-smooth\n")
    settings = solver_settings(parsed(comm, CLAIRE, "-maxit 3 -config", tmp_path / "flags"), 1.0)
    assert (settings.max_iterations, settings.time_steps) == (3, 8)
    assert (settings.regularizer, settings.max_krylov_iterations) == ("h2-norm", 5)
    assert settings.beta == 1e-2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-velocty", "did you mean -velocity?"),
        ("-xfile a", "unknown flag -xfile"),
        ("-beta nan", "a number above 0"),
        ("-nx 8x8", "1 or 3 numbers"),
        ("-config absent", "absent: cannot be read"),
        ("-mr", "expected one argument"),
    ],
)
def test_bad_flags_exit_with_status_2(comm, capsys, words, message):
    with pytest.raises(SystemExit, match="2"):
        parsed(comm, CLAIRE, words)
    assert message in capsys.readouterr().err


@given(st.data())
def test_any_solver_flags_give_settings_or_a_message(comm, data):
    forms = {name: form for heading in ("model", "continuation", "solver", "general")
             for name, (form, _) in CLAIRE[heading].items()}  # fmt: skip
    words = []
    for name in data.draw(st.lists(st.sampled_from(sorted(forms.keys() - {"config"})), max_size=5)):
        values = forms[name].get("choices", ["1", "0.5", "4", "0", "1e999", "9" * 400])
        words += [f"-{name}"] + [data.draw(st.sampled_from(values))] * ("action" not in forms[name])
    try:
        assert solver_settings(parsed(comm, CLAIRE, *words), 1.0).preset == "claire"
    except InputError as error:
        assert "\n" not in str(error)
    except SystemExit as error:
        assert error.code == 2


def test_help_needs_no_numerical_library(run):
    check = "import atexit, sys; atexit.register(lambda: print('numpy' in sys.modules)); "
    text = run(sys.executable, "-c", check + CLAIRETOOLS, "-help").stdout
    assert text.endswith("False\n") and all(f"-{name}" in text for name in TOOLS["other actions"])


def test_launched_ranks_agree_with_one(here, claire, mpiexec):
    pair = ["-mr", here.save("R", pattern(X1 - 0.3 * np.sin(X1))), "-mt", here.save("T", pattern())]
    here.claire(*pair, f"-velocity -deftemplate -x {here.path}/one-")
    done = claire(*pair, "-velocity", "-x", f"{here.path}/", "-np", "2x2", "-pcbeta", "1")
    assert done.stderr == "warning: -pcbeta has no effect in this run\n"
    velocities = [here.vectors(name) for name in ("velocity-field", "one-velocity-field")]
    np.testing.assert_allclose(*velocities, atol=1e-4)
    words = [*here.velocity(), "-deformimage", "-ifile", here / "T", "-xfile", here / "out"]
    mpiexec(3, sys.executable, "-c", CLAIRETOOLS, *words)
    np.testing.assert_allclose(
        here.load("out"), here.load("one-deformed-template-image"), atol=0.01
    )
    failed = claire(*pair, "-velocity", "-j", 2, status=2)
    assert failed.stderr.count("\n") == 1 and "-x is missing" in failed.stderr


def test_tools_reproduce_the_originals_files(here, original):
    velocity, template = original.velocity(), original / "na02"
    here.tools(*velocity, f"-defmap -deffield -detdefgrad -x {here.path}/")
    here.tools(*velocity, "-deformimage -ifile", template, "-xfile", here / "na02-transported")
    labels = ["-tlabelmap -labels", ",".join(map(str, range(1, 34))), "-ifile"]
    here.tools(*velocity, *labels, original / "na02_seg", "-xfile", here / "na02_seg-transported")
    # The original's deformed template is smoothed, and stretched to the template's range.
    here.tools("-smooth 1 -ifile", template, "-xfile", here / "smooth")
    stretched = f"-norm -valuescale {original.load('na02').max()} -xfile"
    deformed = here / "deformed-template-image"
    here.tools(*velocity, "-deformimage -ifile", here / "smooth", stretched, deformed)

    limits = {"na02-transported": 0.005, "deformed-template-image": 0.05}
    limits["det-deformation-grad"] = 0.01
    for field in ("deformation-map", "displacement-field"):
        limits |= {f"{field}-x{n}": 0.003 for n in "123"}
    for name, limit in limits.items():
        np.testing.assert_allclose(here.load(name), original.load(name), atol=limit, err_msg=name)
    assert (
        np.mean(here.load("na02_seg-transported") != original.load("na02_seg-transported")) < 2e-4
    )


def test_claire_reproduces_the_originals_history(here, original, capsys):
    expected = [
        [0.30789, 0.15348, 0.12307, 0.11792],
        [0.28698, 0.10484, 0.06084, 0.04806],
        [0.48297, 0.20538, 0.06953, 0.01275],
    ]
    pair = ["-mr", original / "na01", "-mt", original / "na02"]
    here.claire(*pair)
    text = capsys.readouterr().out
    assert figure(text, "initial gradient norm") == pytest.approx(4.92573e-2, 2e-3)
    assert figure(text, "iterations") == 4
    assert figure(text, "relative objective") == pytest.approx(expected[0][3], 5e-3)

    # The Krylov residual has another norm here, which ends the last solve a step before the sixth.
    rows = history(text)
    output = f"-velocity -x {here.path}/"
    here.claire(*pair, output, "-maxit 3")
    here.claire(*pair, output, *here.velocity(), "-maxit 1 -krylovfseq none -krylovmaxit 6")
    rows[4] = history(capsys.readouterr().out)[-1]
    np.testing.assert_allclose((rows[1:] / rows[0]).T, expected, rtol=0.01)
    # The means differ: a seminorm here also weighs the constant mode.
    ours, stored = (folder.vectors("velocity-field") for folder in (here, original))
    difference = ours - stored
    difference -= difference.mean(axis=(1, 2, 3), keepdims=True)
    assert np.linalg.norm(difference) < 0.03 * np.linalg.norm(stored)
