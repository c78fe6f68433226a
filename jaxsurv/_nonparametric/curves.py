"""The Kaplan-Meier and Nelson-Aalen estimators."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv._engine.settings import require_choice
from jaxsurv._exceptions import DataError
from jaxsurv._nonparametric.groups import Grouped, Slots, read_groups
from jaxsurv._nonparametric.variances import PLAIN, Variance, choose_variance
from jaxsurv._results.bands import read_probabilities
from jaxsurv._results.inference import normal_quantile
from jaxsurv._results.plots import curves as plots
from jaxsurv._results.plots.canvas import axes_or_new, colour
from jaxsurv._results.prediction import read_prediction_times, refuse_large
from jaxsurv._results.summary import as_html, as_text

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
_OWN_COLUMNS = {*_AT_START, "time", "at_risk", "events", "censored", "probability"}
_OWN_COLUMNS |= {"lower", "upper", "n", "median"}
_LEVEL = 1.5e-8  # a curve this near a probability is at it, as in R


def kaplan_meier(
    formula: str,
    data: Any,
    *,
    weights: str | None = None,
    cluster: str | None = None,
    subset: Any = None,
    missing: Any = None,
    timefix: bool = True,
    variance: str | None = None,
    level: float = 0.95,
) -> "Curves":
    """A Kaplan-Meier curve for each combination of the right side's values.

    Standard errors are Greenwood's, or the infinitesimal jackknife's with clusters or sampling
    weights. Whole weights are counts unless `variance="robust"`. Intervals are symmetric in
    log(-log survival). `subset`, `missing` and `timefix` are as for `fit`.

    Example:
        >>> data = pd.DataFrame({"time": [1, 2, 3, 4], "died": [1, 0, 1, 1]})
        >>> kaplan_meier("Surv(time, died) ~ 1", data).table["survival"].round(3).tolist()
        [0.75, 0.75, 0.375, 0.0]
    """
    grouped = read_groups(formula, data, weights, cluster, subset, missing, timefix)
    return _estimate(grouped, "Kaplan-Meier", level, choose_variance(grouped, variance))


def nelson_aalen(
    formula: str,
    data: Any,
    *,
    ties: str = "breslow",
    weights: str | None = None,
    cluster: str | None = None,
    subset: Any = None,
    missing: Any = None,
    timefix: bool = True,
    variance: str | None = None,
    level: float = 0.95,
) -> "Curves":
    """As `kaplan_meier`, for the cumulative hazard. Survival is the exponential of minus it.

    Args:
        ties: with "breslow", d tied events among n add d / n. With "efron" they are corrected for
            ties, and add 1 / n + 1 / (n - 1) + ... + 1 / (n - d + 1).
    """
    require_choice("ties", ties, ("breslow", "efron"))
    name = "Nelson-Aalen" if ties == "breslow" else "Nelson-Aalen, corrected for ties"
    grouped = read_groups(formula, data, weights, cluster, subset, missing, timefix)
    return _estimate(grouped, name, level, choose_variance(grouped, variance))


@dataclass(frozen=True, repr=False, eq=False)
class Curves:
    """Survival curves by group. Every table starts with the columns that name the group.

    Attributes:
        method: the estimator's name.
        level: of the intervals.
        variance: where the standard errors come from.
    """

    method: str
    level: float
    _groups: pd.DataFrame
    _sizes: np.ndarray
    _slots: Slots
    _values: pd.DataFrame
    _rows: pd.DataFrame
    variance: str = PLAIN

    @property
    def table(self) -> pd.DataFrame:
        """A row for each `time` at which someone left, with `at_risk`, `events` and `censored`.

        Then come `survival` with its `_se`, `_lower` and `_upper`, and `cumulative_hazard`, which
        is minus its logarithm, with the same three.
        """
        return self._labelled(self._slots.part, self._values)

    def at(self, times: Any) -> pd.DataFrame:
        """The curves, and the number `at_risk`, at these times.

        Past a group's last follow-up a curve is NaN, unless it has reached zero.
        """
        times, parts = read_prediction_times(times), []
        refuse_large(10 * len(self._groups), len(times))
        for own, (_, rows) in zip(self._each(), self._rows.groupby("part"), strict=True):
            passed = np.searchsorted(own["time"], times, side="right")
            part = pd.DataFrame(
                {name: np.append(start, own[name])[passed] for name, start in _AT_START.items()}
            )
            part[(times > own["time"].iloc[-1]) & (part["survival"] > 0)] = np.nan
            at_risk = _later(rows, "stop", times) - _later(rows, "start", times)
            parts.append(
                pd.concat([pd.DataFrame({"time": times, "at_risk": at_risk}), part], axis=1)
            )
        groups = np.arange(len(parts)).repeat(len(times))
        return self._labelled(groups, pd.concat(parts, ignore_index=True))

    def quantiles(self, probabilities: Any = 0.5) -> pd.DataFrame:
        """The `time` by which each `probability` has failed, with `lower` and `upper` limits.

        The limits are where the curve's own get there. As in R, a curve that stays level at just
        that probability gives the middle of that stretch; one that never gets there gives NaN.
        """
        wanted, curves = read_probabilities(probabilities), ("", "_lower", "_upper")
        rows = [
            [share, *(_quantile(own["time"], own[f"survival{end}"], share) for end in curves)]
            for own in self._each()
            for share in wanted
        ]
        table = pd.DataFrame(rows, columns=["probability", "time", "lower", "upper"])
        return self._labelled(np.arange(len(self._groups)).repeat(len(wanted)), table)

    def summary(self) -> pd.DataFrame:
        """For each group: its rows `n`, its `events`, and the `median` with its limits."""
        medians = self.quantiles()[["time", "lower", "upper"]].rename(columns={"time": "median"})
        events = np.bincount(self._slots.part, self._values["events"])
        table = pd.concat([pd.DataFrame({"n": self._sizes, "events": events}), medians], axis=1)
        return self._labelled(np.arange(len(table)), table)

    def plot(self, kind: str = "survival", *, axes: Any = None) -> Any:
        """A matplotlib figure: "survival" with its bands, or "log-cumulative-hazard"."""
        require_choice("kind", kind, plots.KINDS)
        plots.refuse_crowd(len(self._groups))
        axes = axes_or_new(axes)
        for index, curve in enumerate(self._each()):
            label = plots.name_row(self._groups, index)
            plots.draw_curve(axes, kind, curve, index, label, is_step=True)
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

    def _each(self) -> list[pd.DataFrame]:
        return [own for _, own in self._values.groupby(self._slots.part)]

    def _labelled(self, groups: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
        return pd.concat([self._groups.iloc[groups].reset_index(drop=True), table], axis=1)


class _Steps(NamedTuple):
    """Each slot's step in the cumulative hazard, its variance, and its two derivatives."""

    size: np.ndarray
    variance: np.ndarray
    by_events: np.ndarray
    by_at_risk: np.ndarray


