"""Rows without a reading in the likelihood, and what a fit with such rows reports."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from jaxsurv._data.gaps import KNOWN, Gaps
from jaxsurv._data.messages import counted, listing
from jaxsurv._data.study import Study
from jaxsurv._engine.checks import Check, Coefficients, Untestable
from jaxsurv._engine.descriptions import ErrorDescription
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.settings import Settings
from jaxsurv._errors.incomplete.reading import table_of_gaps
from jaxsurv._errors.misclassified.checks.checker import rate_checker
from jaxsurv._errors.misclassified.classification import Classification, classify
from jaxsurv._errors.misclassified.description import Misclassified
from jaxsurv._errors.misclassified.readings import distinct_patterns
from jaxsurv._errors.mismeasured.conditional import condition
from jaxsurv._errors.mismeasured.description import Mismeasured
from jaxsurv._errors.mismeasured.measurements import read_measurements
from jaxsurv._exceptions import DataError


def without_stand_ins(classification: Classification, gaps: Gaps) -> Classification:
    """With patterns in which a stand-in is no reading."""
    parts = []
    for component in classification.components:
        rows, marks = component.rows, gaps.of_columns(component.levels.columns)
        truth = np.where(marks == KNOWN, rows.readings[:, 0], rows.truth)
        parts.append(
            rows._replace(readings=np.where(marks[:, None], -1, rows.readings), truth=truth)
        )
    pattern, tables = distinct_patterns(parts)
    return dataclasses.replace(classification, pattern=pattern, patterns_with_gaps=tuple(tables))


def report_gaps(
    report: Callable[[Estimation], Estimation],
    errors: Sequence[ErrorDescription],
    study: Study,
    settings: Settings,
    estimation: Estimation,
) -> Estimation:
    """The usual checks would take stand-ins for readings, so they are run on the complete rows."""
    gaps = Gaps.of(study)
    table, lacking = table_of_gaps(errors, gaps), int((~gaps.is_complete).sum())
    reported = dataclasses.replace(
        report(estimation), checkers=estimation.checkers, draw_truth=None
    )
    return reported.adding(
        notes=[
            f"The likelihood sums over what is missing in {counted(lacking, 'subject')}. The naive "
            "fit has only the complete rows."
        ],
        tables={"Missing values": table},
        details={"missing_values": table.set_index("column")},
        checkers=[partial(_check_complete_rows, errors, study, settings)],
    )


def _check_complete_rows(
    errors: Sequence[ErrorDescription], study: Study, settings: Settings, coefficients: Coefficients
) -> Iterator[Check | Untestable]:
    gaps = Gaps.of(study)
    yield Untestable(
        f"the chance that {listing(gaps.markers)} is missing is unrelated to its value"
    )
    complete = study.subset(gaps.is_complete)
    levels = [error for error in errors if type(error) is Misclassified]
    values = [error for error in errors if type(error) is Mismeasured]
    try:
        if levels:
            classification = classify(levels, complete, settings)
            yield from rate_checker(classification, complete, settings, is_alone=False)(
                coefficients
            )
        if values:
            conditional = condition(read_measurements(values, complete, settings), complete, False)
            yield from conditional[0].checker(settings)(coefficients)
    except DataError:
        yield Untestable("the errors are as described, for want of complete rows")
