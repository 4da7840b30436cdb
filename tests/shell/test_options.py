"""Flags, TOML keys and keywords give the same settings, and mistakes one clear message."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from claire_mpi import options
from claire_mpi.cli.flags import add_flags, from_flags
from claire_mpi.errors import InputError
from claire_mpi.options import option
from claire_mpi.text import read_text


@dataclass(frozen=True)
class Settings:
    preset: str = option("default", "")
    beta: float | str = option(0.01, "weight, 100% of it", above=0, choices=("auto",))
    time_steps: int = option(4, "steps", minimum=1, maximum=64)
    solver: str = option("lbfgs", "driver", choices=("lbfgs", "gauss-newton"))
    report: bool = option(True, "write a page")
    det_bound: float | None = option(0.1, "bound")
    mask: str | None = option(None, "file")
    levels: tuple[int, ...] = option((4, 2), "grids", minimum=1)
    channel: tuple[tuple[str, str], ...] = option((), "pair", metavar=("FIXED", "MOVING"))
    hidden: int = option(0, "no flag", flag=False)


PRESETS = {"default": {}, "fast": {"beta": 0.1, "time_steps": 2, "levels": (8,)}}


def build(**given):
    return options.build(Settings, PRESETS, **given)


def test_keywords_override_the_file_and_the_file_the_preset(tmp_path):
    config = tmp_path / "c.toml"
    config.write_text('Preset = "FAST"\nTime-Steps = 3\nbeta = 0.5')
    assert build(config=config, beta=1) == Settings("fast", 1.0, 3, levels=(8,))
    chosen = options.explicit(Settings, PRESETS, config=config, beta=1)
    assert chosen == {"preset": "fast", "time_steps": 3, "beta": 1.0}
    assert build(preset=None, config=None) == Settings()


def test_flags_give_what_keywords_do():
    parser = argparse.ArgumentParser()
    add_flags(parser, Settings, PRESETS)
    words = "--preset fast --beta auto --no-report --det-bound none --levels 2 1 --mask M.nii"
    args = parser.parse_args([*words.split(), *["--channel", "a", "b"] * 2])
    assert build(**from_flags(args, Settings)) == build(
        preset="fast",
        beta="auto",
        report=np.False_,
        det_bound=None,
        levels=np.array([2, 1]),
        mask=Path("M.nii"),
        channel=[["a", "b"], ("a", "b")],
    )
    assert "100% of it" in parser.format_help() and "--hidden" not in parser.format_help()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"timesteps": 2}, "unknown option 'timesteps'; did you mean time_steps"),
        ({"solver": "gaussnewton"}, "did you mean gauss-newton"),
        ({"preset": "fats"}, "did you mean fast"),
        ({"beta": 0}, "beta must be above 0, not 0"),
        ({"det_bound": float("nan")}, "must be a finite number or none"),
        ({"time_steps": 2.5}, "must be a whole number"),
        ({"time_steps": True}, "must be a whole number"),
        ({"time_steps": 65}, "at most 64"),
        ({"levels": [2, 0]}, "at least 1"),
        ({"channel": [["a"]]}, "a list of 2"),
        ({"report": 3}, "true or false"),
        ({"beta": 1, "BETA": 2}, "given twice"),
        ({"config": "absent.toml"}, "absent.toml: cannot be read"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(InputError, match=message):
        build(**given)


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(), st.lists, max_leaves=4
)


@pytest.mark.parametrize("name", Settings.__dataclass_fields__)
@given(value=VALUES)
def test_any_value_is_refused_or_gives_settings_that_build_again(name, value):
    try:
        settings = build(**{name: value})
    except InputError as error:
        assert name in str(error)
    else:
        assert build(**vars(settings)) == settings


ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_config_in_any_encoding(tmp_path, encoding, newline):
    config = tmp_path / "c.toml"
    config.write_bytes(newline.join(["# réglage", "", 'mask = "tête.nii"']).encode(encoding))
    assert build(config=config).mask == "tête.nii"


def test_a_heading_in_a_config_is_named(tmp_path):
    (tmp_path / "c.toml").write_text("[register]\nbeta = 1")
    with pytest.raises(InputError, match=r"remove the line \[register\]"):
        build(config=tmp_path / "c.toml")


def test_a_stray_byte_leaves_the_rest_of_a_config_as_it_is(tmp_path):
    (tmp_path / "c.toml").write_bytes("# réglage\n".encode("cp1252") + 'mask = "tête"'.encode())
    assert build(config=tmp_path / "c.toml").mask == "tête"


@given(data=st.binary() | st.text("beta=[]{}\"'.0\n ").map(str.encode))
def test_any_config_is_read_or_refused_by_name(tmp_path, data):
    config = tmp_path / "c.toml"
    config.write_bytes(data)
    try:
        assert isinstance(build(config=config), Settings)
    except InputError as error:
        assert str(error).startswith(f"{config}: ")


def test_binary_and_huge_files_are_not_text(tmp_path):
    path = tmp_path / "scan.nii"
    path.write_bytes(b"\x5c\x01" + bytes(346))
    with pytest.raises(InputError, match="not a text file"):
        read_text(path)
    with path.open("wb") as file:
        file.truncate(2**31)
    with pytest.raises(InputError, match="at most 1 GiB"):
        read_text(path)
