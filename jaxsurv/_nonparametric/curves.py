"""The Kaplan-Meier, Nelson-Aalen and Turnbull curves."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._engine.settings import require_choice
from jaxsurv._exceptions import DataError
from jaxsurv._nonparametric.groups import Grouped, RiskTable, read_groups
from jaxsurv._nonparametric.intervals import IntervalTable
from jaxsurv._nonparametric.tallies import tally_intervals, tally_times
from jaxsurv._nonparametric.uncertain_steps import outline, within_steps
from jaxsurv._nonparametric.variances import PLAIN, choose_variance
from jaxsurv._results.bands import read_probabilities
from jaxsurv._results.inference import normal_quantile
from jaxsurv._results.plots import curves as plots
from jaxsurv._results.plots.canvas import axes_or_new, colour
from jaxsurv._results.prediction import read_prediction_times, refuse_large
from jaxsurv._results.summary import as_html, as_text
from jaxsurv._sampling.case_cohort import CaseCohort

_AT_START = {
    "survival": 1.0,
    "survival_se": 0.0,
    "survival_lower": 1.0,
    "survival_upper": 1.0,
    "cumulative_hazard": 0.0,
    "cumulative_hazard_se": 0.0,
    "cumulative_hazard_lower": 0.0,
    "cumulative_hazard_upper": 0.0,
}
_RESULT_COLUMNS = {*_AT_START, "time", "at_risk", "events", "censored", "probability"}
_RESULT_COLUMNS |= {"lower", "upper", "n", "median"}
_LEVEL = 1.5e-8  # a curve this near a probability is at it, as in R


def kaplan_meier(
    formula: str,
    data: Any,
    *,
    weights: str | None = None,
    cluster: str | None = None,
    design: CaseCohort | None = None,
    subset: Any = None,
    missing: Any = None,
    timefix: bool = True,
    variance: str | None = None,
    level: float = 0.95,
) -> "Curves":
    """A Kaplan-Meier curve for each combination of the right side's values.

    Standard errors are Greenwood's, or the infinitesimal jackknife's with clusters or sampling
    weights. For intervals the curve is Turnbull's, which has the greatest likelihood.

    Args:
        formula: `Surv(time, event)`, `Surv(start, stop, event)` or `Interval(left, right)`, then
            `~ groups`.
        data, weights, cluster, design, subset, missing, timefix: as for `fit`.
        variance: "robust" takes whole weights as sampling weights; by default they are counts.
        level: of the intervals, which are symmetric in log(-log survival).

    Returns:
        The `Curves`.

    Example:
        >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 0, 1, 1]})
        >>> curves = js.kaplan_meier("Surv(t, died) ~ 1", data)
        >>> curves.table["survival"].round(3).tolist()
        [0.75, 0.75, 0.375, 0.0]
    """
    grouped = read_groups(formula, data, weights, cluster, design, subset, missing, timefix)
    return _estimate(
        grouped, "Turnbull" if grouped.has_intervals else "Kaplan-Meier", level, variance
    )


def nelson_aalen(
    formula: str,
    data: Any,
    *,
    ties: str = "breslow",
    weights: str | None = None,
    cluster: str | None = None,
    design: CaseCohort | None = None,
    subset: Any = None,
    missing: Any = None,
    timefix: bool = True,
    variance: str | None = None,
    level: float = 0.95,
) -> "Curves":
    """As `kaplan_meier`, for the cumulative hazard. Survival is the exponential of minus it.

    Args:
        formula: `Surv(time, event) ~ groups` or `Surv(start, stop, event) ~ groups`.
        data, weights, cluster, design, subset, missing, timefix: as for `fit`.
        variance, level: as for `kaplan_meier`.
        ties: with "breslow", d tied events among n add d / n. With "efron" they are corrected for
            ties, and add 1 / n + 1 / (n - 1) + ... + 1 / (n - d + 1).

    Returns:
        The `Curves`.

    Example:
        >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 0, 1, 1]})
        >>> curves = js.nelson_aalen("Surv(t, died) ~ 1", data)
        >>> curves.table["cumulative_hazard"].tolist()
        [0.25, 0.25, 0.75, 1.75]
    """
    require_choice("ties", ties, ("breslow", "efron"))
    name = "Nelson-Aalen" if ties == "breslow" else "Nelson-Aalen, corrected for ties"
    grouped = read_groups(formula, data, weights, cluster, design, subset, missing, timefix)
    if grouped.has_intervals:
        raise DataError(
            "The Nelson-Aalen estimator needs exact times. For Interval(left, right), kaplan_meier "
            "gives Turnbull's curve, with its cumulative hazard."
        )
    return _estimate(grouped, name, level, variance)


@dataclass(frozen=True, repr=False, eq=False)
class Curves:
    """Survival curves by group. Every table starts with the columns that name the group.

    Attributes:
        method: the estimator's name.
        level: of the intervals.
        variance: where the standard errors come from.

    Example:
        >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 0, 1, 1]})
        >>> curves = js.kaplan_meier("Surv(t, died) ~ 1", data)
        >>> curves.table["at_risk"].tolist()
        [4.0, 3.0, 2.0, 1.0]
    """

    method: str
    level: float
    _groups: pd.DataFrame
    _sizes: np.ndarray
    _risks: RiskTable
    _values: pd.DataFrame
    _rows: pd.DataFrame
    variance: str = PLAIN

    @property
    def table(self) -> pd.DataFrame:
        """A row for each `time` at which someone left, with `at_risk`, `events` and `censored`.

        Then come `survival` with its `_se`, `_lower` and `_upper`, and `cumulative_hazard`, which
        is minus its logarithm, with the same three. Turnbull's curve has expected counts, and
        falls somewhere between `earliest` and `time`.
        """
        return self._labelled(self._risks.part, self._values)

    def at(self, times: Any) -> pd.DataFrame:
        """The curves at chosen times.

        Args:
            times: one or several.

        Returns:
            The number `at_risk` and the curves of `table`, for each group and `time`. Past a
            group's last follow-up a curve is NaN, unless it has reached zero. Where Turnbull's
            curve is falling it is interpolated, and its limits span the whole fall.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 0, 1, 1]})
            >>> curves = js.kaplan_meier("Surv(t, died) ~ 1", data)
            >>> curves.at([0.5, 2.5])["survival"].round(2).tolist()
            [1.0, 0.75]
        """
        times, parts = read_prediction_times(times), []
        refuse_large(len(self._groups), len(times), copies=24)
        for curve, (_, rows) in zip(self._by_group(), self._rows.groupby("part"), strict=True):
            passed = np.searchsorted(curve["time"], times, side="right")
            part = _after_steps(curve, passed)
            part = within_steps(curve, times, part) if self._has_intervals else part
            part[(times > curve["time"].iloc[-1]) & (part["survival"] > 0)] = np.nan
            at_risk = weight_at_risk(rows, times)
            parts.append(
                pd.concat([pd.DataFrame({"time": times, "at_risk": at_risk}), part], axis=1)
            )
        groups = np.arange(len(parts)).repeat(len(times))
        return self._labelled(groups, pd.concat(parts, ignore_index=True))

    def quantiles(self, probabilities: Any = 0.5) -> pd.DataFrame:
        """The times by which given shares have failed.

        As in R, a curve that stays level at just that share gives the middle of that stretch.

        Args:
            probabilities: one or several; by default the median's.

        Returns:
            The `time` for each group and `probability`. `lower` and `upper` are where the curve's
            limits get there. Each is NaN if that never happens.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 0, 1, 1]})
            >>> curves = js.kaplan_meier("Surv(t, died) ~ 1", data)
            >>> curves.quantiles([0.25, 0.5])["time"].tolist()
            [2.0, 3.0]
        """
        wanted, curves = read_probabilities(probabilities), ("", "_lower", "_upper")
        quantile = partial(_quantile, is_step=not self._has_intervals)
        rows = [
            [share, *(quantile(curve["time"], curve[f"survival{end}"], share) for end in curves)]
            for curve in map(self._corners, self._by_group())
            for share in wanted
        ]
        table = pd.DataFrame(rows, columns=["probability", "time", "lower", "upper"])
        return self._labelled(np.arange(len(self._groups)).repeat(len(wanted)), table)

    def summary(self) -> pd.DataFrame:
        """The size and the median of each group.

        Returns:
            For each group: its rows `n`, its `events`, and the `median` with its limits.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 0, 1, 1]})
            >>> curves = js.kaplan_meier("Surv(t, died) ~ 1", data)
            >>> curves.summary()[["n", "events", "median"]].iloc[0].tolist()
            [4.0, 3.0, 3.0]
        """
        medians = self.quantiles()[["time", "lower", "upper"]].rename(columns={"time": "median"})
        events = np.bincount(self._risks.part, self._values["events"])
        events = np.where(np.isclose(events, events.round(), 1e-9, 0), events.round(), events)
        table = pd.concat([pd.DataFrame({"n": self._sizes, "events": events}), medians], axis=1)
        return self._labelled(np.arange(len(table)), table)

    def plot(self, kind: str = "survival", *, axes: Any = None) -> Any:
        """A picture of the curves.

        Args:
            kind: "survival", with its bands, or "log-cumulative-hazard".
            axes: matplotlib's, to draw on.

        Returns:
            A matplotlib figure.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 0, 1, 1]})
            >>> curves = js.kaplan_meier("Surv(t, died) ~ 1", data)
            >>> curves.plot().axes[0].get_title()
            'Kaplan-Meier, with 95% bands'
        """
        require_choice("kind", kind, plots.KINDS)
        plots.refuse_crowd(len(self._groups))
        axes, is_step = axes_or_new(axes), not self._has_intervals
        for index, curve in enumerate(self._by_group()):
            label = plots.name_row(self._groups, index)
            plots.draw_curve(axes, kind, self._corners(curve), index, label, is_step=is_step)
            if kind == "survival" and len(censored := curve[curve["censored"] > 0]) <= 200:
                axes.plot(censored["time"], censored["survival"], "|", color=colour(index))
        axes.set_title(f"{self.method}{plots.band_note(kind, self.level)}", fontsize="medium")
        return plots.finish(axes, kind)

    def __repr__(self) -> str:
        return f"{self._title}\n{as_text(self.summary())}"

    def _repr_html_(self) -> str:
        return f"<p>{self._title}</p>{as_html(self.summary())}"

    @property
    def _title(self) -> str:
        return self.method + f". Standard errors: {self.variance}." * (self.variance != PLAIN)

    @property
    def _has_intervals(self) -> bool:
        return isinstance(self._risks, IntervalTable)

    def _corners(self, curve: pd.DataFrame) -> pd.DataFrame:
        if not self._has_intervals:
            return curve
        return outline(curve, _after_steps(curve, np.arange(len(curve))))

    def _by_group(self) -> list[pd.DataFrame]:
        return [curve for _, curve in self._values.groupby(self._risks.part)]

    def _labelled(self, groups: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
        return pd.concat([self._groups.iloc[groups].reset_index(drop=True), table], axis=1)


def _estimate(grouped: Grouped, method: str, level: float, given: str | None) -> Curves:
    chosen = choose_variance(grouped.study, given)
    z, study = normal_quantile(level), grouped.study
    parts, groups = grouped.split_by(grouped.groups + grouped.strata)
    risks, steps, variance, counts, rows = (
        tally_intervals(study, parts, chosen)
        if grouped.has_intervals
        else tally_times(study, parts, chosen, method)
    )
    if clashes := sorted({*_RESULT_COLUMNS, *counts} & set(groups)):
        raise DataError(f"The curves have their own column {clashes[0]!r}. Rename that group.")
    risks.warn_of_early_end(np.isinf(steps), f"The {method} curve", stacklevel=4)
    has_ended = risks.accumulate(np.isinf(steps) * 1.0) > 0
    hazard = np.where(has_ended, np.inf, risks.accumulate(np.where(has_ended, 0.0, steps)))
    se = np.where(has_ended, np.nan, np.sqrt(np.maximum(variance, 0.0)))
    with np.errstate(all="ignore"):
        factor = np.exp(z * se / np.where(hazard > 0, hazard, 1.0))
    values = {
        **counts,
        "survival": np.exp(-hazard),
        "survival_se": np.exp(-hazard) * se,
        "survival_lower": np.exp(-hazard * factor),
        "survival_upper": np.exp(-hazard / factor),
        "cumulative_hazard": hazard,
        "cumulative_hazard_se": se,
        "cumulative_hazard_lower": hazard / factor,
        "cumulative_hazard_upper": hazard * factor,
    }
    table = pd.DataFrame(values)
    return Curves(method, level, groups, np.bincount(parts), risks, table, rows, chosen.label)


def _after_steps(curve: pd.DataFrame, passed: np.ndarray) -> pd.DataFrame:
    """The curve's values once so many of its rows have passed."""
    return pd.DataFrame(
        {name: np.append(start, curve[name])[passed] for name, start in _AT_START.items()}
    )


def weight_at_risk(rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """Of rows that have a `start`, a `stop` and a `weight`."""
    return _later(rows, "stop", times) - _later(rows, "start", times)


def _later(rows: pd.DataFrame, end: str, times: np.ndarray) -> np.ndarray:
    """The weight of the rows whose `end` is at or after each time."""
    rows = rows.sort_values(end)
    totals = np.append(np.cumsum(rows["weight"].to_numpy()[::-1])[::-1], 0.0)
    return totals[np.searchsorted(rows[end], times)]


def _quantile(times: pd.Series, survival: pd.Series, probability: float, is_step: bool) -> float:
    risks = 1 - survival.to_numpy()

    def first_at(risk: float) -> float:
        place = np.argmax(risks >= risk)
        if not risks[place] >= risk:
            return np.nan
        if is_step or not place:
            return times.iloc[place]
        return np.interp(
            probability, risks[place - 1 : place + 1], times.iloc[place - 1 : place + 1]
        )

    reached, passed = first_at(probability - _LEVEL), first_at(probability + _LEVEL)
    return (reached + (times.iloc[-1] if np.isnan(passed) else passed)) / 2
