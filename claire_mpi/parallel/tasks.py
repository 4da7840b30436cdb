"""Small tasks that any one rank can do alone."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from mpi4py import MPI

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


def deal(comm: MPI.Comm, work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    """Deal the tasks to the ranks in turn, and give every rank all the outcomes. Collective."""
    done = comm.allgather([work(task) for task in tasks[comm.rank :: comm.size]])
    return [done[n % comm.size][n // comm.size] for n in range(len(tasks))]
