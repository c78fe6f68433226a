"""A picture of a fit's checks: each one's likely effect on the estimate, and its evidence."""

import textwrap
from typing import Any

import numpy as np

from jaxsurv._exceptions import DataError
from jaxsurv._results.model import FittedModel
from jaxsurv._results.plots.canvas import NAIVE, axes_or_new, colour, literal

_STYLES = {"failed": (colour(1), "X"), "allowed for": (colour(0), "s"), "passed": (NAIVE, "o")}


def plot_checks(fit: FittedModel, axes: Any) -> Any:
    checks = fit.checks
    if checks.empty:
        raise DataError(
            f"These data can test no assumption of the method {fit.method!r}, so there is nothing "
            "to plot."
        )
    axes = axes_or_new(axes, 9.0, 1.5 + 0.45 * len(checks))
    effects = checks["effect"].to_numpy() / fit.se[checks["term"]].to_numpy()
    for status, (shade, marker) in _STYLES.items():
        if len(rows := np.flatnonzero(checks["status"] == status)):
            axes.hlines(rows, 0, effects[rows], shade)
            axes.plot(effects[rows], rows, marker, color=shade, label=status)
    axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    reach = 1.1 * max(1.0, np.nanmax(np.abs(effects)))
    axes.set(xlim=(-reach, reach), ylim=(len(checks) - 0.5, -0.5))
    axes.set_xlabel("likely bias of the most affected term, in standard errors")
    left = [
        textwrap.fill(literal(f"{row.method}: " * (row.method != fit.method) + row.assumption), 48)
        for row in checks.itertuples()
    ]
    right = [
        f"{literal(row.term)}, " + ("p < 0.001" if row.p_value < 1e-3 else f"p = {row.p_value:.2g}")
        for row in checks.itertuples()
    ]
    axes.set_yticks(range(len(checks)), left, fontsize="small")
    beside = axes.secondary_yaxis("right")
    beside.set_yticks(range(len(checks)), right, fontsize="small")
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return axes.figure
