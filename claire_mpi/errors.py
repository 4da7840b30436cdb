"""The exceptions that claire_mpi raises on purpose, on all ranks alike."""


class ClaireError(Exception):
    """A failure whose message is all that the user needs. Commands exit with status 1.

    `redacted` is the message for files and pages, if the full one has names that nobody typed.
    """

    redacted: str | None = None


class InputError(ClaireError):
    """A file or an option cannot be used. Commands exit with status 2."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the run after a checkpoint was saved. Commands exit with status 75.

    It is no `Exception`, so that a loop which skips failed pairs ends too.
    """


class Terminated(Interrupted, ClaireError):
    """The signal was no Ctrl-C but, say, a scheduler's. Handlers of ClaireError see this one."""
