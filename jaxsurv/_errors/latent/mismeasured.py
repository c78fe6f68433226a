"""From checked descriptions of continuous error to their part of the likelihood."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv._data.gaps import Gaps
from jaxsurv._data.messages import listing
from jaxsurv._engine.covariates import (
    Covariates,
    LatentCovariate,
)
from jaxsurv._engine.error_model import join_models
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.features import entry_features, strata_features, uncorrelated
from jaxsurv._errors.latent import sources
from jaxsurv._errors.latent.designs import Designs
from jaxsurv._errors.latent.draws import draw_values
from jaxsurv._errors.latent.flexible.checks import check_predictions
from jaxsurv._errors.latent.flexible.fitting import FittedMixture
from jaxsurv._errors.latent.instruments import parameters_of
from jaxsurv._errors.latent.misclassified import latent_levels
from jaxsurv._errors.latent.values import Both, FixedNodes, MovingNodes, TrueValues, ValueFeatures
from jaxsurv._errors.misclassified.classification import Classification
from jaxsurv._errors.mismeasured.calibration import Moments, calibrate, prepare_calibration
from jaxsurv._errors.mismeasured.checks.assumptions import check_assumptions
from jaxsurv._errors.mismeasured.checks.remedies import Remedies
from jaxsurv._errors.mismeasured.expansion import other_covariates
from jaxsurv._errors.mismeasured.measurements import Measurements, read_measurements
from jaxsurv._errors.mismeasured.periods import whole_rows
from jaxsurv._errors.mismeasured.quadrature import Grid, check_quadrature
from jaxsurv._errors.mismeasured.report import check_variance, error_table, variance_check
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.compilation import compiled
from jaxsurv._runtime.padding import LARGE, pad_with_first
from jaxsurv.core import Status
from jaxsurv.core._normal_risks import Normals
from jaxsurv.core._objective import PyTree

# By the number of columns: Gauss-Hermite points to begin with, in a small and in a large cohort.
_POINTS = {1: (20, 4), 2: (10, 4), 3: (7, 4), 4: (5, 3)}


def latent_values(
    measurements: Measurements, classification: Classification | None, settings: Settings
) -> Covariates:
    """The rows and the model of continuous covariates, with misclassified ones if there are any."""
    study, names = measurements.design.study, measurements.names
    if len(names) not in _POINTS:
        raise DataError(
            f"The likelihood takes at most {max(_POINTS)} mismeasured columns, not {len(names)}. "
            "Use method='risk-set-calibration'."
        )
    designs, weights = (
        Designs.of(measurements, classification),
        np.asarray(measurements.sampling.weights),
    )
    # An assigned dose is known, so other covariates may depend on it; a noisy reading is not.
    classical = measurements
    if measurements.is_berkson and not measurements.errors[-1].berkson:
        errors = [error for error in measurements.errors if not error.berkson]
        classical = read_measurements(errors, study, settings)
    known = np.stack(
        [
            other_covariates(part.study, classical.names, classical.predictors)
            for part in designs.by_level
        ],
        axis=1,
    )
    warnings = [message for reading in measurements.readings for message in reading.warnings]
    levels = None
    if classification is not None:
        levels = latent_levels(
            classification, study, None if classical.is_berkson else known[:, -1]
        )
    predictors, start, feasibility = None, np.zeros(0), []
    moments, given = None, measurements.normals
    if not classical.is_berkson:
        recorded = np.zeros(len(known), int) if classification is None else classification.recorded
        if classification is not None and classification.is_predictive:
            # P(true | recorded) holds at every true value, so those say no more about the level.
            known = np.broadcast_to(known[np.arange(len(known)), recorded][:, None], known.shape)
        episodes = whole_rows(study, 1.0 * (classical.subjects > 0))
        calibration, sizes = prepare_calibration(classical, study, episodes)
        moments, given = calibrate(calibration, classical.normals, classical.sampling.weights)
        warnings += check_variance(classical, moments, sizes[0])
        if classical is measurements:
            feasibility.append(variance_check(measurements, calibration))
        predictors, start, remarks = _regression(classical, moments, known, recorded)
        warnings += remarks
    remedies = Remedies(measurements, "likelihood", settings)
    checker = partial(check_assumptions, remedies, given, moments)
    draw = draw_values(measurements, given, is_normal=not remedies.is_flexible)
    found = {"warnings": warnings, "feasibility": feasibility, "draw_truth": draw}
    common = partial(_with_error, levels, found | {"notes": measurements.notes})
    if predictors is not None and remedies.is_flexible:
        features = predictors[: len(known), :, 1:]
        mixture = FittedMixture.of(measurements, features[np.arange(len(known)), recorded], True)
        report = partial(common, error_table(measurements, moments), [mixture.note])
        # With late entry the mixture depends on its time, and true levels are not known.
        is_testable = levels is None and study.survival.start_rank is None
        report = partial(_with_checks, mixture if is_testable else None, checker, report)
        return mixture.for_full_likelihood(designs, levels, features, settings, report)
    report = partial(_report, measurements, partial(_with_checks, None, checker, common))

    ends = np.cumsum([len(error._names) for error in measurements.errors])
    origins = np.split(measurements.design.scale.origin, ends[:-1])
    prepared = map(
        partial(sources.prepare, weights=weights, gaps=Gaps.of(study)),
        measurements.errors,
        measurements.readings,
        origins,
    )
    instruments, starts, readings, errors = zip(*prepared, strict=True)
    # A stated distribution holds at time zero, and a fitted one among those who entered.
    is_stated = predictors is None and (classification is None or classification.is_predictive)
    model = TrueValues(
        instruments,
        len(names),
        0 if predictors is None else predictors.shape[-1],
        MovingNodes(len(names), _POINTS[len(names)][len(known) > LARGE]),
        is_stated and study.survival.start_rank is not None,
        levels.model if levels else None,  # type: ignore[arg-type]
        sum(len(error._names) for error in measurements.errors if error.berkson),
    )
    latent = LatentCovariate(
        model,
        np.concatenate([levels.start if levels else [], start, *starts]),
        Both(levels and levels.features, ValueFeatures(predictors, readings)),
        Both(levels and levels.shared, None),
        join_models(Both(levels and levels.error_model, errors)),
        partial(report, None),
    )
    if designs.is_polynomial:
        return dataclasses.replace(designs.as_polynomials(settings), latent=latent)
    coarse = partial(_on_grids, designs, latent, weights, settings, coarse=True)
    latent = dataclasses.replace(latent, report=partial(report, coarse))
    return _on_grids(designs, latent, weights, settings)


def _regression(
    measurements: Measurements, moments: Moments, known: np.ndarray, recorded: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The padded (n, L, f) predictors of the true values, a start for their model, and warnings."""
    study, (rows, levels, _) = measurements.design.study, known.shape
    strata, remarks = strata_features(study, f"the mean of {listing(measurements.names)}")
    of_rows = np.hstack([strata, entry_features(study)])
    columns = np.column_stack(
        [known.reshape(rows * levels, -1), np.repeat(of_rows, levels, axis=0)]
    )
    columns = np.column_stack([np.ones(rows * levels), uncorrelated(columns)])
    predictors = columns.reshape(rows, levels, -1)
    root = np.sqrt(study.case_weights * (measurements.subjects > 0))[:, None]
    at_recorded = predictors[np.arange(rows), recorded]
    slopes = np.linalg.lstsq(root * at_recorded, root * measurements.normals.mean[:rows])[0]
    start = np.append(slopes, parameters_of(moments.residual[0] - moments.error[0]))
    return pad_with_first(predictors, len(measurements.normals.mean)), start, [*remarks]


