"""Compares the settings of a saved run with the present ones. Imports without NumPy or MPI.

A default that a later release has changed does not count as a change by the user.
"""

from collections.abc import Collection, Mapping
from typing import Any

from claire_mpi.registration.method import IMAGES, Settings

FREE = (*IMAGES, "process_grid")
"""These options may differ: images are compared by content, and the ranks do not matter."""

# Version 1 did not note which options were set, so these are the values that it gave unasked.
_FIRST: dict[str, Any] = {
    "distance": "lncc",
    "window_radius": 2,
    "beta": 5e-4,
    "beta_div": 1e-5,
    "det_bound": 0.01,
    "clip": 1e-3,
    "smoothing": 0.0,
    "max_voxels": 3e6,
    "max_coarsening": 2.0,
    "velocity_spacing": 2.0,
    "continuation": ["grid", "beta"],
    "tolerance": 1e-2,
    "objective_tolerance": 1e-3,
    "max_iterations": 100,
    "max_krylov_iterations": 10,
    "spectral_shift": 0.4,
}
_FIRST_PRESETS = {
    "default": _FIRST,
    "fast": _FIRST
    | {"max_voxels": 1e6, "max_coarsening": 3.0, "tolerance": 5e-2, "objective_tolerance": 3e-3},
    "accurate": _FIRST
    | {"max_voxels": 8e6, "beta": 3e-4, "beta_div": 4e-6, "objective_tolerance": 7e-4},
}


def differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Return the settings that both identities have, but with different values."""
    old, new = before["settings"], now["settings"]
    return [name for name in old if name in new and old[name] != new[name]]


def changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Return the differences that come from an option that the user set in either run."""
    asked = {*now["chosen"], *_chosen(before)}
    added = [name for name in now["chosen"] if name not in before["settings"]]
    defaults = {name: getattr(Settings, name) for name in added}
    defaults = {name: list(v) if isinstance(v, tuple) else v for name, v in defaults.items()}
    changed = [name for name in differences(before, now) if name in asked]
    return changed + [name for name in added if now["settings"][name] != defaults[name]]


def _chosen(identity: Mapping[str, Any]) -> Collection[str]:
    if "chosen" in identity:
        return list(identity["chosen"])
    unasked = _FIRST_PRESETS.get(identity["settings"]["preset"], {})
    # The time steps followed from the image's size.
    values = {name: value for name, value in identity["settings"].items() if name != "time_steps"}
    return [name for name, value in values.items() if unasked.get(name, ...) != value]
