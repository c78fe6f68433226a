"""The fits of every cause."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._data.files.output import check_saved_fit
from jaxsurv._data.labels import positions
from jaxsurv._data.messages import listing
from jaxsurv._data.tables import as_table, select
from jaxsurv._results.causes.hazards import FittedHazards
from jaxsurv._results.causes.limits import with_limits, within_bounds
from jaxsurv._results.causes.risks import absolute_risks
from jaxsurv._results.fit import Fit
from jaxsurv._results.inference import normal_quantile
from jaxsurv._results.model import CHECK_COLUMNS
from jaxsurv._results.plots.curves import refuse_crowd
from jaxsurv._results.plots.incidence import plot_incidence
from jaxsurv._results.prediction import Predictor, members_of, read_prediction_times, refuse_large
from jaxsurv._results.saving.causes import restore_causes, save_causes
from jaxsurv._results.summary import Summary

_PLOTTED_TIMES = 400


@dataclass(frozen=True, repr=False, eq=False)
class CauseFits(Mapping[Any, Fit]):
    """A `Fit` for each cause, by its code, and the absolute risks. It is made by `fit_causes`.

    Example:
        >>> data = pd.DataFrame({"t": range(6), "cause": [1, 2, 2, 1, 0, 1], "x": [1, 0] * 3})
        >>> fits = js.fit_causes("Surv(t, cause) ~ x", data)
        >>> list(fits), fits[2].n_events
        ([1, 2], 2)
    """

    _fits: dict[Any, Fit]
    _hazards: Any  # `JointHazards` by stratum
    _saved_naive_hazards: Any = None

    @property
    def coef(self) -> pd.DataFrame:
        """The log cause-specific hazard ratios: a row for each term, a column for each cause."""
        return pd.DataFrame({cause: fit.coef for cause, fit in self.items()})

    @property
    def se(self) -> pd.DataFrame:
        """Their standard errors."""
        return pd.DataFrame({cause: fit.se for cause, fit in self.items()})

    @property
    def converged(self) -> bool:
        """Whether every fit did."""
        return all(fit.converged for fit in self.values())

    @property
    def checks(self) -> pd.DataFrame:
        """The fits' tables of checks, after a column for the `cause`."""
        rows = [(cause, *row) for cause, fit in self.items() for row in fit.checks.to_numpy()]
        return pd.DataFrame(rows, columns=["cause", *CHECK_COLUMNS])

    @cached_property
    def naive(self) -> "CauseFits":
        """The fits that ignore the error."""
        if self._first.naive is self._first:
            return self
        fits = {cause: fit.naive for cause, fit in self.items()}
        return CauseFits(fits, self._saved_naive_hazards or FittedHazards([*fits.values()]))

    def summary(self, level: float = 0.95) -> Summary:
        """The summaries of the fits, one after another.

        Args:
            level: of the intervals.

        Returns:
            Text, which a notebook shows as tables.

        Example:
            >>> data = pd.DataFrame({"t": range(1, 5), "cause": [1, 2, 2, 1]})
            >>> js.fit_causes("Surv(t, cause) ~ 1", data, censored=[]).summary().splitlines()[1]
            'Surv(t, cause == 1) ~ 1'
        """
        parts = [fit.summary(level) for fit in self.values()]
        summary = Summary("\n\n\n".join(parts))
        summary._html = "<hr>".join(part._html for part in parts)
        return summary

    def predict(self, new: Any, times: Any, *, level: float = 0.95) -> pd.DataFrame:
        """The absolute risk of each cause, with pointwise intervals.

        Args:
            new: a table of true covariate values, which stay fixed.
            times: one or several. A risk stays level after the last death.
            level: of the intervals.

        Returns:
            A row for each `row` of `new`, `time` and `cause`: `risk` with its `_se`, `_lower` and
            `_upper`. If an error was corrected, `naive_risk` follows with the same three.

        Example:
            >>> data = pd.DataFrame({"t": range(6), "cause": [1, 2, 2, 1, 0, 1], "x": [1, 0] * 3})
            >>> fits = js.fit_causes("Surv(t, cause) ~ x", data)
            >>> fits.predict(data[:1], 2)["risk"].round(2).tolist()
            [0.18, 0.32]
        """
        times, z, new = read_prediction_times(times), normal_quantile(level), as_table(new)
        index, columns = self._risks(new, times, z)
        if self._has_naive_risks:
            naive = self.naive._risks(new, times, z)[1]
            columns |= {f"naive_{name}": values for name, values in naive.items()}
        row, time, cause = np.indices((len(index), len(times), len(self))).reshape(3, -1)
        labels = index.to_flat_index()[row], times[time], pd.Index([*self])[cause]
        return pd.DataFrame(dict(zip(("row", "time", "cause"), labels, strict=True)) | columns)

    def plot(self, new: Any = None, *, level: float = 0.95, axes: Any = None) -> Any:
        """A picture of the absolute risks, with the naive ones dashed.

        Args:
            new: a row of covariates for each set of curves. A model without any needs none.
            level: of the bands.
            axes: matplotlib's, to draw on.

        Returns:
            A matplotlib figure.

        Example:
            >>> data = pd.DataFrame({"t": range(6), "cause": [1, 2, 2, 1, 0, 1], "x": [1, 0] * 3})
            >>> js.fit_causes("Surv(t, cause) ~ x", data).plot(data[:1]).axes[0].get_title()
            'Absolute risk, with 95% bands'
        """
        predictor = self._predictor
        new = pd.DataFrame(index=range(1)) if new is None else as_table(new)
        new = select(new, predictor.design.formula.right_columns, "the new data")
        refuse_crowd(len(new) * len(self))
        strata = np.unique(predictor.read_rows(new)[3])
        times = np.unique(np.concatenate([self._hazards[each].times for each in strata]))
        times = np.append(times[: -1 : len(times) // _PLOTTED_TIMES + 1], times[-1])
        table = self.predict(new, times, level=level)
        rows = np.arange(len(new)).repeat(len(times) * len(self))
        title = f"Absolute risk, with {100 * level:g}% bands"
        return plot_incidence(table, "risk", rows, new, title, axes)

    def save(self, path: str | os.PathLike[str], *, exact: bool = False) -> None:
        """Write the fits, without the data, to one JSON file that `load` reads.

        Args:
            path, exact: as for `Fit.save`.

        Example:
            >>> data = pd.DataFrame({"t": range(6), "cause": [1, 2, 2, 1, 0, 1], "x": [1, 0] * 3})
            >>> js.fit_causes("Surv(t, cause) ~ x", data).save("causes.json")
            >>> js.load("causes.json")
            <CauseFits naive: causes 1, 2; n=6>
        """
        check_saved_fit(path)
        naive = self.naive._hazards if self._has_naive_risks else None
        with self._first._on_device():
            save_causes(self._fits, (self._hazards, naive), path, exact)

    def __getitem__(self, cause: Any) -> Fit:
        if (place := positions([cause], [*self])[0]) < 0:
            raise KeyError(f"there is no cause {cause!r}; the causes are {listing(self, 12)}")
        return [*self._fits.values()][place]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<CauseFits {self._first.method}: causes {listing(self)}; n={self._first.n}{state}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @classmethod
    def _restore(cls, *arguments: Any) -> "CauseFits":
        return cls(*restore_causes(*arguments))

    @property
    def _first(self) -> Fit:
        return next(iter(self._fits.values()))

    @property
    def _has_naive_risks(self) -> bool:
        return self.naive is not self and self.naive.converged

    @property
    def _predictor(self) -> Predictor:
        """All causes have one design."""
        return self._first._predictor

    def _risks(self, new: Any, times: np.ndarray, z: float) -> tuple[pd.Index, dict[str, Any]]:
        predictors = [fit._predictor for fit in self.values()]
        with self._first._on_device("predicting"):
            found = [predictor.risks_of(new) for predictor in predictors]
            index, matrix, offset, strata, _ = found[0]
            slopes = np.stack([each.log_risk_slopes(matrix, offset) for each in predictors], axis=1)
        refuse_large(len(index) * len(self), len(times), copies=24)
        risks = np.exp(np.column_stack([each[-1] for each in found]))
        results = np.empty((3, len(index), len(times), len(self)))
        for stratum, rows in members_of(strata):
            joint = self._hazards[stratum]
            results[:, rows] = absolute_risks(joint, risks[rows], slopes[rows], times)
        risk = within_bounds(results[0]).ravel()
        return index, with_limits("risk", risk, results[1].ravel(), results[2].ravel(), z)
