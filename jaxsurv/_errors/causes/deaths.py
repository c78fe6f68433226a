"""A study's deaths, with their recorded and their true causes."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._data.causes import CENSORED, UNKNOWN, Causes
from jaxsurv._data.expressions.expression import Expression
from jaxsurv._data.labels import positions
from jaxsurv._data.messages import listing, refuse_rows
from jaxsurv._data.study import Study
from jaxsurv._data.tables import Columns, as_table, select
from jaxsurv._engine.descriptions import as_names
from jaxsurv._errors.causes.description import MisclassifiedCause
from jaxsurv._errors.misclassified.description import Misclassified
from jaxsurv._exceptions import DataError


class Deaths(NamedTuple):
    """D deaths from K causes.

    Attributes:
        rows, recorded, truth: (D,) their places in the study, and their causes or negative codes.
        is_event: (K,) which causes are the formula's event; None if it has every cause.
        error: their misreading, as that of a category with these `labels`.
    """

    labels: list[Any]
    rows: np.ndarray
    recorded: np.ndarray
    truth: np.ndarray
    is_event: np.ndarray | None
    error: Misclassified

    def as_study(self, study: Study, places: np.ndarray) -> Study:
        """Some of them, as rates are read from them: without the design, which is slow to copy."""
        error, table = self.error, study.table[[*as_names(self.error.by)]]
        some = dataclasses.replace(study, table=table, matrix=study.matrix[:, :0])
        some, codes = some.subset(self.rows[places]), {error.column: self.recorded}
        if error.truth is not None and error.validation is None:
            codes[error.truth] = self.truth
        columns: Any = {
            name: pd.Categorical.from_codes(values[places], self.labels)
            for name, values in codes.items()
        }
        outcome = dataclasses.replace(some.survival, event=np.ones(len(places), bool))
        return dataclasses.replace(some, table=some.table.assign(**columns), outcome=outcome)


def time_features(deaths: Study) -> np.ndarray:
    """(D, 4) curves in the rank of the time, of which the first is the rank itself.

    The log odds between two Weibull causes are nearly linear in its logarithm.
    """
    ranks = deaths.survival.stop_rank
    totals = np.bincount(ranks, deaths.case_weights)
    share = ((np.cumsum(totals) - totals / 2) / totals.sum())[ranks]
    return np.column_stack([share, share**2, np.log(share), np.log1p(-share)])


def read_deaths(error: MisclassifiedCause, causes: Causes, study: Study, of_all: bool) -> Deaths:
    """For the formula's event or, in a study whose event is any death, `of_all` causes."""
    labels, is_event = causes.labels, None if of_all else _read_event(error, causes, study)
    if len(labels) < 2:
        raise DataError(
            f"{error.column!r} needs two causes, so that one can be misread as another. "
            f"{causes.note} If some recorded events did not happen, use FalseEvents."
        )
    for name in as_names(error.by):
        is_missing = study.table[name].isna().to_numpy() & (causes.codes >= 0)
        remedy = "Its rates need that; give such deaths a group of their own."
        refuse_rows(study.table.index, is_missing, f"A death has no {name!r}", remedy)
    rows, described = np.flatnonzero(causes.codes != CENSORED), error._of_deaths()
    recorded, truth = causes.codes[rows], _read_truth(error, causes, study)[rows]
    if error.validation is not None:
        described = dataclasses.replace(described, validation=_deaths_outside(error))
    if error.sensitivity is not None:
        is_positive = _read_positive(error, labels, is_event)
        positive = labels[is_positive.argmax()]
        if len(labels) > 2:
            positive = " or ".join(map(str, np.array(labels, object)[is_positive]))
            merged = np.append(is_positive, [UNKNOWN, CENSORED]).astype(np.int8)
            labels, is_event = [f"not {positive}", positive], np.array([False, True])
            recorded, truth = merged[recorded], merged[truth]
        described = dataclasses.replace(described, positive=positive)
    return Deaths(labels, rows, recorded, truth, is_event, described)


