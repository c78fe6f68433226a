"""A fit's coefficients, its predictions, and the data that it came from."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv._data.study import Study
from jaxsurv._engine.descriptions import ErrorDescription
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.estimator import Support
from jaxsurv._engine.settings import Settings
from jaxsurv._exceptions import DataError, FitWarning
from jaxsurv._results.bands import Bands, read_probabilities
from jaxsurv._results.inference import normal_quantile
from jaxsurv._results.prediction import Predictor, read_prediction_times
from jaxsurv._runtime.devices import using_if_present

CHECK_COLUMNS = [
    "assumption",
    "method",
    "status",
    "statistic",
    "p_value",
    "term",
    "effect",
    "remedy",
]


class Source(NamedTuple):
    """The rows and settings that a fit came from, and how to make it with any errors.

    `make_usual` makes the usual default's fit, if the checks left that for this one.
    """

    study: Study
    settings: Settings
    errors: tuple[ErrorDescription, ...]
    support: Support
    fit_with: Callable[[Sequence[ErrorDescription]], "FittedModel"]
    make_usual: Callable[[], "FittedModel"] | None = None


@dataclass(frozen=True, repr=False, eq=False)
class FittedModel:
    """The part of a `Fit` that its tests, bias analyses, summary, file and plots are made from."""

    formula: str
    method: str
    n: int
    n_events: int
    n_missing: int
    converged: bool
    loglik: float | None
    variance: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _estimation: Estimation
    _predictor: Predictor
    _make_naive: Callable[[], Any] | None
    _source: Source | None  # None in a saved fit

    @property
    def coef(self) -> pd.Series:
        """The coefficients, by formulaic's names and in its order."""
        return pd.Series(self._estimation.coef, self._names, name="coef", copy=True)

    @property
    def se(self) -> pd.Series:
        """Their standard errors: infinite for a coefficient that diverges, NaN after a failure."""
        return pd.Series(np.sqrt(np.diag(self._estimation.cov)), self._names, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        """Their covariance matrix."""
        return pd.DataFrame(self._estimation.cov, self._names, self._names, copy=True)

    @property
    def checks(self) -> pd.DataFrame:
        """A row for each `assumption` of the `method` that these data can test.

        It has the test's `statistic` and `p_value`, the likely bias (`effect`) of the coefficient
        of the most affected `term`, and the `remedy`. Its `status` is "passed" or "failed"; or
        "allowed for", if the default left that method because of it, or the method does without it.
        """
        checks = self._estimation.checks
        return pd.DataFrame(columns=CHECK_COLUMNS) if checks is None else checks.copy()

    @cached_property
    def naive(self) -> Self:
        """The fit to the same rows that ignores the error. It is made when first asked for."""
        if self._make_naive is None:
            return self
        naive = self._make_naive()
        for message in naive.warnings:
            if message not in self.warnings:
                warnings.warn(f"In the naive fit: {message}", FitWarning, stacklevel=3)
        return naive

    @cached_property
    def details(self) -> Mapping[str, Any]:
        """Results that only some methods have, by name; each method's page lists them."""
        return _Details(self._estimation.details, self._devices)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Wald intervals for the coefficients.

        Args:
            level: of the intervals.

        Returns:
            A row for each coefficient, with `lower` and `upper`.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
            >>> fit = js.fit("Surv(t, died) ~ x", data)
            >>> fit.conf_int().loc["x"].round(2).tolist()
            [-1.49, 3.37]
        """
        margin = normal_quantile(level) * self.se
        return pd.DataFrame({"lower": self.coef - margin, "upper": self.coef + margin})

    def predict_survival(self, new: Any, times: Any) -> pd.DataFrame:
        """Survival probabilities. A step baseline stays level after its last step.

        Args:
            new: a table of true covariate values, which stay fixed.
            times: one or several.

        Returns:
            A row for each row of `new`, and a column for each time.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
            >>> fit = js.fit("Surv(t, died) ~ x", data)
            >>> fit.predict_survival(data[:2], 2).round(2).to_numpy().tolist()
            [[0.4], [0.7]]
        """
        self._warn_if_failed()
        with self._on_device("predicting"):
            return np.exp(-self._predictor.cumulative_hazards(new, *self._read_times(times)))

    def predict(self, new: Any, times: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Curves with pointwise intervals, which are symmetric in the log cumulative hazard.

        Args:
            new: a table of true covariate values, which stay fixed.
            times: one or several.
            level: of the intervals.

        Returns:
            A row for each `row` of `new` at each `time`: `survival` and `cumulative_hazard`, each
            with `_lower` and `_upper`, and `cumulative_hazard_se`.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
            >>> fit = js.fit("Surv(t, died) ~ x", data)
            >>> fit.predict(data[:2], 2)["survival_upper"].round(2).tolist()
            [0.84, 0.96]
        """
        self._warn_if_failed()
        with self._on_device("predicting"):
            return self._bands(level).curves(new, *self._read_times(times))

    def predict_quantiles(
        self, new: Any, probabilities: Any = 0.5, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The time by which a subject has failed with some probability.

        Args:
            new: a table of true covariate values, which stay fixed.
            probabilities: one or several; by default the median's.
            level: of the intervals.

        Returns:
            The `time` for each `row` and `probability`. `lower` and `upper` are where the limits of
            `predict` get there. Each is NaN if that is after the last event time.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
            >>> fit = js.fit("Surv(t, died) ~ x", data)
            >>> fit.predict_quantiles(data[:2], 0.25)["time"].tolist()
            [1.0, 2.0]
        """
        self._warn_if_failed()
        with self._on_device("predicting"):
            table = self._bands(level).quantiles(new, read_probabilities(probabilities))
        names = ("time", "lower", "upper")
        return table.assign(**{name: self._as_times(table[name].to_numpy()) for name in names})

    def predict_median(self, new: Any) -> pd.Series:
        """The first time at which survival is one half or less.

        Args:
            new: a table of true covariate values, which stay fixed.

        Returns:
            A time for each row; NaN if that has not happened by the last event time.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
            >>> fit = js.fit("Surv(t, died) ~ x", data)
            >>> fit.predict_median(data[:2]).tolist()
            [2.0, nan]
        """
        self._warn_if_failed()
        with self._on_device("predicting"):
            times = self._predictor.median(new)
        return pd.Series(self._as_times(times.to_numpy()), times.index, name=times.name)

    def baseline_cumulative_hazard(self, times: Any = None) -> pd.DataFrame:
        """The cumulative hazard where every design column and the offset are zero.

        Args:
            times: by default, each event time.

        Returns:
            The columns `time` and `cumulative_hazard`, after `stratum` if there are strata.

        Example:
            >>> data = pd.DataFrame({"t": [1, 2, 3, 4], "died": [1, 1, 1, 0], "x": [1, 0, 1, 0]})
            >>> fit = js.fit("Surv(t, died) ~ x", data)
            >>> fit.baseline_cumulative_hazard()["cumulative_hazard"].round(2).tolist()
            [0.14, 0.36, 0.64]
        """
        self._warn_if_failed()
        with self._on_device():
            return self._predictor.baseline_table(times)

    def __getstate__(self) -> dict[str, Any]:
        with self._on_device():
            self._predictor.baseline.hazard  # noqa: B018  (the pickle holds it, so make it here)
        return {name: value for name, value in vars(self).items() if name != "_with_arrays"}

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return (
            f"<Fit {self.method}: {len(self._names)} coefficients, n={self.n}, "
            f"events={self.n_events}{state}>"
        )

    @property
    def _names(self) -> list[str]:
        return self._predictor.design.names

    @cached_property
    def _with_arrays(self) -> "FittedModel":
        """This fit, or the same one made again if a pickle left out its JAX arrays."""
        was_pickled = self._predictor.baseline.make is None
        source = self._source
        return source.fit_with(source.errors) if was_pickled and source is not None else self

    @property
    def _devices(self) -> tuple[str, ...]:
        return () if self._source is None else self._source.settings.devices

    def _on_device(self, work: str = "working") -> AbstractContextManager[None]:
        """Whatever follows a fit runs where it did, under the standard settings."""
        return using_if_present(self._devices, work)

    def _with_data(self, what: str) -> tuple[Estimation, Source]:
        if self._source is None:
            raise DataError(f"A saved fit holds no data, so it has no {what}. Fit the data again.")
        if not self.converged:
            raise DataError(f"The fit did not converge, so it has no {what}.")
        return self._with_arrays._estimation, self._source

    def _bands(self, level: float) -> Bands:
        return Bands(self._with_arrays._predictor, self._estimation.cov, normal_quantile(level))

    def _read_times(self, times: Any) -> tuple[np.ndarray, pd.Index]:
        """Times on the baseline's scale, and as they should be shown."""
        values = read_prediction_times(times)
        return values, pd.Index(values, name="time")

    def _as_times(self, values: np.ndarray) -> Any:
        """Times on the baseline's scale, as they should be shown."""
        return values

    def _warn_if_failed(self) -> None:
        if not self.converged:
            warnings.warn("These values come from a fit that did not converge.", FitWarning, 3)


class _Details(Mapping[str, Any]):
    def __init__(self, entries: Mapping[str, Any], devices: Sequence[str]) -> None:
        self._entries, self._devices = dict(entries), devices

    def __getitem__(self, name: str) -> Any:
        if callable(self._entries[name]):
            with using_if_present(self._devices):
                self._entries[name] = self._entries[name]()
        return copy.deepcopy(self._entries[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"<details: {', '.join(self._entries)}>"
