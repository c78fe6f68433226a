"""Each cause's risk over time, with a band, and any naive curve dashed beside it."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.messages import plain
from jaxsurv._results.plots.canvas import NAIVE, axes_or_new, colour, literal
from jaxsurv._results.plots.curves import name_row, refuse_crowd


def plot_incidence(
    table: pd.DataFrame, name: str, group: np.ndarray, groups: pd.DataFrame, title: str, axes: Any
) -> Any:
    """`table` has the curve `name` and its limits, for each `cause` and each row of `groups`."""
    curves = table.groupby([table["cause"].to_numpy(), group], sort=False)
    refuse_crowd(len(curves))
    axes = axes_or_new(axes)
    for index, ((cause, place), curve) in enumerate(curves):
        label = ", ".join(filter(None, [f"cause {plain(cause)}", name_row(groups, place)]))
        time = np.append(min(curve["time"].iloc[0], 0.0), curve["time"])
        value, lower, upper = (
            np.append(0.0, curve[name + end]) for end in ("", "_lower", "_upper")
        )
        style = {"color": colour(index), "drawstyle": "steps-post"}
        axes.plot(time, value, "-" if index < 7 else "-.", label=literal(label), **style)
        axes.fill_between(time, lower, upper, step="post", color=colour(index), alpha=0.15, lw=0)
        if f"naive_{name}" in curve:
            axes.plot(time, np.append(0.0, curve[f"naive_{name}"]), "--", linewidth=1.0, **style)
    if f"naive_{name}" in table:
        axes.plot([], [], "--", color=NAIVE, linewidth=1.0, label="naive")
    axes.set(xlabel="time", ylabel="cumulative incidence", ylim=(0, None))
    axes.set_title(title, fontsize="medium")
    axes.legend(frameon=False, fontsize="small", loc="upper left")
    return axes.figure
