"""The result of a fit."""

import copy
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv._exceptions import FitWarning
from jaxsurv._fitting.settings import Settings
from jaxsurv._input.messages import listing
from jaxsurv._input.study import Study
from jaxsurv._results.estimation import Estimation
from jaxsurv._results.inference import normal_quantile
from jaxsurv._results.prediction import Predictor
from jaxsurv._results.summary import Summary, summarize
from jaxsurv.core import Status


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
        return _Details(self._estimation.details)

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
        return self._predictor.survival(new, times)

    def predict_median(self, new: Any) -> pd.Series:
        """The first time at which each row's survival is one half or less.

        It is NaN if that has not happened by the last event time.
        """
        self._warn_if_failed()
        return self._predictor.median(new)

    def baseline_cumulative_hazard(self, times: Any = None) -> pd.DataFrame:
        """The cumulative hazard where every design column and the offset are zero.

        The columns are `time` and `cumulative_hazard`, after `stratum` if there are strata. By
        default there is a row for each event time.
        """
        self._warn_if_failed()
        return self._predictor.baseline_table(times)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return (
            f"<Fit {self.method}: {len(self._names)} coefficients, n={self.n}, "
            f"events={self.n_events}{state}>"
        )

    @property
    def _names(self) -> list[str]:
        return self._predictor.design.names

    def _warn_if_failed(self) -> None:
        if not self.converged:
            warnings.warn("These values come from a fit that did not converge.", FitWarning, 3)


class _Details(Mapping[str, Any]):
    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, name: str) -> Any:
        if callable(self._entries[name]):
            with jax.enable_x64(True):
                self._entries[name] = self._entries[name]()
        return copy.deepcopy(self._entries[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"<details: {', '.join(self._entries)}>"


def make_fit(
    study: Study, estimation: Estimation, settings: Settings, naive: Callable[[], Fit] | None
) -> Fit:
    """Name the results, and make sure that a failed search cannot pass for an estimate."""
    cov = estimation.cov.copy()
    failure = _describe_failure(estimation, study.design.names, settings, naive is not None)
    if estimation.status == Status.DIVERGING and estimation.diverging.any() and naive is None:
        # Under separation the other coefficients have a proper limit.
        lost = estimation.diverging | (np.diag(cov) < 0)
        cov[lost], cov[:, lost] = np.nan, np.nan
        cov[lost, lost] = np.inf
    elif failure:
        cov[:] = np.nan
    predictor = Predictor(
        study.design,
        study.strata_labels,
        estimation.coef,
        settings.relative_risk,
        estimation.baseline,
    )
    return (estimation.fit_type or Fit)(
        study.formula.text,
        estimation.method,
        *study.outcome.counts(),
        study.n_missing,
        not failure,
        estimation.loglik,
        estimation.variance,
        (*study.notes, *estimation.notes),
        (*failure, *study.warnings, *estimation.warnings),
        dataclasses.replace(estimation, cov=cov),
        predictor,
        naive,
    )


def _describe_failure(
    estimation: Estimation, names: list[str], settings: Settings, corrected: bool
) -> tuple[str, ...]:
    if estimation.status == Status.CONVERGED:
        if (np.diag(estimation.cov) >= 0).all() and np.isfinite(estimation.cov).all():
            return ()
        return ("The fit did not converge to an estimate with a finite variance.",)
    runaway = [name for name, flag in zip(names, estimation.diverging, strict=True) if flag]
    if estimation.status == Status.DIVERGING and runaway:
        reason = f"the coefficient of {listing(runaway, 10)} has no finite estimate. "
        if corrected:
            reason += (
                "Either the data are separated, or the error is too large for the number of "
                "events: check the error parameters, merge levels, or try another method"
            )
        else:
            reason += (
                "This is separation: for example, a group has no events, or has all the early "
                "ones. Merge levels or remove the term"
            )
    else:
        reason = {
            Status.DIVERGING: "a parameter other than the coefficients has no finite estimate",
            Status.STEP_LIMIT: "it reached the limit on steps",
            Status.SINGULAR: "the information is singular, so the data cannot tell some "
            "parameters apart",
            Status.NOT_FINITE: "the objective is not finite at the starting values",
        }[estimation.status]
        if settings.relative_risk != "exp":
            reason += ". The best value may lie on the boundary, where a relative risk is zero"
    return (f"The fit did not converge: {reason}.",)