def _on_grids(
    designs: Designs,
    latent: LatentCovariate,
    weights: np.ndarray,
    settings: Settings,
    *,
    coarse: bool = False,
) -> Covariates:
    """Fix the nodes where the starting values put the true values."""
    model: Any = latent.model
    assert latent.error_model is not None
    error = latent.error_model.evaluate(weights).values  # type: ignore[arg-type]
    prior, posterior, _ = jax.device_get(
        _of_rows(model, latent.start, error, latent.features.values)
    )
    fitted = [posterior, prior][: 1 + model.entry]
    covariates, grids = designs.on_grids(settings, fitted, coarse=coarse)
    value_features = latent.features.values._replace(
        grids=[Grid(None, *grid[1:]) for grid in grids]
    )
    latent = dataclasses.replace(
        latent,
        model=dataclasses.replace(model, rule=FixedNodes(len(grids[0].nodes))),
        features=latent.features._replace(values=value_features),
        shared=latent.shared._replace(values=grids[0].nodes),
    )
    return dataclasses.replace(covariates, latent=latent)


def _with_error(
    levels: LatentCovariate | None,
    found: dict[str, Any],
    table: pd.DataFrame,
    notes: list[str],
    estimation: Estimation,
) -> Estimation:
    estimation = levels.report(estimation) if levels else estimation
    return estimation.adding(**found).adding(
        notes=notes,
        tables={"Measurement error": table} if len(table) else None,
        details={"measurement_error": table.set_index("column")} if len(table) else None,
        is_tailored=True,
    )


