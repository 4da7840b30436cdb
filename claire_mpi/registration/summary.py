"""The figures of a run, and its verdict."""

from collections.abc import Mapping
from typing import Any

from claire_mpi.registration.solve.continuation import Record
from claire_mpi.text import counted

COUNTERS = ("iterations", "gradients", "hessian_products", "coarse_hessian_products", "pde_solves")


def solver_figures(record: Record, unaligned_mismatch: float) -> dict[str, Any]:
    figures = record.figures
    before = max(figures["initial_mismatch"], unaligned_mismatch)
    return {
        **{name: figures[name] for name in ("converged", "stop_reason", "objective")},
        "relative_mismatch": max(figures["mismatch"], 0) / before if before > 1e-7 else 0.0,
        **{name: record.work[name] for name in COUNTERS},
        "beta": figures["beta"],
    }


def verdict(summary: Mapping[str, Any], reasons: list[str]) -> str:
    if reasons:
        return "Check this result: " + "; ".join(reason.split(";")[0] for reason in reasons) + "."
    if summary["converged"] and summary["iterations"]:
        return "The solver converged, the images agree, and the map has no folds."
    return "The images agree, and the map has no folds."


def closing_lines(summary: Mapping[str, Any]) -> list[str]:
    spent = {name: seconds for name, seconds in summary["time"].items() if seconds >= 0.05}
    ranks = counted(summary["ranks"], "rank")
    return [
        summary["verdict"],
        f"  mismatch     {summary['relative_mismatch']:.4f} of the initial one,"
        f" after {summary['iterations']} iterations",
        (
            "  agreement    {agreement:.2f}; {smooth_agreement:.2f} under the smoothed map,"
            " and {chance_agreement:.2f} by chance"
        ).format(**summary["evidence"]),
        f"  determinant  {summary['det_min']:.3g} to {summary['det_max']:.3g}",
        f"  time         {summary['seconds']:.1f} s on {ranks},"
        f" at most {summary['peak_mb_per_rank']:.0f} MB each",
        "               "
        + ", ".join(f"{name} {spent[name]:.1f}" for name in sorted(spent, key=lambda n: -spent[n])),
    ]
