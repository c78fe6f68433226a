"""The probability of each subject's results in each latent state: Meier's Gamma and Delta."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._data.messages import listing, rows_named
from jaxsurv._data.outcomes import read_events
from jaxsurv._errors.imperfect_test.rates import Rate, Rates
from jaxsurv._exceptions import DataError
from jaxsurv._outcomes.visits.schedule import Schedule
from jaxsurv.core._visits import Evidence


class Truth(NamedTuple):
    """(n,) the first and the last latent state that a subject's validated rows allow."""

    earliest: np.ndarray
    latest: np.ndarray

    def status(self, schedule: Schedule) -> np.ndarray:
        """For each row: 1 if the subject had surely failed, 0 if surely not, and otherwise -1."""
        subject, position = schedule.visits.subject, schedule.position
        surely = [position >= self.latest[subject], position < self.earliest[subject]]
        return np.select(surely, [1, 0], -1)


def read_truth(column: pd.Series, schedule: Schedule) -> Truth:
    """A failure lasts, so one validated row also speaks for the rows before or after it."""
    checked = column.notna().to_numpy()
    if not checked.any():
        raise DataError(
            f"The truth {column.name!r} is missing in every row. Fill it in for the validated "
            "tests, or give the rates and leave out truth."
        )
    ill = read_events(column, checked)[0]
    subject, position = schedule.visits.subject[checked], schedule.position[checked]
    earliest = np.zeros(schedule.subjects, int)
    latest = np.full(schedule.subjects, schedule.size + 1)
    np.maximum.at(earliest, subject[~ill], position[~ill] + 1)
    np.minimum.at(latest, subject[ill], position[ill])
    _refuse_subjects(
        schedule,
        earliest > latest,
        f"The truth {column.name!r} says that a subject is well at or after a visit by which it "
        "had failed",
        "It must stay true from the failure on. Correct it, or leave it empty there.",
    )
    return Truth(earliest, latest)


def weigh_evidence(
    schedule: Schedule, tested: np.ndarray, rates: Rates, truth: Truth | None
) -> Evidence:
    """The evidence of the `tested` rows, to which `rates` belong. It is not yet padded."""
    positive = schedule.visits.positive[tested]
    cell = (schedule.position * schedule.subjects + schedule.visits.subject)[tested]
    shape = (schedule.size + 2, schedule.subjects)
    # Each rate is the chance of something: the rate, and where that thing happened.
    chances = [*((rate, positive) for rate in rates.sensitivity), (rates.specificity, ~positive)]
    was_well = np.array([[False], [True]])
    chances.append((rates.well_at_entry, was_well))
    uncertain = rates.uncertain

    def log_known(rate: Rate, happened: np.ndarray) -> np.ndarray:
        known = ~np.isin(rate.source, uncertain)
        with np.errstate(divide="ignore"):
            logs = [np.where(known, np.log(p), 0.0) for p in (rate.values, 1 - rate.values)]
        return np.where(happened, *logs)

    def power(source: int, of_rate: bool) -> np.ndarray:
        terms = [(happened == of_rate) & (rate.source == source) for rate, happened in chances]
        return sum_by_state(terms, cell, shape).T.astype(np.float32)

    logs = sum_by_state([log_known(*chance) for chance in chances], cell, shape)
    if truth is not None:
        state = np.arange(shape[0])[:, None]
        logs[(state < truth.earliest) | (state > truth.latest)] = -np.inf
    possible, powers = logs > -np.inf, None
    if uncertain:
        factors = [(source, of_rate) for of_rate in (True, False) for source in uncertain]
        powers = np.stack([power(*factor) for factor in factors], axis=-1)
        values = np.array([rates.quantities[source].value for source in uncertain])
        possible &= ~powers[..., np.append(values == 0, values == 1)].any(axis=-1).T
    _refuse_subjects(
        schedule,
        np.count_nonzero(possible, axis=0) == 0,
        "The results are impossible under the stated rates" + (" and the truth" if truth else ""),
        "A specificity of 1 allows no positive before the failure, a sensitivity of 1 no negative "
        "after it, and a negative_predictive of 1 nobody ill at entry. Correct those rows, or "
        "lower the rate.",
    )
    return Evidence(logs.T, powers)  # type: ignore[arg-type]


def sum_by_state(
    terms: Sequence[np.ndarray], cell: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """(J + 2, n) add up, for each state, the terms that apply in it.

    `terms` are each test's at each lag after the failure, each test's before the failure, and
    then a subject's (2, n or 1) if ill and if well at entry.
    """
    *after, before, entry = terms
    total = np.empty(shape)
    total[0] = entry[0]
    np.add(sums_before(by_cell(before, cell, shape)), entry[1], out=total[1:])
    return add_sums_after(total, [by_cell(term, cell, shape) for term in after])


def by_cell(term: np.ndarray, cell: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """(J + 2, n) the sum of each subject's terms at each visit, from one."""
    return np.bincount(cell, term, shape[0] * shape[1]).reshape(shape)


def sums_before(by_visit: np.ndarray) -> np.ndarray:
    """(J + 1, n) over the visits before the failure, in each state from the second; in place."""
    return accumulate(by_visit[:-1])


def add_sums_after(total: np.ndarray, by_lag: Sequence[np.ndarray]) -> np.ndarray:
    """Add to each state's `total` the visits from the failure on, each at its lag; in place."""
    for lag, sums in enumerate(by_lag[: len(total)]):
        if lag == len(by_lag) - 1:
            accumulate(sums[::-1])
        total[: len(total) - lag] += sums[lag:]
    return total


def accumulate(rows: np.ndarray) -> np.ndarray:
    """Running sums in place. `np.cumsum` is many times slower down a few long rows."""
    for earlier, row in pairwise(rows):
        row += earlier
    return rows


def _refuse_subjects(schedule: Schedule, offending: np.ndarray, problem: str, remedy: str) -> None:
    if offending.any():
        ids = schedule.visits.ids[offending]
        rows = rows_named(schedule.index, offending[schedule.visits.subject])
        raise DataError(
            f"{problem}: subject{'s' if len(ids) > 1 else ''} {listing(ids)} ({rows}). {remedy}"
        )