def for_every_cause(
    error: MisclassifiedCause, status: Expression, labels: list[Any]
) -> tuple[MisclassifiedCause, tuple[str, ...]]:
    """With one meaning of the sensitivity for all causes, and a warning if that is a guess."""
    if status.variables.get(status.code) != error.column:
        raise DataError(
            f"MisclassifiedCause({error.column!r}) describes that column, so write it as it is: "
            f"Surv(time, {error.column}), and not {status.text}."
        )
    if error.sensitivity is None:
        return error, ()
    positive = labels[_read_positive(error, labels, None).argmax()]
    is_guess = error.positive is None and isinstance(positive, str)
    warning = f"The sensitivity was taken to be that of {positive!r}. Confirm that with positive=."
    return dataclasses.replace(error, positive=positive), (warning,) * is_guess


def _read_positive(
    error: MisclassifiedCause, labels: list[Any], is_event: np.ndarray | None
) -> np.ndarray:
    """(K,) the causes that the sensitivity is of."""
    place = 0 if error.positive is None else positions([error.positive], labels)[0]
    if place < 0:
        raise DataError(
            f"positive is {error.positive!r}, but the causes in {error.column!r} are "
            f"{listing(labels, 12)}."
        )
    is_positive = np.arange(len(labels)) == place
    if is_event is not None and error.positive is None:
        is_positive = is_event
    is_of_event = is_event is not None and (is_positive == is_event).all()
    if is_positive.all() or not (len(labels) == 2 or is_of_event):
        raise DataError(
            "Sensitivity and specificity set one cause against all the others, so they cannot "
            f"serve this model of {listing(labels, 12)}. Give a matrix, or merge the other causes."
        )
    return is_positive


def _read_event(error: MisclassifiedCause, causes: Causes, study: Study) -> np.ndarray:
    """(K,) which causes the formula counts as its event."""
    status, name = study.formula.arguments[-1], error.column
    cells = 2 * (causes.codes - UNKNOWN) + study.survival.event
    without, within = np.bincount(cells, minlength=2 * len(causes.labels) + 4).reshape(-1, 2).T > 0
    is_event, counts_censored = within[-UNKNOWN:], within[CENSORED - UNKNOWN]
    is_test = set(status.columns) == {name} and status.code not in status.variables
    if not (is_test and is_event.any()) or counts_censored or (without[-UNKNOWN:] & is_event).any():
        written = name if name.isidentifier() else f"`{name}`"
        raise DataError(
            f"With MisclassifiedCause({name!r}) the event must pick causes from that column alone, "
            f"as in Surv(time, {written} == CODE), but it is {status.text}. {causes.note} To fit "
            "every cause, use fit_causes."
        )
    return is_event


def _read_truth(error: MisclassifiedCause, causes: Causes, study: Study) -> np.ndarray:
    """(n,) the true causes, or -1. A review that found no cause is as none."""
    if error.truth is None or error.validation is not None:
        return np.full(len(causes.codes), -1, np.int8)
    index, (rows, values) = study.table.index, pd.factorize(study.table[error.truth])
    is_death, places = causes.codes != CENSORED, positions(values.tolist(), causes.labels)
    is_stray = (places < 0) & ~error._coding.is_unknown(values.tolist())
    refuse_rows(
        index,
        is_death & np.append(is_stray, False)[rows],
        f"The true cause {error.truth!r} of a death is none of {listing(causes.labels, 12)}",
        "Code both columns in the same way, and leave a cell empty where there was no review. If "
        "some recorded deaths did not happen, use FalseEvents or Validated.",
    )
    truth = np.append(places, -1).astype(np.int8)[rows]
    if study.survival.start_rank is None:  # or it may have been copied to a subject's earlier rows
        remedy = "Every death must be seen. If some were missed, use Validated."
        problem = f"{error.truth!r} gives a cause of death to someone who is censored"
        refuse_rows(index, ~is_death & (truth >= 0), problem, remedy)
    return truth


def _deaths_outside(error: MisclassifiedCause) -> pd.DataFrame:
    """The validation table, less any rows that are censored or have a code for no cause."""
    table = as_table(error.validation)
    if error.column not in Columns(table):
        return table
    rows, values = pd.factorize(select(table, [error.column])[error.column])
    return table[np.append(error._coding.is_cause(values.tolist()), True)[rows]]
