"""Variables, known for the whole cohort, that go with the validated rows' true influences."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import prepare_covariates
from jaxsurv._engine.descriptions import as_names
from jaxsurv._engine.partial_fit import risk_sets_of
from jaxsurv._engine.settings import Settings
from jaxsurv._engine.solving import influences_of, slopes_at, solution_at
from jaxsurv._errors.features import MOST_STRATA, column_features, dummies, uncorrelated
from jaxsurv._errors.validated.description import Validated
from jaxsurv._estimators.cox import fit_cox
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.padding import pad_with_zeros


def naive_influences(cohort: Study, settings: Settings) -> np.ndarray:
    """(N, p) R's dfbeta of the fit to the recorded values."""
    solved = fit_cox(cohort, dataclasses.replace(settings, variance="model")).solved
    assert solved is not None
    if not solved.converged:
        raise DataError(
            "Raking needs the fit to the recorded values, which did not converge. Use "
            "method='weighted'."
        )
    influences = influences_of(solved).by_weight[: len(cohort.table)]
    return influences if cohort.weights is None else influences * cohort.weights[:, None]


def imputed_influences(
    error: Validated, cohort: Study, validated: Study, coef: np.ndarray
) -> np.ndarray:
    """(N, p) score residuals at `coef`, with each true value predicted from all that was recorded.

    The score is linear in the event, so a row takes part as an event with its predicted chance.
    """
    assert validated.selection is not None
    frame, recorded, true = validated.selection.frame, cohort.survival, validated.survival
    rows = validated.kept
    known = [cohort.matrix, column_features(cohort.table[list(as_names(error.predictors))])]
    known.append(pd.Series(recorded.stop_rank).rank(pct=True).to_numpy()[:, None])
    columns, event = np.hstack(known), recorded.event[:, None]
    stratum = frame.stratum[frame.subject]
    strata = dummies(stratum * (len(frame.labels) <= MOST_STRATA))
    features = uncorrelated(np.hstack([columns, event, event * columns, strata]))
    features = np.column_stack([np.ones(len(features)), features])

    # The errors are predicted, so that a column without any stays as it is.
    as_recorded = np.column_stack([cohort.matrix, recorded.event])
    errors = np.column_stack([validated.matrix, true.event]) - as_recorded[rows]
    root = np.sqrt(validated.case_weights)[:, None]
    imputed = as_recorded + features @ np.linalg.lstsq(root * features[rows], root * errors)[0]

    everyone = dataclasses.replace(recorded, event=np.ones(len(imputed), bool))
    study = dataclasses.replace(cohort, matrix=imputed[:, :-1], outcome=everyone)
    sets, covariates = risk_sets_of(study, "breslow"), prepare_covariates(study, "exp")
    length = len(covariates.rows.design)
    chances = pad_with_zeros(imputed[:, -1].clip(0, 1), length)[np.asarray(sets.event_row)]
    data = core.Cohort(covariates.rows, sets, chances)
    weights: Any = pad_with_zeros(cohort.case_weights, length)
    slopes = slopes_at(core.PartialLikelihood(), solution_at(coef), weights, None, data)
    return (np.asarray(slopes.by_weight) * weights).T[: len(imputed)]
