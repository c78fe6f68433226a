"""Weights on the true levels that hold when the rates depend on the outcome and the covariates.

The corrected score is linear in each row's weights, so their mean need only be the chance of each
true level given the outcome and the covariates. Multinomial logistic models of the rates and of the
prevalence give that chance. Validated rows of the cohort then add their own residuals, divided by
their chance of validation, so that either those models or the model of that chance may be wrong.
"""

import dataclasses
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine.error_model import ErrorModel, Inputs
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._errors.features import dummies, strata_features
from jaxsurv._errors.misclassified.classification import Classification
from jaxsurv._errors.misclassified.mixing import Mixing, joint_levels
from jaxsurv._errors.misclassified.predictors import (
    Features,
    Predictors,
    cohort_predictors,
    shared_predictors,
    standardized,
)
from jaxsurv._errors.misclassified.prevalence import prevalence
from jaxsurv._errors.misclassified.rates import Patterns
from jaxsurv._errors.misclassified.readings import extra_readings
from jaxsurv._errors.misclassified.report import RateReport
from jaxsurv._errors.misclassified.risk_sums import RiskSums
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import pad_with_first, pad_with_zeros, padded_length
from jaxsurv.core._objective import PyTree

# A weak normal prior on the log odds for each standard deviation of a feature. Without it, a group
# in which no error happened to be seen would have no finite estimate.
_PRIOR_SD = 2.5
_LEAST_RATE = 0.005  # at the centre of that prior


class _Read(NamedTuple):
    """Rows' (m, f) features, (m, K) counts of readings at each level, and (m,) `by` groups."""

    features: PyTree
    counts: PyTree
    group: PyTree


class _Regression(NamedTuple):
    """(m, f) features and (m, K) evidence of each level, and the prior's mean and precision."""

    features: PyTree
    evidence: PyTree
    centre: PyTree
    precision: PyTree

    @classmethod
    def of(
        cls, columns: np.ndarray, evidence: np.ndarray, weights: np.ndarray, unit: float
    ) -> "_Regression":
        """From (c, m) columns. `unit` is the weight of one subject."""
        features = standardized(columns, np.zeros(len(weights), int))
        features = np.column_stack([np.ones(len(weights)), features.T])
        shares = weights @ (evidence / evidence.sum(axis=1, keepdims=True)) + unit / 2
        centre = np.zeros((features.shape[1], len(shares) - 1))
        centre[0] = np.log(shares[1:] / shares[0])
        return cls(_padded(features), _padded(evidence), centre.ravel(), unit / _PRIOR_SD**2)

    def log_likelihood(self, params: Array, weights: Array, evidence: Array | float) -> Array:
        joint = prevalence(params, self.features) * self.evidence * evidence
        return weights @ jnp.log(joint.sum(axis=1)) - self.penalty(params - self.centre)

    def penalty(self, deviations: Array) -> Array:
        return self.precision * jnp.sum(deviations**2) / 2

    def fitted(self, weights: Array, evidence: Array | float = 1.0) -> Array:
        """(m, K) the chance of each level given the features."""
        return prevalence(_maximum(_of_levels, self.centre, weights, evidence, self), self.features)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _ModelledRates:
    """One component's rates, by latent class regression in the rows that were read again.

    Attributes:
        log_rates: (groups, K, K) the centre of the prior.
        levels: the prevalence in those rows, with any true levels as its evidence.
        rows: their places among the cohort's weights or, if it `is_outside`, among the inputs.
    """

    log_rates: PyTree
    levels: _Regression
    informative: _Read
    rows: PyTree
    is_real: PyTree
    cohort: _Read
    is_outside: bool = field(metadata={"static": True})

    def evidence(self, weights: Array, inputs: Array) -> Array:
        """(n, K) the probability of each cohort row's readings, given each true level."""
        weights = (inputs if self.is_outside else weights)[self.rows] * self.is_real
        size, first = self.log_rates.shape[-1], len(self.levels.centre)
        slopes = jnp.zeros(self.cohort.features.shape[1] * size * (size - 1))
        params = _maximum(_of_rates, jnp.append(self.levels.centre, slopes), weights, None, self)
        return self.probability(params[first:], self.cohort)

    def probability(self, slopes: Array, read: _Read) -> Array:
        size = self.log_rates.shape[-1]
        shifts = read.features @ slopes.reshape(-1, size * (size - 1))
        shifts = jnp.pad(shifts.reshape(-1, size, size - 1), ((0, 0), (0, 0), (1, 0)))
        log_rates = jax.nn.log_softmax(self.log_rates[read.group] + shifts)
        return jnp.exp(jnp.sum(log_rates * read.counts[:, None], axis=-1))


