"""How common each level is, given the other covariates: a multinomial logistic model.

P(recorded | true) and P(true | recorded) convert into each other only through the prevalence, which
differs with the other covariates. Estimating it adds to the variance, so it is part of the error
model.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine.error_model import ErrorModel
from jaxsurv._engine.estimation import DrawTruth
from jaxsurv._errors.features import dummies, strata_features, uncorrelated
from jaxsurv._errors.misclassified.classification import Classification
from jaxsurv._errors.misclassified.mixing import Mixing
from jaxsurv._errors.misclassified.readings import extra_readings
from jaxsurv._errors.misclassified.selection import CERTAIN, sampling_p_value
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import pad_with_first, pad_with_zeros, padded_length
from jaxsurv.core._objective import PyTree


class Context(NamedTuple):
    """Each row's (f,) features and recorded level, and a start for the (f, K - 1) parameters."""

    features: PyTree
    recorded: PyTree
    start: PyTree


def read_context(
    classification: Classification, study: Study, known: np.ndarray | None = None, *more: np.ndarray
) -> tuple[Context, tuple[str, ...]]:
    """The features are the `known` columns, any `more`, the strata and the `by` groups.

    By default those columns are what the formula says of a row.
    """
    if known is None:
        # A covariate that appears only in an interaction shows in the candidates.
        exact = np.delete(study.matrix, classification.uncertain, axis=1)
        offset = [] if study.offset is None else [study.offset]
        known = np.column_stack([exact, classification.candidates[:, -1], *offset])
    strata, warnings = strata_features(study, f"the prevalence of {classification.levels.name}")
    groups = [dummies(component.rows.group) for component in classification.components]
    features = uncorrelated(
        np.column_stack([known, *more, *groups, strata])[classification.first_row]
    )
    features = np.column_stack([np.ones(len(features)), features])

    size = classification.levels.size
    shares = np.bincount(classification.recorded, study.case_weights, size) + 0.5
    start = np.zeros((features.shape[1], size - 1))
    start[0] = np.log(shares[1:] / shares[0])
    length = padded_length(len(features))
    padded = (pad_with_first(values, length) for values in (features, classification.recorded))
    return Context(*padded, start.ravel()), warnings  # type: ignore[call-arg]


def prevalence(params: Array, features: Array) -> Array:
    """(..., K) from (..., f) features."""
    logits = features @ params.reshape(features.shape[-1], -1)
    return jax.nn.softmax(jnp.concatenate([jnp.zeros_like(logits[..., :1]), logits], axis=-1))


def posterior_model(classification: Classification, context: Context, study: Study) -> ErrorModel:
    """(n, K) P(true | readings, other covariates), from P(recorded | true).

    Further readings that were taken by the outcome would tell it, so they only inform the rates.
    """
    by_outcome = any(
        extra_readings(part.rows).any() and sampling_p_value(study, part.rows, "event") < CERTAIN
        for part in classification.components
    )
    function = _given_first_reading if by_outcome else _given_all_readings
    return classification.error_model(function, context, reads_cohort=True)


def indicator_model(classification: Classification, context: Context) -> ErrorModel:
    """(n, K) rows of the inverse of P(recorded | true), from P(true | recorded)."""
    return classification.error_model(_indicators, context, reads_cohort=True)


def predictive_model(classification: Classification) -> ErrorModel:
    """(P, K) P(true | recorded) as it was stated."""
    patterns = len(classification.mixing.parts[0].patterns.group)
    recorded = np.zeros(patterns, int)
    recorded[classification.pattern] = classification.recorded
    return classification.error_model(_stated_rows, recorded)


def draw_levels(classification: Classification, study: Study) -> DrawTruth:
    """The prevalence is fitted when the first draw is asked for."""
    rows, levels = len(study.table), classification.levels

    @cache
    def cumulative() -> np.ndarray:
        weights: PyTree = pad_with_zeros(study.case_weights, padded_length(rows))
        if classification.is_predictive:
            table = np.asarray(predictive_model(classification).evaluate(weights))
            return table[classification.pattern].cumsum(axis=1)
        context = read_context(classification, study)[0]
        table = np.asarray(posterior_model(classification, context, study).evaluate(weights))
        refuse_unfitted(table, classification)
        return table[:rows].cumsum(axis=1)

    def draw(random: np.random.Generator) -> dict[str, np.ndarray]:
        level = (random.random((rows, 1)) > cumulative()[:, :-1]).sum(axis=1)
        by_column = zip(levels.columns, zip(*levels.combinations, strict=True), strict=True)
        return {name: pd.Series(values).to_numpy()[level] for name, values in by_column}

    return draw


def refuse_unfitted(table: PyTree, classification: Classification) -> None:
    """Raise if the prevalence model behind `table` had no maximum."""
    if not np.isfinite(table).all():
        raise DataError(
            f"The prevalence of a level of {classification.levels.name} is zero for some values of "
            "the other covariates, so P(recorded | true) and P(true | recorded) cannot be "
            "converted. Merge sparse groups, or state the rates in the form that the method uses: "
            "matrix for 'corrected-score', predictive for 'induced'."
        )


def _log_likelihood(params: Array, weights: Array, evidence: Array, features: Array) -> Array:
    return jnp.sum(weights * jnp.log(jnp.sum(prevalence(params, features) * evidence, axis=1)))


def _fitted(context: Context, weights: Array, evidence: Array) -> Array:
    solution = core.maximize(_log_likelihood, context.start, weights, evidence, context.features)
    fitted = prevalence(solution.params, context.features)
    return jnp.where(solution.status == core.Status.CONVERGED, fitted, jnp.nan)


def _given_all_readings(mixing: Mixing, context: Context, weights: Array, inputs: Array) -> Array:
    return _posterior(context, weights, mixing.evidence(weights, inputs)[mixing.pattern])


def _given_first_reading(mixing: Mixing, context: Context, weights: Array, inputs: Array) -> Array:
    evidence = mixing.matrices(weights, inputs)[mixing.pattern, :, context.recorded]
    return _posterior(context, weights, evidence)


def _posterior(context: Context, weights: Array, evidence: Array) -> Array:
    joint = _fitted(context, weights, evidence) * evidence
    return joint / joint.sum(axis=1, keepdims=True)


def _indicators(mixing: Mixing, context: Context, weights: Array, inputs: Array) -> Array:
    matrices = mixing.matrices(weights, inputs)
    is_recorded = jax.nn.one_hot(context.recorded, matrices.shape[-1])
    recorded = _fitted(context, weights, is_recorded)
    true = jnp.einsum("nl,nlk->nk", recorded, matrices[mixing.pattern])
    inverse = jnp.linalg.inv(matrices)[mixing.pattern, :, context.recorded]
    return inverse * true / jnp.sum(recorded * is_recorded, axis=1, keepdims=True)


def _stated_rows(mixing: Mixing, recorded: Array, weights: Array, inputs: Array) -> Array:
    return mixing.matrices(weights, inputs)[jnp.arange(len(recorded)), recorded]
