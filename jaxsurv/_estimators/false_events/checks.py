"""What the data say of a background hazard: its size, its shape, and whom it strikes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxsurv._data.study import Study
from jaxsurv._engine.checks import EVIDENCE, Alternative, Check, Coefficients, Untestable
from jaxsurv._engine.covariance import assemble
from jaxsurv._engine.estimates import value_and_se
from jaxsurv._engine.problem import Maximum
from jaxsurv._engine.search import derivatives_at
from jaxsurv._engine.settings import Settings
from jaxsurv._engine.solving import solution_at, sources_of
from jaxsurv._errors.false_events.description import FalseEvents
from jaxsurv._errors.false_events.review import Review
from jaxsurv._errors.misclassified.risk_sums import RiskSums
from jaxsurv._estimators.false_events.weighted import (
    WEIGHTED_EVENTS,
    subjects_in_rows,
    time_ranks,
    weighted_problem,
)
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core._solver import invert_on_host

INDEPENDENT = "false events arise whatever the covariates"
_SAME_SHAPE = "the share of events that are false does not drift with time"
_FEWEST_FALSE = 5  # among the reviewed events, for a test of their covariates
_NOTABLE = 0.05  # a relative error in the predicted risks


def check_dependence(
    error: FalseEvents,
    review: Review,
    study: Study,
    settings: Settings,
    is_allowed_for: bool,
    coefficients: Coefficients,
) -> Iterator[Check | Untestable]:
    """The robust score test of no effects, in Cox's model of the false events.

    To first order, a background hazard gives their effects to the true events, in the ratio of
    the numbers of the two.
    """
    sampling, width = sampling_of(study, settings), len(coefficients.coef)
    if (review.is_reviewed != study.survival.event).any():
        yield Untestable("the choice of events for review ignored whether they looked true")
    if subjects_in_rows(study, sampling) @ review.is_false < max(_FEWEST_FALSE, width + 1):
        yield Untestable(INDEPENDENT)
        return
    problem = weighted_problem(Review(*review[::-1]), study, sampling, settings)[0]
    shares, zeros = problem.error_at(sampling.weights), problem.start
    arguments = sampling.weights, shares, problem.data
    _, score, information = derivatives_at(problem.objective, zeros, *arguments)
    at_zero = Maximum(problem, sampling, solution_at(zeros, information), *arguments[1:], None)
    sources = sources_of(at_zero, problem.error_model)
    effects = invert_on_host(information) @ score
    statistic = effects @ invert_on_host(assemble(sources, sampling, "robust").matrix) @ effects
    if not statistic >= 0:
        yield Untestable(INDEPENDENT)
        return
    events = study.case_weights * study.survival.event
    false = events * ~review.is_true @ np.asarray(shares)[: len(events)]
    yield Check(
        INDEPENDENT,
        statistic,
        special.chdtrc(width, statistic),
        np.asarray(effects * false / (events.sum() - false)),
        "the review shows that they depend on them",
        *_remedy(error),
        is_allowed_for=is_allowed_for,
    )


class Drift(NamedTuple):
    """A test that the background keeps in step with the baseline.

    Attributes:
        rise: of its logarithm, for a standard deviation of the events' ranks in time.
        bias: (p,) what that does to the coefficients.
        false_share: of all events.
    """

    statistic: float
    rise: float
    bias: np.ndarray
    false_share: float

    @classmethod
    def of(
        cls,
        log_risks: np.ndarray,
        background: float,
        review: Review | None,
        study: Study,
        settings: Settings,
    ) -> "Drift | None":
        """Without a review, a drift shows only as effects that change with time."""
        sums, event, risks = RiskSums(study), study.survival.event, np.exp(log_risks)
        weights, ranks = study.case_weights[event], time_ranks(study)
        if not np.ptp(ranks):
            return None
        ranks = (ranks - 0.5) * np.sqrt(12)
        columns = ((study.matrix - study.matrix.mean(axis=0)) / study.matrix.std(axis=0)).T
        # The slopes of each row's recorded risk: by the log background, and by the coefficients.
        slopes = np.vstack([np.full(len(risks), background), risks * columns])
        means = sums.at_risk(slopes) / sums.at_risk(risks + background)
        own = slopes[:, event] / (risks[event] + background)
        scores = evidence = own - means[:, sums.last[event]]
        if review is not None:
            surprise = (review.is_false[event] - own[0]) * review.is_reviewed[event]
            evidence = surprise * np.vstack([np.ones(len(ranks)), columns[:, event]])

        def regress(response: np.ndarray, on: np.ndarray) -> np.ndarray:
            return np.linalg.lstsq((on * np.sqrt(weights)).T, response * np.sqrt(weights))[0]

        tested = ranks * evidence[0]
        tested -= regress(tested, evidence) @ evidence
        if not weights @ tested**2 > 1e-12 * weights.sum():
            return None
        subjects = subjects_in_rows(study, sampling_of(study, settings))[event]
        total, variance = weights @ tested, weights**2 / subjects @ tested**2
        rise = total / (weights @ tested**2)
        bias = rise * regress(ranks * scores[0], scores[1:]) / study.matrix.std(axis=0)
        return cls(total**2 / variance, rise, bias, np.average(own[0], weights=weights))

    @property
    def p_value(self) -> float:
        return special.chdtrc(1, self.statistic)

    def warnings(self, error: FalseEvents) -> list[str]:
        """A drift that spares the coefficients still spoils the baseline."""
        if not (self.p_value < EVIDENCE and self.false_share * abs(self.rise) > _NOTABLE):
            return []
        return [
            f"Early predicted risks may be too {'low' if self.rise > 0 else 'high'}, since "
            f"{self.finding(error)} (p = {self.p_value:.2g}). {_remedy(error)[0]}"
        ]

    def finding(self, error: FalseEvents) -> str:
        trend = f"false events take a {'rising' if self.rise > 0 else 'falling'} share over time"
        return trend if error.truth else f"either {trend} or the true effects change with it"


def check_drift(
    error: FalseEvents, drift: Drift | None, coefficients: Coefficients
) -> Iterator[Check | Untestable]:
    if drift is None:
        yield Untestable(_SAME_SHAPE)
        return
    test = drift.statistic, drift.p_value, drift.bias
    yield Check(_SAME_SHAPE, *test, drift.finding(error), *_remedy(error))


def check_stated_value(
    error: FalseEvents,
    review: Review,
    chances: np.ndarray,
    study: Study,
    settings: Settings,
    coefficients: Coefficients,
) -> Iterator[Check]:
    """Compare the reviewed events with their (n,) fitted `chances` of being true.

    To first order, a coefficient is inversely proportional to the predictive value.
    """
    stated, se = value_and_se(error.positive_predictive, "positive_predictive")
    weights = study.case_weights * review.is_reviewed
    subjects = subjects_in_rows(study, sampling_of(study, settings))
    found, expected = (np.average(values, weights=weights) for values in (review.is_true, chances))
    variance = weights**2 / subjects @ (chances * (1 - chances)) / weights.sum() ** 2
    statistic = (found - expected) ** 2 / max(variance + se**2, 1e-12)
    yield Check(
        f"the positive predictive value is {stated:g}",
        statistic,
        special.chdtrc(1, statistic),
        coefficients.coef * (1 - expected / found),
        f"{found:.0%} of the reviewed events were true",
        *_remedy(error),
    )


def _remedy(error: FalseEvents) -> tuple[str, tuple[Alternative, ...]]:
    if error.truth is None:
        return "Review a sample of the recorded events, and give the results as truth.", ()
    alone = " Leave out positive_predictive for that." * (error.positive_predictive is not None)
    alternative = Alternative(WEIGHTED_EVENTS, ((error, {"positive_predictive": None}),))
    return f"Use method={WEIGHTED_EVENTS!r}, which allows for it.{alone}", (alternative,)
