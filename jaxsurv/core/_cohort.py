"""The data of a partial likelihood, and the weights of its terms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.core._objective import PyTree
from jaxsurv_kernels import RiskSets
from jaxsurv_kernels._counted_risk_sets import CountedRiskSets


class Cohort(NamedTuple):
    """The data of a partial likelihood.

    Attributes:
        rows: a pytree with a leading axis of rows, such as `Rows`.
        risk_sets: from `risk_sets`.
        kept: (terms,) which events count, by default all; or a factor for each event's term.

    Example:
        >>> sets = js.core.risk_sets(np.array([1, 2, 3]), np.array([1, 1, 0]))
        >>> cohort = js.core.Cohort(js.core.Rows(jnp.array([[1.0], [0.0], [1.0]])), sets)
        >>> int(cohort.counted.sum())
        2
    """

    rows: PyTree
    risk_sets: RiskSets
    kept: Array | None = None

    @property
    def counted(self) -> Array:
        """(terms,) the events that count, without padding."""
        is_event = self.risk_sets.is_event
        return is_event if self.kept is None else is_event & (self.kept != 0)


def term_factors(cohort: Cohort) -> Array:
    """(terms,) what each term is multiplied by, apart from its case weights."""
    return jnp.where(cohort.counted, 1.0 if cohort.kept is None else cohort.kept * 1.0, 0.0)


def term_weights(weights: Array, cohort: Cohort) -> Array:
    """(terms,) the weight of the log of each risk-set sum."""
    mean_weights = cohort.risk_sets.term_weights(weights)
    if cohort.kept is None and isinstance(cohort.risk_sets, RiskSets):
        return mean_weights
    return jnp.where(cohort.counted, term_factors(cohort) * mean_weights, 0.0)


def event_counts(cohort: Cohort, weights: Array) -> Array:
    """(rows,) how many times each row's event term counts, for each unit of its weight."""
    sets = cohort.risk_sets
    if isinstance(sets, RiskSets) and (events := sets._event_weights) is not None:
        if cohort.kept is None:
            return events.factor
        return events.read(sets._by_slot(term_factors(cohort)) / jnp.maximum(sets._tied_count, 1))
    if cohort.kept is None and isinstance(sets, RiskSets):
        return sets._fails
    counts = term_factors(cohort)
    if isinstance(sets, CountedRiskSets):  # a row is a pattern that many subjects share
        counts *= sets.event_counts
    return jnp.zeros(len(weights)).at[sets.event_row].add(counts)


def usable(sums: Array, term_weights: Array, counted: Array) -> Array:
    """Ones in place of sums that do not count, so that their logarithm is harmless."""
    return jnp.where(counted & ((term_weights != 0) | (sums > 0)), sums, 1.0)
