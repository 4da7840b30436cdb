"""The presets."""

from typing import Any

PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "fast": {
        "max_voxels": 1e6,
        "max_coarsening": 3.0,
        "tolerance": 5e-2,
        "objective_tolerance": 3e-3,
    },
    "accurate": {"max_voxels": 8e6, "beta": 3e-4, "beta_div": 6e-6, "objective_tolerance": 7e-4},
    "claire": {
        "initial": "none",
        "distance": "ssd",
        "time_intervals": 1,
        "adapt": ("none",),
        "beta": 1e-2,
        "beta_div": 1e-4,
        "det_bound": 0.0,
        "domain": "periodic",
        "clip": 0.0,
        "smoothing": 1.0,
        "max_coarsening": 1.0,
        "velocity_spacing": 1.0,
        "transported": "image",
        "time_steps": 4,
        "interpolation": "cubic",
        "continuation": ("none",),
        "solver": "gauss-newton",
        "tolerance": 5e-2,
        "absolute_tolerance": 1e-6,
        "objective_tolerance": 0.0,
        "max_iterations": 50,
        "gradient_norm": "paper",
        "max_krylov_iterations": 100,
        "preconditioner": "two-level",
        "spectral_shift": 0.0,
    },
}
