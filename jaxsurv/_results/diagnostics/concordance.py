"""Harrell's concordance in O(n log n), with its infinitesimal jackknife variance."""

import numpy as np
import pandas as pd

from jaxsurv._data.outcomes import Survival
from jaxsurv._exceptions import DataError
from jaxsurv._results.model import FittedModel
from jaxsurv._sampling.designs import sampling_of


def concordance(fit: FittedModel) -> pd.Series:
    """A pair is an event and a row of its stratum that is at risk then, and does not fail then."""
    study, settings, *_ = fit._with_data("concordance")[1]
    study = study.complete or study
    outcome, weights = study.outcome, study.case_weights
    if not isinstance(outcome, Survival):
        raise DataError(
            f"Concordance needs times to put in order, which {study.formula.outcome}(...) lacks."
        )
    offset = np.zeros(len(weights)) if study.offset is None else study.offset
    with fit._on_device("concordance"):
        risks = fit._predictor.log_risk(study.matrix, offset)
    if not np.isfinite(risks).all():
        raise DataError("The fitted relative risk is not positive at some recorded covariates.")
    ranks = _ranks(risks)
    span, event = 2 * len(outcome.times) + 2, outcome.event
    origin = 0 * ranks if study.strata is None else study.strata * span
    # On this scale a row is compared with the events strictly between its two ends.
    leaves = origin + 2 * outcome.stop_rank + ~event
    enters = origin + (-1 if outcome.start_rank is None else 2 * outcome.start_rank + 1)

    ends = leaves, ranks, weights
    if outcome.start_rank is not None:  # a row that has yet to enter cancels out
        ends = np.append(leaves, enters), np.tile(ranks, 2), np.append(weights, -weights)
    as_event = np.zeros((3, len(weights)))
    as_event[:, event] = _totals(*ends, leaves[event], origin[event] + span - 1, ranks[event])
    as_survivor = _totals(leaves[event], ranks[event], weights[event], enters, leaves, ranks)[::-1]
    concordant, tied, discordant = pairs = as_event @ weights
    if not pairs.sum() > 1e-9 * weights.min() ** 2:
        raise DataError("No event has a survivor to be compared with, so there is no concordance.")
    value = (concordant + tied / 2) / pairs.sum()
    influence = (np.array([1, 0.5, 0]) - value) @ (as_event + as_survivor) / pairs.sum()
    with fit._on_device("concordance"):
        sampling = sampling_of(study, settings)
        variance = sampling.variances_by_group(influence, np.arange(len(influence)))
    result = {"concordance": value, "se": float(np.sqrt(variance))}
    return pd.Series(result | {"concordant": concordant, "discordant": discordant, "tied": tied})


def _ranks(risks: np.ndarray) -> np.ndarray:
    """Equal covariates tie, even if rounding has parted their risks."""
    distinct, places = np.unique(risks, return_inverse=True)
    return np.cumsum(np.diff(distinct, prepend=distinct[0]) > 1e-13 * np.abs(distinct).max())[
        places
    ]


def _totals(
    keys: np.ndarray,
    ranks: np.ndarray,
    weights: np.ndarray,
    after: np.ndarray,
    before: np.ndarray,
    wanted: np.ndarray,
) -> np.ndarray:
    """(3, queries) the weight with a key in (after, before) and a rank below, at or above `wanted`.

    The entries are split by one bit of their rank at a time, from the highest, and each query's
    range follows the half that has its own bit (a wavelet matrix).
    """
    order, by_key = np.argsort(keys), np.argsort(after + before)  # queries in order stay in cache
    keys, ranks, weights, wanted = keys[order], ranks[order], weights[order], wanted[by_key]
    ends = np.stack([keys.searchsorted(after[by_key], "right"), keys.searchsorted(before[by_key])])
    sums, lows = np.zeros(len(keys) + 1), np.zeros(len(keys) + 1, int)

    def within(values: np.ndarray, ends: np.ndarray) -> np.ndarray:
        np.cumsum(values, out=sums[1 : len(values) + 1])
        return sums.take(ends[1]) - sums.take(ends[0])

    total, below = within(weights, ends), np.zeros(len(wanted))
    for bit in reversed(range(int(max(ranks.max(), wanted.max())).bit_length())):
        is_low, is_high = ranks & (1 << bit) == 0, wanted & (1 << bit) != 0
        np.cumsum(is_low, out=lows[1:])
        order = np.append(np.flatnonzero(is_low), np.flatnonzero(~is_low))
        ranks, weights, in_low = ranks.take(order), weights.take(order), lows.take(ends)
        below += is_high * within(weights[: lows[-1]], in_low)
        ends = in_low + is_high * (lows[-1] + ends - 2 * in_low)
    equal, totals = within(weights, ends), np.empty((3, len(wanted)))
    totals[:, by_key] = below, equal, total - below - equal
    return totals
