"""The route that set-up chooses on a machine where it may install no system packages."""

import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("programs", "variables", "route"),
    [
        ([], {}, "source"),
        (["conda"], {}, "conda"),
        (["micromamba", "mpicc"], {}, "source"),
        (["micromamba", "python3"], {}, "existing"),
        (["micromamba", "dpkg-query"], {}, "debian"),
        (["micromamba", "dpkg-query"], {"INDICES": "64"}, "source"),
    ],
)
def test_routes(tmp_path, programs, variables, route):
    tools = tmp_path / "bin"
    tools.mkdir()
    for name in "dirname", "mkdir", "grep":
        (tools / name).symlink_to(shutil.which(name))
    for name in programs:
        # Each agrees to whatever it is asked.
        (tools / name).write_text("#!/bin/sh\necho install ok installed\n")
        (tools / name).chmod(0o755)
    system = Path("/usr/bin/python3")
    if route == "debian" and system.exists() and subprocess.call([system, "-c", "import tomllib"]):
        pytest.skip("the system's Python is too old")
    # All of the script up to the point where it would act.
    script = (ROOT / "scripts/setup").read_text().partition("route_existing()")[0] + "choose_route"
    (tmp_path / "setup").write_text(script)
    command = [shutil.which("bash"), tmp_path / "setup", tmp_path / "venv"]
    told = subprocess.check_output(command, env={"PATH": str(tools), **variables}, text=True)
    assert told.split()[-1] == route
