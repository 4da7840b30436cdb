"""Whether SLURM's variables describe this process, or were only handed down. No MPI here."""

import os
from pathlib import Path


def started_by_hand() -> bool:
    """Return whether the shell of `srun --pty`, or a batch script submitted from it, started us.

    Both hold the variables of a step's first task, but what they start is no rank of that step.
    The tasks of an `srun` within them are ranks, and have the same variables, `SLURM_PTY_PORT`
    included. So the task's process has to tell.
    """
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_PROCID", "0") != "0":
        return False
    try:
        task = Path("/proc", os.environ["SLURM_TASK_PID"])
        _, parent, group, _, terminal, *_ = (task / "stat").read_bytes().rsplit(b")", 1)[1].split()
    except (KeyError, OSError):
        return os.environ.get("SLURM_STEP_NUM_TASKS", "1") == "1"
    # Only an interactive shell gives each command a process group of its own.
    if int(terminal) and int(group) != os.getpgrp():
        return True
    # A script may replace itself by a command, and SLURM's own process may be hidden from us.
    step = task.with_name(parent.decode())
    return b"/slurm_script\0" in _command(task) or b".batch]" in _command(step)


def _command(process: Path) -> bytes:
    try:
        return (process / "cmdline").read_bytes()
    except OSError:
        return b""
