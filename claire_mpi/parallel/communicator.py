"""The communicator that a run talks on."""

from mpi4py import MPI

from claire_mpi.parallel import abort

abort.on_uncaught_failure()


def _release(comm: MPI.Comm, key: int, private: MPI.Comm) -> None:
    if private != comm:
        private.Free()


_PRIVATE = MPI.Comm.Create_keyval(delete_fn=_release)


def communicator(comm: MPI.Comm | None = None) -> MPI.Intracomm:
    """Return a private duplicate of `comm` (default: all ranks), made once and freed with it.

    Our point-to-point messages can then never meet the caller's. Collective.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    private = comm.Get_attr(_PRIVATE)
    if private is None:
        private = comm.Dup()
        private.Set_attr(_PRIVATE, private)
        comm.Set_attr(_PRIVATE, private)
    assert isinstance(private, MPI.Intracomm)
    return private
