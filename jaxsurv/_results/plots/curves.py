"""Survival curves with bands, and log cumulative hazards."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.messages import plain
from jaxsurv._exceptions import DataError
from jaxsurv._results.plots.canvas import colour, literal

KINDS = ("survival", "log-cumulative-hazard")
MOST_CURVES = 14


def refuse_crowd(count: int) -> None:
    if not 0 < count <= MOST_CURVES:
        raise DataError(f"A plot can show 1 to {MOST_CURVES} curves, not {count:,}. Choose rows.")


def band_note(kind: str, level: float) -> str:
    return f", with {100 * level:g}% bands" if kind == "survival" else ""


def name_row(table: pd.DataFrame, position: int) -> str:
    def shown(value: Any) -> Any:
        return f"{value:.4g}" if isinstance(value, float) else value

    return ", ".join(f"{name} = {shown(plain(table[name].iloc[position]))}" for name in table)


def draw_curve(
    axes: Any,
    kind: str,
    table: pd.DataFrame,
    index: int,
    label: str,
    *,
    is_step: bool,
    is_naive: bool = False,
) -> None:
    """`table` has the columns of `Fit.predict`. A naive curve is dashed, with a fainter band."""
    style = {
        "color": colour(index),
        "linestyle": "--" if is_naive else "-" if index < MOST_CURVES / 2 else "-.",
        "linewidth": 1.1 if is_naive else 1.6,
        "drawstyle": "steps-post" if is_step else "default",
        "label": literal(label) or None,
    }
    time = table["time"].to_numpy()
    if kind != "survival":
        hazard = table["cumulative_hazard"].to_numpy()
        usable = (hazard > 0) & np.isfinite(hazard) & (time.dtype.kind != "f" or time > 0)
        axes.plot(time[usable], np.log(hazard[usable]), **style)
        if time.dtype.kind == "f":
            axes.set_xscale("log")
        return
    time = np.append(min(time[0], 0.0) if time.dtype.kind == "f" else time[:1], time)
    curve, lower, upper = (
        np.append(1.0, table[f"survival{end}"]) for end in ("", "_lower", "_upper")
    )
    axes.plot(time, curve, **style)
    shade = {"color": colour(index), "alpha": 0.07 if is_naive else 0.18, "linewidth": 0}
    axes.fill_between(time, lower, upper, step="post" if is_step else None, **shade)


def finish(axes: Any, kind: str) -> Any:
    axes.set(xlabel="time", ylabel="survival" if kind == "survival" else "log cumulative hazard")
    if kind == "survival":
        axes.set_ylim(0, 1.02)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize="small", loc="best")
    return axes.figure
