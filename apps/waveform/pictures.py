"""Pictures of recovered models and of convergence."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from apps.waveform.inversion import Record
from apps.waveform.survey import Array, Survey

_CURVES = {
    "model_error": "relative model error",
    "relative_gradient_norm": "relative gradient norm",
    "objective": "objective",
}


def draw(
    survey: Survey,
    truth: Array,
    models: Mapping[str, Array],
    records: Mapping[str, Sequence[Record]],
) -> Figure:
    """The true model under the layout, each solver's model, and their curves below."""
    panels = 1 + len(models)
    figure = Figure(figsize=(max(9.0, 2.2 * panels), 6), layout="constrained")
    rows = figure.add_gridspec(2, 1)
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    axes = top.subplots(1, panels, sharey=True)
    limit = 100 * np.abs(truth).max() or 1
    style: dict[str, Any] = {"origin": "lower", "cmap": "RdBu", "vmin": -limit, "vmax": limit}
    width, height = survey.extent
    for axis, (name, model) in zip(axes, {"truth": truth, **models}.items(), strict=True):
        image = axis.imshow(100 * model, extent=(0, width, 0, height), **style)
        axis.set(title=name, xlabel="x (km)")
    axes[0].set_ylabel("y (km)")
    axes[0].plot(*survey.receivers.T, "k.", markersize=2)
    axes[0].plot(*survey.sources.T, "*", color="gold", markeredgecolor="k", markersize=9)
    top.colorbar(image, ax=axes, label="change of speed (%)", shrink=0.7)

    axes = bottom.subplots(1, len(_CURVES))
    for axis, (field, label) in zip(axes, _CURVES.items(), strict=True):
        for name, curve in records.items():
            values = [getattr(record, field) for record in curve]
            axis.plot([record.pde_solves for record in curve], values, ".-", ms=3, label=name)
        logarithmic = field != "model_error" and min(values) > 0
        axis.set(xlabel="PDE solves", ylabel=label, yscale="log" if logarithmic else "linear")
    axes[0].legend(frameon=False)
    return figure
