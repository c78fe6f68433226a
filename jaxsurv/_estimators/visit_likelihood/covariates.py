"""Each subject's covariates, which may change from visit to visit."""

import dataclasses

import numpy as np

from jaxsurv._data.design import first_dependent
from jaxsurv._data.expressions.expression import columns_of
from jaxsurv._data.messages import counted, listing, refuse_rows
from jaxsurv._data.outcomes import Survival
from jaxsurv._data.study import Study, read_offset
from jaxsurv._engine.covariates import Covariates, ReadCovariates, as_recorded
from jaxsurv._engine.settings import Settings
from jaxsurv._exceptions import DataError
from jaxsurv._outcomes.visits.outcome import Visits
from jaxsurv._outcomes.visits.remarks import Remarks
from jaxsurv._outcomes.visits.schedule import OwnSchedule, Schedule
from jaxsurv._runtime.padding import pad_with_first, padded_length
from jaxsurv.core._blocks import ROW_BLOCK


def of_subjects(
    study: Study, schedule: Schedule, weights: np.ndarray, cluster: np.ndarray | None
) -> Study:
    """One row of each subject, whose event is to have had a positive result."""
    visits, sample = schedule.visits, schedule.sample_row
    found = np.bincount(visits.subject[visits.positive], minlength=len(sample)) > 0
    entry = schedule.times[:, 0] if isinstance(schedule, OwnSchedule) else None
    return dataclasses.replace(
        study,
        table=study.table.iloc[sample],
        outcome=Survival.timeless(found, entry),
        matrix=study.matrix[sample],
        offset=None if study.offset is None else study.offset[sample],
        strata=None if study.strata is None else schedule.stratum,
        weights=None if study.weights is None else weights,
        cluster=cluster,
    )


def covariates_change(study: Study, visits: Visits) -> bool:
    """Whether any covariate or offset differs between a subject's rows, or reads the time."""
    values = _with_offset(study)
    sample = np.empty(len(visits.ids), int)
    sample[visits.subject] = np.arange(len(values))
    blocks = (slice(first, first + ROW_BLOCK) for first in range(0, len(values), ROW_BLOCK))
    return _time_column(study) is not None or not all(
        np.array_equal(values[block], values.take(sample[visits.subject[block]], axis=0))
        for block in blocks
    )


def subject_covariates(
    study: Study,
    subjects: Study,
    schedule: Schedule,
    settings: Settings,
    read: ReadCovariates,
    remarks: Remarks,
) -> Covariates:
    """Rows of shape (n, p), or (n, J, p) if any covariate or offset changes over time."""
    if not covariates_change(study, schedule.visits):
        if study.strata is not None:
            _check_rank_within(subjects.matrix, schedule.stratum, study, "each stratum")
        return read(subjects, settings)
    if read is not as_recorded:
        raise DataError(
            "A covariate or offset changes from visit to visit, but an error in a covariate can "
            "only be corrected if all of them are fixed. Use their values at entry."
        )

    subject, position = schedule.visits.subject, schedule.position
    values, (source, attended) = _with_offset(study), _source_rows(schedule)
    changed = (values != values[source[subject, np.maximum(position - 1, 0)]]).any(axis=1)
    refuse_rows(
        schedule.index,
        changed & schedule.at_visit,
        "The covariates differ from those of another test of the subject at the same visit",
        "Give all tests at one visit the same covariates.",
    )
    last = schedule.last_position()
    at_risk = schedule.at_visit & (position <= last[subject])
    cell, where = schedule.stratum[subject] * schedule.size + position, "each visit and stratum"
    if isinstance(schedule, OwnSchedule):
        cell, where = schedule.stratum[subject], "each stratum"
        if name := _time_column(study):
            remarks.warnings.append(
                f"A term in {name!r} keeps its value at a row's time for the whole period before "
                "it, which biases the fit where visits are far apart. Let it change in steps, and "
                "give every subject a row with no result at each step."
            )
    _check_rank_within(study.matrix[at_risk], cell[at_risk], study, where)

    missed = ~attended & (np.arange(schedule.size) < last[:, None])
    remarks.notes.append(
        "Covariates change over time: a row's values hold from the subject's previous row up to "
        "its own time"
        + (f", which covers {counted(int(missed.sum()), 'missed visit')}." if missed.any() else ".")
    )
    if (changed & (position == 0)).any():
        remarks.warnings.append(
            "The covariates in rows before the first visit are not used, because a row's values "
            "hold up to its time, not after it. If they were measured for the period that "
            "follows, move each subject's covariates on by one row."
        )
    study = _add_missed_visits(study, schedule, source, missed)
    prepared = as_recorded(study, settings)
    source = pad_with_first(source, padded_length(schedule.subjects))
    rows = prepared.rows._replace(
        design=np.asarray(prepared.rows.design)[source],
        offset=np.asarray(prepared.rows.offset)[source],
    )
    return dataclasses.replace(prepared, rows=rows)


