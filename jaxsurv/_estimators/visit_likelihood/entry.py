"""Set up and report the model in which illness at entry depends on the covariates."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._engine.covariates import Covariates
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.problem import Solved
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._errors.imperfect_test.rates import Rates
from jaxsurv._estimators.visit_likelihood.candidates import RiskModel, candidate_risks
from jaxsurv._exceptions import DataError
from jaxsurv._outcomes.visits.remarks import Remarks
from jaxsurv._outcomes.visits.schedule import Schedule
from jaxsurv._runtime.padding import pad_with_first, pad_with_zeros, padded_length
from jaxsurv.core._full_likelihood import Subjects
from jaxsurv.core._visits_entry import Entry

_MOST_ROWS = 8_192  # of the mean chance, which each pass over a part of the cohort takes afresh
_PRIOR_SD = 2.5  # of a log odds ratio for one standard deviation of its column


def has_effect(schedule: Schedule, rates: Rates, width: int, remarks: Remarks) -> bool:
    """Whether there is anything for `entry_covariates` to model."""
    if schedule.size < 2:
        raise DataError(
            "entry_covariates needs two visits or more: one cannot tell the covariates' effect on "
            "illness at entry from that on the hazard. Give each subject's negative_predictive in "
            "a column instead."
        )
    well = rates.well_at_entry
    if not width:
        remarks.warnings.append("entry_covariates has no effect, as the formula has no terms.")
    elif well.source not in rates.uncertain and np.isin(well.values, (0, 1)).all():
        remarks.warnings.append(
            "entry_covariates has no effect, as nobody's state at entry is in doubt. Give the "
            "share who were truly well as negative_predictive."
        )
    else:
        return True
    return False


def known_chances(schedule: Schedule, rates: Rates) -> np.ndarray:
    """(n,) each subject's `Entry.ill`."""
    well = rates.well_at_entry
    return np.full(schedule.subjects, (1.0 - well.values) * (well.source not in rates.uncertain))


def read_entry(
    schedule: Schedule, rates: Rates, covariates: Covariates, sampling: SamplingDesign
) -> Entry:
    """Covariates in error enter at their candidate true values, as the readings weigh them."""
    latent, width = covariates.latent, len(covariates.centre)
    rows, weights = np.arange(schedule.subjects), np.asarray(sampling.weights)[: schedule.subjects]
    arguments = None
    if latent is not None:
        assert latent.error_model is not None
        arguments = latent.start, latent.error_model.evaluate(sampling.weights), latent.shared
        rows, weights = _thinned(weights)
    found = candidate_risks(
        RiskModel(latent.model if latent else None, "exp", covariates.order),
        Subjects(covariates.rows, None, None, latent and latent.features),
        rows,
        np.zeros(width),
        arguments,
    )
    design, weights = found.design[:, 0].reshape(width, -1).T, (found.weights * weights).ravel()
    ill = np.tile(known_chances(schedule, rates)[rows], len(found.weights))
    mean = np.average(design, axis=0, weights=weights)
    variances = np.average((design - mean) ** 2, axis=0, weights=weights)
    # The prior alone then gives a column that is the same for all at entry a slope of zero.
    variances[np.ptp(design, axis=0) == 0] = 1.0

    kept, weights = _thinned(weights)
    design = design[kept] + mean - np.average(design[kept], axis=0, weights=weights)
    source = np.equal(rates.uncertain, rates.well_at_entry.source)
    length = padded_length(len(kept))
    parts: Any = (
        pad_with_first(design, length),
        pad_with_zeros(weights / weights.sum(), length),
        pad_with_first(ill[kept], length),
        np.append(np.zeros(len(source)), source),
        sampling.weight_of_subject * variances / _PRIOR_SD**2,
    )
    return Entry(*parts)


def with_odds_ratios(
    estimation: Estimation, solved: Solved, names: list[str], is_stated: bool
) -> Estimation:
    """Add the table of the slopes. The mean chance `is_stated`, or else was estimated too."""
    objective: Any = solved.problem.objective
    places = objective.entry_places(len(solved.params))
    slopes, variances = solved.params[places], np.diag(solved.covariance.matrix)[places]
    se = np.sqrt(np.where(solved.converged & (variances >= 0), variances, np.nan))
    table = pd.DataFrame({"term": names, "log_odds_ratio": slopes, "se": se})
    return estimation.adding(
        notes=[
            f"Illness at entry: logistic in the terms{', with the stated mean chance' * is_stated}."
        ],
        tables={"Illness at entry": table},
        details={"entry": table.set_index("term")},
        is_tailored=objective.covariate is not None,
    )


def _thinned(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All rows with their weights; or if they are many, a sample in proportion to those."""
    if len(weights) <= _MOST_ROWS:
        return np.arange(len(weights)), weights
    points = (np.arange(_MOST_ROWS) + np.random.default_rng(0).random(_MOST_ROWS)) / _MOST_ROWS
    totals = np.cumsum(weights)
    return np.searchsorted(totals, points * totals[-1]), np.ones(_MOST_ROWS)
