"""The cores and memory that a run may use, and what it has used. Imports without MPI."""

from __future__ import annotations

import math
import os
import resource
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from claire_mpi.errors import InputError
from claire_mpi.text import counted

if TYPE_CHECKING:
    from mpi4py import MPI

_ROOT = Path("/")

# A cgroup's limit, its use, and the keys of memory.stat for the file cache, which can be reclaimed.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ("active_file", "inactive_file")),
    (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
)


def available_cores() -> int:
    """Return the physical cores that this process may use, by its affinity and its cgroups."""
    if sys.platform == "linux":
        cpus = os.sched_getaffinity(0)
    else:
        cpus = set(range(os.cpu_count() or 1))
    # Two hardware threads share a core's vector units and cache, so they count once.
    topology = "sys/devices/system/cpu/cpu{}/topology/thread_siblings_list"
    limits = [len({_read(_ROOT / topology.format(cpu)) or cpu for cpu in cpus})]
    for group in _cgroups("cpu"):
        quota = _read(group / "cpu.max").split() or [
            _read(group / "cpu.cfs_quota_us"),
            _read(group / "cpu.cfs_period_us"),
        ]
        if all(word.isdigit() for word in quota):
            limits.append(math.ceil(int(quota[0]) / int(quota[1])))
    return min(limits)


def node_memory() -> int:
    """Return the bytes that can still be allocated here, by the machine and by the cgroups."""
    machine = _table(_ROOT / "proc/meminfo").get("MemAvailable:")
    limits = [
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if machine is None
        else machine * 1024
    ]
    for group in _cgroups("memory"):
        for limit_file, use_file, cache_keys in _MEMORY_FILES:
            limit, use = _read(group / limit_file), _read(group / use_file)
            if limit.isdigit() and use.isdigit():
                statistics = _table(group / "memory.stat")
                cache = sum(statistics.get(key, 0) for key in cache_keys)
                limits.append(int(limit) - int(use) + cache)
    return max(min(limits), 0)


def process_memory() -> int:
    """Return the bytes that `ulimit -v` and `ulimit -d` still leave to this process."""
    status, left = _table(_ROOT / "proc/self/status"), [sys.maxsize]
    for kind, used in (resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left.append(limit - 1024 * status.get(used, 0))
    return max(min(left), 0)


def available_memory(comm: MPI.Intracomm) -> int:
    """Return the bytes that each rank can still allocate, on the tightest node. Collective."""
    from mpi4py import MPI

    from claire_mpi.parallel.reductions import total

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    each = min(node_memory() // node.size, process_memory())
    node.Free()
    return int(total(comm, each, MPI.MIN))


def require_memory(
    name: str, needed: float, available: float, ranks: int, remedies: Iterable[str] = ()
) -> None:
    """Refuse a run on the file `name` whose ranks need more bytes than they have.

    `remedies` are changes that would fit, and are only looked at for a refusal.
    """
    if needed > available:
        advice = "; ".join(remedies) or "smaller images, or more nodes"
        raise InputError(
            f"{name}: not enough memory: this run needs about {_size(needed)} per rank on"
            f" {counted(ranks, 'rank')}, and each may have {_size(available)}."
            f" What would fit: {advice}"
        )


def peak_mb(comm: MPI.Comm) -> float:
    """Return the largest peak resident memory of any rank, in MB (2²⁰ bytes). Collective."""
    from mpi4py import MPI

    from claire_mpi.parallel.reductions import total

    # ru_maxrss starts from the parent's peak at the fork, so Linux's own figure is preferred.
    kilobytes: float | None = _table(_ROOT / "proc/self/status").get("VmHWM:")
    if kilobytes is None:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        kilobytes = peak / 1024 if sys.platform == "darwin" else peak
    return float(total(comm, kilobytes / 1024, MPI.MAX))


def _cgroups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup and its ancestors, in version 1 and 2."""
    for line in _read(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount = _ROOT / "sys/fs/cgroup" / (controller if controllers else "")
            group = Path(path.lstrip("/"))
            yield from (mount / folder for folder in (group, *group.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _table(path: Path) -> dict[str, int]:
    rows = (line.split() for line in _read(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _size(size: float) -> str:
    return f"{size / 2**20:.0f} MB" if size < 10_000 * 2**20 else f"{size / 2**30:,.1f} GB"
