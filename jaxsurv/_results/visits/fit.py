"""A fit of `Visits(...)`, which also has results for each visit and each subject."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._exceptions import DataError
from jaxsurv._outcomes.visits.follow_up import DAY, as_dates
from jaxsurv._outcomes.visits.hazards import SmoothVisitHazard, VisitHazard
from jaxsurv._outcomes.visits.outcome import time_as_text
from jaxsurv._results.fit import Fit
from jaxsurv._results.inference import normal_quantile
from jaxsurv._results.summary import Summary, summarize
from jaxsurv._results.visits.curves import Band, VisitCurves
from jaxsurv._results.visits.smooth_curves import smooth_curves

_SUMMARY_TIMES = 12


class VisitsFit(Fit):
    """A fit of repeated tests. `n` counts subjects, and `n_events` those with a positive result.

    Its curves are for subjects who were truly well at entry. Their tables have a row for each
    time, with `lower` and `upper` limits, after the columns `row` (the label in `new`) and
    `stratum` where those apply. If a shared grid's times were dates, so are those of predictions.
    """

    def baseline_hazards(self, level: float = 0.95) -> pd.DataFrame:
        """The baseline: the curves where every design column and the offset are zero.

        Args:
            level: of the intervals.

        Returns:
            Each visit's `survival` and `hazard`, which is the probability of having failed by that
            visit, if well at the one before.

        Example:
            >>> data = pd.DataFrame({"id": range(4), "visit": 1, "ill": [1, 0, 0, 0]})
            >>> fit = js.fit("Visits(id, visit, ill) ~ 1", data)
            >>> fit.baseline_hazards()["hazard"].round(2).tolist()
            [0.25]
        """
        self._warn_if_failed()
        table = self._tabulate(VisitCurves.hazards, "hazard", None, level)
        totals = self._tabulate(VisitCurves.cumulative_hazards, "total", None, level)
        return table.assign(survival=np.exp(-totals["total"]))

    def hazard_ratios(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The exact hazard ratio at each visit, for a rise of one in each term.

        It is `(1 - (1 - hazard) ** exp(coef)) / hazard`, which nears `exp(coef)` as the hazard
        nears zero.

        Args:
            new: the covariate values at which to take the hazard; by default the baseline's.
            level: of the intervals.

        Returns:
            The `hazard_ratio` for each `term` and visit.

        Example:
            >>> data = pd.DataFrame({"id": range(5), "visit": 1, "ill": [1, 0, 1, 0, 0]})
            >>> fit = js.fit("Visits(id, visit, ill) ~ x", data.assign(x=[1, 1, 0, 0, 0]))
            >>> fit.hazard_ratios()["hazard_ratio"].round(2).tolist()
            [1.5]
        """
        self._warn_if_failed()
        return self._tabulate(VisitCurves.hazard_ratios, "hazard_ratio", new, level)

    def cumulative_incidence(
        self, new: Any = None, level: float = 0.95, *, times: Any = None, start: float = 0.0
    ) -> pd.DataFrame:
        """The probability of having failed by each visit. If death is modelled, it competes.

        Args:
            new: a table of covariate values. Only a model without covariates needs none.
            level: of the intervals.
            times: for a smooth baseline. By default they are the visits', or round ones.
            start: for a smooth baseline, the time at which the subject is alive and well.

        Returns:
            The `incidence` for each row of `new` and each visit.

        Example:
            >>> data = pd.DataFrame({"id": range(4), "visit": 1, "ill": [1, 0, 0, 0]})
            >>> fit = js.fit("Visits(id, visit, ill) ~ 1", data)
            >>> fit.cumulative_incidence()["incidence"].round(2).tolist()
            [0.25]
        """
        table = self._cumulative_hazards("incidence", new, level, times, start)
        columns = ["incidence", "lower", "upper"]
        table[columns] = -np.expm1(-table[columns])
        return table

    def survival_curve(
        self, new: Any = None, level: float = 0.95, *, times: Any = None, start: float = 0.0
    ) -> pd.DataFrame:
        """One minus `cumulative_incidence`.

        Args:
            new, level, times, start: as for `cumulative_incidence`.

        Returns:
            The `survival` for each row of `new` and each visit.

        Example:
            >>> data = pd.DataFrame({"id": range(4), "visit": 1, "ill": [1, 0, 0, 0]})
            >>> fit = js.fit("Visits(id, visit, ill) ~ 1", data)
            >>> fit.survival_curve()["survival"].round(2).tolist()
            [0.75]
        """
        table = self._cumulative_hazards("survival", new, level, times, start)
        limits = np.exp(-table[["survival", "upper", "lower"]].to_numpy())
        table[["survival", "lower", "upper"]] = limits
        return table

    def posterior(self, times: Any = None) -> pd.DataFrame:
        """Each subject's probability of having failed, given all of its results.

        It includes having been ill at entry.

        Args:
            times: by default, the subject's last visit.

        Returns:
            The `probability` at each `time`, indexed by the id.

        Example:
            >>> data = pd.DataFrame({"id": range(4), "visit": 1, "ill": [1, 0, 0, 0]})
            >>> fit = js.fit("Visits(id, visit, ill) ~ 1", data)
            >>> fit.posterior()["probability"].round(2).tolist()
            [1.0, 0.0, 0.0, 0.0]
        """
        self._warn_if_failed()
        subjects = self._hazard.posterior
        if subjects is None:
            raise DataError("A saved fit holds no subjects. Fit the data again for this.")
        days, labels = (None, None) if times is None else self._read_times(times)
        when, probability = subjects.failed_by(days)
        if labels is None:
            time = self._hazard.label(when.ravel())
        else:
            time = labels[np.tile(np.arange(len(labels)), len(when))]
        index = subjects.ids.repeat(when.shape[1])
        return pd.DataFrame({"time": time.array, "probability": probability.ravel()}, index)

    def baseline_cumulative_hazard(self, times: Any = None) -> pd.DataFrame:
        """The cumulative hazard where every design column and the offset are zero.

        Args:
            times: dates if the visits' times were; by default the visits.

        Returns:
            A table, as for any fit.

        Example:
            >>> data = pd.DataFrame({"id": range(4), "visit": 1, "ill": [1, 0, 0, 0]})
            >>> fit = js.fit("Visits(id, visit, ill) ~ 1", data)
            >>> fit.baseline_cumulative_hazard()["cumulative_hazard"].round(2).tolist()
            [0.29]
        """
        if times is None:
            table = super().baseline_cumulative_hazard()
            return table.assign(time=self._hazard.label(table["time"].to_numpy()))
        days, labels = self._read_times(times)
        table = super().baseline_cumulative_hazard(days)
        return table.assign(time=labels[np.arange(len(table)) % len(labels)])

    def summary(self, level: float = 0.95) -> Summary:
        """As for any fit; without covariates it shows the survival curve.

        Args:
            level: of the intervals.

        Returns:
            A `Summary`.

        Example:
            >>> data = pd.DataFrame({"id": range(4), "visit": 1, "ill": [1, 0, 0, 0]})
            >>> fit = js.fit("Visits(id, visit, ill) ~ 1", data)
            >>> "survival" in str(fit.summary())
            True
        """
        if self._needs_rows or not self.converged:
            return super().summary(level)
        times = None
        if isinstance(self._hazard, SmoothVisitHazard):
            every = -(-len(self._hazard.times) // _SUMMARY_TIMES)
            times = self._hazard.times[every - 1 :: every]
        curve = self.survival_curve(level=level, times=times)
        keys = [name for name in ("stratum", "time") if name in curve]
        naive = self.naive
        if naive is not self and naive.converged:
            beside = naive.survival_curve(times=times)[[*keys, "survival"]]
            curve = curve.merge(beside.rename(columns={"survival": "naive"}), "left", keys)
        curve["time"] = curve["time"].map(time_as_text)
        tables = {**self._estimation.tables, f"Survival, with {100 * level:g}% limits": curve}
        return summarize(self, level, tables)

    @property
    def _hazard(self) -> VisitHazard | SmoothVisitHazard:
        hazard = self._predictor.baseline.hazard
        assert isinstance(hazard, VisitHazard | SmoothVisitHazard)
        return hazard

    @property
    def _needs_rows(self) -> bool:
        return bool(self._names or self._predictor.design.formula.offsets)

    def _cumulative_hazards(
        self, name: str, new: Any, level: float, times: Any, start: float
    ) -> pd.DataFrame:
        self._warn_if_failed()
        if new is None and self._needs_rows:
            raise DataError(
                "The curve depends on the covariates. Give a table of their values as new, or "
                "use baseline_cumulative_hazard()."
            )
        if isinstance(self._hazard, SmoothVisitHazard):
            return self._table(smooth_curves(self._predictor, times, start), name, new, level)
        if times is not None or start != 0:
            raise DataError(
                "times and start are for a smooth baseline, and this fit has a hazard at each "
                "visit. Use predict(new, times), or fit with baseline='spline'."
            )
        return self._tabulate(VisitCurves.cumulative_hazards, name, new, level)

    def _tabulate(
        self, compute: Callable[[VisitCurves], Band], name: str, new: Any, level: float
    ) -> pd.DataFrame:
        """Of a result that there is at each visit of a shared grid."""
        hazard = self._hazard
        if not isinstance(hazard, VisitHazard):
            raise DataError(
                f"A smooth baseline has no {name.replace('_', ' ')} at each visit. Use "
                "cumulative_incidence or baseline_cumulative_hazard for its curves; exp(coef) is "
                "the hazard ratio at all times."
            )

        def at_visits(stratum: int, *rest: Any) -> tuple[np.ndarray, Band]:
            band = compute(VisitCurves(self._predictor, hazard, stratum, *rest))
            shown = Band(*(part[..., hazard.shown[stratum]] for part in band))
            return hazard.natural_times(stratum), shown

        return self._table(at_visits, name, new, level)

    def _table(
        self, compute: Callable[..., tuple[np.ndarray, Band]], name: str, new: Any, level: float
    ) -> pd.DataFrame:
        """`compute(stratum, matrix, offset, z)` gives some times, and the results at them."""
        predictor, hazard, z = self._predictor, self._hazard, normal_quantile(level)
        if new is None:
            strata = np.arange(len(predictor.strata_labels))
            matrix, offset = np.zeros((len(strata), len(self._names))), np.zeros(len(strata))
        else:
            with self._on_device():
                index, matrix, offset, strata, _ = predictor.risks_of(new)
            if len(index) == 0:
                raise DataError("The new data have no rows.")
        parts = []
        for stratum in np.unique(strata):
            rows = np.flatnonzero(strata == stratum)
            with self._on_device():
                times, values = compute(stratum, matrix[rows], offset[rows], z)
            row, *term, visit = np.indices(values[0].shape).reshape(values[0].ndim, -1)
            part = {
                "row": rows[row],
                "stratum": stratum,
                **({"term": np.array(self._names, object)[term[0]]} if term else {}),
                "time": times[visit],
                **dict(zip((name, "lower", "upper"), map(np.ravel, values), strict=True)),
            }
            parts.append(pd.DataFrame(part))
        table = pd.concat(parts).sort_values("row", kind="stable", ignore_index=True)
        table["time"] = hazard.label(table["time"].to_numpy())
        table["stratum"] = [predictor.strata_labels[code] for code in table["stratum"]]
        if not self.converged:
            table[["lower", "upper"]] = np.nan
        if not predictor.design.formula.strata:
            del table["stratum"]
        if new is None:
            return table.drop(columns="row")
        return table.assign(row=index.to_flat_index()[table["row"].to_numpy()])

    def _as_times(self, values: np.ndarray) -> Any:
        return values if self._hazard.dates is None else self._hazard.label(np.nan_to_num(values))

    def _read_times(self, times: Any) -> tuple[np.ndarray, pd.Index]:
        """Times on the baseline's scale, and as they should be shown."""
        dates = self._hazard.dates
        if dates is None:
            return super()._read_times(times)
        listed = pd.Series(times if np.ndim(times) else [times], name="times")
        given = as_dates(listed)
        if given is None or given.hasnans or (given.dt.tz is None) != (dates.tz is None):
            zone = "" if dates.tz is None else " with a time zone"
            raise DataError(
                f"The visits' times are dates{zone}, so times must be too, such as "
                f"{time_as_text(dates[-1]) if dates.tz is None else dates[-1].isoformat()!r}."
            )
        labels = pd.DatetimeIndex(given, name="time")
        return np.maximum(np.asarray((labels - dates[0]) / DAY) + 1, 0.0), labels
