"""Time and memory of one Gauss-Newton system of optimal transport, against a sparse direct solve.

    python -m benchmarks.transport_direct [--sizes 8 12 16 20]

Each solve has a process of its own. Memory is its peak, less the peak before the solve.
"""

import argparse
import json
import subprocess
import sys
import time

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

SOLVERS = {
    "direct": {},
    "P2, CGS": {},
    "reduced, CG": {"preconditioner": "reduced", "krylov": "cg"},
}


def assemble(system):
    """The saddle-point matrix of one rank's system in SciPy, ordered y, m, p."""
    iterate = system.iterate
    problem, matrices = iterate.problem, iterate.problem.space.matrices
    (steps, ndim, nodes), tau = iterate.velocity.shape, problem.equation.tau

    def csr(block):
        if block.dense:
            return sparse.csr_matrix(block.array)
        return sparse.csr_matrix(block.mat.getValuesCSR()[::-1], shape=block.mat.size)

    def flux(axis, factor, inside):
        """u ↦ ∂(factor u), or factor ∂u."""
        if inside:
            return csr(matrices.product_derivative(axis, factor))
        return sparse.diags(factor) @ csr(matrices.derivatives[axis])

    def both(fields, inside):
        """The derivative of the flux of `fields` in the velocity, and its adjoint."""
        if inside:
            forward = [[flux(a, f, True) for a in range(ndim)] for f in fields]
            adjoint = [[flux(a, -f, False) for a in range(ndim)] for f in fields]
        else:
            forward = adjoint = [
                [sparse.diags(d @ f) for d in matrices.derivatives] for f in fields
            ]
        forward, adjoint = map(sparse.hstack, forward), map(sparse.vstack, adjoint)
        return sparse.block_diag(list(forward)), sparse.block_diag(list(adjoint))

    def bidiagonal(inside, sign):
        fluxes = [sum(flux(a, m[a], inside) for a in range(ndim)) for m in iterate.velocity]
        carry = sparse.kron(sparse.eye(steps, k=-sign), csr(matrices.averaging))
        return sparse.eye(steps * nodes) + sign * tau * sparse.block_diag(fluxes) - carry

    inside = problem.equation.conservative
    h = sparse.diags(np.repeat(problem.observed, nodes))
    w = sparse.csr_matrix(problem.space.regularize(np.eye(nodes)).T)
    r = (1 + system.damping) * problem.beta * tau * sparse.kron(sparse.eye(steps * ndim), w)
    j, j_adjoint = both(tau * iterate.state, inside)
    g, g_adjoint = both(-tau * iterate.adjoint, not inside) if system.newton else (None, None)
    rows = [
        [h, g, bidiagonal(not inside, -1)],
        [g_adjoint, r, j_adjoint],
        [bidiagonal(inside, 1), j, None],
    ]
    matrix = sparse.bmat(rows, format="csr", dtype=np.float64)
    matrix.eliminate_zeros()
    return matrix


def solve_directly(system, package):
    """The velocity's step, by SciPy's "superlu" or by LDLᵀ in PETSc's "mumps"."""
    from petsc4py import PETSc

    from claire_mpi.optimal_transport.blocks import Block

    gradient, zeros = system.iterate.gradient, np.zeros(system.iterate.state.size)
    matrix, rhs = assemble(system), np.concatenate([zeros, -gradient.ravel(), zeros])
    if package == "superlu":
        solution = spsolve(matrix.tocsc(), rhs)
    else:
        chosen = {"pc_type": "cholesky", "pc_factor_mat_solver_type": package}
        chosen["mat_mumps_icntl_14"] = "200"  # Room for the pivoting that the zero block forces.
        for name, value in chosen.items():
            PETSc.Options("transport_block_")[name] = value
        solution = Block.of(matrix).solve(rhs)
    return solution[zeros.size : -zeros.size].reshape(gradient.shape)


def measure(size, solver):
    from mpi4py import MPI
    from petsc4py import PETSc

    from benchmarks.transport import blob_problem
    from claire_mpi.optimal_transport import newton
    from claire_mpi.optimal_transport.problem import Iterate
    from claire_mpi.optimal_transport.saddle_point import SaddlePoint
    from claire_mpi.parallel.resources import peak_mb

    problem, settings = blob_problem(size, size, beta=0.1, unit_weights=False, **SOLVERS[solver])
    before = peak_mb(MPI.COMM_SELF)
    began = time.perf_counter()
    system = SaddlePoint(Iterate(problem, problem.rest() + 0.1))
    if solver == "direct":
        package = "mumps" if PETSc.Sys.hasExternalPackage("mumps") else "superlu"
        step, note = solve_directly(system, package), package
    else:
        step, count = newton.solve_step(system, settings)
        note = f"{count} iterations"
    seconds = time.perf_counter() - began
    return seconds, peak_mb(MPI.COMM_SELF) - before, note, float(np.linalg.norm(step))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[8, 12, 16, 20])
    parser.add_argument("--solver", choices=SOLVERS, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.solver:
        print(json.dumps(measure(args.sizes[0], args.solver)))
        return
    print("| grid | unknowns | solver | seconds | direct ÷ this | MB | norm of the step |")
    print("| --- " * 7 + "|")
    for size in args.sizes:
        direct = None
        for solver in SOLVERS:
            words = ["-m", __spec__.name, "--sizes", str(size), "--solver", solver]
            seconds, mb, note, norm = json.loads(subprocess.check_output([sys.executable, *words]))
            direct = direct or seconds
            print(
                f"| {size}³ | {4 * size**3:,} | {solver} ({note}) | {seconds:.2f}"
                f" | {direct / seconds:.1f} | {mb:.0f} | {norm:.5f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
