"""The matrices of one time step, held and solved by PETSc on one rank.

Importing this module starts PETSc on all ranks, unless `optimize.petsc.library` came first.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from claire_mpi.optimize.petsc import set_from_options

Array = NDArray[np.float64]

# The rounding unit of PETSc, which may be built in single precision.
EPSILON = float(np.finfo(PETSc.RealType).eps)


class Block:
    """An immutable square matrix, sparse or dense, that acts on NumPy vectors.

    `direct` chooses the solver, for this block and those derived from it: LU, or GMRES without
    a preconditioner where factors would cost more than they save. Started from the right side, it
    keeps the sum of the residual at zero, and so conserves mass whatever its tolerance. PETSc
    options with the prefix `transport_block_` override the choice.
    """

    def __init__(self, mat: PETSc.Mat, direct: bool) -> None:
        self.mat = _destroyed_with(self, mat)
        self.direct = direct
        self._solver: PETSc.KSP | None = None

    @classmethod
    def of(cls, matrix: Any, direct: bool = True) -> Block:
        """Copy a NumPy array or a SciPy sparse matrix."""
        if isinstance(matrix, np.ndarray):
            mat = PETSc.Mat().createDense(matrix.shape, comm=PETSc.COMM_SELF).setUp()
            mat.assemble()
            mat.getDenseArray()[:] = matrix
        else:
            rows = matrix.tocsr().sorted_indices()
            csr = (
                rows.indptr.astype(PETSc.IntType),
                rows.indices.astype(PETSc.IntType),
                rows.data.astype(PETSc.ScalarType),
            )
            mat = PETSc.Mat().createAIJ(rows.shape, csr=csr, comm=PETSc.COMM_SELF)
        return cls(mat, direct)

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> Block:
        """diag(rows) · self · diag(columns)."""
        mat = self.mat.copy()
        if rows is not None:
            _through(lambda scale, _: mat.diagonalScale(L=scale), rows)
        if columns is not None:
            _through(lambda scale, _: mat.diagonalScale(R=scale), columns)
        return Block(mat, self.direct)

    def plus(self, terms: Iterable[Block | Array], factor: float = 1.0) -> Block:
        """self + factor · Σ terms, where a vector stands for the diagonal matrix that it fills."""
        mat = self.mat.copy()
        for term in terms:
            if isinstance(term, Block):
                mat.axpy(factor, term.mat, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            else:
                _through(lambda shift, _: mat.setDiagonal(shift, addv=True), factor * term)
        return Block(mat, self.direct)

    def times(self, other: Block) -> Block:
        """Return the matrix product."""
        return Block(self.mat.matMult(other.mat), self.direct)

    @property
    def dense(self) -> bool:
        return "dense" in self.mat.getType()

    @property
    def array(self) -> Array:
        """The entries of a dense block, valid while the block lives."""
        return np.asarray(self.mat.getDenseArray())

    def diagonal(self) -> Array:
        return _through(lambda _, result: self.mat.getDiagonal(result), np.zeros(self.mat.size[0]))

    def __matmul__(self, vector: Array) -> Array:
        return _through(self.mat.mult, vector)

    def prepare(self) -> PETSc.KSP:
        """Return the solver. The first call sets it up, which factorises the matrix."""
        if self._solver is None:
            self._solver = ksp = _destroyed_with(self, PETSc.KSP().create(PETSc.COMM_SELF))
            ksp.setOptionsPrefix("transport_block_")
            ksp.setOperators(self.mat)
            ksp.setType("preonly" if self.direct else "gmres")
            _destroyed_with(self, ksp.getPC()).setType("lu" if self.direct else "none")
            ksp.setTolerances(rtol=max(1e-8, 10 * EPSILON), max_it=3000)
            ksp.setInitialGuessNonzero(not self.direct)
            set_from_options(ksp)
            ksp.setUp()
        return self._solver

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """Return the solution, or NaN where there is none, so that a trial step is refused."""
        ksp = self.prepare()
        if np.isfinite(rhs).all():
            solution = _through(ksp.solveTranspose if transposed else ksp.solve, rhs)
            if ksp.getConvergedReason() > 0:
                return solution
        return np.full(rhs.shape, np.nan)


def _destroyed_with(owner: Block, thing: Any) -> Any:
    """Destroy a PETSc object with its owner. petsc4py would keep it until a collective clean-up."""
    weakref.finalize(owner, thing.destroy).atexit = False
    return thing


@lru_cache(maxsize=8)
def _workspace(size: int) -> list[tuple[NDArray[Any], PETSc.Vec]]:
    """Return two cached vectors with their storage.

    On small grids they cost more than a product.
    """
    arrays = np.zeros((2, size), dtype=PETSc.ScalarType)
    return [(array, PETSc.Vec().createWithArray(array, comm=PETSc.COMM_SELF)) for array in arrays]


def _through(operation: Callable[[PETSc.Vec, PETSc.Vec], None], vector: Array) -> Array:
    """Run `operation(source, result)` on two copies of a vector, and return the second."""
    (source, source_vec), (result, result_vec) = _workspace(len(vector))
    source[:] = result[:] = vector
    for changed in (source_vec, result_vec):
        changed.stateIncrease()  # PETSc remembers norms.
    operation(source_vec, result_vec)
    return result.astype(np.float64)
