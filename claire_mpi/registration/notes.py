"""The metadata that are stored beside a run's map: its summary, grids and input paths."""

from dataclasses import fields
from typing import Any

from claire_mpi import __version__
from claire_mpi.io.locations import located
from claire_mpi.io.sources import is_path, name_of
from claire_mpi.progress import Progress
from claire_mpi.registration.method import IMAGES, Method, Settings
from claire_mpi.registration.quality.verdict import verdict, warnings
from claire_mpi.registration.run import Solution
from claire_mpi.registration.saving import Inputs


def plain(settings: Settings) -> dict[str, Any]:
    """Return the settings as JSON can hold them, with each image or map replaced by its name."""

    def named(value: Any) -> Any:
        if isinstance(value, tuple):
            return [named(item) for item in value]
        return None if value is None else name_of(value, "in memory")

    values = {field.name: getattr(settings, field.name) for field in fields(Settings)}
    values = {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}
    return values | {name: named(getattr(settings, name)) for name in (*IMAGES, "initial")}


def judged(solution: Solution, method: Method, progress: Progress) -> dict[str, Any]:
    """Return the contents of summary.json but for the run's costs, and print its warnings.

    `method` is the one that was asked for, without what the images then decided.
    """
    asked, summary = plain(method), solution.summary
    reasons = warnings(summary, solution.method)
    for reason in reasons:
        progress.warn(reason)
    return {
        "verdict": verdict(summary, reasons),
        "trusted": not reasons,
        "warnings": progress.warnings,
        **summary.plain(),
        "options": {name: value for name, value in asked.items() if name in method.given},
        "settings": asked | {"distance": summary.distance},
        "format_version": 1,
        "claire_mpi_version": __version__,
    }


def about(inputs: Inputs) -> dict[str, Any]:
    """Return the grids and the paths of the main pair."""
    paths = (located(source) if is_path(source) else None for source in inputs.sources)
    return {
        "fixed": inputs.fixed.geometry.to_dict(),
        "moving": inputs.moving.geometry.to_dict(),
        "files": dict(zip(("fixed", "moving"), paths, strict=False)),
    }
