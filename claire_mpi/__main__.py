"""`python -m claire_mpi` is the `claire` command."""

from claire_mpi.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