def _with_checks(
    mixture: FittedMixture | None,
    checker: Callable[..., Any],
    report: Callable[..., Estimation],
    *arguments: Any,
) -> Estimation:
    estimation = report(*arguments)
    if mixture is not None:
        assert estimation.solved is not None
        params = estimation.solved.params[-len(mixture.params) :]
        fitted = dataclasses.replace(mixture, params=params)
        checker = partial(checker, of_model=partial(check_predictions, fitted))
    return estimation.adding(checkers=[checker])


def _report(
    measurements: Measurements,
    with_error: Callable[[pd.DataFrame, list[str], Estimation], Estimation],
    coarse: Callable[[], Covariates] | None,
    estimation: Estimation,
) -> Estimation:
    """The error as the likelihood has it, and for fixed nodes a check of their accuracy."""
    solved: Any = estimation.solved
    objective, subjects = solved.problem.objective, solved.data.subjects
    model, params = (
        objective.covariate,
        solved.params[objective._covariate_places(len(solved.params))],
    )
    features = subjects.features.values._replace(grids=())
    prior, _, normals = jax.device_get(
        _of_rows(model, params, solved.error.covariate.values, features)
    )
    truth = prior.covariance[:1]
    moments = None if measurements.is_berkson else Moments(None, None, truth, 0 * truth)
    table = error_table(dataclasses.replace(measurements, normals=normals), moments)
    notes = [f"Gauss-Hermite quadrature: {model.rule.nodes} nodes."]
    if not measurements.is_berkson and len(table):
        names = listing(table["column"])
        notes.append(f"The true {names}: taken as normal, with a mean linear in the other terms.")
    estimation = with_error(table, notes, estimation)
    if coarse and solved.status == Status.CONVERGED:
        other = coarse()
        assert other.latent is not None
        subjects = subjects._replace(covariates=other.rows, features=other.latent.features)
        data = solved.problem.data._replace(subjects=subjects, shared=other.latent.shared)
        problem = dataclasses.replace(solved.problem, data=data)
        return estimation.adding(warnings=check_quadrature(problem, solved, len(estimation.coef)))
    return estimation


@compiled(0)
def _of_rows(
    model: TrueValues, params: Array, error: PyTree, features: ValueFeatures
) -> tuple[Normals, Normals, Normals]:
    """Each row's prior and posterior, averaged over the levels, and its value and error."""

    def of_row(row: ValueFeatures) -> Any:
        averaged = [
            normals._replace(mean=normals.mean.reshape(-1, model.columns).mean(axis=0))
            for normals in model.distributions(params, error, row)[:2]
        ]
        return *averaged, model.measure(params, error, row.readings).normals

    return jax.vmap(of_row)(features)
