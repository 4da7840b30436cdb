"""Makes something happen to one rank of a real command at an exact point, as FAULT describes.

Python imports this file in every process that has its folder on PYTHONPATH. FAULT is JSON:
`rank`, the `call` ("os.pwrite") at whose `count`-th use with `text` among its arguments the
`action` comes, and that action's `value`.
"""

import json
import os
import resource
import sys
import time


def signal_rank(number):
    os.kill(os.getpid(), number)


def signal_launcher(number):
    os.kill(int(os.environ["FAULT_LAUNCHER"]), number)
    while not sys.modules["claire_mpi.parallel.signals"]._pending:
        time.sleep(0.01)


def limit_files(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def arm(rank, call, action, value, count=1, text=""):
    os.environ.setdefault("FAULT_LAUNCHER", str(os.getpid()))
    if rank != int(os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK", -1))):
        return
    module, name = call.split(".")
    original = getattr(__import__(module), name)

    def counted(*arguments, **keywords):
        nonlocal count
        if not text or text in repr(arguments):
            count -= 1
            if count == 0:
                globals()[action](value)
        return original(*arguments, **keywords)

    setattr(sys.modules[module], name, counted)


if "FAULT" in os.environ:
    arm(**json.loads(os.environ["FAULT"]))
