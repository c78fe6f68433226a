"""Prentice's (1982, section 3) score test of no effect."""

import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import chdtrc

from jaxsurv import core
from jaxsurv._data.design import first_dependent
from jaxsurv._data.study import Study
from jaxsurv._engine.covariance import Slopes, Sources, assemble
from jaxsurv._engine.descriptions import ErrorDescription
from jaxsurv._engine.partial_fit import risk_sets_of
from jaxsurv._engine.partial_likelihood.time_terms import prepare_episodes
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.misclassified import prevalence
from jaxsurv._errors.misclassified.classification import classify, varies_by_outcome
from jaxsurv._errors.misclassified.description import Misclassified
from jaxsurv._errors.mismeasured.conditional import condition, expected_design
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.measurements import read_measurements
from jaxsurv._exceptions import DataError, FitWarning
from jaxsurv._fit import as_errors, read_study
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.devices import using
from jaxsurv._runtime.padding import pad_with_first
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core._precision import standard_settings

_SETTINGS = Settings(ties="breslow")


@dataclass(frozen=True, repr=False, eq=False)
class ScoreTest:
    """The result of `score_test`.

    Attributes:
        statistic: `score' inv(cov) score`, chi-squared on `df` degrees of freedom if no covariate
            has an effect.
        p_value: the chance of a larger statistic.
        score: for each covariate, its expected true value summed over the events, less what the
            risk sets predict. A positive score points to a higher hazard.
        cov: the covariance of `score`.
    """

    statistic: float
    df: int
    p_value: float
    score: pd.Series
    cov: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"<ScoreTest: chi-squared {self.statistic:.4g} on {self.df} df, p = {self.p_value:.3g}>"
        )


def score_test(
    formula: str,
    data: Any,
    *,
    error: ErrorDescription | Sequence[ErrorDescription] | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    subset: Any = None,
    missing: Any = None,
    timefix: bool = True,
) -> ScoreTest:
    """Test that no covariate in the formula has an effect.

    Each covariate is replaced by its expected true value, given what was recorded. The test is
    valid however common the events are. Without error, or with misclassification at constant
    rates, it is the log-rank test. Rates that change over time, given through `by` on
    `Surv(start, stop, event)` rows, make it trust the more accurate periods more.

    Args:
        formula: as for `fit`. To adjust for a variable, put it in `strata(...)`.
        data: as for `fit`.
        error: `Misclassified(...)`, `Mismeasured(...)`, or a list of one kind.
        weights: a column of case weights. Whole numbers are counts, unless `cluster` is given.
        cluster: a column that groups dependent rows. With it, or with weights that are not whole
            numbers, the variance is the robust one.
        subset: as for `fit`; so are `missing` and `timefix`.

    Returns:
        The `statistic`, its `df` and `p_value`, and the `score` with its `cov`.

    Example:
        >>> data = pd.DataFrame({"time": [1, 2, 3], "died": [1, 1, 0], "dose": [1, 0, 1]})
        >>> score_test("Surv(time, died) ~ dose", data)
        <ScoreTest: chi-squared 0.05882 on 1 df, p = 0.808>
    """
    caller = sys._getframe(1)
    errors = as_errors(error)
    if not all(isinstance(error, Misclassified | Mismeasured) for error in errors):
        raise DataError("The score test is for Misclassified(...) or Mismeasured(...) covariates.")
    if len({type(error) for error in errors}) > 1:
        raise DataError("The score test takes one kind of error. For both, use fit(...).test().")
    scope = {**caller.f_globals, **caller.f_locals}
    study = read_study(
        formula,
        data,
        errors,
        weights,
        cluster,
        scope,
        subset=subset,
        missing=missing,
        timefix=timefix,
    )
    if study.whole is not None:
        with standard_settings():
            study = prepare_episodes(study, sampling_of(study.whole, _SETTINGS), errors, _SETTINGS)
    names = study.design.names
    if not names:
        raise DataError(f"The formula {formula!r} has no covariate to test.")
    if study.offset is not None:
        raise DataError(
            "The score test takes no offset: it compares rows of equal hazard. Use strata(...), or "
            "the intervals of fit."
        )
    with using((), "score test"):
        sampling = sampling_of(study, _SETTINGS)
        risk_sets = risk_sets_of(study, _SETTINGS.ties)
        expected, messages = _expected_design(errors, study)
        rows = core.Rows(pad_with_first(expected - expected.mean(axis=0), len(sampling.weights)))  # type: ignore[arg-type]
        cohort = core.Cohort(rows, risk_sets)
        score, cov = jax.device_get(_score_and_variance(sampling.weights, cohort))
        _refuse_singular(cov, expected, study)
        if sampling.usual_variance == "robust":
            slopes = Slopes(_score_by_weight(sampling.weights, cohort).T, None)
            cov = assemble(Sources(len(names), None, lambda: slopes), sampling, "robust").matrix
            _refuse_singular(cov, expected, study)
    few = sampling.warnings(sampling.usual_variance, len(names))
    for message in (*study.warnings, *messages, *few):
        warnings.warn(message, FitWarning, stacklevel=2)
    statistic = float(score @ np.linalg.solve(cov, score))
    return ScoreTest(
        statistic,
        len(names),
        float(chdtrc(len(names), statistic)),
        pd.Series(score, names, name="score"),
        pd.DataFrame(cov, names, names),
    )


