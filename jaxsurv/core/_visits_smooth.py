"""Repeated tests on each subject's own dates, under a smooth baseline, with or without death.

The latent states are those of `_visits.py`, but the J periods lie between the subject's own visits.
"""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core._baselines import BaselineForm, Curve
from jaxsurv.core._blocks import block_size
from jaxsurv.core._full_likelihood import ErrorParameters, Sample, Subjects, log_mixture
from jaxsurv.core._objective import Derivatives, PyTree, derivatives_of_row_sum
from jaxsurv.core._precision import require_float64
from jaxsurv.core._relative_risk import Rows
from jaxsurv.core._visits import (
    DiscreteCurve,
    Evidence,
    RepeatedTestsLikelihood,
    repeated_tests,
    with_odds_at_entry,
)
from jaxsurv.core._visits_entry import entry_intercept

_MOST_AT_ENTRY = 1e3
_SERIES = 1e-3  # below this, the second derivative of expm1(x) / x loses its digits


class History(NamedTuple):
    """What was seen of one subject.

    Attributes:
        times: (J + 1,) the entry and the end of each period. The last is the end of follow-up,
            and is repeated if the subject has fewer periods.
        died: whether it ended in death, if that is modelled.
        log_factors: (J,) added to the log hazard of illness in each period.
    """

    evidence: Evidence
    times: Array
    died: Array | None = None
    log_factors: Array | None = None


class Predictors(NamedTuple):
    """One for each part of the model: its coefficients, or a subject's log risk or log odds."""

    illness: Array
    entry: Array | None = None
    death: Array | None = None


class Common(NamedTuple):
    """What holds for all subjects.

    Attributes:
        log_rise: the log of the factor by which illness multiplies the hazard of death.
        chance, intercept: of illness at entry, if that depends on the covariates.
    """

    log_rates: Array
    log_rise: Array | None = None
    chance: Array | None = None
    intercept: Array | None = None


def tests_on_own_dates(
    curve: Curve, predictors: Predictors, common: Common, observed: History
) -> tuple[Array, Array]:
    """The `OutcomeModel` of `repeated_tests`, with the steps that `curve` has between visits."""
    evidence, log_total = _at_entry(predictors, common, observed)
    totals = curve.cumulative(observed.times)
    steps = DiscreteCurve(jnp.pad(jnp.diff(totals), 1), jnp.pad(totals - totals[0], (1, 0)))
    value, _ = repeated_tests(steps, _of_illness(predictors, observed), common.log_rates, evidence)
    return _with_entry(value - log_total, jnp.exp(predictors.illness.ravel()[0]) * totals[0])


@dataclass(frozen=True)
class WithDeath:
    """The baseline of illness, followed by that of death. Its knots are those of both."""

    illness: BaselineForm
    death: BaselineForm

    @property
    def size(self) -> int:
        return self.illness.size + self.death.size

    def curve(self, params: Array, knots: tuple[PyTree, PyTree]) -> tuple[Curve, Curve]:
        first, second = params[: self.illness.size], params[self.illness.size :]
        return self.illness.curve(first, knots[0]), self.death.curve(second, knots[1])


@dataclass(frozen=True)
class IllnessDeath:
    """The `OutcomeModel` of tests and a time of death, whose hazard illness multiplies.

    Each of the `periods` is cut into `pieces`. The integral over the onset has a closed form if the
    hazards of illness and of death are proportional within a piece. Their values at its middle
    correct for the rest, as in Simpson's rule.
    """

    periods: int
    pieces: int = 1

    @property
    def nodes(self) -> int:
        return self.periods * self.pieces

    def finer(self) -> Self:
        return dataclasses.replace(self, pieces=2 * self.pieces)

    def __call__(
        self, curves: tuple[Curve, Curve], predictors: Predictors, common: Common, observed: History
    ) -> tuple[Array, Array]:
        assert predictors.death is not None
        assert common.log_rise is not None
        assert observed.died is not None
        evidence, log_total = _at_entry(predictors, common, observed)
        logs, times = evidence.log_probability(common.log_rates), observed.times
        fractions = np.arange(2 * self.pieces) / (2 * self.pieces)
        grid = jnp.append(times[:-1, None] + jnp.diff(times)[:, None] * fractions, times[-1])
        of_illness = curves[0].cumulative(grid)
        of_death, log_hazards = curves[1].cumulative_and_log_hazard(grid)

        def scaled(steps: Array, log_risk: Array) -> Array:
            return (jnp.exp(log_risk)[..., None] * steps.reshape(-1, self.pieces)).ravel()

        illness_steps, death_steps = jnp.diff(of_illness[::2]), jnp.diff(of_death[::2])
        onsets = scaled(illness_steps, _of_illness(predictors, observed))
        deaths, rise = scaled(death_steps, predictors.death), jnp.expm1(common.log_rise)
        # How far death's cumulative hazard is ahead at the middle of where proportion would put it.
        share = jnp.diff(of_illness)[::2] / jnp.where(illness_steps > 0, illness_steps, 1.0)
        lead = scaled(jnp.diff(of_death)[::2] - share * death_steps, predictors.death)
        # The log chance of staying well up to each piece, and of surviving the excess from it on.
        excess, before = rise * deaths, np.tri(len(onsets), k=-1)
        if_ill = observed.died * common.log_rise - excess.sum()
        reached = jnp.repeat(logs[1:-1], self.pieces) + if_ill + before @ (excess - onsets)
        reached += 2 / 3 * rise * lead
        value = log_mixture(
            jnp.pad(onsets * exprel(excess - onsets), 1, constant_values=1.0),
            jnp.hstack([logs[0] + if_ill, reached, logs[-1] - onsets.sum()]),
        )
        log_hazard = log_hazards[-1] + predictors.death.ravel()[-1]
        value += jnp.where(observed.died, log_hazard, 0.0) - deaths.sum()
        at_entry = jnp.exp(predictors.illness.ravel()[0]) * of_illness[0]
        at_entry += jnp.exp(predictors.death.ravel()[0]) * of_death[0]
        return _with_entry(value - log_total, at_entry)