def _estimate(grouped: Grouped, method: str, level: float, chosen: Variance) -> Curves:
    reach, study = normal_quantile(level), grouped.study
    parts, groups = grouped.split_by(grouped.groups + grouped.strata)
    if clashes := sorted(_OWN_COLUMNS & set(groups)):
        raise DataError(f"The curves have their own column {clashes[0]!r}. Rename that group.")
    outcome, weights = study.survival, study.case_weights
    slots = Slots.of(outcome, parts)
    events = slots.leaving(weights * outcome.event)
    censored, at_risk = slots.leaving(weights * ~outcome.event), slots.at_risk(weights)
    # Counting rows tells exactly when everyone at risk fails, which rounding could hide.
    tied = slots.leaving(outcome.event * 1.0)
    at_risk = np.where(slots.at_risk(np.ones(len(weights))) == tied, events, at_risk)
    with np.errstate(all="ignore"):
        if method == "Kaplan-Meier":
            greenwood = events / (at_risk * (at_risk - events))
            steps = _Steps(
                -np.log1p(-events / at_risk), greenwood, 1 / (at_risk - events), -greenwood
            )
        elif method == "Nelson-Aalen":
            steps = _Steps(events / at_risk, events / at_risk**2, 1 / at_risk, -events / at_risk**2)
        else:
            steps = _corrected_for_ties(events, at_risk, tied if chosen.is_robust else events)
        has_ended = slots.accumulate(np.isinf(steps.size) * 1.0) > 0
        slots.warn_of_early_end(np.isinf(steps.size), "The Kaplan-Meier curve", stacklevel=4)
        steps = _Steps(*(np.where(has_ended, 0.0, part) for part in steps))
        hazard = np.where(has_ended, np.inf, slots.accumulate(steps.size))
        variance = (
            _jackknife(grouped, slots, steps)
            if chosen.is_robust
            else slots.accumulate(steps.variance)
        )
        se = np.where(has_ended, np.nan, np.sqrt(np.maximum(variance, 0.0)))
        factor = np.exp(reach * se / np.where(hazard > 0, hazard, 1.0))
    values = {
        "time": slots.time,
        "at_risk": at_risk,
        "events": events,
        "censored": censored,
        "survival": np.exp(-hazard),
        "survival_se": np.exp(-hazard) * se,
        "survival_lower": np.exp(-hazard * factor),
        "survival_upper": np.exp(-hazard / factor),
        "cumulative_hazard": hazard,
        "cumulative_hazard_se": se,
        "cumulative_hazard_lower": hazard / factor,
        "cumulative_hazard_upper": hazard * factor,
    }
    start = -np.inf if outcome.start is None else outcome.start
    rows = pd.DataFrame({"part": parts, "start": start, "stop": outcome.stop, "weight": weights})
    table = pd.DataFrame(values)
    return Curves(method, level, groups, np.bincount(parts), slots, table, rows, chosen.label)