def differential_model(
    classification: Classification, study: Study, sampling: SamplingDesign
) -> tuple[ErrorModel, tuple[str, ...]]:
    """(n, K) weights, and warnings."""
    first_row, unit = classification.first_row, sampling.weight_of_subject
    weights = study.case_weights * (first_row == np.arange(len(first_row)))
    uncertain, candidates = classification.uncertain, classification.candidates
    predictors = cohort_predictors(study, RiskSums(study), uncertain, candidates, first_row)
    inputs = [component.inputs for component in classification.components]
    rates: list[_ModelledRates | None] = []
    known, is_validated = [], np.zeros(len(weights), bool)
    for report in classification.reports_by_row:
        component, modelled = report.component, None
        truth = np.full(len(weights), -1)
        if component.error.differential and component.outside is not None:
            modelled, counts = _outside_rates(
                report, classification, study, predictors, sum(map(len, inputs))
            )
            inputs.append(counts)
        elif component.error.differential:
            modelled = _inside_rates(report, predictors, weights, unit)
            truth = component.rows.truth if component.is_missing_at_random else truth
        rates.append(modelled)
        known.append(_known(truth, component.levels.size))
        is_validated |= truth >= 0

    groups = [dummies(component.rows.group).T for component in classification.components]
    columns = np.vstack([*predictors, *groups])
    levels = _Regression.of(
        np.vstack([columns, _interactions(predictors, candidates[first_row, -1].T)]),
        reduce(
            lambda left, right: (left[..., None] * right[:, None]).reshape(len(left), -1), known
        ),
        weights,
        unit,
    )
    chosen = None
    if is_validated.any():
        recorded = dummies(classification.recorded).T
        columns = np.vstack([columns, recorded, recorded * predictors.outcome[0]])
        chosen = _Regression.of(columns, _known(is_validated * 1, 2), weights, unit)
    model = classification.error_model(_weights, rates, levels, chosen, reads_cohort=True)
    warnings = strata_features(study, f"the error in {classification.levels.name}")[1]
    return dataclasses.replace(model, inputs=Inputs.joined(inputs)), warnings


def rates_by_event(
    classification: Classification, study: Study, mixing: np.ndarray
) -> dict[str, pd.DataFrame]:
    """For the summary: the cohort's mean rates of correct readings, from the (n, K) weights."""
    first_row = classification.first_row
    event = np.bincount(first_row, study.survival.event, len(first_row)) > 0
    weights = study.case_weights * (first_row == np.arange(len(first_row)))
    sizes = [component.levels.size for component in classification.components]
    mixing = mixing[: len(weights)].reshape(-1, *sizes)
    tables = {}
    for place, component in enumerate(classification.components):
        if component.error.differential:
            true = np.moveaxis(mixing, place + 1, 1).reshape(len(weights), sizes[place], -1).sum(2)
            right = true * _known(component.rows.readings[:, 0], sizes[place])
            labels = component.levels.labels
            table: dict[str, Any] = {"": [f"P(recorded {each} | true {each})" for each in labels]}
            for name, rows in (("with an event", event), ("without", ~event)):
                if rows.any():
                    table[name] = np.clip(
                        (weights * rows) @ right / ((weights * rows) @ true), 0, 1
                    )
            title = f"Mean rates of {component.levels.name} in the cohort, as modelled"
            tables[title] = pd.DataFrame(table)
    return tables


def _inside_rates(
    report: RateReport, predictors: Predictors, weights: np.ndarray, unit: float
) -> _ModelledRates:
    component, rows = report.component, report.component.rows
    features = Features.of(predictors, rows.group, len(component.groups)).values
    # Other rows tell of the rates only by way of the model of the prevalence, which is
    # approximate. But without them a choice by the recorded level would bias the fit.
    used = np.flatnonzero((weights > 0) & ((extra_readings(rows) > 0) | component.by_observed))
    _refuse_one_outcome(report, predictors.outcome[0], _fix_rates(rows))
    size = component.levels.size
    cohort = _Read(features.T, _counts(rows.readings, size), rows.group)
    levels = _Regression.of(features[:, used], _known(rows.truth[used], size), weights[used], unit)
    return _modelled(report, levels, jax.tree.map(lambda leaf: leaf[used], cohort), used, cohort)


