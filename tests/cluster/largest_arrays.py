"""Run on several ranks: print the largest allocation of each step, as a share of a whole volume.

Memory is read at every call and return of a function, so an array shows as a jump of its peak.
"""

import json
import sys
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import h5py  # noqa: F401 (imports are slow while memory is watched)
import nibabel  # noqa: F401
import scipy.fft  # noqa: F401
import scipy.ndimage  # noqa: F401
from mpi4py import MPI

from claire_mpi import load, register
from claire_mpi.io import images
from claire_mpi.optimize import newton  # noqa: F401
from claire_mpi.registration.affine import motions
from claire_mpi.registration.images import thumbnails
from claire_mpi.report import planes

WORLD, FOLDER = MPI.COMM_WORLD, Path(sys.argv[1])
FIXED, MOVING, VOLUME = FOLDER / "fixed.nii", FOLDER / "moving.nii.gz", int(sys.argv[2])
# Rank 0 unpacks a stream in pieces of a fixed size, which these small images would not fill.
images._STREAM_VOXELS = VOLUME // 64
# The other rotations repeat the same arrays.
motions.rotations = lambda ndim, rotations=motions.rotations: rotations(ndim)[:1]
thumbnails.NODES[3] = 24  # they have a fixed size too, meant for far larger images
planes._STACK_PIXELS //= 8  # and so have the slices of the report
largest = {}


@contextmanager
def watching(step):
    most = held = 0

    def look(frame, event, argument):
        nonlocal most, held
        now, peak = tracemalloc.get_traced_memory()
        most, held = max(most, peak - held), now
        tracemalloc.reset_peak()

    # Watching is slow. The root reads and writes, and points crowd at the ends of the grid.
    if WORLD.rank in (0, WORLD.size // 2, WORLD.size - 1):
        tracemalloc.start()
        sys.setprofile(look)
    yield
    sys.setprofile(None)
    tracemalloc.stop()
    largest[step] = WORLD.allreduce(most, MPI.MAX) / VOLUME


brief = {"max_iterations": 1, "quiet": True, "checkpoint_interval": 0}
with watching("default preset"):
    register(FIXED, MOVING, FOLDER / "out", initial="rigid", **brief)
with watching("claire preset"):
    register(FIXED, FOLDER / "moving.nii", preset="claire", inner_tolerance=2, **brief)
with watching("apply"):
    result = load(FOLDER / "out")
    result.apply(MOVING, FOLDER / "moved.nii")
    result.apply(FIXED, FOLDER / "back.h5", inverse=True)
with watching("apply in memory"):
    result.apply(MOVING)
if WORLD.rank == 0:
    print(json.dumps(largest))
