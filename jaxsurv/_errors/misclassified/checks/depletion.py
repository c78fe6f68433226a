"""Check the induced risk, whose chances of the true levels ignore who has already failed."""

from collections.abc import Callable

import numpy as np

from jaxsurv._data.study import Study
from jaxsurv._engine.checks import Alternative, Check, Coefficients, Untestable
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.misclassified.checks.checker import largest
from jaxsurv._errors.misclassified.checks.sample import Sample, normalized
from jaxsurv._errors.misclassified.classification import Classification
from jaxsurv._errors.misclassified.predictors import standardized
from jaxsurv.core._objective import PyTree
from jaxsurv.core._solver import invert_on_host

_ROUNDS = 3


def check_depletion(
    classification: Classification,
    study: Study,
    settings: Settings,
    table: PyTree,
    coefficients: Coefficients,
) -> list[Check | Untestable]:
    """`table` has the chances of the levels: for each pattern if stated, or else for each row.

    Those at a level of high risk are lost as soon as the levels' effect is not zero, so that
    effect is the evidence.
    """
    sample = Sample(classification, study, settings, coefficients.coef)
    places = classification.pattern[sample.rows] if classification.is_predictive else sample.rows
    with np.errstate(all="ignore"):
        bias = _bias(sample, np.asarray(table)[places].T)
        statistics = (coefficients.coef / coefficients.se)[classification.uncertain]
    assumption = "events are rare"
    if not (np.isfinite(bias).all() and np.isfinite(statistics).all()):
        return [Untestable(assumption)]
    when = "during" if study.survival.start_rank is None else "before and during"
    return [
        Check(
            assumption,
            *largest(statistics),
            bias,
            f"those at a true level of {classification.levels.name} with a high risk are lost "
            f"{when} follow-up",
            "Use method='corrected-score' or 'likelihood', which allow for that.",
            (Alternative("corrected-score"),),
        )
    ]


def _bias(sample: Sample, chances: np.ndarray) -> np.ndarray:
    """Regress the log of the survivors' risk over the induced one on the Schoenfeld residuals.

    The loss depends on the true coefficients and baseline, so each round starts from the last.
    """
    sums, events = sample.sums, np.flatnonzero(sample.study.survival.event)
    weights, times = sample.study.case_weights[events], sums.last[events]
    at_entry = _mean_at_entry(sample)
    bias, excess = np.zeros(len(sample.coef)), np.zeros(len(events))
    for _ in range(_ROUNDS):
        risks, slopes = sample.risks(sample.coef - bias)
        induced = (chances * risks).sum(axis=0)
        slopes, totals = np.einsum("kn,kpn->pn", chances * risks, slopes), sums.at_risk(induced)
        centred = (slopes / induced)[:, events] - (sums.at_risk(slopes) / totals)[:, times]

        steps = np.bincount(times, weights * np.exp(-excess)) / totals
        before = sums.before(steps)
        hazards = (risks * (before + sums.during(steps) - at_entry(before)))[:, events]
        survivors = normalized(chances[:, events] * np.exp(np.clip(-hazards, -300, 300)))
        excess = np.log((survivors * risks[:, events]).sum(axis=0) / induced[events])
        centred -= np.average(centred, axis=1, weights=weights)[:, None]
        bias = invert_on_host(centred * weights @ centred.T) @ (centred * weights @ excess)
    return bias


def _mean_at_entry(sample: Sample) -> Callable[[np.ndarray], np.ndarray]:
    """From each row's cumulative hazard at entry, to that at which its chances hold.

    Stated ones are for time zero, as in the likelihood. Fitted ones are for the mean entry of
    those with the same covariates.
    """
    if sample.study.survival.start_rank is None or sample.classification.is_predictive:
        return np.zeros_like
    # The last predictor is the hazard before entry, which the model of the prevalence lacks.
    others, subjects = sample.predictors.covariates[:-1], sample.subjects
    features = np.vstack([np.ones(len(sample.rows)), standardized(others, 0 * sample.rows)])
    weighted = features[:, subjects] * sample.weights.values
    projection = np.linalg.pinv(weighted @ features[:, subjects].T) @ weighted
    return lambda before: projection @ before[subjects] @ features