def _corrected_for_ties(events: np.ndarray, at_risk: np.ndarray, tied: np.ndarray) -> _Steps:
    """The `tied` events leave one at a time, each with their mean weight."""
    mean = np.where(tied > 0, events / np.maximum(tied, 1), 1.0)
    top = at_risk / mean + 1
    size = special.digamma(top) - special.digamma(top - tied)
    variance = (special.polygamma(1, top - tied) - special.polygamma(1, top)) / mean
    # The step stays as it is when both totals are scaled, which gives its slope by the events.
    return _Steps(size, variance, at_risk * variance / (mean * np.maximum(tied, 1)), -variance)


def _jackknife(grouped: Grouped, slots: Slots, steps: _Steps) -> np.ndarray:
    """The sum of squares of the units' influences, at every slot, without a units-by-slots array.

    A unit's influence is `a + b * drift`, where `a` and `b` change only when one of its rows
    enters or leaves. So the totals of a², ab and b² can be carried along.
    """
    study = grouped.study
    weights, drift = study.case_weights, slots.accumulate(steps.by_at_risk)
    unit = np.arange(len(weights)) if study.cluster is None else study.cluster
    at_exit = drift[slots.last] + study.survival.event * steps.by_events[slots.last]
    changes = pd.DataFrame(
        {
            "unit": np.tile(unit * (slots.part[-1] + 1) + slots.part[slots.last], 2),
            "slot": np.append(slots.first, slots.last),
            "a": np.append((steps.by_at_risk - drift)[slots.first], at_exit) * np.tile(weights, 2),
            "b": np.append(weights, -weights),
        }
    ).sort_values(["unit", "slot"], kind="stable")
    after = changes.groupby("unit")[["a", "b"]].cumsum().to_numpy()
    before = after - changes[["a", "b"]].to_numpy()

    def total(one: int, other: int) -> np.ndarray:
        change = after[:, one] * after[:, other] - before[:, one] * before[:, other]
        return slots.accumulate(np.bincount(changes["slot"], change, len(drift)))

    return total(0, 0) + 2 * drift * total(0, 1) + drift**2 * total(1, 1)


def _later(rows: pd.DataFrame, end: str, times: np.ndarray) -> np.ndarray:
    """The weight of the rows whose `end` is at or after each time."""
    rows = rows.sort_values(end)
    totals = np.append(np.cumsum(rows["weight"].to_numpy()[::-1])[::-1], 0.0)
    return totals[np.searchsorted(rows[end], times)]


def _quantile(times: pd.Series, survival: pd.Series, probability: float) -> float:
    reached, passed = (1 - survival.to_numpy() >= probability + gap for gap in (-_LEVEL, _LEVEL))
    if not reached.any():
        return np.nan
    return (times.iloc[reached.argmax()] + times.iloc[passed.argmax() if passed.any() else -1]) / 2
