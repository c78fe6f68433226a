"""A partial likelihood's derivatives, with the chain rule split at the risk-set sums."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core._blocks import Take, over_blocks
from jaxsurv.core._cohort import Cohort, event_counts, term_factors, term_weights, usable
from jaxsurv.core._objective import Derivatives, PyTree
from jaxsurv.core._risks import Risk
from jaxsurv.core._row_derivatives import ByRow, by_row
from jaxsurv.core._variance import sandwich
from jaxsurv_kernels._risk_sets import ScaledSums, whole

_WIDEST = 150.0  # how far a row's log scale may be from the common one; squares stay finite


class AtTerms(NamedTuple):
    """The sum of the terms' logarithms, and the moments of its derivatives by the risk-set sums."""

    value: Array
    slope: PyTree
    curvature: PyTree


class AtRows(NamedTuple):
    """The score, the rows' own part of the information, and the table of their risks' slopes."""

    score: Array
    information: Array
    table: Array


class ForChanges(NamedTuple):
    """The tables from which each row reads how its weight moves the score."""

    by_table: Array
    through_sums: Array
    by_slot: Array


class Split:
    """A partial likelihood at one point, as three passes: `tally`, `at_terms` and `at_rows`.

    The sums are linear, so each pass is a plain sum, over the rows or over the terms, given the
    result of the one before. So the `cohort` may be a part of a larger one, and the results of the
    parts add up. They then share the scale of one `reference` row, and a tally is NaN if that is
    unsafe.
    """

    def __init__(
        self,
        risk: Risk,
        params: Array,
        weights: Array,
        error: PyTree,
        cohort: Cohort,
        reference: PyTree = None,
    ) -> None:
        self._weights, self._cohort, self._size = weights, cohort, len(params)
        self._counts = event_counts(cohort, weights)
        self._by_row, self._error = partial(by_row, risk, params), error
        rows = self._by_row(error, cohort.rows if reference is None else reference)
        self._in_order, log_scale = rows.in_order, rows.terms().log_scale
        self._common_scale = None if reference is None else log_scale[0]
        self.sums: Any
        if reference is None:
            apply, shift = cohort.risk_sets.scaled_sums(log_scale)
            is_staged = isinstance(apply, ScaledSums)
            self.sums = apply if is_staged else _Stored(apply, shift, len(weights))
        else:
            self.sums = ScaledSums(cohort.risk_sets, log_scale[0])

    def tally(self) -> tuple[Array, Array]:
        """The sum of the event terms, and the table of the risks."""
        terms = self._by_row(self._error, self._cohort.rows).terms()
        events = self._weights * self._counts * terms.event_term
        if self._common_scale is not None:
            is_safe = jnp.abs(terms.log_scale - self._common_scale) < _WIDEST
            events = jnp.where(is_safe, events, jnp.nan)
        places = self.sums.places(terms.log_scale, whole)
        return events.sum(), places.add(self.sums.empty(), self._weights * terms.risk)

    def at_terms(self, at_slots: PyTree) -> AtTerms:
        """From `sums.at_slots` of the tally's table."""
        cohort, sums = self._cohort, self.sums.at_terms(at_slots)
        weights = term_weights(self._weights, cohort).astype(float)

        def log_part(sums: Array) -> Array:
            logs = jnp.log(usable(sums, weights, cohort.counted)) + self.sums.shift
            return -jnp.sum(weights * logs)

        # Each sum enters on its own, so the Hessian is diagonal and one product reveals it.
        (value, slope), (_, curvature) = jax.jvp(
            jax.value_and_grad(log_part), (sums,), (jnp.ones_like(sums),)
        )
        return AtTerms(value, self.sums.moments(slope, 1), self.sums.moments(curvature, 2))

    def shares(self, at_slots: PyTree) -> PyTree:
        """The moments of the logarithms' slopes, for each unit of a term's weight."""
        cohort, weights = self._cohort, term_weights(self._weights, self._cohort)
        sums = usable(self.sums.at_terms(at_slots), weights, cohort.counted)
        return self.sums.moments(term_factors(cohort) / sums, 1)

    def at_rows(self, by_table: Array, with_information: bool = True) -> AtRows:
        """From `sums.pull_back` of the terms' slope. The information is slow to trace."""
        size = self._size

        def add_block(so_far: AtRows, take: Take) -> AtRows:
            block = self._block(by_table, take, self._error)
            slopes = block.rows.slopes(*block.factors)
            information = block.rows.information(*block.factors) if with_information else 0.0
            return AtRows(
                so_far.score + slopes.score,
                so_far.information + information,
                block.places.add(so_far.table, take(self._weights)[:, None] * slopes.risk),
            )

        nothing = AtRows(jnp.zeros(size), jnp.zeros((size, size)), self.sums.empty(size))
        totals = over_blocks(add_block, nothing, len(self._weights))
        return totals._replace(score=self._in_order(totals.score))

    def derivatives(self, events: Array, terms: AtTerms, rows: AtRows) -> Derivatives:
        """From the results of the three passes."""
        information = rows.information - self.sums.cross_product(rows.table, terms.curvature)
        return Derivatives(events + terms.value, rows.score, self._both_in_order(information))

    def for_changes(self, terms: AtTerms, rows: AtRows, shares: PyTree) -> ForChanges:
        sums = self.sums
        by_sums = jax.grad(lambda point: jnp.trace(sums.cross_product(point, terms.curvature)) / 2)
        return ForChanges(
            sums.pull_back(terms.slope), by_sums(rows.table), sums.tied_means(rows.table, shares)
        )

    def score_by_weight(self, tables: ForChanges) -> Array:
        """(n, p) the derivatives of the score by the case weights."""
        length = len(self._weights)
        result = over_blocks(
            lambda stored, take: _InPlace(take).add(
                stored, self._changes(tables, take, self._error)
            ),
            jnp.zeros((length, self._size)),
            length,
        )
        return self._in_order(result, axis=1)

    def variance_of_score(
        self, tables: ForChanges, counts: bool, indirect: Sequence[Array]
    ) -> Array:
        """(p, p) the `sandwich` of `score_by_weight` plus any `indirect` columns, in blocks."""

        def add_block(so_far: Array, take: Take) -> Array:
            changes = self._changes(tables, take, self._error)
            if indirect:
                changes = self._in_order(changes, axis=1) + jnp.stack(take(indirect), axis=1)
            return so_far + sandwich(changes, take(self._weights), counts=counts)

        total = over_blocks(add_block, jnp.zeros((self._size, self._size)), len(self._weights))
        return total if indirect else self._both_in_order(total)

    def along_score(self, tables: ForChanges, direction: Array, error: PyTree) -> Array:
        """A function of `error` with the slopes of `score @ direction`. No sum is formed again."""
        risk, params = self._by_row.args
        terms, slopes = jax.jvp(
            lambda at: ByRow(risk, at, error, self._cohort.rows).terms(), (params,), (direction,)
        )
        through = self._in_order(tables.through_sums, axis=1) @ direction
        places = self.sums.places(terms.log_scale, whole)
        direct = self._counts * slopes.event_term + places.read(tables.by_table) * slopes.risk
        return self._weights @ (direct + terms.risk * places.read(through))

    def score_by_error(self, tables: ForChanges) -> Array:
        """(patterns, K, p), for a risk that reads only `error[row.pattern]` of a table.

        Moving a whole column of that table then moves just one entry for each row.
        """
        patterns, levels = self._error.shape

        def add_block(so_far: Array, take: Take) -> Array:
            def changes(shift: Array) -> Array:
                changes = self._changes(tables, take, self._error + shift)
                return take(self._weights)[:, None] * changes

            pattern = take(self._cohort.rows.pattern)
            return jax.vmap(
                lambda total, unit: total.at[pattern].add(jax.jvp(changes, (0 * unit,), (unit,))[1])
            )(so_far, jnp.eye(levels))

        nothing = jnp.zeros((levels, patterns, self._size))
        total = over_blocks(add_block, nothing, len(self._weights))
        return self._in_order(total.swapaxes(0, 1), axis=2)

    def score_by_row_error(self, tables: ForChanges) -> PyTree:
        """(p, n, ...) for each leaf of an error in which every row reads an entry of its own."""
        length = len(self._weights)
        entry = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:]), self._error)

        def add_block(stored: PyTree, take: Take) -> PyTree:
            def changes(shift: PyTree) -> Array:
                changes = self._changes(tables, take, jax.tree.map(jnp.add, self._error, shift))
                return take(self._weights)[:, None] * changes

            return jax.tree.map(_InPlace(take).add, stored, jax.jacfwd(changes)(entry))

        nothing = jax.tree.map(lambda leaf: jnp.zeros((length, self._size, *leaf.shape)), entry)
        slopes = over_blocks(add_block, nothing, length)
        return jax.tree.map(lambda leaf: self._in_order(leaf.swapaxes(0, 1)), slopes)

    def _changes(self, tables: ForChanges, take: Take, error: PyTree) -> Array:
        """A weight moves its row's terms, the sums that hold it, and the terms tied with it."""
        block = self._block(tables.by_table, take, error)
        _, risk, event_term = block.rows.slopes(*block.factors)
        direct = take(self._counts)[:, None] * event_term + block.by_risk[:, None] * risk
        through = block.risk[:, None] * block.places.read(tables.through_sums)
        return direct + through - self.sums.at_failure_slot(tables.by_slot, take)

    def _block(self, by_table: Array, take: Take, error: PyTree) -> "_Block":
        rows, weights = self._by_row(error, take(self._cohort.rows)), take(self._weights)
        terms = rows.terms()
        places = self.sums.places(terms.log_scale, take)
        by_risk = places.read(by_table)
        factors = weights * take(self._counts), weights * by_risk
        return _Block(rows, places, terms.risk, by_risk, factors)

    def _both_in_order(self, matrix: Array) -> Array:
        return self._in_order(self._in_order(matrix), axis=1)


