"""The bridge between NumPy callables and PETSc: start-up, options, lifetimes and exceptions."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from claire_mpi.errors import ClaireError, InputError
from claire_mpi.optimize.conjugate_gradients import conjugate_gradients
from claire_mpi.optimize.problem import Operator, Vector
from claire_mpi.parallel import indices
from claire_mpi.parallel.reductions import total
from claire_mpi.parallel.stack import check_petsc, need_petsc
from claire_mpi.timing import timed

if TYPE_CHECKING:
    from mpi4py import MPI


def library(comm: MPI.Comm) -> Any:
    """Return petsc4py's `PETSc`, started on `comm` unless it is running already. Collective.

    A plain import would start it on the whole world, and wait for ranks that may never come. It
    would also replace the program's signal handlers.
    """
    need_petsc("this method")
    import petsc4py
    from mpi4py import MPI

    running = "petsc4py.PETSc" in sys.modules
    # Ranks that began on another communicator cannot start again, so late ones start alone.
    late = total(comm, running)
    if not running:
        check_petsc()
        petsc4py.init(["claire", "-no_signal_handler"], comm=MPI.COMM_SELF if late else comm.Dup())
    from petsc4py import PETSc

    # These kernels apply only where vectors happen to lie evenly in memory, so runs would differ.
    for name in ("vec_mdot_use_gemv", "vec_maxpy_use_gemv"):
        if PETSc.Sys.getVersion() >= (3, 21) and not PETSc.Options().hasName(name):
            PETSc.Options().setValue(name, False)
    return PETSc


def set_from_options(solver: Any) -> None:
    """Apply the user's PETSc options. One that PETSc refuses is an InputError."""
    from petsc4py import PETSc

    try:
        solver.setFromOptions()
    except PETSc.Error as error:
        raise InputError(f"a PETSc option cannot be used: {_cause(error)}") from None


def _cause(error: Exception) -> str:
    """Return the last line of PETSc's trace, without the rank in front."""
    return str(error).strip().splitlines()[-1].split("] ", 1)[-1]


class PetscSession:
    """Owns the PETSc objects of one solve, whose vectors have `like`'s local size.

    Callables given to PETSc see arrays of `like`'s precision, whatever PETSc's own.
    """

    def __init__(self, comm: MPI.Comm, like: Vector) -> None:
        self.petsc, self.comm = library(comm), comm
        if not indices.fit(size := int(total(comm, like.size))):
            raise InputError(f"{size:,} unknowns need {indices.WIDER}")
        self.dtype = like.dtype
        self._sizes = (like.size, self.petsc.DECIDE)
        self._owned: list[Any] = []
        self._raised: BaseException | None = None

    def own(self, thing: Any) -> Any:
        self._owned.append(thing)
        return thing

    def vector(self, values: Vector | None = None) -> Any:
        vector = self.own(self.petsc.Vec().createMPI(self._sizes, comm=self.comm))
        vector.array[...] = 0 if values is None else values
        return vector

    def matrix(self, operator: Operator) -> Any:
        context = SimpleNamespace(mult=self._action(operator))
        matrix = self.petsc.Mat().createPython((self._sizes,) * 2, context, comm=self.comm)
        self.own(matrix).setUp()
        return matrix

    def configure(
        self, ksp: Any, method: str, operator: Operator, preconditioner: Operator | None
    ) -> None:
        """Make `ksp` a Krylov method for its `operator` that measures the true residual.

        A preconditioner may hold an inner solve and so be nonlinear: it gets the flexible variant.
        """
        pc, kind = self.own(ksp.getPC()), "none" if preconditioner is None else "python"
        pc.setType(kind)
        if preconditioner is not None:
            pc.setPythonContext(SimpleNamespace(apply=self._action(preconditioner)))
            method = {"cg": "fcg", "gmres": "fgmres"}.get(method, method)
        ksp.setType(method)
        ksp.setNormType(self.petsc.KSP.NormType.UNPRECONDITIONED)
        set_from_options(ksp)
        # PETSc's own would hold up to six vectors in its precision, from the first solve on.
        if ksp.getType() in ("cg", "fcg") and pc.getType() == kind:
            solve = partial(conjugate_gradients, self.comm, self.dtype, operator, preconditioner)
            ksp.setType("python")
            ksp.setPythonContext(SimpleNamespace(solve=self.callback(solve)))

    def read_options(self, solver: Any, defaults: Mapping[str, object]) -> None:
        """Apply the user's PETSc options over `defaults`, for which petsc4py has no setters."""
        options = self.petsc.Options(solver.getOptionsPrefix())
        added = [name for name in defaults if not options.hasName(name)]
        for name in added:
            options.setValue(name, defaults[name])
        try:
            set_from_options(solver)
        finally:
            for name in added:
                options.delValue(name)

    def callback(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a function that PETSc will call, to note its time and what it raises."""

        def guarded(*arguments: Any) -> Any:
            try:
                with timed("arithmetic"):
                    return function(*arguments)
            except BaseException as error:
                self._raised = error
                raise

        return guarded

    def _action(self, operator: Operator) -> Callable[..., None]:
        apply = self.callback(operator)

        def action(_: Any, x: Any, y: Any) -> None:
            y.array[...] = apply(x.array_r.astype(self.dtype, copy=False))

        return action


@contextmanager
def petsc_session(comm: MPI.Comm, like: Vector) -> Iterator[PetscSession]:
    """Yield a `PetscSession`, and destroy its objects on leaving. Collective.

    An exception in a callback comes out as itself. Leaving needs no communication, so one raised
    on a single rank reaches the caller too.
    """
    with timed("petsc"):
        session = PetscSession(comm, like)
        try:
            yield session
        except session.petsc.Error as error:
            if session._raised is None:
                raise ClaireError(f"PETSc failed: {_cause(error)}") from error
        finally:
            while session._owned:
                session._owned.pop().destroy()
        if session._raised is not None:
            raise session._raised
