"""Times that differ only by rounding are made equal."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._data.messages import counted

_TOLERANCE = float(np.sqrt(np.finfo(float).eps))  # R's, as a share of the mean time
_NOISE = 1e-11  # the most that arithmetic leaves, as a share of a time
_MATERIAL_MOVE = 1e-6  # as a share of the range of the earlier half of the times
_SAMPLE_ROWS = 4096
_MATERIAL_SHARE = 0.2  # of the distinct times


class Ranked(NamedTuple):
    """The distinct times in order, each value's rank, and what there is to say of merging them."""

    times: np.ndarray
    ranks: np.ndarray
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def merge_near_ties(times: np.ndarray, timefix: bool = True) -> Ranked:
    """Rank recorded times. With `timefix`, those that are very near become ties, as in R."""
    if (
        times.min() >= 0
        and times.max() <= len(times)
        and ((whole := times.astype(int)) == times).all()
    ):
        is_present = np.bincount(whole) > 0  # whole days need no hashing
        return Ranked(np.flatnonzero(is_present).astype(float), (np.cumsum(is_present) - 1)[whole])
    codes, distinct = _ranks(times)
    typical = np.abs(distinct).mean()
    # R also merges any gap below the tolerance itself, which would tie all times in tiny units.
    tolerance = _TOLERANCE * max(typical, min(1.0, 1000 * typical))
    is_new = np.diff(distinct, prepend=-np.inf) > tolerance
    if not timefix or is_new.all():
        return Ranked(distinct, codes)
    rank = np.cumsum(is_new) - 1
    merged = Ranked(distinct[is_new], rank[codes])
    lost = ~is_new & _is_beyond_noise(distinct)
    if not lost.any():
        return merged
    moves = (distinct - merged.times[rank]) * lost
    worst = moves.argmax()
    message = (
        f"Merged {counted(int(lost.sum()), 'distinct time')} with an earlier one, such as "
        f"{distinct[worst]:.12g} with {merged.times[rank[worst]]:.12g}: as in R, times within "
        f"{tolerance:.2g} of each other are ties. timefix=False (--no-timefix) keeps them apart."
    )
    # Among many continuous times a few are that near by chance, which changes no result.
    typical_time = _middle(distinct) - distinct[0]
    if moves[worst] <= _MATERIAL_MOVE * typical_time and lost.mean() <= _MATERIAL_SHARE:
        return merged._replace(notes=(message,))
    cause = f" That distance grows with the mean time; the largest is {distinct[-1]:.12g}."
    return merged._replace(warnings=(message + cause,))


def without_noise(times: np.ndarray) -> np.ndarray:
    """Computed times, made equal where only the arithmetic's rounding sets them apart."""
    codes, distinct = _ranks(times.ravel())
    is_new = _is_beyond_noise(distinct)
    return distinct[is_new][np.cumsum(is_new) - 1][codes].reshape(times.shape)


def _ranks(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Hashing is quicker than sorting only where many times are equal."""
    sample = times[:: len(times) // _SAMPLE_ROWS + 1]
    if len(sample) < len(times) and len(np.unique(sample)) < 0.95 * len(sample):
        return pd.factorize(times, sort=True)
    distinct, ranks = np.unique(times, return_inverse=True)
    return ranks, distinct


def _is_beyond_noise(distinct: np.ndarray) -> np.ndarray:
    """Whether each time is clear of the one before. A small one may be a difference of larger."""
    sizes = np.maximum(np.abs(distinct), abs(_middle(distinct)))
    return np.diff(distinct, prepend=-np.inf) > _NOISE * sizes


def _middle(distinct: np.ndarray) -> float:
    return distinct[(len(distinct) - 1) // 2]
