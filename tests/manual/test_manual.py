"""The manual's examples run, and what it names exists."""

import argparse
import json
import os
import re
import runpy
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from claire_mpi.cli.launch.launcher import add_ranks_flag
from claire_mpi.maps.choices import PRODUCTS

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", (DOCS / page).read_text(), re.M | re.S)


@pytest.fixture(scope="module")
def after_tutorial(tmp_path_factory, plain_environment):
    """The folder that the tutorial leaves, and a function that runs more code in it."""
    folder = tmp_path_factory.mktemp("tutorial")
    path = f"{Path(sys.executable).parent}{os.pathsep}{plain_environment['PATH']}"

    def run(language, code):
        shell = ["bash", "-euc"] if language == "sh" else [sys.executable, "-c"]
        how = {"cwd": folder, "env": plain_environment | {"PATH": path}, "timeout": 200}
        done = subprocess.run([*shell, code], capture_output=True, text=True, **how)
        assert done.returncode == 0, f"{code}\n{done.stdout}\n{done.stderr}"

    for block in blocks("tutorial.md"):
        run(*block)
    return folder, run


def test_the_tutorial_aligns_its_labels(after_tutorial):
    folder, _ = after_tutorial
    union = (folder / "dice.csv").read_text().splitlines()[-1].split(",")
    assert union[0] == "union" and float(union[1]) > 0.95
    assert (folder / "moved.csv").read_text().splitlines()[1].startswith("tip,")


@pytest.mark.parametrize("page", ["python.md", "from-ants.md"])
def test_python_examples_run(after_tutorial, page):
    code = "\n".join(code for language, code in blocks(page) if language == "python")
    assert code
    after_tutorial[1]("python", code)


def test_every_summary_key_and_export_is_explained(after_tutorial):
    summary = json.loads((after_tutorial[0] / "out" / "summary.json").read_text())
    text = (DOCS / "conventions.md").read_text()
    assert [name for name in (*summary, *PRODUCTS) if f"`{name}`" not in text] == []


def test_the_option_tables_are_up_to_date_and_the_text_names_no_other():
    script, text = runpy.run_path(DOCS / "option_tables.py"), (DOCS / "options.md").read_text()
    assert text == script["updated"](text), "run python docs/option_tables.py"
    prose, tables = ({*re.findall(r"--[a-z][a-z-]+", part)} for part in text.split(script["MARK"]))
    assert prose - tables == {"--config", "--preset", "--dry-run", "--help", "--help-all"}


def test_the_recipes_use_flags_that_exist():
    text = (DOCS / "tutorial.md").read_text().replace("\\\n", "")
    lines = re.findall(r"^\$ (?:srun \S+ )?claire (\w+) (.*)", text, re.M)
    assert len(lines) > 8
    for name, words in lines:
        parser = argparse.ArgumentParser(allow_abbrev=False)
        import_module(f"claire_mpi.cli.{name}").configure(parser)
        add_ranks_flag(parser)
        parser.parse_args(shlex.split(words))


def test_the_modules_of_the_methods_exist():
    paths = re.findall(r"`(\w+/\w+\.(?:py|c))`", (DOCS / "methods.md").read_text())
    assert paths and [path for path in paths if not (ROOT / "claire_mpi" / path).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
