"""The part of a partial likelihood's derivatives that is a plain sum over rows."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core._normal_risks import AveragedRisk, NakamuraRisk, NormalRisk
from jaxsurv.core._objective import PyTree
from jaxsurv.core._relative_risk import Rows, rearranged
from jaxsurv.core._risks import CorrectedRisk, CoxRisk, InducedRisk, RowTerms

_ANY_FORM = (CoxRisk, CorrectedRisk, InducedRisk, AveragedRisk)
_EXPONENTIAL = (NormalRisk, NakamuraRisk)


class RowSlopes(NamedTuple):
    """The score of `sum(a * event term + b * risk)`, and (n, p) each row's slopes of the two."""

    score: Array
    risk: Array
    event_term: Array


class ByRow:
    """Some rows under any risk, differentiated by all of the parameters at once."""

    def __init__(self, risk: Any, params: Array, error: PyTree, rows: PyTree) -> None:
        self._risk, self._params, self._rows = risk, params, rows
        self._error = jax.tree.map(jnp.asarray, error)

    def terms(self) -> RowTerms:
        return self._terms_at(self._params, self._rows)

    def _terms_at(self, params: Array, rows: PyTree) -> RowTerms:
        return jax.vmap(lambda row: self._risk(params, self._error, row))(rows)

    def slopes(self, on_event_term: Array, on_risk: Array) -> RowSlopes:
        def slopes(name: str) -> Array:
            slope = jax.grad(lambda point, row: getattr(self._risk(point, self._error, row), name))
            return jax.vmap(slope, (None, 0))(self._params, self._rows)

        risk, event_term = slopes("risk"), slopes("event_term")
        return RowSlopes(on_event_term @ event_term + on_risk @ risk, risk, event_term)

    def information(self, on_event_term: Array, on_risk: Array) -> Array:
        """Of `sum(on_event_term * event term + on_risk * risk)`."""

        def total(point: Array) -> Array:
            terms = self._terms_at(point, self._rows)
            return jnp.sum(on_event_term * terms.event_term + on_risk * terms.risk)

        return -jax.hessian(total)(self._params)

    def in_order(self, values: Array, axis: int = 0) -> Array:
        """Along `axis`, from the order of the derivatives to the parameters' own."""
        return values


class ByIndex(ByRow):
    """A risk that reads the known columns only as `design @ coefficients`.

    Autodiff then needs one direction for all of them, and the chain rule is a matrix product.
    """

    def __init__(self, risk: Any, params: Array, error: PyTree, rows: Rows) -> None:
        self._order = None if isinstance(risk, CoxRisk) else risk.order
        if self._order is not None:
            risk, params = dataclasses.replace(risk, order=None), rearranged(params, self._order)
        known, others = jnp.split(params, [rows.design.shape[1]])
        reduced = rows._replace(design=(rows.design @ known)[:, None])
        super().__init__(risk, jnp.append(1.0, others), error, reduced)
        self._design = rows.design

    def slopes(self, on_event_term: Array, on_risk: Array) -> RowSlopes:
        event_term, risk, _ = jax.jacfwd(self._moved)(jnp.zeros_like(self._params))
        both, design = on_event_term[:, None] * event_term + on_risk[:, None] * risk, self._design
        return RowSlopes(
            jnp.append(both[:, 0] @ design, both[:, 1:].sum(axis=0)),
            *(jnp.hstack([part[:, :1] * design, part[:, 1:]]) for part in (risk, event_term)),
        )

    def information(self, on_event_term: Array, on_risk: Array) -> Array:
        def weighted(change: Array) -> Array:
            terms = self._moved(change)
            return on_event_term * terms.event_term + on_risk * terms.risk

        seconds = jax.jacfwd(jax.jacfwd(weighted))(jnp.zeros_like(self._params))
        design = self._design
        edge = seconds[:, 0, 1:].T @ design
        return -jnp.block(
            [
                [design.T @ (seconds[:, :1, 0] * design), edge.T],
                [edge, seconds[:, 1:, 1:].sum(axis=0)],
            ]
        )

    def _moved(self, change: Array) -> RowTerms:
        """With the first entry of `change` added to every index, and the rest to the others."""
        moved = self._rows._replace(design=self._rows.design + change[0])
        return self._terms_at(self._params + change * (np.arange(len(change)) > 0), moved)

    def in_order(self, values: Array, axis: int = 0) -> Array:
        if self._order is None:
            return values
        return rearranged(values, np.argsort(self._order).tolist(), axis)


def reads_linear_predictor(risk: Any) -> bool:
    """A subclass or a user's relative risk may read the design in any way."""
    is_named = type(risk) in _ANY_FORM and not callable(risk.relative_risk)
    return is_named or type(risk) in _EXPONENTIAL


def by_row(risk: Any, params: Array, error: PyTree, rows: PyTree) -> ByRow:
    """The quickest of the two that suits `risk`."""
    is_indexed = reads_linear_predictor(risk) and rows.design.shape[1] > 0
    return (ByIndex if is_indexed else ByRow)(risk, params, error, rows)
