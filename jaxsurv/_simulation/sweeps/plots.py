"""One measure of a sweep against one value of its grid."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._engine.settings import require_choice
from jaxsurv._exceptions import DataError
from jaxsurv._results.plots.canvas import colour, literal, new_figure, tidy

_MOST_PANELS = 48


def plot_sweep(
    summary: pd.DataFrame, cells: pd.DataFrame, measure: str, x: str | None, term: str, level: float
) -> Any:
    """Bars reach two Monte Carlo errors; a hollow point has failed replicates."""
    summary = summary[summary["term"] == term]
    if x is not None:
        require_choice("x", x, list(cells))
    elif len(cells.columns):
        x = cells.nunique().idxmax()
    # A value that never changes, or that moves with x, needs no panels.
    others = [
        name for name in cells if x and cells.groupby(x, dropna=False)[name].nunique().max() > 1
    ]
    panels = list(summary.groupby(others, sort=False, dropna=False)) if others else [((), summary)]
    if len(panels) > _MOST_PANELS:
        raise DataError(f"The plot would have {len(panels)} panels. Draw a part of summary().")
    across = min(len(panels), 3 if len(panels) != 4 else 2)
    down = math.ceil(len(panels) / across)
    figure = new_figure(max(6.4, 3.2 * across), 1.6 + 2.5 * down)
    grid = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    for axes, (values, part) in zip(grid, panels, strict=False):
        _panel(tidy(axes), part, measure, x)
        if measure in ("bias", "coverage"):
            axes.axhline(
                level if measure == "coverage" else 0, color="0.6", linewidth=0.8, zorder=0
            )
        title = ", ".join(f"{name} {value}" for name, value in zip(others, values, strict=True))
        axes.set_title(literal(title), fontsize="small", wrap=True)
    for axes in grid[len(panels) :]:
        axes.remove()
    hollow = " (hollow: some replicates failed)" if summary["failed"].any() else ""
    figure.supylabel(literal(f"{measure.replace('_', ' ')} of {term}"), fontsize="medium")
    figure.supxlabel(literal(f"{x or ''}{hollow}"), fontsize="medium")
    entries = grid[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _panel(axes: Any, part: pd.DataFrame, measure: str, x: str | None) -> None:
    values = part[x] if x else pd.Series("", part.index)
    if values.dtype.kind in "iuf":
        places, ticks = values.to_numpy(float), np.unique(values)
        gap = np.ptp(ticks) or abs(ticks[0]) or 1
        axes.set_xlim(ticks[0] - gap / 10, ticks[-1] + gap / 10)
    else:
        places, labels = pd.factorize(values.astype(str))
        axes.set_xticks(range(len(labels)), map(literal, labels))
        axes.set_xlim(-0.5, len(labels) - 0.5)
        gap = len(labels)
    groups = (
        part.assign(place=places)
        .sort_values("place", kind="stable")
        .groupby("estimator", sort=False)
    )
    for index, (label, rows) in enumerate(groups):
        # Side by side, so that equal results do not hide each other.
        shifted = rows["place"] + gap * 0.015 * (index - (len(groups) - 1) / 2)
        style = {"color": colour(index), "marker": "o", "markersize": 4}
        bars = 2 * rows[f"{measure}_mc_se"]
        axes.errorbar(shifted, rows[measure], bars, label=literal(label), linewidth=1.2, **style)
        failed = rows["failed"] > 0
        axes.plot(
            shifted[failed], rows[measure][failed], linestyle="", mfc="white", zorder=3, **style
        )
