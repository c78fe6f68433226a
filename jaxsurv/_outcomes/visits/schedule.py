"""Arrange rows by subject and visit: on a grid that is shared, or on each one's own dates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv._data.messages import refuse_rows
from jaxsurv._data.study import Study
from jaxsurv._exceptions import DataError
from jaxsurv._outcomes.visits.follow_up import Owners, no_origin
from jaxsurv._outcomes.visits.outcome import Visits
from jaxsurv._runtime.memory import require_memory

MAX_TIMES = 250  # of a shared grid
MAX_HAZARDS = 1000
_BYTES_PER_VISIT = 64


@dataclass(frozen=True)
class Schedule:
    """Each stratum's visits, which are the times at which it has information, and the rows' places.

    Attributes:
        ranks: (strata, J) each visit's index into the outcome's times; -1 past a stratum's last.
        position: for each row, how many of its stratum's visits there are up to its time.
        at_visit: for each row, whether its time is one of those visits.
        informs: for each row, whether it has a result or a true status.
        sample_row: (n,) one of each subject's rows.
        stratum: (n,) each subject's.
    """

    visits: Visits
    index: pd.Index
    ranks: np.ndarray
    position: np.ndarray
    at_visit: np.ndarray
    informs: np.ndarray
    sample_row: np.ndarray
    stratum: np.ndarray

    @property
    def size(self) -> int:
        """J, the most visits that a stratum has."""
        return self.ranks.shape[1]

    @property
    def subjects(self) -> int:
        return len(self.sample_row)

    def last_position(self) -> np.ndarray:
        """(n,) the last visit at which each subject gave information; zero for none."""
        last = np.zeros(self.subjects, int)
        np.maximum.at(last, self.visits.subject, self.position * self.informs)
        return last

    def starts_with_negatives(self) -> bool:
        """Whether most are tested at the first time and none is positive, as if to enter."""
        first = self.visits.tested & (self.visits.rank == 0)
        return bool(first.sum() > 0.5 * self.subjects and not (first & self.visits.positive).any())

    def by_subject(self, values: np.ndarray, what: str) -> np.ndarray:
        """(n,) the one value that each subject's rows must share."""
        return _by_subject(values, what, self.visits, self.sample_row, self.index)


@dataclass(frozen=True)
class OwnSchedule(Schedule):
    """Each subject has visits of its own, so `ranks` is (n, J). The entry is at position zero.

    Attributes:
        times: (n, J + 1) the entry and the visits; and then the end of follow-up, repeated.
    """

    times: np.ndarray

    def starts_with_negatives(self) -> bool:
        """There is no first time that most subjects share."""
        return False


def make_schedule(study: Study, visits: Visits, informs: np.ndarray) -> Schedule:
    """The shared schedule of the rows for which `informs` is true."""
    sample_row, stratum = _subjects(study, visits)
    cell = visits.rank if study.strata is None else study.strata * len(visits.times) + visits.rank
    is_visit = np.zeros((len(study.strata_labels), len(visits.times)), bool)
    is_visit.ravel()[cell[informs]] = True
    is_visit[:, 0] &= not visits.has_entry
    passed = np.cumsum(is_visit, axis=1)
    ranks = np.full((len(passed), passed.max()), -1)
    if ranks.size > MAX_HAZARDS:
        raise DataError(
            f"{len(ranks):,} strata with up to {passed.max():,} visits need {ranks.size:,} "
            f"baseline hazards; the limit is {MAX_HAZARDS:,}. Merge strata, or use "
            "baseline='spline'."
        )
    strata, times = np.nonzero(is_visit)
    ranks[strata, passed[is_visit] - 1] = times
    position, at_visit = passed.ravel()[cell], is_visit.ravel()[cell]
    return Schedule(
        visits, study.table.index, ranks, position, at_visit, informs, sample_row, stratum
    )


def make_own_schedule(
    study: Study, visits: Visits, informs: np.ndarray, keeps_all_rows: bool
) -> OwnSchedule:
    """The rows that inform end the periods; or all rows, as when they give other covariates."""
    if visits.dates is not None:
        raise no_origin(study.formula.arguments[1].text)
    sample_row, stratum = _subjects(study, visits)
    subject, rank, count = visits.subject, visits.rank, len(sample_row)
    entry = np.zeros(count) if visits.entry is None else visits.times[visits.entry]
    owners, when = Owners(visits.ids, subject, study.table.index), visits.times[rank]
    elapsed, is_late = when - entry[subject], np.zeros(len(rank), bool)
    if visits.exit is not None:
        exit, is_late = visits.times[visits.exit], rank > visits.exit[subject]
        owners.refuse((exit < entry)[subject], "The exit is before the entry", "Correct one.")
    remedy = "Correct the times, or leave those rows out."
    owners.refuse((informs | visits.tested) & (elapsed < 0), "A test precedes the entry", remedy)
    owners.refuse((informs | visits.tested) & is_late, "A test follows the exit or death", remedy)

    # In the order of subjects and times, count the times at which some row is a visit.
    cell = subject * len(visits.times) + rank
    order = np.argsort(cell, kind="stable")
    is_new = np.diff(cell[order], prepend=-1) != 0
    first_rows = order[is_new]
    group = np.empty(len(rank), int)
    group[order] = np.cumsum(is_new) - 1
    is_visit = np.zeros(len(first_rows), bool)
    is_visit[group[(informs | keeps_all_rows) & (elapsed > 0) & ~is_late]] = True
    visit_rows, owner = first_rows[is_visit], subject[first_rows]
    numbers = np.bincount(owner[is_visit], minlength=count)
    passed = np.cumsum(is_visit) - (np.cumsum(numbers) - numbers)[owner]

    size = _padded_size(numbers.max() + (visits.exit is not None))
    require_memory(
        _BYTES_PER_VISIT * count * size,
        f"{count:,} subjects, one of them with {numbers.max():,} visits,",
        "Leave out some of the visits of those who have the most.",
    )
    ranks = np.full((count, size), -1)
    ranks[subject[visit_rows], passed[is_visit] - 1] = rank[visit_rows]
    end = np.maximum(entry, np.append(visits.times, 0)[ranks[np.arange(count), numbers - 1]])
    end = end if visits.exit is None else exit
    times = np.column_stack([entry, np.where(ranks < 0, end[:, None], visits.times[ranks])])
    places = passed[group] + is_late, is_visit[group]
    return OwnSchedule(
        visits, study.table.index, ranks, *places, informs, sample_row, stratum, times
    )


def _padded_size(size: int) -> int:
    """Within a quarter of `size`, so that similar studies share their compiled programs."""
    step = 1 << max(int(size).bit_length() - 3, 1)
    return int(max(-(-size // step), 1) * step)


def _subjects(study: Study, visits: Visits) -> tuple[np.ndarray, np.ndarray]:
    """(n,) one row of each subject, and its stratum."""
    sample_row = np.empty(len(visits.ids), int)
    sample_row[visits.subject] = np.arange(len(visits.subject))
    if study.strata is None:
        return sample_row, np.zeros(len(visits.ids), int)
    index = study.table.index
    return sample_row, _by_subject(study.strata, "The stratum", visits, sample_row, index)


def _by_subject(
    values: np.ndarray, what: str, visits: Visits, sample_row: np.ndarray, index: pd.Index
) -> np.ndarray:
    by_subject = values[sample_row]
    differs = values != by_subject[visits.subject]
    if differs.any():
        refuse_rows(
            index,
            np.isin(visits.subject, visits.subject[differs]),
            f"{what} changes within a subject",
            "Give all of a subject's rows the same, and check that no two subjects share an id.",
        )
    return by_subject
