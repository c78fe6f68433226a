"""Further readings that the cohort has, although its rates come from a validation table."""

import dataclasses

import jax

from jaxsurv._data.study import Study
from jaxsurv._data.subjects import one_row_each
from jaxsurv._errors.misclassified.classification import Classification
from jaxsurv._errors.misclassified.readings import extra_readings, read_patterns
from jaxsurv._errors.misclassified.selection import read_sampling
from jaxsurv._exceptions import DataError


def with_unused_readings(
    classification: Classification, place: int, study: Study
) -> Classification | None:
    """As if one component's rates were stated, beside those readings; None if there are none."""
    component = classification.components[place]
    names = component.error._optional_columns
    if not names or not all(name in study.table for name in names):
        return None
    error = dataclasses.replace(component.error, validation=None, sampling=None, differential=False)
    subjects, subject = one_row_each(study, classification.first_row)
    group = component.rows.group[classification.first_row == range(len(subject))]
    try:
        rows = read_patterns(error, component.levels, subjects.table, group, "")
        if not extra_readings(rows).any():
            return None
        by_observed, rows, _ = read_sampling(error, component.levels, rows, subjects)
    except DataError:  # they are coded otherwise, or were chosen in a way that cannot be undone
        return None
    rows = jax.tree.map(lambda leaf: leaf[subject], rows)
    components = list(classification.components)
    components[place] = dataclasses.replace(
        component, rows=rows, by_observed=by_observed, outside=None
    )
    return dataclasses.replace(classification, components=tuple(components))
