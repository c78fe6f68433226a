"""The full likelihood in discrete time, for failures that are found by an imperfect test.

With J visits, a subject is in one of J + 2 latent states: ill at entry (0), first ill at visit
1, ..., J, or still well at the last visit (J + 1).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.core._blocks import Take, over_blocks
from jaxsurv.core._full_likelihood import (
    ErrorParameters,
    FullLikelihood,
    Sample,
    log_mixture,
)
from jaxsurv.core._objective import Derivatives, PyTree
from jaxsurv.core._precision import require_float64
from jaxsurv.core._relative_risk import Rows, log_relative_risk
from jaxsurv.core._visits_entry import entry_intercept, total_odds
from jaxsurv.core._visits_expansion import expand

_TINY = 1e-100  # stands in for a probability of zero whose logarithm must be differentiated


class DiscreteCurve(NamedTuple):
    """For each state, the cumulative hazard's rise at its visit, and its value just before."""

    steps: Array
    totals: Array


@dataclass(frozen=True)
class Discrete:
    """A free hazard at each visit: `1 - exp(-params ** 2)`.

    The square makes a hazard of zero an ordinary maximum, with a finite information.
    """

    size: int

    def curve(self, params: Array, knots: PyTree) -> DiscreteCurve:
        steps = params**2
        return DiscreteCurve(jnp.pad(steps, 1), jnp.pad(jnp.cumsum(steps), (2, 0)))


class Evidence(NamedTuple):
    """What one subject's results say about each latent state.

    Attributes:
        log_known: (J + 2,) the log probability of the results, as far as the rates are known.
        powers: (J + 2, 2 R) the powers to which that probability has each of the R other rates,
            and then their complements.
        ill: for `tests_after_entry`, as `Entry.ill`.
    """

    log_known: Array
    powers: Array | None = None
    ill: Array | None = None

    def log_probability(self, log_rates: Array) -> Array:
        return self.log_known if self.powers is None else self.log_known + self.powers @ log_rates


def repeated_tests(
    curve: DiscreteCurve, log_risk: Array, log_rates: Array, observed: Evidence
) -> tuple[Array, Array]:
    """The `OutcomeModel` of Meier, Richardson and Hughes (2003), equation (4)."""
    risk = jnp.exp(log_risk)
    if risk.ndim == 0:
        steps, totals = risk * curve.steps, risk * curve.totals
    else:
        steps = jnp.pad(risk, 1) * curve.steps
        totals = steps @ np.tri(len(steps), k=-1).T
    # The hazards stay outside the logarithm because they may be zero.
    hazards = -jnp.expm1(-steps) + np.pad(np.zeros(len(steps) - 2), 1, constant_values=1.0)
    return log_mixture(hazards, observed.log_probability(log_rates) - totals), jnp.zeros(())


def tests_after_entry(
    curve: DiscreteCurve, both: Array, error: tuple[Array, Array, Array], observed: Evidence
) -> tuple[Array, Array]:
    """`repeated_tests`, given `both` the log risk and the log odds ratio of illness at entry."""
    log_rates, common, intercept = error
    # Of covariates that change, those of the first visit count.
    observed, log_total = with_odds_at_entry(observed, common, intercept + both.ravel()[1])
    value, zero = repeated_tests(curve, both[..., 0], log_rates, observed)
    return value - log_total, zero


def with_odds_at_entry(
    observed: Evidence, common: Array, log_ratio: Array
) -> tuple[Evidence, Array]:
    """With the odds of illness at entry multiplied; and the log of the chances' new total."""
    assert observed.ill is not None
    logs = observed.log_known + log_ratio * np.eye(1, len(observed.log_known))[0]
    return observed._replace(log_known=logs), jnp.log(total_odds(observed.ill + common, log_ratio))


@dataclass(frozen=True)
class RepeatedTestsLikelihood(FullLikelihood):
    """What the likelihoods of repeated tests share, whatever their baseline.

    The rates that `Evidence.powers` refers to are those in `error.outcome`, followed by
    `free_rates` that are estimated. Each of these is `cos(angle) ** 2` for one of the last
    parameters, so that a rate of one is an ordinary maximum too.

    If illness at entry depends on the covariates, `entry_slopes` parameters come before those
    angles, one for each coefficient, and `Sample.entry` is an `Entry`.
    """

    free_rates: int = 0
    entry_slopes: int = 0

    def positions(self, parameters: int) -> tuple[slice, slice]:
        """Where the baseline's parameters and the angles lie among all `parameters`."""
        between = self._covariate_places(parameters)
        first = between.start - self.strata * self.baseline.size
        return slice(first, between.start), slice(parameters - self.free_rates, parameters)

    def entry_places(self, parameters: int) -> slice:
        """Where the slopes of illness at entry lie."""
        end = parameters - self.free_rates
        return slice(end - self.entry_slopes, end)

    def split(self, params: Array) -> tuple[Array, Array, Array]:
        return super().split(params[: self._covariate_places(len(params)).stop])

    def _covariate_places(self, parameters: int) -> slice:
        return super()._covariate_places(parameters - self.free_rates - self.entry_slopes)

    def _beyond_subjects(self, params: Array, error: PyTree, sample: Sample) -> Array:
        total = super()._beyond_subjects(params, error, sample)
        if not self.entry_slopes:
            return total
        penalty = sample.entry.precision @ params[self.entry_places(len(params))] ** 2 / 2
        return total - (penalty if sample.share is None else sample.share * penalty)

    def _log_rates(self, params: Array, error: PyTree) -> Array:
        """Of the rates, and then of their complements."""
        angles = params[self.positions(len(params))[1]]
        stated = jnp.zeros(0) if error is None or error.outcome is None else error.outcome
        rates = jnp.concatenate([stated, jnp.cos(angles) ** 2, 1 - stated, jnp.sin(angles) ** 2])
        return jnp.log(rates + jnp.where(rates < _TINY, _TINY, 0.0))

    def _log_ratio(self, slopes: Array, row: Rows) -> Array:
        """A further linear predictor of the terms, without the offset."""
        return log_relative_risk("exp", slopes, row._replace(offset=None), self.order)


