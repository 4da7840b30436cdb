"""The presets. Each is a whole table, so that a change to one cannot change another."""

from dataclasses import fields
from typing import Any

from claire_mpi.registration.method.options import OF_THE_JOB, Settings

DEFAULT: dict[str, Any] = {
    field.name: field.default for field in fields(Settings) if field.name not in OF_THE_JOB
}

PAPER: dict[str, Any] = {
    "initial": "none",
    "transform": "deformable",
    "distance": "ssd",
    "window_radius": 2,
    "symmetric": False,
    "time_intervals": 1,
    "adapt": ("none",),
    "regularizer": "h1-div",
    "beta": 1e-2,
    "beta_div": 1e-4,
    "gamma": 1.0,
    "model": "advection",
    "det_bound": 0.0,
    "domain": "periodic",
    "clip": 0.0,
    "rescale": True,
    "smoothing": 1.0,
    "max_voxels": 3e6,
    "max_coarsening": 1.0,
    "velocity_spacing": 1.0,
    "transported": "image",
    "time_steps": 4,
    "interpolation": "cubic",
    "precision": "single",
    "continuation": ("none",),
    "search_beta": "none",
    "solver": "gauss-newton",
    "tolerance": 5e-2,
    "absolute_tolerance": 1e-6,
    "objective_tolerance": 0.0,
    "max_iterations": 50,
    "gradient_norm": "paper",
    "window": 10,
    "accelerated_steps": 1,
    "plain_steps": None,
    "krylov": "cg",
    "forcing": "superlinear",
    "krylov_tolerance": 0.1,
    "max_krylov_iterations": 100,
    "preconditioner": "two-level",
    "spectral_shift": 0.0,
    "inner_solver": "cg",
    "inner_tolerance": 0.5,
    "chebyshev_steps": 10,
}
"""The method of Mang et al. (2019). It takes nothing from the default."""

_FAST = {"max_voxels": 1e6, "max_coarsening": 3.0, "tolerance": 5e-2, "objective_tolerance": 3e-3}
_ACCURATE = {"max_voxels": 8e6, "beta": 3e-4, "beta_div": 6e-6, "objective_tolerance": 7e-4}
_LONGITUDINAL = {
    "initial": "rigid",
    "distance": "lncc",
    "symmetric": True,
    "adapt": ("apertures", "blur", "shading", "noise", "slices"),
    # First-order penalties understate a change of volume; this one lets a uniform change go free.
    "regularizer": "h2",
    "beta": 2e-4,
    "velocity_spacing": 4.0,
    "tolerance": 2e-3,
    "objective_tolerance": 2e-4,
    "max_iterations": 300,
}

PRESETS: dict[str, dict[str, Any]] = {
    "default": DEFAULT,
    "fast": DEFAULT | _FAST,
    "accurate": DEFAULT | _ACCURATE,
    "longitudinal": DEFAULT | _LONGITUDINAL,
    "claire": PAPER,
}
