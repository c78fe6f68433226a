"""Stand-ins for the causes that only some deaths have, by augmented inverse-probability weights.

A death gets `m + known / chance * (value - m)`. One logistic regression gives `m`, the mean value
at its covariates and time, and another its `chance` of being known. Either may be wrong.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv import core
from jaxsurv._data.study import Study
from jaxsurv._data.tables import group_codes
from jaxsurv._engine.descriptions import as_names
from jaxsurv._errors.causes.deaths import Deaths, time_features
from jaxsurv._errors.features import dummies, strata_features, uncorrelated
from jaxsurv._runtime.padding import pad_with_zeros, padded_length
from jaxsurv.core._objective import PyTree, derivatives_of_row_sum

# A weak normal prior on the log odds for each standard deviation of a feature, without which a
# group in which every cause is known would have no finite estimate.
_PRIOR_SD = 2.5
_LEAST_CHANCE, _MOST_BEYOND_REACH = 0.1, 0.01
FEW_REVIEWED = 10


class Imputation(NamedTuple):
    """Over D deaths, padded.

    Attributes:
        features: (D, f).
        is_eligible, is_known: (D,) the deaths that it is for, and those of them with a value.
        start: (f, K) the coefficients of the chance, and then those of each later cause.
    """

    features: PyTree
    is_eligible: PyTree
    is_known: PyTree
    start: PyTree
    precision: PyTree

    @classmethod
    def of(
        cls,
        columns: np.ndarray,
        is_eligible: np.ndarray,
        is_known: np.ndarray,
        causes: int,
        unit: float,
    ) -> "Imputation":
        """From (D, c) columns. `unit` is the weight of one subject."""
        features = np.column_stack([np.ones(len(columns)), uncorrelated(columns)])
        rows = features, is_eligible * 1.0, (is_eligible & is_known) * 1.0
        padded = (pad_with_zeros(part, padded_length(len(columns))) for part in rows)
        return cls(*padded, np.zeros((features.shape[1], causes)), unit / _PRIOR_SD**2)  # type: ignore[call-arg]

    def fit(self, values: Array, weights: Array) -> Array:
        """The coefficients, from (D, K) values whose rows sum to one. They may be negative."""
        responses = jnp.stack([1 - self.is_known, self.is_known], axis=1), values
        starts, shares = jnp.split(self.start, [1], axis=1), (self.is_eligible, self.is_known)
        parts = []
        for start, response, share in zip(starts, responses, shares, strict=True):
            data = self.features, response
            found = core.maximize(_Logistic(), start.ravel(), weights * share, self.precision, data)
            params = jnp.where(found.status == core.Status.CONVERGED, found.params, jnp.nan)
            parts.append(params.reshape(start.shape))
        return jnp.hstack(parts)

    def apply(self, coefficients: Array, values: Array) -> Array:
        """(D, K) with the stand-ins of the eligible deaths."""
        mean = jnp.exp(_log_shares(coefficients[:, 1:], self.features))
        inverse_chance = 1 + jnp.exp(-self.is_known * (self.features @ coefficients[:, 0]))
        filled = mean + (self.is_known * inverse_chance)[:, None] * (values - mean)
        return jnp.where(self.is_eligible[:, None] > 0, filled, values)


def prepare_imputations(
    deaths: Deaths, study: Study, unit: float
) -> tuple[tuple[Imputation, ...], tuple[str, ...]]:
    """The true cause given the recorded one, if the error is differential; then the unknown."""
    error, size, some = deaths.error, len(deaths.labels), study.subset(deaths.rows)
    strata, warnings = strata_features(some, f"the share of each cause in {error.column!r}")
    # A group that is blank just where the cause is unknown would give those deaths away.
    by = some.table[[name for name in as_names(error.by) if not some.table[name].hasnans]]
    group, offset = group_codes(by)[0], [] if some.offset is None else [some.offset]
    columns = np.column_stack([some.matrix, *offset, strata, dummies(group), time_features(some)])
    has_value, is_reviewed, found = deaths.recorded >= 0, deaths.truth >= 0, []
    if error.differential:
        # If enough of them were reviewed, "unknown" is a recorded cause like any other.
        has_value = has_value | ((is_reviewed & ~has_value).sum() >= FEW_REVIEWED)
        cells = dummies(pd.factorize(group * (size + 2) + deaths.recorded)[0])
        found.append(Imputation.of(np.hstack([columns, cells]), has_value, is_reviewed, size, unit))
    if not (has_value := has_value | is_reviewed).all():
        found.append(Imputation.of(columns, np.ones_like(has_value), has_value, size, unit))
    return tuple(found), warnings


def beyond_reach(fitted: Imputation) -> tuple[str, ...]:
    """A warning if some deaths had next to no chance of a known cause."""
    is_rare = fitted.features @ fitted.start[:, 0] < np.log(_LEAST_CHANCE / (1 - _LEAST_CHANCE))
    if (share := is_rare @ fitted.is_eligible / fitted.is_eligible.sum()) <= _MOST_BEYOND_REACH:
        return ()
    return (
        f"At the times and covariates of {share:.0%} of the deaths, hardly any has a known cause, "
        "so their causes are extrapolated. End follow-up before then, or leave out that group.",
    )


@dataclass(frozen=True)
class _Logistic:
    """Multinomial logistic regression with a normal prior of some `precision`."""

    def __call__(self, params: Array, weights: Array, precision: Array, data: PyTree) -> Array:
        return _log_likelihood(params, (weights, *data)) - precision * params @ params / 2

    def derivatives(
        self, params: Array, weights: Array, precision: Array, data: PyTree
    ) -> core.Derivatives:
        value, score, information = derivatives_of_row_sum(
            _log_likelihood, params, (weights, *data)
        )
        return core.Derivatives(
            value - precision * params @ params / 2,
            score - precision * params,
            information + precision * jnp.eye(len(params)),
        )


def _log_likelihood(params: Array, rows: PyTree) -> Array:
    weights, features, response = rows
    log_shares = _log_shares(params.reshape(features.shape[1], -1), features)
    return weights @ jnp.sum(response * log_shares, axis=1)


def _log_shares(coefficients: Array, features: Array) -> Array:
    return jax.nn.log_softmax(jnp.pad(features @ coefficients, ((0, 0), (1, 0))))
