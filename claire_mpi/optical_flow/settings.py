"""The options of optical flow, and their presets."""

from dataclasses import dataclass
from typing import Any

from claire_mpi.options import PRECISIONS, option

FLUIDS = ("mass-flow", "constant-density")
SOLVERS = ("wave", *FLUIDS, "gradient-descent", "linearized")
FORMATS = ("flo", "nii.gz", "nii", "png", "json")


@dataclass(frozen=True)
class FlowSettings:
    solver: str = option("wave", "how the energy is minimised", choices=SOLVERS)
    alpha: float = option(0.03, "weight of smoothness", minimum=1e-6, maximum=1e6)
    penalty: str = option(
        "robust", "robust lets the flow jump and ignores outliers", choices=("robust", "quadratic")
    )
    lighting: bool = option(True, "compare local contrast, so that the lighting may change")
    median: bool = option(True, "filter the flow by medians between warps")
    levels: int | None = option(None, "the most levels of the pyramid (default: all)", minimum=1)
    boundary: str = option("edge", "what lies beyond the image", choices=("edge", "periodic"))
    literal: bool = option(
        False, "take the paper's steps as printed, without their safeguards; for comparisons"
    )
    tolerance: float = option(
        0.02, "the change of flow, in pixels, or fraction of energy that ends a level", above=0
    )
    max_iterations: int = option(2000, "the most steps on one level", minimum=1)
    precision: str = option("single", "the floating-point precision", choices=PRECISIONS)


PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"alpha": 0.04, "penalty": "quadratic", "lighting": False, "median": False},
}
