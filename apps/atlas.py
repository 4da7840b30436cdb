"""`python -m apps.atlas` is `claire atlas`."""

import sys

from claire_mpi.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["atlas", *sys.argv[1:]]))
