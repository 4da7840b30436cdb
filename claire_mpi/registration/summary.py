"""The figures of a run, which summary.json holds under the same names."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from claire_mpi.registration.affine.alignment import Motion
from claire_mpi.text import counted

COUNTERS = ("iterations", "gradients", "hessian_products", "coarse_hessian_products", "pde_solves")


@dataclass(frozen=True)
class Evidence:
    """Local correlations on the thumbnails, and how much of each image is compared."""

    start_agreement: float
    agreement: float
    smooth_agreement: float
    chance_agreement: float
    block_agreement: float
    fixed_compared: float
    moving_compared: float
    search_agreement: float | None = None
    """That under a fresh search, if the user has constrained the first alignment."""
    search_gap: float | None = None
    """How far that search ends from the map, over the mean side."""


@dataclass(frozen=True)
class Region:
    """A connected part of the fixed image, as a `fraction` of what has texture."""

    fraction: float
    center_mm: list[float]
    place: str
    """Where it lies, in words."""


@dataclass(frozen=True)
class Summary:
    converged: bool
    stop_reason: str
    objective: float
    relative_mismatch: float
    iterations: int
    gradients: int
    hessian_products: int
    coarse_hessian_products: int
    pde_solves: int
    beta: float | None
    relative_gradient: float | None
    distance: str
    time_intervals: int
    choices: dict[str, Any]
    det_min: float
    det_max: float
    folded_voxels: int
    velocity_scale: float
    """Below 1 if the whole velocity had to shrink to keep the determinant within its bound."""
    motion: Motion
    evidence: Evidence
    confirmed: float
    contradicted: float
    worst_region: Region | None
    landmark_errors_mm: list[float] | None
    landmark_errors_voxels: list[float] | None

    def plain(self) -> dict[str, Any]:
        """Return the figures as JSON holds them. Those that do not apply are left out."""
        values = asdict(self)
        for part in values, values["evidence"]:
            for name in [name for name in part if name.startswith(("landmark_", "search_"))]:
                if part[name] is None:
                    del part[name]
        return values


def closing_lines(summary: Mapping[str, Any]) -> list[str]:
    """Return what a finished run prints, from the contents of summary.json."""
    motion = summary["motion"]
    distance = sum(part**2 for part in motion["shift_mm"]) ** 0.5
    lines = [
        summary["verdict"],
        f"  confirmed    {summary['confirmed']:.0%} of the textured image;"
        f" {summary['contradicted']:.0%} is contradicted",
        f"  alignment    rotation {motion['turn_degrees']:.1f} degrees,"
        f" translation {distance:.3g} mm, scale {motion['scale']:.2f}",
    ]
    if summary["time_intervals"]:
        lines.append(f"  determinant  {summary['det_min']:.3g} to {summary['det_max']:.3g}")
    lines.append(
        f"  time         {summary['seconds']:.1f} s on {counted(summary['ranks'], 'rank')},"
        f" at most {summary['peak_mb_per_rank']:.0f} MB each"
    )
    return lines
