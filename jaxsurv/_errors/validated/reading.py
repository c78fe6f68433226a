"""Who was validated and with what chance, and the study of their true values."""

import dataclasses

import numpy as np
import pandas as pd

from jaxsurv._data.design import check_rank, like
from jaxsurv._data.messages import counted, listing, plain, refuse_rows
from jaxsurv._data.outcomes import Survival, read_outcome
from jaxsurv._data.selection import Frame, Selection, by_subject, subjects_of
from jaxsurv._data.study import Study, read_offset, read_strata
from jaxsurv._data.tables import as_numbers, group_codes
from jaxsurv._engine.descriptions import as_names
from jaxsurv._errors.validated.description import Validated
from jaxsurv._exceptions import DataError


def read_frame(error: Validated, cohort: Study) -> Frame:
    """How the validated subjects were drawn."""
    table, formula = cohort.table, cohort.formula
    for name in error._names:
        if name not in (*formula.outcome_columns, *formula.right_columns):
            raise DataError(
                f"The error-prone column {name!r} is not in the formula {formula.text!r}. Write "
                "the formula with the recorded columns, and give Validated({recorded: true})."
            )
    truths = list(error.columns.values())
    filled = np.array([table[name].notna().to_numpy() for name in truths])
    refuse_rows(
        table.index,
        (filled != filled[0]).any(axis=0),
        f"Only some of {listing(truths)} are filled",
        "A validated row needs all of its true values, even those that equal the recorded ones.",
    )
    if not filled.any():
        raise DataError(f"No row was validated: {listing(truths)} is empty.")
    subject = subjects_of(cohort.cluster, filled[0])
    if subject[-1] == len(subject) - 1 and cohort.survival.has_split_rows(cohort.cluster):
        raise DataError(
            "Some rows seem to continue others. Subjects are validated whole: name their column "
            "in cluster, and give the true values in all of a validated subject's rows."
        )
    is_drawn = by_subject(filled[0], subject, table.index, "Validation")
    codes, labels = group_codes(table[list(as_names(error.strata))])
    stratum = by_subject(codes, subject, table.index, "The stratum of sampling")
    if error.probability is not None:
        chance = _read_probability(error.probability, table, filled[0])
        chance = by_subject(chance, subject, table.index, "The probability")
        return Frame(subject, stratum, labels, is_drawn, chance, is_independent=True)
    sizes, drawn = np.bincount(stratum), np.bincount(stratum, is_drawn)
    if len(lacking := np.flatnonzero(drawn < np.minimum(sizes, 2))):
        counts = ", ".join(
            f"{plain(labels[place])!r} ({drawn[place]:.0f} of {sizes[place]:,})"
            for place in lacking[:5]
        )
        where = f"these strata of {listing(as_names(error.strata))}: {counts}"
        where += f" and {len(lacking) - 5:,} more" * (len(lacking) > 5)
        raise DataError(
            f"Too few were validated in {where if error.strata else 'the cohort'}. Each stratum "
            "needs two, to stand for the rest and to show their variance. Validate more, or merge "
            "strata that had the same chance."
        )
    return Frame(subject, stratum, labels, is_drawn, (drawn / sizes)[stratum])


def _read_probability(given: str | float, table: pd.DataFrame, is_drawn: np.ndarray) -> np.ndarray:
    what = f"The probability {given!r}"
    chance = (
        as_numbers(table[given], what) if isinstance(given, str) else np.full(len(table), given)
    )
    rules = {
        "is missing for a validated subject": is_drawn & np.isnan(chance),
        "is not between 0 and 1": (chance < 0) | (chance > 1),
        "is zero, so that nobody can stand for the subject,": chance == 0,
        "is 1, but there is no true value,": ~is_drawn & (chance == 1),
    }
    for problem, offending in rules.items():
        refuse_rows(table.index, offending, f"{what} {problem}", "Correct or leave out those rows.")
    return chance * 1.0


def true_study(error: Validated, cohort: Study, frame: Frame) -> Study:
    """The validated rows at their true values, with the cohort's columns and its own weights.

    Its `kept` refers to the cohort's rows.
    """
    rows, formula = np.flatnonzero(frame.is_drawn[frame.subject]), cohort.formula
    table = cohort.table.iloc[rows].copy()
    try:
        for recorded, true in error.columns.items():
            table[recorded] = like(table[true], table[recorded])
        every = np.ones(len(rows), bool)
        outcome, kept = read_outcome(Survival, formula, table, every, cohort.timefix)
        if outcome.notes[0] != cohort.outcome.notes[0]:
            raise DataError("The true events must be coded as the recorded ones are.")
        rows, table = rows[kept], table[kept]
        matrix = cohort.design.evaluate(table)
        check_rank(matrix, cohort.design.names)
        (strata, labels), offset = read_strata(formula, table), read_offset(formula, table)
    except DataError as problem:
        names = ", ".join(f"{true!r} for {name!r}" for name, true in error.columns.items())
        raise DataError(f"In the validated rows, with {names}: {problem}") from None
    some = cohort.subset(rows)
    is_used = np.zeros(len(cohort.table), bool)
    is_used[rows] = True
    return dataclasses.replace(
        some,
        table=table,
        outcome=outcome,
        matrix=matrix,
        offset=offset,
        strata=strata,
        strata_labels=labels,
        kept=is_used,
        cluster=None if some.cluster is None else pd.factorize(some.cluster)[0],
        selection=Selection(frame, frame.places(rows), 1 / frame.probability[frame.is_drawn]),
    )


def describe(error: Validated, frame: Frame, study: Study) -> tuple[str, pd.DataFrame]:
    """A note on the design, and a table of its strata."""
    how = "with known probabilities" if frame.is_independent else "at random"
    if error.strata:
        how += f" within strata of {listing(as_names(error.strata))}"
    drawn, events = int(frame.is_drawn.sum()), int(study.survival.event.sum())
    table = pd.DataFrame(
        {
            "stratum": [str(plain(label)) if error.strata else "all" for label in frame.labels],
            "cohort": np.bincount(frame.stratum),
            "validated": np.bincount(frame.stratum, frame.is_drawn).astype(int),
        }
    )
    return (
        f"Validated: {listing(error._names)} in {drawn:,} of {len(frame.is_drawn):,} subjects, "
        f"drawn {how}. They have {counted(events, 'true event')}."
    ), table
