"""A partial likelihood whose events have weights that follow from the error parameters."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core._cohort import Cohort, term_weights, usable
from jaxsurv.core._objective import Derivatives, PyTree
from jaxsurv.core._partial_likelihood import PartialLikelihood
from jaxsurv.core._risks import RowTerms


class EventError(NamedTuple):
    """What the risk reads, and the (patterns,) table of the events' weights."""

    of_covariates: PyTree
    of_events: PyTree


@dataclass(frozen=True)
class WeightedEvents(PartialLikelihood):
    """`sum(w * a * (event term - log risk-set sum))`, with an event weight `a` for each row.

    The score is linear in `a`, and the risk sets do not read it. So if the mean of `a` is the
    indicator of the true event, the score is unbiased, whatever the baseline.
    """

    @property
    def plain(self) -> PartialLikelihood:
        """The same objective, of arguments that have been `looked_up`."""
        return PartialLikelihood(self.risk)

    def __call__(self, params: Array, weights: Array, error: PyTree, cohort: Cohort) -> Array:
        return self.plain(params, weights, *looked_up(error, cohort))

    def derivatives(
        self, params: Array, weights: Array, error: PyTree, cohort: Cohort
    ) -> Derivatives:
        return self.plain.derivatives(params, weights, *looked_up(error, cohort))

    def score_by_weight(
        self, params: Array, weights: Array, error: PyTree, cohort: Cohort
    ) -> Array | None:
        return self.plain.score_by_weight(params, weights, *looked_up(error, cohort))

    def row_terms(self, params: Array, error: PyTree, rows: PyTree) -> RowTerms:
        return self.plain.row_terms(params, error.of_covariates, rows)

    def log_hazard_steps(
        self, params: Array, weights: Array, error: PyTree, cohort: Cohort
    ) -> Array:
        raise NotImplementedError("a step can be negative: use hazard_steps")


def looked_up(error: PyTree, cohort: Cohort) -> tuple[PyTree, Cohort]:
    """The risk's error, and the cohort with its event weights. Any other error stays as it is."""
    if not isinstance(error, EventError):
        return error, cohort
    events = cohort.risk_sets._event_weights
    assert events is not None
    factor = jnp.asarray(error.of_events).at[events.pattern].get(mode="fill", fill_value=0)
    return error.of_covariates, with_factors(cohort, factor)


def with_factors(cohort: Cohort, factor: PyTree) -> Cohort:
    """With these (rows,) event weights."""
    sets = cohort.risk_sets
    assert sets._event_weights is not None
    events = sets._event_weights._replace(factor=factor)
    return cohort._replace(risk_sets=dataclasses.replace(sets, _event_weights=events))


def hazard_steps(
    likelihood: PartialLikelihood, params: Array, weights: Array, error: PyTree, cohort: Cohort
) -> Array:
    """(terms,) each one's step in the baseline cumulative hazard, with or without event weights."""
    terms = likelihood.row_terms(params, error, cohort.rows)
    apply, shift = cohort.risk_sets.scaled_sums(terms.log_scale)
    on_terms = term_weights(weights, looked_up(error, cohort)[1])
    sums = usable(apply(weights * terms.risk), on_terms, cohort.counted)
    return on_terms / sums * jnp.exp(-shift)
