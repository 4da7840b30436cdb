"""Jobs that run side by side each get cores of their own.

MPI's ranks wait by polling. Beside a busy process of another job, every message would cost them a
whole time slice; among themselves they hand the core on at once.
"""

import os


def keep_share(job, jobs):
    """Confine this process and its children to that job's share of the cores."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[job % len(cores) :: jobs])
