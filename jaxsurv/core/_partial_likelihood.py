"""The one partial likelihood."""

from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core._cohort import Cohort, event_counts, term_weights, usable
from jaxsurv.core._objective import Derivatives, PyTree, plain_derivatives
from jaxsurv.core._precision import require_float64
from jaxsurv.core._reverse_only import is_reverse_only
from jaxsurv.core._risks import CoxRisk, Risk, RowTerms
from jaxsurv.core._split import ForChanges, Split
from jaxsurv_kernels import RiskSets


@dataclass(frozen=True)
class PartialLikelihood:
    """`sum(w * event term) - sum(w * log(risk-set sum of w * risk))`, both over the events.

    An objective of `(params, weights, error, cohort)`. `risk` supplies the two per-subject
    functions, and `cohort.risk_sets` the linear map that forms the sums.

    Args:
        risk: `risk(params, error, row)` gives one row's `RowTerms`. It must be hashable.
    """

    risk: Risk = field(default_factory=CoxRisk)

    def __call__(self, params: Array, weights: Array, error: PyTree, cohort: Cohort) -> Array:
        """The log partial likelihood.

        Args:
            params, weights: (p,) coefficients and (n,) case weights.
            error, cohort: what `risk` reads, and the `Cohort`.

        Returns:
            A scalar.

        Example:
            >>> from jaxsurv.core import Rows, risk_sets
            >>> sets = risk_sets(jnp.array([1, 2, 3]), jnp.array([1, 1, 0]))
            >>> cohort = Cohort(Rows(jnp.array([[1.0], [0.0], [1.0]])), sets)
            >>> value = jax.jit(PartialLikelihood())(jnp.zeros(1), jnp.ones(3), None, cohort)
            >>> round(float(jnp.exp(-value)), 9)
            6.0
        """
        require_float64()
        terms = self.row_terms(params, error, cohort.rows)
        apply, shift = cohort.risk_sets.scaled_sums(terms.log_scale)
        on_terms = term_weights(weights, cohort)
        log_sums = jnp.log(usable(apply(weights * terms.risk), on_terms, cohort.counted)) + shift
        events = weights * event_counts(cohort, weights) * terms.event_term
        return jnp.sum(events) - jnp.sum(on_terms * log_sums)

    def derivatives(
        self, params: Array, weights: Array, error: PyTree, cohort: Cohort
    ) -> Derivatives:
        """The same as `jax.hessian` gives, with the chain rule split at the risk-set sums.

        The sums are linear, so one pass carries the risks' slopes forward and one carries the
        logarithm's slope back. What is left is a plain sum over rows.

        Args:
            params, weights, error, cohort: as for the objective itself.

        Returns:
            The value, score and information.

        Example:
            >>> sets = js.core.risk_sets(np.array([1, 2, 3]), np.array([1, 1, 0]))
            >>> cohort = js.core.Cohort(js.core.Rows(jnp.array([[1.0], [0.0], [1.0]])), sets)
            >>> point = jnp.zeros(1), jnp.ones(3), None, cohort
            >>> print(jax.jit(js.core.PartialLikelihood().derivatives)(*point).score)
            [-0.16666667]
        """
        if is_reverse_only(lambda point: self.row_terms(point, error, cohort.rows), params):
            whole = partial(self, weights=weights, error=error, cohort=cohort)
            return plain_derivatives(whole, params, reverse=True)

        split = Split(self.risk, params, weights, error, cohort)
        events, table = split.tally()
        terms = split.at_terms(split.sums.at_slots(table))
        return split.derivatives(events, terms, split.at_rows(split.sums.pull_back(terms.slope)))

    def score_by_weight(
        self, params: Array, weights: Array, error: PyTree, cohort: Cohort
    ) -> Array | None:
        """The derivatives of the score by the weights: the score residuals.

        Args:
            params, weights, error, cohort: as for the objective itself.

        Returns:
            (n, p); None for a subclass, and for risk sets that cannot be taken a block at a time.

        Example:
            >>> sets = js.core.risk_sets(np.array([1, 2, 3]), np.array([1, 1, 0]))
            >>> cohort = js.core.Cohort(js.core.Rows(jnp.array([[1.0], [0.0], [1.0]])), sets)
            >>> point = jnp.zeros(1), jnp.ones(3), None, cohort
            >>> print(jax.jit(js.core.PartialLikelihood().score_by_weight)(*point).sum(axis=0))
            [-0.16666667]
        """
        found = self._for_changes(params, weights, error, cohort)
        return None if found is None else Split.score_by_weight(*found)

    def _for_changes(
        self, params: Array, weights: Array, error: PyTree, cohort: Cohort
    ) -> tuple[Split, ForChanges] | None:
        if type(self) is not PartialLikelihood or not isinstance(cohort.risk_sets, RiskSets):
            return None
        params, weights, cohort = jax.tree.map(jnp.asarray, (params, weights, cohort))
        if is_reverse_only(lambda point: self.row_terms(point, error, cohort.rows), params):
            return None
        split = Split(self.risk, params, weights, error, cohort)
        terms = split.at_terms(at_slots := split.sums.at_slots(split.tally()[1]))
        rows = split.at_rows(split.sums.pull_back(terms.slope), with_information=False)
        return split, split.for_changes(terms, rows, split.shares(at_slots))

    def log_hazard_steps(
        self, params: Array, weights: Array, error: PyTree, cohort: Cohort
    ) -> Array:
        """The log of each event's step in the baseline cumulative hazard.

        Args:
            params, weights, error, cohort: as for the objective itself.

        Returns:
            (terms,), with minus infinity where a term does not count.

        Example:
            >>> sets = js.core.risk_sets(np.array([1, 2, 3]), np.array([1, 1, 0]))
            >>> cohort = js.core.Cohort(js.core.Rows(jnp.array([[1.0], [0.0], [1.0]])), sets)
            >>> point = jnp.zeros(1), jnp.ones(3), None, cohort
            >>> print(np.exp(jax.jit(js.core.PartialLikelihood().log_hazard_steps)(*point)))
            [0.33333333 0.5       ]
        """
        terms = self.row_terms(params, error, cohort.rows)
        apply, shift = cohort.risk_sets.scaled_sums(terms.log_scale)
        on_terms = term_weights(weights, cohort)
        sums = usable(apply(weights * terms.risk), on_terms, cohort.counted)
        counts = on_terms != 0
        log_steps = jnp.log(jnp.where(counts, on_terms, 1.0) / sums) - shift
        return jnp.where(counts, log_steps, -jnp.inf)

    def row_terms(self, params: Array, error: PyTree, rows: PyTree) -> RowTerms:
        """`risk` for every row.

        Args:
            params, error: passed to `risk`.
            rows: a pytree with a leading axis of rows.

        Returns:
            `RowTerms` of (n,) arrays.

        Example:
            >>> rows = js.core.Rows(jnp.array([[1.0], [0.0], [1.0]]))
            >>> js.core.PartialLikelihood().row_terms(jnp.ones(1), None, rows).event_term.tolist()
            [1.0, 0.0, 1.0]
        """
        return jax.vmap(self.risk, (None, None, 0))(params, jax.tree.map(jnp.asarray, error), rows)
