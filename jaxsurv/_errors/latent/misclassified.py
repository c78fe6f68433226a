"""From checked descriptions of misclassification to their part of the likelihood."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import LatentCovariate
from jaxsurv._engine.error_model import ErrorModel, join_models
from jaxsurv._engine.estimation import Estimation
from jaxsurv._errors.features import entry_features
from jaxsurv._errors.latent.levels import FreeRates, TrueLevels
from jaxsurv._errors.misclassified import prevalence
from jaxsurv._errors.misclassified.classification import Classification
from jaxsurv._errors.misclassified.components import Component
from jaxsurv._errors.misclassified.mixing import Mixing
from jaxsurv._errors.misclassified.rates import CountedRates, FittedRates, LatentClasses
from jaxsurv._errors.misclassified.report import RateReport, with_rates
from jaxsurv._runtime.compilation import compiled
from jaxsurv.core import Status

_LEAST_ODDS = 1e-3  # of an error at the start: a square that begins at zero could never leave


def latent_levels(
    classification: Classification, study: Study, known: np.ndarray | None = None
) -> LatentCovariate:
    """Condition on the recorded level if given `predictive`; otherwise fit the prevalence too.

    `known` are the columns on which the prevalence depends, if not the formula's.
    """
    size, entry = classification.levels.size, study.survival.start_rank is not None
    if classification.is_predictive:
        report = partial(with_rates, reports=classification.reports)
        stated = prevalence.predictive_model(classification)
        return LatentCovariate(
            TrueLevels(size, entry=entry), np.zeros(0), None, None, stated, report
        )
    context, warnings = prevalence.read_context(classification, study, known, entry_features(study))
    rates, starts = zip(*map(_free_rates, classification.reports), strict=True)
    model = TrueLevels(size, len(context.start), rates)
    mixing, errors, shared = classification.mixing, [], []
    tables = classification.patterns_with_gaps or [part.patterns for part in mixing.parts]
    parts = zip(classification.components, mixing.parts, rates, tables, strict=True)
    for component, part, free, patterns in parts:
        alone = dataclasses.replace(part, inputs=(0, len(component.inputs)))
        errors.append(_error_model(component, Mixing(mixing.pattern, (alone,)), free))
        outside = (
            part.source.outside if isinstance(part.source, CountedRates | FittedRates) else None
        )
        shared.append((patterns, outside))
    return LatentCovariate(
        model,
        np.concatenate([context.start, *starts]),
        context.features,
        shared,
        join_models(errors),
        partial(_report, model, classification.reports, warnings),
    )


def _free_rates(report: RateReport) -> tuple[FreeRates | None, np.ndarray]:
    """Rates that are estimated become parameters, which start at the estimate made beforehand."""
    component, source = report.component, report.component.source
    if not isinstance(source, CountedRates | FittedRates):
        return None, np.zeros(0)
    is_outside = source.outside is not None
    # An outside study sampled by the recorded level is no sample of P(recorded | true).
    if is_outside and component.by_observed:
        return None, np.zeros(0)
    groups, size, _ = report.matrices.shape
    classes = LatentClasses((groups, size, size), component.error.matrix)
    prevalences = groups * (size - 1)
    if isinstance(source, FittedRates) and classes.function is not None:
        start = source.start[prevalences:]
    else:
        rows = np.arange(size)[:, None]
        rolled = report.matrices[:, rows, (rows + np.arange(size)) % size] + _LEAST_ODDS
        start = np.sqrt(rolled[..., 1:] / rolled[..., :1]).ravel()
    if is_outside:
        first = source.start[:prevalences] if isinstance(source, FittedRates) else [1] * prevalences
        start = np.append(first, start)
    return FreeRates(classes, len(start), is_outside), start


def _error_model(component: Component, mixing: Mixing, free: FreeRates | None) -> ErrorModel:
    if free:
        return ErrorModel.of_inputs(component.inputs).with_inputs(in_objective=True)
    matrices = jax.tree_util.Partial(_matrices, mixing)
    return ErrorModel(matrices, component.inputs, component.is_estimated)


def _matrices(mixing: Mixing, weights: Array, inputs: Array) -> Array:
    return mixing.parts[0].solve(mixing.counts(weights), inputs)[0]


def _report(
    model: TrueLevels,
    reports: tuple[RateReport, ...],
    warnings: tuple[str, ...],
    estimation: Estimation,
) -> Estimation:
    """Free rates are shown as the likelihood has them."""
    solved: Any = estimation.solved
    if solved.status != Status.CONVERGED:
        return with_rates(estimation, reports).adding(warnings=warnings)
    places = np.arange(len(solved.params))
    places = places[solved.problem.objective._covariate_places(len(places))]
    fitted = []
    for report, free, positions in zip(reports, model.rates, model.split(places), strict=True):
        if free:
            slopes, matrices = jax.device_get(_rates_and_slopes(free, solved.params[positions]))
            variances = np.sum(
                slopes @ solved.covariance.matrix[np.ix_(positions, positions)] * slopes, axis=-1
            )
            report = dataclasses.replace(report, matrices=matrices, errors=np.sqrt(abs(variances)))
        fitted.append(report)
    return with_rates(estimation, fitted).adding(warnings=warnings)


@compiled(0)
def _rates_and_slopes(free: FreeRates, params: Array) -> tuple[Array, Array]:
    return jax.jacfwd(free.matrices)(params), free.matrices(params)
