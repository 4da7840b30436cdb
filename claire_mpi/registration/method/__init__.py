"""The options, the presets, and the choice of method. Imports without NumPy or MPI."""

from claire_mpi.registration.method.choice import resolve, with_choices
from claire_mpi.registration.method.options import (
    ADAPTATIONS,
    DISTANCES,
    IMAGES,
    REGULARIZERS,
    STARTS,
    Settings,
)
from claire_mpi.registration.method.presets import PRESETS

__all__ = [
    "ADAPTATIONS",
    "DISTANCES",
    "IMAGES",
    "PRESETS",
    "REGULARIZERS",
    "STARTS",
    "Settings",
    "resolve",
    "with_choices",
]