def _with_offset(study: Study) -> np.ndarray:
    return study.matrix if study.offset is None else np.column_stack([study.matrix, study.offset])


def _source_rows(schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """(n, J) the subject's first row at or after each visit, and whether it is at that visit."""
    subject, position = schedule.visits.subject, schedule.position
    rows = len(subject)
    # The smallest key belongs to the earliest row.
    keys = schedule.visits.rank * rows + np.arange(rows)
    none = np.iinfo(np.int64).max
    first = np.full((schedule.subjects, schedule.size + 1), none)
    np.minimum.at(first, (subject, position), keys)
    following = np.minimum.accumulate(first[:, ::-1], axis=1)[:, ::-1]
    # After the last row the values do not enter the likelihood; the last known ones go on.
    latest = np.zeros(schedule.subjects, np.int64)
    np.maximum.at(latest, subject, keys)
    source = np.where(following == none, latest[:, None], following)[:, 1:] % rows
    return source, (first[:, 1:] != none) & schedule.at_visit[source]


def _time_column(study: Study) -> str | None:
    """The column of visit times, if the right side of the formula reads it too."""
    formula = study.formula
    clock = formula.arguments[1]
    name = clock.variables.get(clock.code)
    return name if name in (*formula.covariate_columns, *columns_of(formula.offsets)) else None


def _add_missed_visits(
    study: Study, schedule: Schedule, source: np.ndarray, missed: np.ndarray
) -> Study:
    """Evaluate terms such as x:time at the missed visits' own times, and point `source` there."""
    name = _time_column(study)
    if name is None or not missed.any():
        return study
    row_at_time = np.zeros(len(schedule.visits.times), int)
    row_at_time[schedule.visits.rank] = np.arange(len(study.table))
    table = study.table.iloc[source[missed]].copy()
    table[name] = study.table[name].array[row_at_time[schedule.ranks[schedule.stratum][missed]]]
    source[missed] = len(study.table) + np.arange(len(table))
    extra = read_offset(study.formula, table)
    return dataclasses.replace(
        study,
        matrix=np.concatenate([study.matrix, study.design.evaluate(table)]),
        offset=None if study.offset is None else np.append(study.offset, np.asarray(extra)),
    )


def _check_rank_within(matrix: np.ndarray, groups: np.ndarray, study: Study, where: str) -> None:
    """Refuse covariates that the baseline hazards absorb."""
    sizes = np.maximum(np.bincount(groups), 1)
    within = np.empty(matrix.shape, order="F")
    for index, column in enumerate(matrix.T):
        within[:, index] = column - (np.bincount(groups, column) / sizes)[groups]
    variances = len(matrix) * study.matrix.var(axis=0)
    if found := first_dependent(within.T @ within, variances, study.design.names):
        relation = f"collinear with {listing(found[1])}" if found[1] else "constant"
        raise DataError(
            f"The covariate {found[0]!r} is {relation} within {where}, so its effect cannot be "
            "told apart from the baseline hazards. Remove it from the formula."
        )
