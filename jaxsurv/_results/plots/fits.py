"""Pictures of a fit, with the naive fit beside it."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.tables import as_table, select
from jaxsurv._engine.hazards import SmoothHazard
from jaxsurv._engine.settings import require_choice
from jaxsurv._exceptions import DataError
from jaxsurv._results.model import FittedModel
from jaxsurv._results.plots import curves
from jaxsurv._results.plots.canvas import NAIVE, axes_or_new, colour, literal
from jaxsurv._results.plots.checks import plot_checks

KINDS = ("forest", *curves.KINDS, "simex", "checks")
_MOST_TERMS = 100
_MOST_TIMES = 2000


def plot_fit(fit: FittedModel, kind: str, new: Any, level: float, axes: Any) -> Any:
    require_choice("kind", kind, KINDS)
    if not fit.converged:
        raise DataError("The fit did not converge, so there is nothing to plot.")
    if kind in curves.KINDS:
        return _curves(fit, kind, new, level, axes)
    if new is not None:
        raise DataError(f"A {kind} plot takes no new rows. They are for 'survival'.")
    if kind == "checks":
        return plot_checks(fit, axes)
    return _forest(fit, level, axes) if kind == "forest" else _simex(fit, level, axes)


def _with_naive(fit: FittedModel) -> list[FittedModel]:
    return [fit, fit.naive] if fit.naive is not fit and fit.naive.converged else [fit]


def _forest(fit: FittedModel, level: float, axes: Any) -> Any:
    from matplotlib import ticker

    count, fits = len(fit.coef), _with_naive(fit)
    if not 0 < count <= _MOST_TERMS:
        raise DataError(f"A forest plot shows 1 to {_MOST_TERMS} coefficients, not {count:,}.")
    axes = axes_or_new(axes, height=1.4 + 0.42 * count)
    ratios = fit._predictor.relative_risk == "exp"
    for index, shown in enumerate(fits):
        values = pd.concat([shown.coef, shown.conf_int(level)], axis=1).to_numpy().T
        point, lower, upper = np.exp(values.clip(-200, 200)) if ratios else values
        axes.errorbar(
            point,
            np.arange(count) + 0.3 * (index - (len(fits) - 1) / 2),
            xerr=[point - lower, upper - point],
            fmt="s" if index else "o",
            markersize=4.5,
            color=NAIVE if index else colour(0),
            label="naive" if index else literal(fit.method),
        )
    axes.axvline(float(ratios), color="0.6", linewidth=0.8, zorder=0)
    axes.set_yticks(range(count), map(literal, fit.coef.index))
    axes.set_ylim(count - 0.5, -0.5)
    axes.set_xlabel(f"{'hazard ratio' if ratios else 'coefficient'}, {100 * level:g}% interval")
    if ratios:
        axes.set_xscale("log")
        decades = np.ptp(np.log10(axes.get_xlim()))
        marks = ticker.LogLocator(subs=(1, 2, 3, 5) if decades < 2.5 else (1,))
        axes.xaxis.set_major_locator(marks if decades > 0.7 else ticker.MaxNLocator(7))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_locator(ticker.NullLocator())
    if len(fits) > 1:
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return axes.figure


def _curves(fit: FittedModel, kind: str, new: Any, level: float, axes: Any) -> Any:
    predictor, fits = fit._predictor, _with_naive(fit)
    predictor.refuse_time_terms()
    columns = predictor.design.formula.right_columns
    if new is None and columns:
        raise DataError("The curves depend on the covariates. Give a row for each curve as new.")
    new = pd.DataFrame(index=[0]) if new is None else as_table(new)
    curves.refuse_crowd(len(new))
    values, strata = select(new, columns, "the new data"), predictor.read_rows(new)[3]
    differing = values.loc[:, values.nunique() > 1]
    axes = axes_or_new(axes)
    for index, stratum in enumerate(strata):
        for shown in fits:
            hazard = shown._predictor.baseline.hazard
            times, is_step = hazard.natural_times(stratum), not isinstance(hazard, SmoothHazard)
            times = times[times >= 0]
            if len(times) == 0:
                raise DataError("A row of the new data is in a stratum that has no events.")
            if not is_step:
                first = max(np.quantile(times, 0.02), times[-1] / 1e4)
                even = np.linspace(0, times[-1], 200 * (kind == "survival"))
                times = np.union1d(np.geomspace(first, times[-1], 200), even)
            times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).astype(int))]
            table = shown.predict(new.iloc[[index]], shown._as_times(times), level=level)
            label = curves.name_row(differing, index) if shown is fit else ""
            curves.draw_curve(
                axes, kind, table, index, label, is_step=is_step, is_naive=shown is not fit
            )
    title = f"{fit.method} (solid) and naive (dashed)" if len(fits) > 1 else "Predicted"
    axes.set_title(literal(title + curves.band_note(kind, level)), fontsize="medium")
    return curves.finish(axes, kind)


def _simex(fit: FittedModel, level: float, axes: Any) -> Any:
    """The coefficients that move by over a tenth of a standard error, or else the furthest."""
    if "simex_points" not in fit.details:
        raise DataError(f"This plot is for method='simex', not {fit.method!r}.")
    points, curve, limits = (
        fit.details["simex_points"],
        fit.details["simex_curve"],
        fit.conf_int(level),
    )
    moved = ((fit.coef - points.iloc[0]).abs() / fit.se).sort_values(ascending=False)
    axes = axes_or_new(axes)
    for index, name in enumerate(moved.index[: np.clip((moved > 0.1).sum(), 1, 7)]):
        style = {"color": colour(index)}
        axes.plot(curve.loc[0:, name], label=literal(name), **style)
        axes.plot(curve.loc[: curve.index[curve.index >= 0][0], name], "--", **style)
        axes.plot(points[name], "o", markersize=5, **style)
        margin = np.ptp(limits.loc[name].to_numpy()) / 2
        axes.errorbar(-1, fit.coef[name], margin, fmt="D", capsize=3, **style)
    axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    axes.set(xlabel="added error, in multiples of the recorded (0 is naive)", ylabel="coefficient")
    axes.set_title(f"SIMEX extrapolation, with {100 * level:g}% intervals", fontsize="medium")
    axes.legend(frameon=False, fontsize="small")
    return axes.figure
