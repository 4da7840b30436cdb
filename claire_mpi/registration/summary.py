"""The figures of a run, and whether to trust its result."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from claire_mpi.io.sources import name_of
from claire_mpi.kernels.library import Array
from claire_mpi.registration.settings import STARTS, Settings
from claire_mpi.registration.solve.continuation import Record
from claire_mpi.text import counted

COUNTERS = ("iterations", "gradients", "hessian_products", "coarse_hessian_products", "pde_solves")
INPUT_OPTIONS = ("fixed_mask", "moving_mask", "channel", "warm_start")


def plain_settings(settings: Settings) -> dict[str, Any]:
    """The settings with each image replaced by its name."""
    plain = {name: list(v) if isinstance(v, tuple) else v for name, v in vars(settings).items()}
    for name in ("fixed_mask", "moving_mask", "warm_start"):
        plain[name] = None if plain[name] is None else name_of(plain[name], "in memory")
    plain["channel"] = [[name_of(s, "in memory") for s in pair] for pair in settings.channel]
    return plain


def solver_figures(record: Record, unaligned_mismatch: float) -> dict[str, Any]:
    figures = record.figures
    before = max(figures["initial_mismatch"], unaligned_mismatch)
    return {
        **{name: figures[name] for name in ("converged", "stop_reason", "objective")},
        "relative_mismatch": max(figures["mismatch"], 0) / before if before > 1e-7 else 0.0,
        **{name: record.work[name] for name in COUNTERS},
        "beta": figures["beta"],
    }


def doubts(summary: Mapping[str, Any], affine: Array, settings: Settings) -> Iterator[str]:
    """Reasons to look at the result before using it."""
    if summary["folded_voxels"]:
        yield (
            f"the map folds at {summary['folded_voxels']:,} voxels;"
            " raise --beta, or set a --det-bound"
        )
    if not summary["converged"]:
        yield f"the solver stopped before it converged ({summary['stop_reason']})"
    # A ratio of entropies stays near 1, however good the match.
    if summary["relative_mismatch"] > (0.95 if settings.distance == "mi" else 0.9):
        yield (
            "the images match hardly better than before;"
            " either they were aligned already, or they do not show the same thing"
        )
    left, stretches, right = np.linalg.svd(affine[:3, :3])
    angle = np.degrees(np.arccos(np.clip((np.trace(left @ right) - 1) / 2, -1, 1)))
    if angle > 75 and settings.initial in STARTS and settings.warm_start is None:
        yield (
            f"the initial alignment turns by {angle:.0f} degrees; check the headers' orientations,"
            " as a mirror image would go unnoticed"
        )
    if stretches.max() > 2 or stretches.min() < 0.5:
        yield (
            f"the initial alignment scales lengths by {stretches.min():.2g} to"
            f" {stretches.max():.2g}; check the headers' voxel sizes, or try --initial rigid"
        )


def verdict(reasons: list[str]) -> str:
    if reasons:
        return "Check this result: " + "; ".join(reason.split(";")[0] for reason in reasons) + "."
    return "The solver converged, and the map has no folds."


def closing_lines(summary: Mapping[str, Any]) -> list[str]:
    spent = {name: seconds for name, seconds in summary["time"].items() if seconds >= 0.05}
    ranks = counted(summary["ranks"], "rank")
    return [
        summary["verdict"],
        f"  mismatch     {summary['relative_mismatch']:.4f} of the initial one,"
        f" after {summary['iterations']} iterations",
        f"  determinant  {summary['det_min']:.3g} to {summary['det_max']:.3g}",
        f"  time         {summary['seconds']:.1f} s on {ranks},"
        f" at most {summary['peak_mb_per_rank']:.0f} MB each",
        "               "
        + ", ".join(f"{name} {spent[name]:.1f}" for name in sorted(spent, key=lambda n: -spent[n])),
    ]
