"""Which recorded events were reviewed, and which of those were true."""

from typing import NamedTuple

import numpy as np

from jaxsurv._data.messages import counted, listing, plain, rows_named
from jaxsurv._data.outcomes import read_events
from jaxsurv._data.study import Study
from jaxsurv._exceptions import DataError


class Review(NamedTuple):
    """(n,) the rows whose event was found to be true, and those whose event was found false."""

    is_true: np.ndarray
    is_false: np.ndarray

    @property
    def is_reviewed(self) -> np.ndarray:
        return self.is_true | self.is_false


def read_review(name: str, study: Study) -> tuple[Review, list[str], list[str]]:
    """From the column `name`, with notes and warnings."""
    if name in (*study.formula.outcome_columns, *study.formula.right_columns):
        raise DataError(
            f"The truth {name!r} is in the formula. Write the formula with the recorded event, and "
            "give the results of the review in a column of their own."
        )
    column, event = study.table[name], study.survival.event
    is_filled = column.notna().to_numpy()
    if not (is_filled & event).any():
        raise DataError(f"No event was reviewed: {name!r} is missing in every row that has one.")
    try:
        says_true, coding = read_events(column[is_filled], np.ones(is_filled.sum(), bool))
    except DataError:
        coding = None
    # Beside an event such as `cause == 1`, a truth of 2 is likely to mean another cause.
    if coding is None or (coding.endswith("= 2") and not study.outcome.notes[0].endswith("= 2.")):
        raise DataError(
            f"The truth {name!r} takes the values {listing(column.dropna().unique())}. Code a "
            "true event as 1, true or yes, a false one as 0, false or no, and leave it missing "
            "where an event was not reviewed."
        )
    is_true = np.zeros(len(event), bool)
    is_true[is_filled] = says_true
    review = Review(is_true & event, is_filled & ~is_true & event)
    if not review.is_true.any():
        raise DataError(f"No reviewed event was true: there is none with {coding}.")
    true, reviewed, recorded = (
        plain(round(study.case_weights @ rows if study.has_whole_weights else rows.sum()))
        for rows in (review.is_true, review.is_reviewed, event)
    )
    note = f"Reviewed: {reviewed:,} of {recorded:,} events, of which {true:,} were true ({coding})."
    # The rows of one subject may all repeat the result of the review.
    is_missed = is_true & ~event
    if study.cluster is not None and study.survival.start_rank is not None:
        is_missed &= ~np.isin(study.cluster, study.cluster[event])
    if not is_missed.any():
        return review, [note], []
    warning = (
        f"The truth {name!r} marks {counted(int(is_missed.sum()), 'row')} with no recorded event "
        f"as true: {rows_named(study.table.index, is_missed)}. FalseEvents takes those as "
        "censored. To use a review that also found missed events, describe it with Validated."
    )
    return review, [note], [warning]