def exprel(x: Array) -> Array:
    """`expm1(x) / x`, the mean of `exp` from zero to `x`."""
    is_small = jnp.abs(x) < _SERIES
    safe = jnp.where(is_small, 1.0, x)
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5)))
    return jnp.where(is_small, series, jnp.expm1(safe) / safe)


def _with_entry(given_entry: Array, cumulative: Array) -> tuple[Array, Array]:
    """What an `OutcomeModel` returns, from the cumulative hazard at entry.

    The likelihood takes the second from the first, so a huge one would leave a perfect zero.
    """
    log_entry = -jnp.minimum(cumulative, _MOST_AT_ENTRY)
    return given_entry + log_entry, log_entry


def _of_illness(predictors: Predictors, observed: History) -> Array:
    factors = observed.log_factors
    return predictors.illness if factors is None else predictors.illness + factors


def _at_entry(predictors: Predictors, common: Common, observed: History) -> tuple[Evidence, PyTree]:
    if predictors.entry is None or common.chance is None or common.intercept is None:
        return observed.evidence, 0.0
    log_ratio = common.intercept + predictors.entry.ravel()[0]
    return with_odds_at_entry(observed.evidence, common.chance, log_ratio)


@dataclass(frozen=True)
class SmoothVisitLikelihood(RepeatedTestsLikelihood):
    """The likelihood of `History`s. Its outcome model is `tests_on_own_dates` or `IllnessDeath`.

    For the second, `death_parameters` come before any slopes of illness at entry: the coefficients
    of death, and then the `log_rise`.
    """

    death_parameters: int = 0

    def contributions(self, params: Array, error: PyTree, sample: Sample) -> Array:
        require_float64()
        coefficients, baselines, nuisance = self.split(params)
        slopes: PyTree = Predictors(coefficients)
        common = Common(self._log_rates(params, error))
        if self.entry_slopes:
            slopes = slopes._replace(entry=params[self.entry_places(len(params))])
            chance = sample.entry.common_chance(common.log_rates)
            intercept = entry_intercept(slopes.entry, chance, sample.entry)
            common = common._replace(chance=chance, intercept=intercept)
        if self.death_parameters:
            of_death = params[self.death_places(len(params))]
            slopes = slopes._replace(death=of_death[:-1])
            common = common._replace(log_rise=of_death[-1])
        error = (ErrorParameters() if error is None else error)._replace(outcome=common)
        return self._contributions(slopes, baselines, nuisance, error, sample)

    def death_places(self, parameters: int) -> slice:
        """Where the `death_parameters` lie among all `parameters`."""
        end = self.entry_places(parameters).start
        return slice(end - self.death_parameters, end)

    def _covariate_places(self, parameters: int) -> slice:
        return super()._covariate_places(parameters - self.death_parameters)

    def _log_risk(self, coefficients: PyTree, row: Rows) -> PyTree:
        others = jax.tree.map(partial(self._log_ratio, row=row), coefficients[1:])
        return Predictors(super()._log_risk(coefficients.illness, row), *others)

    def _by_sides(
        self, params: Array, weights: Array, error: PyTree, sample: Sample
    ) -> Derivatives:
        """There are more sides here than the baseline and the covariates, so take all at once."""
        rows = weights, sample.subjects
        return derivatives_of_row_sum(partial(self._total, error, sample), params, rows)


class SubjectScores(NamedTuple):
    """The slopes of each subject's log-likelihood. Subjects lie along the last axis.

    Attributes:
        params: (q, n) by the parameters.
        states: (J + 2, n) by the log evidence, which gives each state's posterior probability.
        periods: (J, n) by the log hazard of illness in each period.
    """

    params: PyTree
    states: PyTree
    periods: PyTree


def subject_scores(
    objective: SmoothVisitLikelihood, params: Array, error: PyTree, sample: Sample
) -> SubjectScores:
    """At `params`, for all subjects of the `sample`."""

    def of_subject(subject: Subjects) -> SubjectScores:
        def value(params: Array, log_known: Array, log_factors: Array) -> Array:
            evidence = history.evidence._replace(log_known=log_known)
            observed = history._replace(evidence=evidence, log_factors=log_factors)
            alone = jax.tree.map(lambda leaf: leaf[None], subject._replace(observed=observed))
            return objective.contributions(params, error, sample._replace(subjects=alone))[0]

        history = subject.observed
        point = params, history.evidence.log_known, jnp.zeros(len(history.times) - 1)
        return SubjectScores(*jax.grad(value, (0, 1, 2))(*point))

    count = len(sample.subjects.observed.times)
    found = lax.map(of_subject, sample.subjects, batch_size=min(block_size(), count))
    return jax.tree.map(jnp.transpose, found)
