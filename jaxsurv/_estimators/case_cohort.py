"""Cox regression in a case-cohort design, by the estimators and variances of R's cch."""

import dataclasses
from functools import partial

import numpy as np

from jaxsurv._data.messages import counted
from jaxsurv._data.selection import Frame, Selection
from jaxsurv._data.study import Study
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.partial_fit import influences_of_root
from jaxsurv._engine.partial_likelihood.fitting import cox_at, step_baseline
from jaxsurv._engine.settings import Settings
from jaxsurv._estimators.cox import fit_cox
from jaxsurv._exceptions import DataError
from jaxsurv._sampling.case_cohort import CaseCohortSelection
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core import Status

_OUT_OF_RISK_SETS = -100.0  # an offset, which leaves the row's own term in the score as it is


def fit_naive(study: Study, settings: Settings) -> Estimation:
    """Cox regression, by the estimator that the study's design asks for."""
    selection = study.selection
    if not isinstance(selection, CaseCohortSelection):
        return fit_cox(study, settings)
    if study.cluster is None:
        settings = dataclasses.replace(settings, variance=settings.variance or "model")
    if selection.estimator == "lin-ying":
        return dataclasses.replace(fit_cox(study, settings), loglik=None)
    if settings.variance != "model" or study.cluster is not None or study.whole is not None:
        raise DataError(
            f"estimator={selection.estimator!r} has one variance, and takes one row for each "
            "subject. For another variance, clusters or tt(...), use estimator='lin-ying'."
        )
    is_member = selection.subcohort.is_drawn[selection.frame.is_drawn][selection.subject]
    chance = selection.subcohort.probability[selection.frame.is_drawn][selection.subject]
    # Both estimators have the variance of Self and Prentice's.
    estimation = fit_cox(_with_cases_apart(study, selection, is_member, chance), settings)
    if selection.estimator == "prentice":
        point = fit_cox(_with_late_cases(study, is_member, chance), settings)
        status = Status(point.status or estimation.status)
        diverging = point.diverging | estimation.diverging
        estimation = dataclasses.replace(
            estimation, coef=point.coef, status=status, diverging=diverging
        )
    estimation = _with_weighted_baseline(estimation, study, settings)
    return estimation.adding(warnings=_cases_alone(study, is_member))


def _with_cases_apart(
    study: Study, selection: CaseCohortSelection, is_member: np.ndarray, chance: np.ndarray
) -> Study:
    """Each case as a row that is in no risk set, and then each member as a censored row."""
    cases, members = np.flatnonzero(study.survival.event), np.flatnonzero(is_member)
    rows, subcohort = np.append(cases, members), selection.subcohort
    is_case = np.arange(len(rows)) < len(cases)
    stratum = np.append(np.full(len(cases), -1), subcohort.stratum[subcohort.is_drawn])
    probability = np.append(np.ones(len(cases)), subcohort.probability[subcohort.is_drawn])
    frame = Frame(np.arange(len(stratum)), stratum, [], np.ones(len(stratum), bool), probability)
    places = (np.cumsum(subcohort.is_drawn) - 1)[selection.frame.is_drawn][selection.subject]
    subject = np.append(np.arange(len(cases)), len(cases) + places[members])
    both = study.subset(rows)
    return dataclasses.replace(
        both,
        outcome=dataclasses.replace(both.survival, event=is_case),
        offset=_OUT_OF_RISK_SETS * is_case + (0 if both.offset is None else both.offset),
        weights=np.where(is_case, 1.0, 1 / chance[rows]),
        selection=Selection(frame, subject, 1 / probability, None, selection.corrects_for_means),
    )


def _with_late_cases(study: Study, is_member: np.ndarray, chance: np.ndarray) -> Study:
    """A case outside the subcohort enters just before it fails. Strata's weights are offsets."""
    outcome = study.survival
    entry = 0 if outcome.start_rank is None else outcome.start_rank + 1
    late = dataclasses.replace(
        outcome,
        times=np.append(outcome.times[0] - 1, outcome.times),
        start_rank=np.where(is_member, entry, outcome.stop_rank),
        stop_rank=outcome.stop_rank + 1,
    )
    offset = -np.log(chance) + (0 if study.offset is None else study.offset)
    return dataclasses.replace(study, outcome=late, offset=offset, weights=None, selection=None)


def _with_weighted_baseline(estimation: Estimation, study: Study, settings: Settings) -> Estimation:
    """The baseline and the residuals of Lin and Ying's weighted rows, at these coefficients."""
    fitted, covariates = cox_at(estimation.coef, study, sampling_of(study, settings), settings)
    baseline = step_baseline(fitted, partial(influences_of_root, fitted), covariates, settings)
    return dataclasses.replace(
        estimation, baseline=baseline, partial_fit=lambda: fitted, solved=None, loglik=None
    )


def _cases_alone(study: Study, is_member: np.ndarray) -> list[str]:
    outcome, span = study.survival, len(study.survival.times) + 1
    origin = 0 * outcome.stop_rank if study.strata is None else study.strata * span
    leaves = origin + outcome.stop_rank + 1
    enters = origin + (0 if outcome.start_rank is None else outcome.start_rank + 1)
    entered, left = (
        np.searchsorted(np.sort(ends[is_member]), leaves[outcome.event])
        for ends in (enters, leaves)
    )
    if not (alone := int((entered == left).sum())):
        return []
    return [
        f"No member of the subcohort is at risk when {counted(alone, 'case')} occurred, so this "
        "estimator has nobody to compare with there. Use estimator='lin-ying'."
    ]
