"""The command line's first word, misspelt flags, and PETSc's options."""

import os
import sys

import pytest

import claire_mpi
from claire_mpi.cli.main import COMMANDS, main
from claire_mpi.cli.parser import Parser, split_petsc_options


@pytest.fixture
def parser(monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", "-mine")
    parser = Parser(prog="claire try")
    parser.add_argument("files", nargs="*")
    parser.add_argument("-o")
    parser.add_argument("--overwrite", action="store_true")
    parser.add_argument("--beta-div")
    return parser


@pytest.mark.parametrize(
    ("line", "ours", "petsc"),
    [
        ("-log_view a.nii b.h5:/x", "a.nii b.h5:/x", "-log_view"),
        ("a -log_view :log.txt -o out_1", "a -o out_1", "-log_view :log.txt"),
        ("-ksp_type gmres a -tao_fmin -1e3", "a", "-ksp_type gmres -tao_fmin -1e3"),
        ("-ksp_monitor_short a -pc_use_amat -j2", "a -j2", "-ksp_monitor_short -pc_use_amat"),
    ],
)
def test_petsc_options_are_told_from_ours(line, ours, petsc):
    assert split_petsc_options(line.split()) == (ours.split(), petsc.split())


def test_petsc_options_join_the_users_own(parser):
    args = parser.parse_command(["--beta-div", "-1e-3", "-log_view", ":a b", "--", "-odd_name"])
    assert (args.files, args.beta_div) == (["-odd_name"], "-1e-3")
    assert os.environ["PETSC_OPTIONS"] == '-mine -options_left -log_view ":a b"'


@pytest.mark.parametrize(
    ("word", "meant"),
    [
        ("--overwirte", "--overwrite"),
        ("--over", "--overwrite"),
        ("-overwrite", "--overwrite"),
        ("--beta_div=1", "--beta-div"),
        ("-beta_div", "--beta-div"),
    ],
)
def test_a_misspelt_flag_gets_the_nearest(parser, capsys, word, meant):
    with pytest.raises(SystemExit, match="2"):
        parser.parse_command([word])
    assert f"did you mean {meant}?" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "status", "text"),
    [
        ([], 2, "commands:"),
        (["help"], 0, "commands:"),
        (["--version"], 0, claire_mpi.__version__),
        (["regsiter"], 2, "did you mean register?"),
        (["-j", "2", "demo"], 2, "the command comes first"),
        (["doctor", "-j", "0"], 2, "1 or more"),
    ],
)
def test_the_first_word(capsys, words, status, text):
    with pytest.raises(SystemExit, match=str(status)):
        main(words)
    assert text in "".join(capsys.readouterr())


@pytest.mark.parametrize("command", COMMANDS)
def test_help_imports_neither_numpy_nor_mpi(run, command):
    done = run(sys.executable, "-X", "importtime", "-m", "claire_mpi", command, "--help")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert (
        "claire_mpi.cli.launch.launcher" in imported and f"usage: claire {command}" in done.stdout
    )
    assert not imported & {"numpy", "mpi4py", "petsc4py"}


@pytest.mark.parametrize("command", ["register", "series", "batch", "atlas", "segment"])
def test_help_is_short_and_help_all_adds_the_solver(capsys, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "100")
    texts = []
    for word in "--help", "--help-all":
        with pytest.raises(SystemExit, match="0"):
            main([command, word])
        texts.append(capsys.readouterr().out)
    short, full = texts
    assert len(short.splitlines()) <= 60 and "--fixed-mask" in short and "--help-all" in short
    assert "--krylov" not in short and "--krylov" in full and "--fixed-mask" in full


def test_every_public_name_exists():
    assert all(getattr(claire_mpi, name).__name__ == name for name in claire_mpi.__all__)
    assert not hasattr(claire_mpi, "no_such_name")
