"""Arrange rows by subject and visit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv._data.messages import refuse_rows
from jaxsurv._data.study import Study
from jaxsurv._exceptions import DataError
from jaxsurv._outcomes.visits.outcome import Visits

MAX_HAZARDS = 1000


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


def make_schedule(study: Study, visits: Visits, informs: np.ndarray) -> Schedule:
    """The schedule of the rows for which `informs` is true."""
    sample_row = np.empty(len(visits.ids), int)
    sample_row[visits.subject] = np.arange(len(visits.subject))
    stratum, cell = np.zeros(len(visits.ids), int), visits.rank
    if study.strata is not None:
        stratum = _by_subject(study.strata, "The stratum", visits, sample_row, study.table.index)
        cell = study.strata * len(visits.times) + visits.rank

    is_visit = np.zeros((len(study.strata_labels), len(visits.times)), bool)
    is_visit.ravel()[cell[informs]] = True
    is_visit[:, 0] &= not visits.has_entry
    passed = np.cumsum(is_visit, axis=1)
    ranks = np.full((len(passed), passed.max()), -1)
    if ranks.size > MAX_HAZARDS:
        raise DataError(
            f"{len(ranks):,} strata with up to {passed.max():,} visits need {ranks.size:,} "
            f"baseline hazards; the limit is {MAX_HAZARDS:,}. Merge strata, or round the times to "
            "a coarser grid."
        )
    strata, times = np.nonzero(is_visit)
    ranks[strata, passed[is_visit] - 1] = times
    position, at_visit = passed.ravel()[cell], is_visit.ravel()[cell]
    return Schedule(
        visits, study.table.index, ranks, position, at_visit, informs, sample_row, stratum
    )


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
