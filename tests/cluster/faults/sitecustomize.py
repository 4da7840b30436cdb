"""Makes something happen to one rank of a real command at an exact point, as FAULT describes.

Python imports this file in every process that has its folder on PYTHONPATH. FAULT is JSON:
`rank`, the `call` ("os.pwrite") at whose `count`-th use with `text` among its arguments the
`action` comes, and that action's `value`.

With NFS set, each rank writes as an NFS client of its own would.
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


def write_as_an_nfs_client(page=4096):
    """Write back whole pages, at the worst: only the maker of a file sees what others put there."""
    pwrite, cache = os.pwrite, {}
    maker = os.environ.get("OMPI_COMM_WORLD_RANK") == "0"

    def through_the_cache(file, data, offset):
        name, end = os.readlink(f"/proc/self/fd/{file}"), offset + len(data)
        size = max(os.fstat(file).st_size, end)
        for start in range(offset // page * page, end, page):
            if (name, start) not in cache:
                known = os.pread(file, page, start) if maker else b""
                cache[name, start] = bytearray(known.ljust(page, b"\0"))
            low, high = max(start, offset), min(start + page, end)
            cache[name, start][low - start : high - start] = data[low - offset : high - offset]
            pwrite(file, cache[name, start][: size - start], start)
        return len(data)

    os.pwrite = through_the_cache


if "NFS" in os.environ:
    write_as_an_nfs_client()
if "FAULT" in os.environ:
    arm(**json.loads(os.environ["FAULT"]))