def _expected_design(errors: Sequence[Any], study: Study) -> tuple[np.ndarray, Sequence[str]]:
    """Under no effect the score has mean zero whatever the error, so it may be estimated."""
    if not errors:
        return study.matrix, ()
    if isinstance(errors[0], Mismeasured):
        if any(error.differential for error in errors):
            raise DataError(
                "The score test assumes that the error does not depend on the outcome. For one "
                "that does, use fit(...).test()."
            )
        measurements = read_measurements(errors, study, _SETTINGS)
        conditional, messages = condition(measurements, study, prefer_validated=True)
        return expected_design(conditional), messages

    classification = classify(errors, study, _SETTINGS)
    if varies_by_outcome(classification, study):
        raise DataError(
            "The score test assumes that the error does not depend on the outcome. For rates that "
            "do, use fit with method='corrected-score'."
        )
    messages = [message for report in classification.reports for message in report.warnings()]
    if any(component.rows.stratum.any() for component in classification.components):
        messages.append(
            "Rows with an event were more or less often read again. The score test assumes that "
            "they were not, and may be invalid."
        )
    weights = sampling_of(study, _SETTINGS).weights
    if classification.is_predictive:
        table = prevalence.predictive_model(classification).evaluate(weights)
        chances = np.asarray(table)[classification.pattern]
    else:
        context, more = prevalence.read_context(classification, study)
        table = prevalence.posterior_model(classification, context, study).evaluate(weights)
        prevalence.refuse_unfitted(table, classification)
        chances, messages = np.asarray(table)[: len(study.table)], [*messages, *more]
    expected = study.matrix.copy()
    expected[:, classification.uncertain] = np.einsum(
        "nk,nkq->nq", chances, classification.candidates
    )
    return expected, messages


def _refuse_singular(cov: np.ndarray, expected: np.ndarray, study: Study) -> None:
    events = study.case_weights @ study.survival.event
    variances = np.maximum(expected.var(axis=0), 1e-12 * study.matrix.var(axis=0))
    if found := first_dependent(cov, events * variances, study.design.names):
        raise DataError(
            f"The score of {found[0]!r} has no variance of its own: its expected value is constant "
            "or collinear within every risk set, or the clusters are too few. Remove it from the "
            "formula."
        )


def _log_likelihood(params: Array, weights: Array, cohort: core.Cohort) -> Array:
    return core.PartialLikelihood()(params, weights, None, cohort)


@compiled()
def _score_and_variance(weights: Array, cohort: core.Cohort) -> tuple[Array, Array]:
    """The information at zero, with each time's part scaled as for sampling without replacement."""
    sets, design = cohort.risk_sets, cohort.rows.design
    zero = jnp.zeros(design.shape[1])
    at_risk, failing = sets.sums(weights), sets.tied_total(weights[sets.event_row])
    are_counts = (weights == jnp.rint(weights)).all()
    finite = jnp.where(are_counts, (at_risk - failing) / jnp.maximum(at_risk - 1, 1), 1.0)

    def log_sums(params: Array) -> Array:
        sums = jnp.where(sets.is_event, sets.sums(weights * jnp.exp(design @ params)), 1.0)
        return jnp.sum(sets.term_weights(weights) * finite * jnp.log(sums))

    return jax.grad(_log_likelihood)(zero, weights, cohort), jax.hessian(log_sums)(zero)


@compiled()
def _score_by_weight(weights: Array, cohort: core.Cohort) -> Array:
    by_weight = jax.grad(_log_likelihood, argnums=1)
    return jax.jacfwd(by_weight)(jnp.zeros(cohort.rows.design.shape[1]), weights, cohort)
