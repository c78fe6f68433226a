"""Rows of covariates, and the relative risk of one row."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.core._reverse_only import is_reverse_only, with_forward_mode

#: "exp" is exp(x'b) and "linear" is 1 + x'b. A function takes one row `x` (p,) and the
#: coefficients `b` (p,), and returns the relative risk, a positive scalar.
RelativeRisk: TypeAlias = Literal["exp", "linear"] | Callable[[Array, Array], Array]


class Rows(NamedTuple):
    """Covariates, with a leading axis of rows on every field.

    Attributes:
        design: (n, p).
        offset: (n,) added to the log relative risk.
        candidates: (n, K, q) for a covariate that is not known: the last q columns of the design
            at each of K candidate true values. `design` then holds the other p - q columns.
        pattern: (n,) integers: which row of the error table holds this row's K mixing weights.
    """

    design: Array
    offset: Array | None = None
    candidates: Array | None = None
    pattern: Array | None = None


def log_relative_risk(
    relative_risk: RelativeRisk, params: Array, row: Rows, order: tuple[int, ...] | None = None
) -> Array:
    """The log relative risk of one row: a scalar, or (K,) if the row has candidates.

    It is NaN where the risk is negative, which makes the solver step back. `order[j]` is the
    coefficient that belongs to the j-th column of `[design, candidates]`; by default the j-th.
    """
    if callable(relative_risk):
        result = _of_function(relative_risk, params, row, order)
    else:
        arranged = params if order is None else rearranged(params, order)
        known = row.design.shape[0]
        index = row.design @ arranged[:known]
        if row.candidates is not None:
            index = index + row.candidates @ arranged[known:]
        if relative_risk not in ("exp", "linear"):
            raise ValueError(f"unknown relative risk {relative_risk!r}")
        result = index if relative_risk == "exp" else jnp.log1p(index)
    return result if row.offset is None else result + row.offset


def rearranged(values: Array, order: Sequence[int], axis: int = 0) -> Array:
    """`values[order]` by slices: a gather's derivative would be a slow scatter in every row."""
    runs = [list(run) for _, run in groupby(enumerate(order), key=lambda pair: pair[1] - pair[0])]
    parts = [lax.slice_in_dim(values, run[0][1], run[-1][1] + 1, axis=axis) for run in runs]
    return jnp.concatenate(parts, axis)


def _of_function(
    function: Callable[[Array, Array], Array],
    params: Array,
    row: Rows,
    order: tuple[int, ...] | None,
) -> Array:
    if is_reverse_only(function, params, params):
        function = with_forward_mode(function)

    def log_risk(columns: Array) -> Array:
        if order is not None:
            columns = rearranged(columns, sorted(range(len(order)), key=order.__getitem__))
        return jnp.log(jnp.reshape(function(columns.astype(float), params), ()))

    if row.candidates is None:
        return log_risk(row.design)
    return jax.vmap(lambda candidate: log_risk(jnp.concatenate([row.design, candidate])))(
        row.candidates
    )
