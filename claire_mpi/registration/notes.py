"""What is kept beside a run's map: its summary, grids, files and history."""

from collections.abc import Collection
from typing import Any

from claire_mpi import __version__
from claire_mpi.io.locations import located
from claire_mpi.io.sources import is_path, name_of
from claire_mpi.progress import Progress
from claire_mpi.registration import summary as summaries
from claire_mpi.registration.method import IMAGES, Settings, with_choices
from claire_mpi.registration.quality.verdict import doubts
from claire_mpi.registration.run import Solution
from claire_mpi.registration.saving import Inputs


def plain(settings: Settings) -> dict[str, Any]:
    """The settings as JSON can hold them, with each image or map replaced by its name."""

    def named(value: Any) -> Any:
        if isinstance(value, tuple):
            return [named(item) for item in value]
        return None if value is None else name_of(value, "in memory")

    values = {name: list(v) if isinstance(v, tuple) else v for name, v in vars(settings).items()}
    return values | {name: named(getattr(settings, name)) for name in (*IMAGES, "initial")}


def judged(
    solution: Solution, settings: Settings, chosen: Collection[str], progress: Progress
) -> dict[str, Any]:
    """The summary, but for how the run went. Each doubt becomes a warning."""
    asked, figures = plain(settings), solution.figures
    reasons = doubts(figures, with_choices(settings, figures["choices"]))
    for doubt in reasons:
        progress.warn(doubt)
    return {
        "verdict": summaries.verdict(figures, reasons),
        "trusted": not reasons,
        "warnings": progress.warnings,
        **figures,
        "options": {name: value for name, value in asked.items() if name in chosen},
        "settings": asked | {"distance": figures["distance"]},
        "format_version": 1,
        "claire_mpi_version": __version__,
    }


def about(inputs: Inputs) -> dict[str, Any]:
    paths = (located(source) if is_path(source) else None for source in inputs.sources)
    return {
        "fixed": inputs.fixed.geometry.to_dict(),
        "moving": inputs.moving.geometry.to_dict(),
        "files": dict(zip(("fixed", "moving"), paths, strict=False)),
    }
