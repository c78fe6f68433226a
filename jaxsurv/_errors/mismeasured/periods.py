"""Cut follow-up into periods, so that a row can have other covariates in each."""

import dataclasses
import itertools
from dataclasses import dataclass

import numpy as np

from jaxsurv._data.study import Study
from jaxsurv._runtime.memory import require_memory

MOST_PERIODS = 20
_FEWEST_PERIODS = 5
_MOST_EPISODES = 4_000_000
_NUMBERS_PER_EPISODE = 16  # its outcome, risk sets, weights and distribution


@dataclass(frozen=True)
class Episodes:
    """N episodes, each of one row in one period.

    Attributes:
        owner: (N,) the row.
        share: (N,) how much the episode counts in its period's calibration.
        study: its outcome and strata, and nothing else, have an entry for each episode. Each period
            of a stratum is a stratum, which holds only the events of that period.
        first_times: each period's first event time.
    """

    owner: np.ndarray
    period: np.ndarray
    share: np.ndarray
    study: Study
    first_times: np.ndarray


def whole_rows(study: Study, share: np.ndarray) -> Episodes:
    """One period. `share` may be boolean."""
    rows = np.arange(len(share), dtype=np.int32)
    return Episodes(rows, np.zeros(len(rows), int), share, study, np.zeros(1))


def cut_at_events(study: Study) -> Episodes:
    """Periods with about equal numbers of events; one for each event time, if those are few.

    An episode's share is that of the period's events at which its row is at risk, so a period's
    episodes make up the average of its risk sets.
    """
    outcome = study.survival
    events = np.bincount(outcome.stop_rank, study.case_weights * outcome.event, len(outcome.times))
    passed = np.cumsum(events)
    ranks = np.flatnonzero(events)
    wanted = int(np.clip(_MOST_EPISODES // len(outcome.event), _FEWEST_PERIODS, MOST_PERIODS))
    if len(ranks) > wanted:
        before = (passed - events)[ranks] / passed[-1]
        ranks = ranks[np.unique(np.floor(before * wanted + 1e-9), return_index=True)[1]]
    edges = np.append(0.0, passed)[np.append(ranks, len(passed))]

    entry = 0.0 if outcome.start_rank is None else passed[outcome.start_rank]
    leaving = passed[outcome.stop_rank]
    owners, shares = [], []
    for low, high in itertools.pairwise(edges):
        overlap = np.minimum(leaving, high) - np.maximum(entry, low)
        owners.append(np.flatnonzero(overlap > 0))
        shares.append(overlap[owners[-1]] / (high - low))
    # An episode has a copy of its row's covariates for the fit, and another for the calibration.
    require_memory(
        8 * sum(map(len, owners)) * (2 * study.matrix.shape[1] + _NUMBERS_PER_EPISODE),
        f"Risk-set calibration in {len(ranks)} periods",
        "Use method='calibration' or 'corrected-score'.",
    )
    owner = np.concatenate(owners)
    period = np.repeat(np.arange(len(ranks)), list(map(len, owners)))
    stop_rank = outcome.stop_rank[owner]
    cut = dataclasses.replace(
        outcome,
        start_rank=None if outcome.start_rank is None else outcome.start_rank[owner],
        stop_rank=stop_rank,
        event=outcome.event[owner] & (np.searchsorted(ranks, stop_rank, "right") - 1 == period),
    )
    strata = period if study.strata is None else study.strata[owner] * len(ranks) + period
    split = dataclasses.replace(study, outcome=cut, strata=strata)
    return Episodes(owner, period, np.concatenate(shares), split, outcome.times[ranks])
