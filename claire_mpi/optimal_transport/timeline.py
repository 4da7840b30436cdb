"""The time steps, the ranks that own them, and the matrix A(m) that couples them.

Ranks share time rather than space: each owns consecutive steps, whole. So every block is
assembled and factorised on one rank, all ranks at once, and no result depends on their number.
A field is an array (owned steps, ...); step k holds time (k + 1) τ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from claire_mpi.optimal_transport.blocks import Array, Block
from claire_mpi.parallel.layout import Layout


class Timeline:
    """`steps` steps of length τ over [0, 1]. Ranks beyond the steps own none."""

    def __init__(self, comm: MPI.Comm, steps: int) -> None:
        self.comm = comm
        self.steps = steps
        self.tau = 1.0 / steps
        owned = self.layout(steps).slices[0]
        start, stop = owned.start, owned.stop
        self.owned = range(start, stop)
        self._earlier = comm.rank - 1 if self.owned and start > 0 else MPI.PROC_NULL
        self._later = comm.rank + 1 if self.owned and stop < steps else MPI.PROC_NULL

    def layout(self, times: int, *shape: int) -> Layout:
        """The partition of `times` fields of a shape, in time alone."""
        mesh = (min(self.comm.size, times), *(1 for _ in shape))
        return Layout(self.comm, (times, *shape), mesh)

    def sum(self, value: float) -> float:
        """Collective."""
        return float(self.comm.allreduce(float(value)))

    def neighbours(self, backward: bool) -> tuple[int, int]:
        """The ranks upstream and downstream of this one, with time running as given."""
        return (self._later, self._earlier) if backward else (self._earlier, self._later)

    def order(self, backward: bool) -> range:
        """The local indices of the owned steps, with time running as given."""
        return range(len(self.owned))[:: -1 if backward else 1]


@dataclass(frozen=True)
class Evolution:
    """The block bidiagonal A, with (A y)ₖ = Lₖ yₖ − Dₜ yₖ₋₁, and its adjoint A*.

    A* runs backward, with `adjoints` on its diagonal. If `symmetric`, these are the transposes
    of `blocks`, and share their factors. All methods but `plus` are collective.
    """

    timeline: Timeline
    averaging: Block
    blocks: Sequence[Block]
    adjoints: Sequence[Block]
    symmetric: bool

    def apply(self, field: Array, adjoint: bool = False) -> Array:
        """A · field, or A* · field."""
        result = np.empty_like(field)
        if not len(field):
            return result
        upstream, downstream = self.timeline.neighbours(adjoint)
        order = self.timeline.order(adjoint)
        previous = np.zeros(field.shape[1])
        last = np.ascontiguousarray(field[order[-1]])
        self.timeline.comm.Sendrecv(last, downstream, recvbuf=previous, source=upstream)
        blocks = self.adjoints if adjoint else self.blocks
        for k in order:
            result[k] = blocks[k] @ field[k] - self.averaging @ previous
            previous = field[k]
        return result

    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        """A⁻¹ rhs, or A*⁻¹ rhs, by substitution through the steps."""
        result = np.empty(rhs.shape)
        if not len(rhs):
            return result
        blocks = self.adjoints if adjoint and not self.symmetric else self.blocks
        for block in blocks:
            block.prepare()  # Factorise now, side by side; the sweep runs one rank after another.
        upstream, downstream = self.timeline.neighbours(adjoint)
        previous = np.zeros(rhs.shape[1])
        self.timeline.comm.Recv(previous, upstream)
        for k in self.timeline.order(adjoint):
            carried = rhs[k] + self.averaging @ previous
            result[k] = previous = blocks[k].solve(carried, adjoint and self.symmetric)
        self.timeline.comm.Send(previous, downstream)
        return result

    def plus(self, terms: Sequence[Block | Array | None]) -> Evolution:
        """A and A*, each with the same self-adjoint block diagonal matrix added."""

        def shifted(blocks: Sequence[Block]) -> list[Block]:
            pairs = zip(blocks, terms, strict=True)
            return [block if term is None else block.plus([term]) for block, term in pairs]

        blocks, adjoints = shifted(self.blocks), shifted(self.adjoints)
        return Evolution(self.timeline, self.averaging, blocks, adjoints, self.symmetric)