class Held(NamedTuple):
    """Parameters that take no part in the search, and the values that replace them."""

    mask: Array
    values: Array


@dataclass(frozen=True)
class VisitLikelihood(RepeatedTestsLikelihood):
    """With a free hazard at each visit. `Sample.knots` is a `Held`.

    The outcome model is `repeated_tests`, or with `entry_slopes`, `tests_after_entry`.
    """

    def contributions(self, params: Array, error: PyTree, sample: Sample) -> Array:
        require_float64()
        params, log_rates, anchor = self._unpack(params, error, sample.knots)
        coefficients: PyTree
        coefficients, roots, nuisance = self.split(params)
        of_outcome: PyTree = log_rates
        if self.entry_slopes:
            slopes = params[self.entry_places(len(params))]
            common = sample.entry.common_chance(log_rates)
            coefficients = coefficients, slopes
            of_outcome = log_rates, common, entry_intercept(slopes, common, sample.entry)
        error = (ErrorParameters() if error is None else error)._replace(outcome=of_outcome)
        return self._contributions(coefficients, roots, nuisance, error, sample) - anchor

    def _log_risk(self, coefficients: PyTree, row: Rows) -> Array:
        if not self.entry_slopes:
            return super()._log_risk(coefficients, row)
        usual, slopes = coefficients
        return jnp.stack([super()._log_risk(usual, row), self._log_ratio(slopes, row)])

    def derivatives(
        self, params: Array, weights: Array, error: PyTree, sample: Sample
    ) -> Derivatives:
        """The same as `jax.hessian` gives; in the usual case, by way of a quick expansion."""
        if not self._has_quick_information(sample):
            return super().derivatives(params, weights, error, sample)

        point, log_rates, _ = self._unpack(params, error, sample.knots)
        coefficients, roots, _ = self.split(point)

        def add_block(so_far: Derivatives, take: Take) -> Derivatives:
            counts, subjects = take((weights, sample.subjects))
            logs = subjects.observed.log_probability(log_rates)
            block = expand(
                coefficients, roots**2, counts, subjects.covariates, subjects.stratum, logs
            )
            return jax.tree.map(jnp.add, so_far, block)

        nothing = Derivatives(jnp.zeros(()), jnp.zeros_like(params), jnp.zeros(params.shape * 2))
        value, score, information = over_blocks(add_block, nothing, len(weights))
        # From the steps to their roots. A held parameter has only the anchor's curvature.
        held, is_root = sample.knots.mask, np.arange(len(params)) >= len(coefficients)
        slopes = jnp.where(held, 0.0, jnp.where(is_root, 2 * point, 1.0))
        bends = 2 * jnp.where(held, jnp.sum(weights), jnp.where(is_root, -score, 0.0))
        information = slopes[:, None] * information * slopes + jnp.diag(bends)
        return Derivatives(value, slopes * score, information)

    def _has_quick_information(self, sample: Sample) -> bool:
        changing = sample.subjects.covariates.design.ndim == 3
        has_more = self.free_rates or self.entry_slopes or self.covariate
        return not (changing or has_more or self.relative_risk != "exp")

    def _is_interior(self, params: np.ndarray, sample: Sample) -> bool:
        roots, angles = self.positions(len(params))
        squared = np.append(params[roots], params[angles])
        return not (np.any(sample.knots.mask) or (squared <= 0).any())

    def holding(self, mask: np.ndarray, sample: Sample) -> Sample:
        """A sample in which `maximize_hazards` keeps these coefficients at zero."""
        return sample._replace(knots=sample.knots._replace(mask=mask))

    def _unpack(self, params: Array, error: PyTree, held: Held) -> tuple[Array, Array, Array]:
        """The parameters with the held ones in place, the log rates, and the anchor."""
        # The anchor is zero, with no slope. It only gives a held parameter some curvature, so
        # that the information can be inverted.
        anchor = jnp.sum(jnp.where(held.mask, params - lax.stop_gradient(params), 0.0) ** 2)
        params = jnp.where(held.mask, held.values, params)
        return params, self._log_rates(params, error), anchor
