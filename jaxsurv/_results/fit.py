"""The result of a fit."""

import copy
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsurv._data.output import check_saved_fit
from jaxsurv._data.study import Study
from jaxsurv._engine.descriptions import ErrorDescription
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.estimator import Support
from jaxsurv._engine.problem import FittedProblem
from jaxsurv._engine.settings import Settings
from jaxsurv._exceptions import DataError, FitWarning
from jaxsurv._results.bands import Bands, read_probabilities
from jaxsurv._results.bias import analyses, gradient, tipping
from jaxsurv._results.bias.results import BiasDraws, BiasGrid
from jaxsurv._results.diagnostics import concordance, hypotheses, proportional, residuals
from jaxsurv._results.inference import normal_quantile
from jaxsurv._results.prediction import Predictor, read_prediction_times
from jaxsurv._results.summary import Summary, summarize
from jaxsurv._runtime.devices import using_if_present


class Source(NamedTuple):
    """The rows and settings that a fit came from, and how to make it with any errors."""

    study: Study
    settings: Settings
    errors: tuple[ErrorDescription, ...]
    support: Support
    fit_with: Callable[[Sequence[ErrorDescription]], "Fit"]


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model, made by `fit`. It cannot be changed: its tables are handed out as copies.

    Attributes:
        formula: as it was given.
        method: the estimator's name.
        n: the rows used.
        n_events: the events among them.
        n_missing: the rows left out for missing values.
        converged: if false, the numbers are not estimates, and `warnings` says why.
        loglik: the maximised log-likelihood; None for a method that has none.
        variance: where the standard errors come from.
        notes: what the summary says about the data and the method.
        warnings: the messages that were raised as `FitWarning`.
    """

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
    _make_naive: Callable[[], "Fit"] | None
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

    @cached_property
    def naive(self) -> "Fit":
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
        """Wald intervals for the coefficients, in the columns `lower` and `upper`."""
        margin = normal_quantile(level) * self.se
        return pd.DataFrame({"lower": self.coef - margin, "upper": self.coef + margin})

    def summary(self, level: float = 0.95) -> Summary:
        """Hazard ratios and intervals as text, with the naive ones beside the corrected."""
        return summarize(self, level)

    def predict_survival(self, new: Any, times: Any) -> pd.DataFrame:
        """Survival probabilities: a row for each row of `new`, a column for each time.

        The covariates in `new` are taken as true values that stay fixed. A baseline that is a
        step function stays level after its last step.
        """
        self._warn_if_failed()
        with self._on_device():
            return np.exp(-self._predictor.cumulative_hazards(new, *self._read_times(times)))

    def predict(self, new: Any, times: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Curves with pointwise intervals: a row for each `row` of `new` at each `time`.

        The columns are `survival` and `cumulative_hazard`, each with `_lower` and `_upper`, and
        `cumulative_hazard_se`. The intervals are symmetric in the log cumulative hazard.
        """
        self._warn_if_failed()
        with self._on_device():
            return self._bands(level).curves(new, *self._read_times(times))

    def predict_quantiles(
        self, new: Any, probabilities: Any = 0.5, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The `time` by which each `row` has failed with each `probability`; by default the median.

        `lower` and `upper` are where the limits of `predict` get there. Any of the three is NaN if
        that has not happened by the last event time.
        """
        self._warn_if_failed()
        with self._on_device():
            table = self._bands(level).quantiles(new, read_probabilities(probabilities))
        names = ("time", "lower", "upper")
        return table.assign(**{name: self._as_times(table[name].to_numpy()) for name in names})

    def predict_median(self, new: Any) -> pd.Series:
        """The first time at which each row's survival is one half or less.

        It is NaN if that has not happened by the last event time.
        """
        self._warn_if_failed()
        with self._on_device():
            times = self._predictor.median(new)
        return pd.Series(self._as_times(times.to_numpy()), times.index, name=times.name)

    def baseline_cumulative_hazard(self, times: Any = None) -> pd.DataFrame:
        """The cumulative hazard where every design column and the offset are zero.

        The columns are `time` and `cumulative_hazard`, after `stratum` if there are strata. By
        default there is a row for each event time.
        """
        self._warn_if_failed()
        with self._on_device():
            return self._predictor.baseline_table(times)

    def test(self, terms: Any = None, *, kind: str = "wald", contrasts: Any = None) -> pd.DataFrame:
        """Chi-squared tests of no effect: `statistic`, `df` and `p_value`.

        There is a row for each of `terms`, given the rest of the model, and a row "(all)" for them
        together.

        Args:
            terms: names of the formula's terms or of coefficients; by default every term.
            kind: "wald", "score" or "likelihood-ratio".
            contrasts: as for `contrast`, to test in place of terms. The test is Wald's.
        """
        return hypotheses.test(self, kind, terms, contrasts)

    def contrast(self, contrasts: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Linear combinations of the coefficients, with Wald intervals and p-values.

        Args:
            contrasts: `{coefficient: weight}`, a dictionary of those by label, or a table or an
                array with a row for each.
        """
        return hypotheses.contrast(self, contrasts, level)

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Residuals, labelled as the rows of the data are.

        Args:
            kind: "martingale" gives a Series. "score" and "dfbeta" have a column for each
                coefficient. So has "schoenfeld", whose rows are the events, by row and time.
        """
        return residuals.residuals(self, kind)

    def test_proportional_hazards(self, transform: str = "km") -> pd.DataFrame:
        """Score tests that each term's effect does not drift with time, as in `test`.

        Args:
            transform: the scale of time, as in R's cox.zph: "km", "rank", "identity" or "log".
        """
        return proportional.test(self, transform)

    def concordance(self) -> pd.Series:
        """Harrell's `concordance` of the fitted risks with the times, both as recorded.

        With it come its `se` and the numbers of `concordant`, `discordant` and `tied` pairs.
        """
        return concordance.concordance(self)

    @property
    def error_gradient(self) -> pd.DataFrame:
        """Each coefficient's derivative (rows) by each stated error parameter (columns).

        Its columns give the names by which the other bias analyses know the parameters.
        """
        return self._error_gradient.copy()

    def bias_grid(self, values: Any = None, /, *, level: float = 0.95, **named: Any) -> BiasGrid:
        """The fit at every combination of assumed error parameters, each taken as known.

        Args:
            values: a list of values for each parameter, as keywords or in a dictionary.
        """
        with self._on_device():
            return analyses.grid(self, values, named, level)

    def bias_draws(
        self,
        distributions: Any = None,
        /,
        *,
        draws: int | None = None,
        seed: int = 0,
        level: float = 0.95,
        **named: Any,
    ) -> BiasDraws:
        """Probabilistic bias analysis: the fit at random draws of the error parameters.

        Args:
            distributions: for each parameter, as keywords or in a dictionary: a distribution of
                scipy.stats, an `Estimate` for a normal one, or your own long list of draws.
            draws: how many; 1,000 by default.
        """
        with self._on_device():
            return analyses.draws(self, distributions, named, draws, seed, level)

    def tipping_point(
        self,
        term: str,
        parameter: Any = None,
        *,
        between: tuple[float, float] | None = None,
        null: float = 0.0,
        conclusion: str = "interval",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The nearest value of an error parameter at which the conclusion about `term` changes.

        There is a row for each parameter and `direction`, with the others as stated. Its
        `tipping_point` is NaN if nothing changes as far as `searched_to`.

        Args:
            parameter: one name or several; by default all.
            between: the range to search. By default it is 0 to 1 for a rate, and up to three
                times the stated value for a size.
            null: the value of the coefficient that the conclusion is about.
            conclusion: on which side of `null` the "interval" lies, if either; or the "estimate".
        """
        with self._on_device():
            return tipping.tipping_points(self, term, parameter, between, null, conclusion, level)

    def problem(self) -> FittedProblem:
        """The objective and arrays of this fit, to differentiate or to solve again in `core`.

        Returns:
            A named tuple `(objective, params, weights, error, data)`. Use it in 64-bit mode.

        Example:
            >>> import jax
            >>> import jaxsurv as js
            >>> data = pd.DataFrame({"time": [1, 2, 3], "died": [1, 1, 0], "dose": [1, 0, 1]})
            >>> objective, *arguments = js.fit("Surv(time, died) ~ dose", data).problem()
            >>> with jax.enable_x64(True):
            ...     abs(jax.jit(jax.grad(objective))(*arguments)).round(9).tolist()
            [0.0]
        """
        solved = self._with_data("objective")[0].solved
        if solved is None:
            raise DataError(f"The method {self.method!r} does not maximise one objective.")
        with self._on_device():
            arrays = jax.device_put((solved.params, *solved.arguments))
        return FittedProblem(solved.problem.objective, *arrays)

    def plot(
        self, kind: str = "forest", new: Any = None, *, level: float = 0.95, axes: Any = None
    ) -> Any:
        """A matplotlib figure of the fit, with the naive one beside it.

        Args:
            kind: "forest", "survival", "log-cumulative-hazard" or "simex".
            new: for the curves, a row of covariates for each.
            axes: matplotlib's, to draw on.
        """
        from jaxsurv._results.plots.fits import plot_fit

        with self._on_device():
            return plot_fit(self, kind, new, level, axes)

    def save(self, path: str | os.PathLike[str], *, exact: bool = False) -> None:
        """Write the fit, without the data, to a JSON file that `load` reads.

        Args:
            exact: whether to keep the intervals of a step baseline exact. Rows of the data can
                then be worked out from the file, so keep it as private as they are.
        """
        from jaxsurv._results.saving.fits import save_fit

        check_saved_fit(path)
        with self._on_device():
            save_fit(self, path, exact)

    def __getstate__(self) -> dict[str, Any]:
        with self._on_device():
            self._predictor.baseline.hazard  # noqa: B018  (the pickle holds it, so make it here)
        return {name: value for name, value in vars(self).items() if name != "_working"}

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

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
    def _error_gradient(self) -> pd.DataFrame:
        with self._on_device():
            return gradient.error_gradient(self)

    @cached_property
    def _working(self) -> "Fit":
        """This fit, or the same one made again if a pickle left out its JAX arrays."""
        was_pickled = self._predictor.baseline.make is None
        source = self._source
        return source.fit_with(source.errors) if was_pickled and source is not None else self

    @property
    def _devices(self) -> tuple[str, ...]:
        return () if self._source is None else self._source.settings.devices

    def _on_device(self) -> AbstractContextManager[None]:
        """Whatever follows a fit runs where it did, under the standard settings."""
        return using_if_present(self._devices)

    def _with_data(self, what: str) -> tuple[Estimation, Source]:
        if self._source is None:
            raise DataError(f"A saved fit holds no data, so it has no {what}. Fit the data again.")
        if not self.converged:
            raise DataError(f"The fit did not converge, so it has no {what}.")
        return self._working._estimation, self._source

    def _bands(self, level: float) -> Bands:
        return Bands(self._working._predictor, self._estimation.cov, normal_quantile(level))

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