def _outside_rates(
    report: RateReport,
    classification: Classification,
    study: Study,
    predictors: Predictors,
    first_input: int,
) -> tuple[_ModelledRates, Inputs]:
    component, outside = report.component, report.component.outside
    assert outside is not None
    count, size = len(study.table), component.levels.size
    shared = shared_predictors(outside, classification, study, predictors.outcome[0])
    group = np.append(component.rows.group, outside.rows.group)
    features = Features.of(shared, group, len(component.groups)).values
    if len(features) == len(component.groups):
        raise DataError(
            f"The rates of {component.levels.name} cannot be differential, since the validation "
            "data have neither the event nor another column of the formula in every row. Add "
            "them under the names that they have in the cohort."
        )
    if len(shared.outcome):
        _refuse_one_outcome(
            report, shared.outcome[0], np.append(np.zeros(count, bool), _fix_rates(outside.rows))
        )
    ours, theirs = features[:, :count], features[:, count:]
    cohort = _Read(ours.T, _counts(component.rows.readings, size), component.rows.group)
    cohort = jax.tree.map(lambda leaf: leaf[classification.first_row], cohort)
    informative = _Read(theirs.T, _counts(outside.rows.readings, size), outside.rows.group)
    levels = _Regression.of(theirs, _known(outside.rows.truth, size), outside.weights, 1.0)
    places = first_input + np.arange(len(outside.weights))
    length = padded_length(len(places))
    counts = Inputs(*(pad_with_zeros(part, length) for part in (outside.weights, outside.squares)))
    return _modelled(report, levels, informative, places, cohort), counts


def _fix_rates(rows: Patterns) -> np.ndarray:
    return (rows.truth >= 0) | (extra_readings(rows) > 1)


def _refuse_one_outcome(report: RateReport, event: np.ndarray, is_informative: np.ndarray) -> None:
    for value in set(np.unique(event)) - set(np.unique(event[is_informative])):
        raise DataError(
            f"No row {'with' if value else 'without'} an event was validated or read three "
            f"times, so the rates of {report.component.levels.name} among such rows cannot be "
            "estimated. Read some again, or leave out differential."
        )


def _modelled(
    report: RateReport, levels: _Regression, informative: _Read, rows: np.ndarray, cohort: _Read
) -> _ModelledRates:
    return _ModelledRates(
        np.log(np.maximum(report.matrices, _LEAST_RATE)),
        levels,
        _padded(informative),
        _padded(rows),
        pad_with_zeros(np.ones(len(rows)), padded_length(len(rows))),
        _padded(cohort),
        report.component.outside is not None,
    )


def _interactions(predictors: Predictors, candidates: np.ndarray) -> np.ndarray:
    """The log odds of a level change with the event by its effect, and with time by its risk."""
    event, exposure = predictors.outcome[:2]
    covariates = standardized(predictors.covariates, np.zeros(len(event), int))
    risk_score = covariates @ (event - exposure) @ covariates
    return np.vstack([event * candidates, exposure * candidates, exposure * risk_score])


def _known(truth: np.ndarray, size: int) -> np.ndarray:
    """(m, K) one at each level that the `truth` allows."""
    return 1.0 * ((truth[:, None] == np.arange(size)) | (truth[:, None] < 0))


def _counts(readings: np.ndarray, size: int) -> np.ndarray:
    return (readings[..., None] == np.arange(size)).sum(axis=1, dtype=float)


def _padded(rows: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: pad_with_first(leaf, padded_length(len(leaf))), rows)


def _maximum(objective: Any, start: Array, *arguments: PyTree) -> Array:
    solution = core.maximize(objective, start, *arguments)
    return jnp.where(solution.status == core.Status.CONVERGED, solution.params, jnp.nan)


def _of_levels(params: Array, weights: Array, evidence: Array, model: _Regression) -> Array:
    return model.log_likelihood(params, weights, evidence)


def _of_rates(params: Array, weights: Array, error: None, model: _ModelledRates) -> Array:
    of_levels, slopes = jnp.split(params, [len(model.levels.centre)])
    evidence = model.probability(slopes, model.informative)
    return model.levels.log_likelihood(of_levels, weights, evidence) - model.levels.penalty(slopes)


def _weights(
    mixing: Mixing,
    rates: list[_ModelledRates | None],
    levels: _Regression,
    chosen: _Regression | None,
    weights: Array,
    inputs: Array,
) -> Array:
    counts = mixing.counts(weights)
    evidence = joint_levels(
        [
            modelled.evidence(weights, inputs)
            if modelled
            else part.evidence(counts, inputs)[mixing.pattern]
            for part, modelled in zip(mixing.parts, rates, strict=True)
        ]
    )
    joint = levels.fitted(weights, evidence) * evidence
    expected = joint / joint.sum(axis=1, keepdims=True)
    if chosen is None:
        return expected
    found = joint * levels.evidence
    residuals = found / found.sum(axis=1, keepdims=True) - expected
    return expected + residuals * (chosen.evidence / chosen.fitted(weights))[:, 1:]
