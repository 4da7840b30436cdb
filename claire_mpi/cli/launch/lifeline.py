"""Passes signals and the exit status between the launcher and the ranks that it starts.

mpiexec kills its ranks a second after SIGTERM or Ctrl-C, too soon to save a checkpoint. So it runs
in a process group of its own, out of the reach of signals to the launcher's group, and the
launcher talks to each rank through a named pipe. A byte is a signal for the rank to raise; the end
of the pipe means that the launcher is dead, and the rank follows. A file returns the exit status.
"""

import os
import shutil
import signal
import threading
import time
from contextlib import suppress
from pathlib import Path

from claire_mpi.errors import ClaireError
from claire_mpi.parallel.signals import ECHO_SECONDS, STOP_SIGNALS

FOLDER_VARIABLE = "CLAIRE_LIFELINE"

# How long ranks that were told to stop at once may take to tidy up.
GRACE_SECONDS = 5


def supervise(command: list[str], environment: dict[str, str], ranks: int, resumable: bool) -> int:
    """Run mpiexec, pass stop signals on to its ranks, and return their exit status."""
    import tempfile

    pipes: list[int] = []
    first: dict[int, float] = {}

    def forward(number: int, frame: object) -> None:
        waited = time.monotonic() - first.setdefault(number, time.monotonic())
        for pipe in pipes:
            os.write(pipe, bytes([number]))
        if not resumable or (number == signal.SIGINT and waited > ECHO_SECONDS):
            signal.alarm(signal.alarm(0) or GRACE_SECONDS)

    def cut(*_: object) -> None:
        while pipes:
            os.close(pipes.pop())

    with tempfile.TemporaryDirectory(prefix="claire-", ignore_cleanup_errors=True) as folder:
        for rank in range(ranks):
            os.mkfifo(f"{folder}/{rank}")
            pipes.append(os.open(f"{folder}/{rank}", os.O_RDWR))
        handlers = dict.fromkeys(STOP_SIGNALS, forward) | {signal.SIGALRM: cut}
        previous = {number: signal.signal(number, handler) for number, handler in handlers.items()}
        try:
            code = _run_shielded(command, environment | {FOLDER_VARIABLE: folder})
        finally:
            signal.alarm(0)
            for number, handler in previous.items():
                signal.signal(number, handler)
            cut()
        with suppress(OSError, ValueError):
            return int(Path(folder, "status").read_text())
    if first:
        return 128 + next(iter(first))
    if code == 0 or code == 2:
        return code
    raise ClaireError(_explain(command[0], code))


def attach(rank: int) -> None:
    """In a rank, start listening to the launcher, if there is one."""
    folder = os.environ.get(FOLDER_VARIABLE)
    if folder is None:
        return

    def listen() -> None:
        with suppress(OSError):
            # Without O_NONBLOCK, opening would wait for ever for a launcher that is already dead.
            pipe = os.open(f"{folder}/{rank}", os.O_RDONLY | os.O_NONBLOCK)
            os.set_blocking(pipe, True)
            while number := os.read(pipe, 1):
                os.kill(os.getpid(), number[0])
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)

    threading.Thread(target=listen, name="lifeline", daemon=True).start()


def send_status(status: int) -> bool:
    """In a rank, give the launcher the exit status. Return whether it was delivered."""
    with suppress(KeyError, OSError):
        Path(os.environ[FOLDER_VARIABLE], "status").write_text(str(status))
        return True
    return False


def _run_shielded(command: list[str], environment: dict[str, str]) -> int:
    """Run mpiexec and relay its output, as writing to a closed pipe would kill it.

    That happens to `claire ... | tee log`, since Ctrl-C ends tee before the checkpoint is saved.
    """
    import select
    from subprocess import DEVNULL, PIPE, Popen

    with Popen(
        command, env=environment, stdin=DEVNULL, stdout=PIPE, stderr=PIPE, process_group=0
    ) as process:
        assert process.stdout and process.stderr
        targets = {process.stdout.fileno(): 1, process.stderr.fileno(): 2}
        while targets:
            for source in select.select(targets, [], [])[0]:
                if not (data := os.read(source, 2**16)):
                    del targets[source]
                with suppress(OSError):
                    while data:
                        data = data[os.write(targets[source], data) :]
    return process.returncode


def _explain(mpiexec: str, code: int) -> str:
    # Open MPI reports a rank's fatal signal as 128 + n, MPICH as n.
    if code in (signal.SIGKILL, 128 + signal.SIGKILL):
        return "a rank was killed (SIGKILL); if you did not do it, the memory probably ran out"
    return (
        f"{mpiexec} ended with status {code} before the ranks had finished. `claire doctor` checks "
        "the installation; OMPI_MCA_orte_execute_quiet=0 shows Open MPI's own account"
    )
