"""One bar on a terminal and in a notebook, and every line in a log."""

import io
import re
from types import SimpleNamespace

import pytest

from claire_mpi.progress import TERMINAL_VARIABLE, Progress


def stream(module, terminal):
    return type("Stream", (io.StringIO,), {"__module__": module, "isatty": lambda _: terminal})()


def printed(monkeypatch, output):
    for name in TERMINAL_VARIABLE, "OMPI_COMM_WORLD_SIZE", "PETSC_OPTIONS", "TERM":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("sys.stdout", output)
    progress = Progress(SimpleNamespace(rank=0))
    for stage in range(3):
        progress.stage(f"stage {stage}: a grid", share=1 / (3 - stage))
        for step in range(20):
            progress.step(f"step {step}")
    progress.line("done")
    return output.getvalue()


def test_a_log_keeps_every_line(monkeypatch):
    lines = printed(monkeypatch, stream("io", False)).splitlines()
    assert (len(lines), lines[:2]) == (64, ["stage 0: a grid", "step 0"])


@pytest.mark.parametrize(
    ("module", "replacing"), [("io", "\n\x1b[A\x1b[K"), ("ipykernel.iostream", "\r")]
)
def test_a_screen_shows_one_growing_bar_and_then_the_result(monkeypatch, module, replacing):
    text = printed(monkeypatch, stream(module, module == "io"))
    *bars, last = text.split(replacing)
    shares = [int(re.match(r"\[[#.]{20}\] +(\d+)% stage \d: [^\n]*$", bar)[1]) for bar in bars]
    assert shares == sorted(shares) and shares[0] == 0 and 80 < shares[-1] < 100
    assert last.rstrip() == "done" and last.endswith("\n")
    assert module == "io" or len(last) > max(map(len, bars))