class _Block(NamedTuple):
    """Some rows.

    Attributes:
        by_risk: the slope of the terms by a unit of each row's `risk`.
        factors: of each row's event term and risk in the likelihood, to first order.
    """

    rows: ByRow
    places: Any
    risk: Array
    by_risk: Array
    factors: tuple[Array, Array]


class _InPlace(NamedTuple):
    """The `Places` of a block in a table that has an entry for each row."""

    take: Take

    def add(self, table: Array, values: Array) -> Array:
        if len(values) == len(table):
            return values
        first = self.take(jnp.arange(len(table)))[0]
        return lax.dynamic_update_slice_in_dim(table, values, first, 0)

    def read(self, table: Array) -> Array:
        return self.take(table)


class _Stored(NamedTuple):
    """`ScaledSums` for a map that needs all rows at once. Its moments are the values themselves."""

    apply: Callable[[Array], Array]
    shift: Array
    rows: int

    def empty(self, *width: int) -> Array:
        return jnp.zeros((self.rows, *width))

    def places(self, log_scale: Array, take: Take) -> _InPlace:
        return _InPlace(take)

    def at_slots(self, table: Array) -> Array:
        return self.apply(table)

    def at_terms(self, sums: Array) -> Array:
        return sums

    def moments(self, values: Array, order: int) -> Array:
        return values

    def pull_back(self, values: Array) -> Array:
        return jax.vjp(self.apply, self.empty())[1](values)[0]

    def cross_product(self, table: Array, values: Array) -> Array:
        sums = self.apply(table)
        return sums.T @ (values[:, None] * sums)
