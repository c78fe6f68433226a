"""Checks of what a correction of the time assumes of censoring, the error and the entry."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import chdtrc

from jaxsurv._data.study import Study
from jaxsurv._engine.checks import Alternative, Check, Checker, Coefficients, Untestable
from jaxsurv._errors.times.description import TimeDescription
from jaxsurv._errors.times.outcome import recorded_times
from jaxsurv._errors.times.sizes import ErrorSizes
from jaxsurv._estimators.time_likelihood.posterior import Posterior, least_squares

INDEPENDENT = "censoring does not depend on the covariates"
MODELLED = "censoring depends on the covariates in the way that is modelled"
_CLOCK = "censoring does not depend on the covariates when it chooses the clock"
_ERROR = "the error in the time does not depend on the covariates, the outcome or the time"
_ENTRY = "subjects are at their usual risk from the entry that is given"
_SOON = 2.0  # in sd of the error: the time after entry in which its faults show
_FEWEST = 10  # rows with which a test is possible
_VAGUE = 0.05  # the p-value of a bias above which its size is largely noise


@dataclass(frozen=True)
class TimeChecks:
    """Makes the `Checker` of a method that corrects the time, from its `working_model`.

    That has censoring by the true time. If the fit has not, `recorded_model` is one like the fit.
    """

    study: Study
    error: TimeDescription
    sizes: ErrorSizes
    counts: bool
    working_model: Callable[[], Posterior]
    recorded_model: Callable[[], Posterior] | None = None

    @cached_property
    def posterior(self) -> Posterior:
        return self.working_model()

    def checker(self, *checks: tuple[str, Callable[[], Check | None]]) -> Checker:
        """Of the error, and of further assumptions by their functions."""
        if self.sizes.entry.any():
            checks = (*checks, (_ENTRY, self.of_entry))

        def run(_: Coefficients) -> Iterator[Check | Untestable]:
            if not self.sizes.moments()[1].any():
                return
            for assumption, function in (*checks, (_ERROR, self.of_error)):
                try:
                    with np.errstate(all="ignore"):
                        check = function()
                except np.linalg.LinAlgError:
                    check = None
                is_usable = check and np.isfinite([check.p_value, *check.bias]).all()
                yield check if check and is_usable else Untestable(assumption)
            vars(self).pop("posterior", None)  # a fit keeps its checkers

        return run

    def of_true_clock(self, by_covariates: bool, is_own_model: bool) -> Checker:
        """For a likelihood with a model of censoring, which the working model may not share."""
        if not by_covariates:
            return self.checker((INDEPENDENT, self.of_censoring))
        return self.checker(
            (MODELLED, self.of_model_of_censoring if is_own_model else lambda: None)
        )

    def of_chosen_clock(self, gap: np.ndarray) -> Checker:
        """For a fit by the recorded clock, which is `gap` above one by the true clock."""

        def check() -> Check | None:
            found = self.of_censoring(self.posterior.as_recorded())
            return found and replace(
                found,
                assumption=_CLOCK,
                bias=found.bias + gap,
                remedy=f"If you know the clock, give it as censoring. Otherwise: {found.remedy}",
            )

        return self.checker((_CLOCK, check))

    def of_weighted_risk_sets(self, latest: np.ndarray) -> Checker:
        """They keep a censored row at risk until its `latest` true time."""
        if not self.sizes.moments()[1][~self.study.survival.event].any():
            return self.checker()
        return self.checker((INDEPENDENT, partial(self.of_censoring, latest=latest)))

    def of_censoring(
        self, tested: Posterior | None = None, latest: np.ndarray | None = None
    ) -> Check | None:
        """The score test for covariates in the hazard of censoring, early or late."""
        found, excess = tested or self.posterior, self._excess
        if latest is not None:
            overstay = found.basis(latest[found.rows]).T - found.mean(found.basis_at_nodes)
            excess += overstay * ~found.event[:, None]
        censored = found.has_error & ~found.event
        if censored.sum() < _FEWEST:
            return None
        leaving = found.scores_of(found.censoring, censored, found.has_error, 4)
        failing = found.scores_of(found.baseline, found.event, found.risk, 3)
        scores = np.hstack(
            [found.design * each[:, None] for each in (failing[:, 0], *leaving.T[:2])]
        )
        for part in found.strata:
            own = np.hstack([failing[part], leaving[part]])
            scores[part] = _residuals(scores[part], own, found.weights[part])
        width = found.design.shape[1]
        scores = _residuals(scores[:, width:], scores[:, :width], found.weights)
        by_row = self.posterior.bias_by_row(excess)
        is_vague = self._test(by_row, found.rows, found.weights)[1] > _VAGUE
        return Check(
            INDEPENDENT,
            *self._test(scores, found.rows, found.weights),
            found.weights @ by_row,
            "it does" + ", with an effect that these data show only roughly" * is_vague,
            f"Use method='likelihood' with {type(self.error).__name__}(censoring_covariates=True).",
            (Alternative("likelihood", ((self.error, {"censoring_covariates": True}),)),),
        )

    def of_model_of_censoring(self) -> Check | None:
        """Hausman's test against the corrected score, which needs no such model."""
        found = self.posterior
        if (found.has_error & ~found.event).sum() < _FEWEST:
            return None
        by_row = found.bias_by_row(self._excess)
        return Check(
            MODELLED,
            *self._test(by_row, found.rows, found.weights),
            found.weights @ by_row,
            "an estimate that needs no model of censoring differs",
            "Add terms or strata(...) for what sets the length of follow-up, and check the size of "
            "the error.",
        )

    def of_entry(self) -> Check | None:
        """The score test for another hazard soon after entry."""
        found = self.recorded_model() if self.recorded_model else self.posterior
        since, weights = np.subtract(*found.baseline), found.weights
        follow_up = found.mean(found.times) - self.sizes.entry[found.rows]
        sd = np.sqrt(np.average(self.sizes.moments()[1][found.rows] ** 2, weights=weights))
        # On the scale of the cumulative hazard, a decay has its integral in closed form.
        unit = _SOON * sd * (weights @ found.mean(since)) / (weights @ follow_up)
        decay = found.mean(np.exp(-since / unit))
        exposure = found.risk * unit * (1 - decay)
        if exposure.sum() < _FEWEST:
            return None
        failing = found.scores_of(found.baseline, found.event, found.risk, 4)
        scores = np.column_stack([found.event * decay - exposure, found.design * failing[:, :1]])
        for part in found.strata:
            scores[part] = _residuals(scores[part], failing[part], weights[part])
        soon, of_terms = scores[:, :1], scores[:, 1:]
        own = _residuals(soon, of_terms, weights)
        step = (weights @ own) / (weights @ own**2)
        slopes = least_squares((of_terms.T * weights) @ of_terms, (of_terms.T * weights) @ soon)
        bias = slopes @ step
        if step > 0 and (self.sizes.time >= self.sizes.entry).all():
            # So it would be if the entry shared the error, and follow-up were as recorded.
            excess = found.mean(found.basis_at_nodes) - found.basis(self.sizes.time[found.rows]).T
            bias = weights @ found.bias_by_row(excess)
        return Check(
            _ENTRY,
            *self._test(own, found.rows, weights),
            bias,
            f"{'more' if step > 0 else 'fewer'} fail soon after it",
            "If the entry has the same error as the exit, follow-up is exact: leave out the error."
            if step > 0
            else "Keep the rows whose exit is recorded before their entry, and do not round the "
            "entry down. If entrants are healthier at first, start their follow-up later.",
        )

    def of_error(self) -> Check | None:
        """Regress the validated errors, and their squares, on the covariates, outcome and time."""
        known, study = self.sizes.validated, self.study
        if known is None or len(known.rows) < _FEWEST + 2 * study.matrix.shape[1]:
            return None
        rows, weights = known.rows, study.case_weights[known.rows]
        is_berkson = self.sizes.kind == "berkson"
        recorded = recorded_times(study)[rows]
        columns = [study.matrix[rows], study.survival.event[rows]]
        columns.append(recorded if is_berkson else recorded - known.errors)
        # Each group has its own error, so only differences within groups count.
        groups = 1.0 * (known.group[rows, None] == np.unique(known.group[rows]))
        design = _residuals(np.column_stack(columns), groups, weights)
        errors = _residuals(known.errors[:, None], groups, weights)
        moments = np.hstack([errors, _residuals(errors**2, groups, weights)])
        scores = (design[:, :, None] * moments[:, None, :]).reshape(len(rows), -1)
        slopes = least_squares((design.T * weights) @ design, (design.T * weights) @ moments)

        found = self.posterior
        time = self.sizes.time[found.rows] if is_berkson else found.mean(found.times)
        design = np.column_stack([found.design, found.event, time])
        groups = 1.0 * (known.group[found.rows, None] == np.unique(known.group))
        shift, variance = (_residuals(design, groups, found.weights) @ slopes).T
        # The first two terms of the basis's Taylor series.
        line = found.rates[0] * shift
        decays = np.outer(variance, found.rates**2 / 2 * (-1 if is_berkson else 1))
        decays -= np.outer(shift, found.rates)
        excess = np.column_stack([line, decays * found.mean(found.basis_at_nodes[1:])])
        return Check(
            _ERROR,
            *self._test(scores, rows, weights),
            found.weights @ found.bias_by_row(excess * found.has_error[:, None]),
            "the validated errors do",
            "Give each group its own window, with by."
            if self.sizes.kind == "uniform"
            else "Give each group its own mean and sd, as columns, and check berkson.",
        )

    @property
    def _excess(self) -> np.ndarray:
        found = self.posterior
        return found.mean(found.basis_at_nodes) - found.unbiased_basis

    def _test(
        self, scores: np.ndarray, rows: np.ndarray, weights: np.ndarray
    ) -> tuple[float, float]:
        """The chi-squared statistic and p-value that these rows' scores have a mean of zero."""
        terms = weights[:, None] * scores
        total = terms.sum(axis=0)
        if self.study.cluster is not None:
            cluster = np.unique(self.study.cluster[rows], return_inverse=True)[1]
            terms = np.column_stack([np.bincount(cluster, column) for column in terms.T])
        elif self.counts:
            terms /= np.sqrt(np.maximum(self.study.case_weights[rows], 1))[:, None]
        variance = terms.T @ terms
        degrees = np.rint(np.trace(least_squares(variance, variance)))
        statistic = float(total @ least_squares(variance, total))
        return statistic, float(chdtrc(degrees, statistic)) if degrees else np.nan


def _residuals(values: np.ndarray, design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = design.T * weights
    return values - design @ least_squares(weighted @ design, weighted @ values)
