"""Count each event that was not reviewed by its chance of being true.

That chance comes from a logistic regression among the reviewed events. If false events follow a
Cox model of their own, its log odds are linear in the covariates, plus a function of time.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv import core
from jaxsurv._data.design import first_dependent
from jaxsurv._data.messages import counted
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import Covariates, prepare_covariates
from jaxsurv._engine.episodes import Episodes, OverEpisodes
from jaxsurv._engine.error_model import ErrorModel, Inputs
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.partial_fit import PartialFit
from jaxsurv._engine.partial_likelihood.fitting import (
    partial_estimation,
    partial_problem,
    refuse_constant_in_risk_sets,
)
from jaxsurv._engine.problem import Problem
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._engine.settings import Settings
from jaxsurv._engine.solving import solve
from jaxsurv._errors.false_events.review import Review
from jaxsurv._errors.features import strata_features, uncorrelated
from jaxsurv._runtime.padding import pad_with_first, pad_with_zeros, padded_length
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core._objective import PyTree

WEIGHTED_EVENTS = "weighted-events"
# Of a log odds ratio for one standard deviation. It matters only where the review says nothing,
# as of a level with no false event, and its uncertainty is in the standard errors.
_PRIOR_SD = 2.0
_EVENTS_PER_PIECE, _MOST_PIECES = 10, 6  # of the line in time; events of the rarer kind
_CHANCE = "the chance that an event is true"


def fit_weighted(review: Review, study: Study, settings: Settings) -> Estimation:
    sampling = sampling_of(study, settings)
    problem, covariates, episodes = weighted_problem(review, study, sampling, settings)
    solved = solve(problem, sampling, settings)
    refuse_constant_in_risk_sets(solved.solution, study, sampling, settings)
    fitted = _WeightedFit.of(core.CoxRisk(), solved, solved.data, study, episodes)
    estimation = partial_estimation(WEIGHTED_EVENTS, solved, fitted, covariates, settings)
    if (review.is_reviewed == study.survival.event).all():
        return estimation
    note = (
        f"Each other event counts by {_CHANCE}, from a logistic regression on the terms and time."
    )
    warnings = *strata_features(study, _CHANCE)[1], *_doubts(review, study, sampling)
    return estimation.adding(notes=[note], warnings=warnings)


def weighted_problem(
    review: Review, study: Study, sampling: SamplingDesign, settings: Settings
) -> tuple[Problem, Covariates, Study]:
    """Cox's likelihood of the true events, with its covariates and the study of its episodes.

    A row whose event was not reviewed is two episodes that share its weight: an event, and a
    censoring. The problem's error is each episode's share.
    """
    event, rows = study.survival.event, len(study.table)
    unreviewed = np.flatnonzero(event & ~review.is_reviewed)
    owner = np.append(np.arange(rows), unreviewed)
    episodes = study.subset(owner)
    may_be_true = pad_with_zeros(event & ~review.is_false, len(owner))
    outcome = dataclasses.replace(episodes.survival, event=may_be_true)
    episodes = dataclasses.replace(episodes, outcome=outcome)
    covariates = prepare_covariates(episodes, "exp")
    problem = partial_problem(core.CoxRisk(), covariates, episodes, settings, owner)

    features, is_reviewed = _features(review, study, sampling), review.is_reviewed[event]
    reviewed = np.flatnonzero(review.is_reviewed)
    length, others = padded_length(len(reviewed)), padded_length(len(unreviewed))
    places = np.full((2, others), len(problem.data.owner))  # padding lies outside the episodes
    places[:, : len(unreviewed)] = unreviewed, np.arange(rows, len(owner))
    regression = _Regression(
        pad_with_first(reviewed, length),
        pad_with_zeros(np.where(review.is_true[reviewed], 1.0, -1.0), length),
        pad_with_zeros(features[is_reviewed], length),
        sampling.weight_of_subject / _PRIOR_SD**2,
    )
    unknown = pad_with_zeros(features[~is_reviewed], others)
    slopes = features.shape[1] - 1
    model = ErrorModel(
        jax.tree_util.Partial(_shares, regression, unknown, places, problem.data.is_real),
        Inputs(np.zeros(slopes), np.full(slopes, _PRIOR_SD**2)),
        reads_cohort=True,
    )
    objective = _OverShares(core.PartialLikelihood())
    problem = Problem(objective, problem.start, problem.data, model, is_likelihood=False)
    return problem, covariates, episodes


def subjects_in_rows(study: Study, sampling: SamplingDesign) -> np.ndarray:
    """(n,) how many subjects were seen in each row: one, unless the weights are counts."""
    return study.case_weights if sampling.counts else np.ones(len(study.table))


def time_ranks(study: Study) -> np.ndarray:
    """(events,) the share of the events that came before each one, and half of its ties."""
    event = study.survival.event
    ranks = study.survival.stop_rank[event]
    totals = np.bincount(ranks, study.case_weights[event])
    return (np.cumsum(totals) - totals / 2)[ranks] / totals.sum()


def _features(review: Review, study: Study, sampling: SamplingDesign) -> np.ndarray:
    """(events, f) a constant, and then the terms, the strata and a broken line in time."""
    event = study.survival.event
    rarer = min(subjects_in_rows(study, sampling) @ rows for rows in review)
    pieces = int(np.clip(rarer // _EVENTS_PER_PIECE, 1, _MOST_PIECES))
    # The first pieces are the shortest, since false events often crowd the start of follow-up.
    in_time = np.maximum(time_ranks(study)[:, None] - (np.arange(pieces) / pieces) ** 2, 0)
    offset = [] if study.offset is None else [study.offset[event]]
    strata = strata_features(study, _CHANCE)[0][event]
    columns = np.column_stack([study.matrix[event], *offset, strata, in_time])
    features = uncorrelated(columns)
    if study.weights is not None and features.size:  # counts get the prior of repeated rows
        covariance = np.cov(features.T, ddof=0, aweights=study.weights[event])
        features = np.linalg.solve(np.linalg.cholesky(np.atleast_2d(covariance)), features.T).T
    return np.insert(features, 0, 1.0, axis=1)


def _doubts(review: Review, study: Study, sampling: SamplingDesign) -> list[str]:
    """Where the review is too thin for the regression."""
    event, subjects, doubts = study.survival.event, subjects_in_rows(study, sampling), []
    true, false = (subjects @ rows for rows in review)
    # The variance that each event of the rarer kind adds, as a share of that with a full review.
    per_event = (subjects @ event - true - false) / (true + false) ** 2
    if 3 * per_event > (1 + min(true, false) * per_event) / 5:
        kind = "false" if false < true else "true"
        doubts.append(
            f"The review found {counted(min(true, false), f'{kind} event')}. With so few, the "
            "standard errors may be too small. Review more events."
        )
    variances = study.matrix[event].var(axis=0)
    varying = np.flatnonzero(np.ptp(study.matrix[event], axis=0))
    columns = pd.DataFrame(study.matrix[review.is_reviewed][:, varying])
    names = [study.design.names[place] for place in varying]
    if found := first_dependent(columns.cov(ddof=0).to_numpy(), variances[varying], names):
        doubts.append(
            f"The reviewed events cannot show how {_CHANCE} depends on {found[0]!r}, so its "
            "coefficient is little more than a guess. Review events at its other values, or use "
            "method='background-hazard'."
        )
    return doubts


class _Regression(NamedTuple):
    """The reviewed events: a sign is 1 if true, -1 if false, and 0 for padding."""

    rows: PyTree
    signs: PyTree
    features: PyTree
    precision: PyTree


def _log_posterior(params: Array, weights: Array, prior_means: Array, data: _Regression) -> Array:
    log_chances = jax.nn.log_sigmoid(data.signs * (data.features @ params))
    return weights @ log_chances - data.precision * jnp.sum((params[1:] - prior_means) ** 2) / 2


def _shares(
    regression: _Regression,
    features: Array,
    places: Array,
    is_real: Array,
    weights: Array,
    prior_means: Array,
) -> Array:
    weights, start = weights[regression.rows] * regression.signs**2, jnp.zeros(features.shape[1])
    # If every reviewed event is true the intercept diverges, which gives the right chances.
    log_odds = features @ core.maximize(_log_posterior, start, weights, prior_means, regression)[0]
    chances = jax.nn.sigmoid(jnp.stack([log_odds, -log_odds]))
    return jnp.asarray(is_real, float).at[places].set(chances, mode="drop")


@dataclass(frozen=True)
class _OverShares(OverEpisodes):
    """Each episode has a share of its row's weight, and those shares are the error."""

    def __call__(self, params: Array, weights: Array, error: Array, data: Episodes) -> Array:
        return super().__call__(params, weights, None, data._replace(is_real=error))

    def derivatives(
        self, params: Array, weights: Array, error: Array, data: Episodes
    ) -> core.Derivatives:
        return super().derivatives(params, weights, None, data._replace(is_real=error))

    def log_hazard_steps(
        self, params: Array, weights: Array, error: Array, data: Episodes
    ) -> Array:
        return super().log_hazard_steps(params, weights, None, data._replace(is_real=error))


class _WeightedFit(PartialFit):
    @property
    def objective(self) -> OverEpisodes:
        return _OverShares(core.PartialLikelihood(self.risk))
