"""The options, the presets, and the choice of method. Imports without NumPy or MPI."""

from claire_mpi.registration.method.choice import Method, choose, resolve
from claire_mpi.registration.method.options import (
    ADAPTATIONS,
    COMMON,
    DISTANCES,
    IMAGES,
    REGULARIZERS,
    STARTS,
    Settings,
)
from claire_mpi.registration.method.presets import PRESETS
from claire_mpi.registration.method.statistics import PairStatistics

__all__ = [
    "ADAPTATIONS",
    "COMMON",
    "DISTANCES",
    "IMAGES",
    "PRESETS",
    "REGULARIZERS",
    "STARTS",
    "Method",
    "PairStatistics",
    "Settings",
    "choose",
    "resolve",
]
